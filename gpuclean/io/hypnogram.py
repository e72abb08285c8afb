"""Finds and reads the sleep stages that an EDF+ file of annotations holds beside its recording."""

import contextlib
import datetime
import re
from pathlib import Path

from gpuclean.io.bids_files import names_in
from gpuclean.io.errors import blaming_the_file
from gpuclean.io.recording import Mark

_WORD = r"[-_. ](?:hypnogram|hypno|hyp|sleep_?scoring|scoring|stages|annotations)"
_HYPNOGRAM = re.compile(rf"(.+?){_WORD}\.edf", re.IGNORECASE)
# Sleep-EDF ends a hypnogram's name with its scorer's letter, where the recording's has a digit.
_SLEEP_EDF = re.compile(r"(S[CT]\d{4}[A-Z])\w", re.IGNORECASE)


def _key(stem: str) -> str:
    stem = re.sub(r"[-_. ]psg$", "", stem, flags=re.IGNORECASE)
    found = _SLEEP_EDF.fullmatch(stem)
    return (found[1] if found else stem).lower()


def _key_of_hypnogram(name: str) -> str | None:
    found = _HYPNOGRAM.fullmatch(name)
    return _key(found[1]) if found else None


def hypnogram_of(recording: Path) -> Path | None:
    """Return the file beside a recording that is named as its hypnogram, if there is one."""
    names = names_in(recording.parent, _key_of_hypnogram).get(_key(recording.stem), [])
    return recording.with_name(names[0]) if names else None


def _start(path: Path) -> datetime.datetime | None:
    with contextlib.suppress(ValueError), path.open("rb") as file:
        return datetime.datetime.strptime(file.read(184)[168:].decode(), "%d.%m.%y%H.%M.%S")
    return None


def read_hypnogram(path: Path, recording: Path, seconds: float) -> list[Mark]:
    """Return the annotations, in the time of a recording that lasts so many `seconds`."""
    import edfio

    with blaming_the_file(f"its hypnogram {path.name} cannot be read"):
        annotations = edfio.read_edf(path).annotations
    own_start = _start(path)
    start = _start(recording)
    shift = (own_start - start).total_seconds() if own_start and start else 0.0
    if abs(shift) > seconds:  # One of the two dates was anonymised.
        shift = 0.0
    return [Mark(each.onset + shift, each.duration or 0.0, each.text) for each in annotations]
