"""Finds the recording among named arrays, as MATLAB and NumPy archives hold them.

A name such as ``"run{2}.data"`` says where an array lies. What lies beside it describes it.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuclean.io.binary import ArrayFile, ArrayRecording
from gpuclean.io.recording import NotARecordingError, Stream
from gpuclean.io.text.clock import read_clock
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all

#: Arrays of more bytes than this are not searched for a rate or for labels.
SMALL = 2**20
_TIMES = re.compile(r"t|times?|time_?stamps?", re.IGNORECASE)
_SHORTEST = 128
_PREFERRED = (
    r"(raw_?)?eeg(_?data)?",
    r"data|x|signals?|raw|val|cnt|trial",
    r".*(eeg|data|signal).*",
)
_TABLES = re.compile(
    r".*(info|events?|markers?|triggers?|labels?)|trl|ica(act|weights|winv|sphere)", re.IGNORECASE
)
_RATE = re.compile(r"f_?s|s_?freq|s_?rate|sr|rate|fsample|sampl\w*(rate|freq\w*)", re.IGNORECASE)
_LABELS = re.compile(r"(ch|chan|channel|electrode)?s?_?(names?|labels?)?|clab", re.IGNORECASE)


def leaf(name: str) -> str:
    """Return the last field of a name, without any cell's number."""
    return name.rpartition(".")[2].partition("{")[0]


def is_clock(name: str) -> bool:
    """Return whether an array holds each sample's time. Of cells, only the first counts."""
    return bool(_TIMES.fullmatch(name.rpartition(".")[2].removesuffix("{1}")))


def _nearest(
    values: Mapping[str, Any], to: str, kind: re.Pattern[str]
) -> Iterator[tuple[int, Any]]:
    """Yield values of a kind with their distance from an array, which is 0 for those beside it."""
    home = to.split(".")[:-1]
    found = []
    for name in (name for name in values if kind.fullmatch(leaf(name))):
        own = name.split(".")[:-1]
        shared = next(n for n in range(len(home), -1, -1) if own[:n] == home[:n])
        found.append((len(home) - shared + 2 * (len(own) - shared), name))
    return ((distance, values[name]) for distance, name in sorted(found))


def choose(shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Return the name of the real array that holds the samples, or say why none clearly does."""
    long = [n for n, shape in shapes.items() if 0 < len(shape) <= 3 and max(shape) >= _SHORTEST]
    long = [name for name in long if min(shapes[name]) and not _TIMES.fullmatch(leaf(name))]
    long = [name for name in long if not _TABLES.fullmatch(leaf(name))]
    if not long:
        raise NotARecordingError(f"it holds no array of {_SHORTEST} or more samples")
    wide = [name for name in long if math.prod(shapes[name]) > max(shapes[name])] or long
    named = (
        [name for name in among if re.fullmatch(pattern, leaf(name), re.IGNORECASE)]
        for among, pattern in [*((wide, each) for each in _PREFERRED), (long, _PREFERRED[0])]
    )
    best = next(filter(None, named), wide)
    if len(best) > 1:
        raise NotARecordingError(
            f"it holds several arrays or cells that could be the EEG ({', '.join(best[:4])}); "
            "save the one to clean as 'data'"
        )
    return best[0]


def labels_for(name: str, small: Mapping[str, Any], counts: tuple[int, ...]) -> list[str] | None:
    """Return the nearest labels whose number is among `counts`."""
    for _, value in _nearest(small, name, _LABELS):
        texts = np.ravel(np.asarray(value, object)).tolist()
        if texts and all(isinstance(text, str | bytes) for text in texts):
            labels = [t.decode("latin-1") if isinstance(t, bytes) else t for t in texts]
            if len(labels) in counts and len(set(labels)) > 0.9 * len(labels):
                return [label.strip() for label in labels]
    return None


def _numbers(value: Any) -> Any:
    return np.ravel(value) if np.asarray(value).dtype.kind in "fiu" else np.empty(0)


def rate_for(name: str, small: Mapping[str, Any], sfreq: float | None) -> float:
    """Return the rate in hertz, or 0. One that lies deeper may be from before a resampling."""
    stated = [(far, _numbers(value)) for far, value in _nearest(small, name, _RATE)]
    rates = [(far, float(value[0])) for far, value in stated if value.size == 1 and value[0] > 0]
    if rates and rates[0][0] < 2:
        return rates[0][1]
    times = (_numbers(value) for far, value in _nearest(small, name, _TIMES) if far < 2)
    clock = None if sfreq else read_clock(next(times, np.empty(0)).astype(float), False)
    if clock:
        return clock.rate
    return sfreq or (rates[0][1] if rates else 0.0)


@np.errstate(invalid="ignore", over="ignore")
def _roughness(array: ArrayFile, axis: int) -> float:
    corner = replace(array, axes=(0, 1, 2)).view()[:48, :48, :48].astype(float)
    steps = abs(np.diff(corner, axis=axis))
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else math.inf


def _axes(array: ArrayFile, count: int | None) -> tuple[int, ...]:
    """Return the axes as ``(..., channels, samples)``. `count` is that of any labels."""
    shape = array.shape
    channels, *others = sorted(range(len(shape)), key=lambda n: (shape[n] != count, shape[n]))
    if len(others) == 1:
        return channels, *others
    # There may be more trials than samples, but only samples follow on from each other.
    first, time = others
    if shape[first] >= 32 and _roughness(array, first) < 0.8 * _roughness(array, time):
        first, time = time, first
    return (first, channels, time) if count else (*sorted((first, channels)), time)


def channels_for(labels: list[str] | None, count: int) -> list[Channel]:
    """Return the channels, which with no labels are numbered rows."""
    return interpret_all(labels) if labels else [Channel(f"row {n}") for n in range(count)]


def describe(
    name: str, array: ArrayFile, small: Mapping[str, Any], sfreq: float | None
) -> tuple[list[Channel], list[Stream], list[ArrayFile]]:
    """Return the arguments of an `ArrayRecording`."""
    array = replace(array, shape=(1, *array.shape)) if len(array.shape) == 1 else array
    labels = labels_for(name, small, tuple(sorted(array.shape)[:-1]))
    axes = _axes(array, len(labels) if labels else None)
    *items, count, samples = (array.shape[axis] for axis in axes)
    stream = Stream.unbroken(count, rate_for(name, small, sfreq), samples, math.prod(items))
    return channels_for(labels, count), [stream], [replace(array, axes=axes)]


def settle(recording: ArrayRecording, name: str) -> ArrayRecording:
    """Say what is known of the channels. With no labels, rows are cleaned alone."""
    recording.named = recording.labelled = recording.channels[0].name != "row 0"
    recording.certain = False
    recording.no_rate = NotARecordingError(
        f"{name!r} may be EEG, but the file states no sampling rate; give it with --sfreq"
    )
    return recording
