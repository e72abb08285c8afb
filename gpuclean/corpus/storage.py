"""The files of a corpus. The manual's page on corpora describes each."""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.support import validate
from gpuclean.support.atomic import write_atomically
from gpuclean.support.names import with_ending

DESCRIPTION = "corpus.json"
INDEX = "index.csv"
#: The label of a break, among a recording's events.
BREAK = "boundary"
#: BIDS entities, and the columns that hold them.
ENTITIES = {"sub": "subject", "ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
#: Those of version 1. Any column after all of `COLUMNS` describes the subject.
FIRST_COLUMNS = (
    *("file", "source", "samples", "sfreq", "channels", "epochs", *ENTITIES.values()),
    *("usable", "mains", "bad_channels", "interpolated", "findings", "ch_names", "segments"),
)
COLUMNS = (*FIRST_COLUMNS, "stretches", "dtype", "scale")
EVENT_COLUMNS = ("sample", "samples", "label")
POSITION_COLUMNS = ("name", "x", "y", "z")
SAMPLE_TYPES: dict[str, np.dtype[Any]] = {"float32": np.dtype("<f4"), "float16": np.dtype("<f2")}
HEADER_BYTES = 128

_FORMAT = "gpuclean-corpus"
_VERSION = 2
_SCALE_EXCERPTS = 32
_SCALE_SAMPLES = 256
_DEVIATIONS_PER_MEDIAN = 1.4826  # Of a normal distribution.


def events_of(array: Path) -> Path:
    """Return the table of events that goes with a recording's array."""
    return array.with_name(with_ending(array.name, ".events.csv"))


def positions_of(array: Path) -> Path:
    """Return the table of electrodes that an array has, if its labels do not tell their places."""
    return array.with_name(with_ending(array.name, ".positions.csv"))


def array_header(channels: int, samples: int, dtype: np.dtype[Any]) -> bytes:
    """Return the start of an ``.npy`` in which the channels of each sample lie together."""
    header = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": True, "shape": (channels, samples)}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def robust_scale(array: Path, segments: Sequence[tuple[int, int]]) -> float:
    """Return the median channel's robust deviation in microvolts, or 1 if all are flat.

    It rests on excerpts from all over the usable `segments`, or over the array if there are none.
    """
    samples = np.load(array, mmap_mode="r")
    spans = np.array(segments or [(0, samples.shape[1])])
    ends = np.cumsum(spans[:, 1] - spans[:, 0])
    excerpts: list[NDArray[Any]] = []
    for place in np.unique(np.arange(_SCALE_EXCERPTS) * ends[-1] // _SCALE_EXCERPTS):
        span = ends.searchsorted(place, "right")
        stop = spans[span, 1]
        start = stop - (ends[span] - place)
        excerpts.append(samples[:, start : min(stop, start + _SCALE_SAMPLES) : 8])
    values = np.nan_to_num(np.hstack(excerpts).astype(np.float32), posinf=0, neginf=0)
    deviations = np.median(abs(values - np.median(values, axis=1, keepdims=True)), axis=1)
    return float(f"{_DEVIATIONS_PER_MEDIAN * np.median(deviations):.5g}") or 1.0


def read_description(folder: Path) -> dict[str, Any]:
    """Return the fields of ``corpus.json``."""
    try:
        stored: dict[str, Any] = json.loads((folder / DESCRIPTION).read_bytes())
        validate.stored_format(stored, _FORMAT, _VERSION)
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"{folder} is no corpus: it has no {DESCRIPTION}") from None
    except ValueError as error:
        raise ValueError(f"cannot open {folder / DESCRIPTION}: {error}") from None
    return stored


def write_description(folder: Path, **fields: Any) -> None:
    """Write ``corpus.json``."""
    stored = {"format": _FORMAT, "version": _VERSION, "unit": "uV"} | fields
    write_atomically(folder / DESCRIPTION, json.dumps(stored, indent=2) + "\n")
