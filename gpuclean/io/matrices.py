"""Finds the recording among named arrays, as MATLAB and NumPy archives hold them."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuclean.io.binary import ArrayFile, ArrayRecording
from gpuclean.io.edf_header import HIGHEST_RATE
from gpuclean.io.recording import NotARecordingError, Stream
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all

#: Arrays of more bytes than this are not searched for a rate or for labels.
SMALL = 2**20

_SHORTEST = 128
_PREFERRED = (
    r"(raw_?)?eeg(_?data)?",
    r"data|x|signals?|raw|val|cnt",
    r".*(eeg|data|signal).*",
)
_RATE = re.compile(r"f_?s|s_?freq|s_?rate|sr|rate|fsample|sampl\w*(rate|freq\w*)", re.IGNORECASE)
_LABELS = re.compile(r"(ch|chan|channel|electrode)?s?_?(names?|labels?)?|clab", re.IGNORECASE)


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def choose(shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Return the name of the real array that holds the samples, or say why none clearly does."""
    long = [n for n, shape in shapes.items() if 0 < len(shape) <= 3 and max(shape) >= _SHORTEST]
    long = [name for name in long if min(shapes[name])]
    if not long:
        raise NotARecordingError(f"it holds no array of {_SHORTEST} or more samples")
    wide = [name for name in long if math.prod(shapes[name]) > max(shapes[name])] or long
    named = ([n for n in wide if re.fullmatch(p, _leaf(n), re.IGNORECASE)] for p in _PREFERRED)
    best = next(filter(None, named), wide)
    if len(best) > 1:
        raise NotARecordingError(
            f"it holds several arrays that could be the EEG ({', '.join(best[:4])}); "
            "save the one to clean as 'data'"
        )
    return best[0]


def _labels(small: Mapping[str, Any], shape: tuple[int, ...]) -> list[str] | None:
    for name, value in small.items():
        texts = (
            np.ravel(np.asarray(value, object)).tolist() if _LABELS.fullmatch(_leaf(name)) else []
        )
        if texts and all(isinstance(text, str | bytes) for text in texts):
            labels = [t.decode("latin-1") if isinstance(t, bytes) else t for t in texts]
            if len(labels) in shape and len(set(labels)) > 0.9 * len(labels):
                return [label.strip() for label in labels]
    return None


def _rate(small: Mapping[str, Any]) -> float | None:
    for name, value in small.items():
        number = np.ravel(value) if _RATE.fullmatch(_leaf(name)) else np.empty(0)
        if number.size == 1 and number.dtype.kind in "fiu" and 0 < number[0] <= HIGHEST_RATE:
            return float(number[0])
    return None


def describe(
    array: ArrayFile, small: Mapping[str, Any], sfreq: float | None
) -> tuple[list[Channel], list[Stream], list[ArrayFile]]:
    """Return the arguments of an `ArrayRecording`. Time runs along the longest axis."""
    shape = (1, *array.shape) if len(array.shape) == 1 else array.shape
    labels, axes = _labels(small, shape), sorted(range(len(shape)), key=shape.__getitem__)
    time, others = axes[-1], sorted(axes[:-1])
    others.sort(key=lambda axis: shape[axis] == len(labels or ()))
    count = shape[others[-1]]
    if len(labels or ()) != count:
        labels = None
    channels = interpret_all(labels) if labels else [Channel(f"row {n}") for n in range(count)]
    items, rate = math.prod(shape) // (count * shape[time]), _rate(small) or sfreq or 0.0
    stream = Stream.unbroken(count, rate, shape[time], items)
    return channels, [stream], [replace(array, shape=shape, axes=(*others, time))]


def settle(recording: ArrayRecording, name: str) -> ArrayRecording:
    """Say what is known of the channels. With no labels, rows are cleaned alone."""
    recording.named = recording.labelled = recording.channels[0].name != "row 0"
    recording.certain = False
    recording.no_rate = NotARecordingError(
        f"{name!r} may be EEG, but the file states no sampling rate; give it with --sfreq"
    )
    return recording
