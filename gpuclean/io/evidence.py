"""Decides which of a file's channels are EEG, for every format, from label, unit and samples.

A doubtful channel is left alone, and its `Channel.doubt` says why.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.recording import FileRecording, Stream
from gpuclean.montage.channels import Channel
from gpuclean.support.medians import median

SLOWEST_EEG = 32.0  # Hertz.

_USUAL_RATE = 256.0  # Stands in for a rate that is not known.
_EXCERPTS = 3  # Samples.
_EXCERPT = 1024  # Samples.
_SHORTEST = 32  # Samples.
_FEWEST_LEVELS = 8
_UNLIKE = 12.0  # The ratio of step sizes that parts one kind of sensor from another.
_OTHER_UNIT = 1e4  # No loose electrode is this much louder than the others.
_COUNTER = "it counts up"
_VOLTS = re.compile(
    r"[\W\w]{0,2}v|.*volts?|a\.?u\.?|n/?a|none|unknown|-*|\?*|counts?|adc.*|lsb|bits?"
)
_NOT_VOLTS = re.compile(
    r"%|deg.*|°.*|bool.*|bpm|m?g|mmhg|cmh2o|m/s.*|l/.*|k?ohms?|hz|[muµ]?s|[fpu]t|px|pix.*|[cm]m|db"
    r"|.*v(\^?2|²).*"
)
_SAYS_EEG = re.compile(r"eeg", re.IGNORECASE)
_NUMBERED_EEG = re.compile(r"\W*(exg|ch|chan|channel|electrode|e)[\W_]*(channel )?\d+\W*", re.I)


def _excerpts(recording: FileRecording, stream: Stream, rows: list[int]) -> NDArray[Any]:
    """Return ``(rows, excerpts, samples)``, spread over the recording."""
    length = min(_EXCERPT, stream.samples)
    count = max(1, min(_EXCERPTS, stream.items * stream.samples // length))
    parts = []
    for number in range(count):
        start = (stream.samples - length) * (2 * number + 1) // (2 * count)
        item = stream.items * number // count * len(stream.indices)
        parts.append(recording.read(stream, np.array(rows) + item, start, start + length))
    return np.stack(parts, axis=1)


@np.errstate(invalid="ignore", over="ignore")
def _by_samples(values: NDArray[Any], placed: bool, rate: float) -> str:
    """Return what shows that ``(excerpts, samples)`` are not EEG, if anything does."""
    steps = values[:, 1:] - values[:, :-1]
    steps = steps.ravel() if np.isfinite(steps.sum()) else steps[np.isfinite(steps)]
    moves = np.count_nonzero(steps)
    if len(steps) < _SHORTEST or not moves:
        return ""
    if moves > 0.02 * len(steps) and np.count_nonzero(steps > 0) > 0.96 * moves:
        return _COUNTER
    # EEG that is flat for a while still moves at nearly every sample of some other moment.
    busiest = np.count_nonzero(steps[: len(steps) // 32 * 32].reshape(-1, 32), axis=1).max() / 32
    if (moves / len(steps) * rate < 16 and busiest < 0.3) if placed else busiest < 0.55:
        return "it holds each value for many samples"
    if not placed and len(np.unique(values[np.isfinite(values)])) < _FEWEST_LEVELS:
        return "it has only a few levels"
    return ""


def _family(name: str) -> str:
    return re.sub(r"(\b[a-h])?\d+", "#", name.lower())


def _is_sure(channel: Channel) -> bool:
    return channel.position is not None or channel.typed or bool(_SAYS_EEG.search(channel.name))


def _is_in_the_cap(index: int, channel: Channel, sound: dict[int, Channel]) -> bool:
    """Return whether a column that hardly moves is a broken electrode, among `sound` ones."""
    if channel.position is not None:
        electrodes = {(each.position, each.minus) for each in sound.values() if each.position}
        return len(electrodes) >= 2 and (channel.position, channel.minus) not in electrodes
    kin = [other for other, each in sound.items() if _family(each.name) == _family(channel.name)]
    is_numbered = bool(_NUMBERED_EEG.fullmatch(channel.name) or _SAYS_EEG.search(channel.name))
    return is_numbered and len(kin) >= 3 and min(kin) < index < max(kin)


def _step_sizes(samples: dict[int, NDArray[Any]]) -> dict[int, float]:
    """Return the usual change from one sample to the next, for each column that changes."""
    sizes = {}
    for index, values in samples.items():
        with np.errstate(invalid="ignore"):
            steps = abs(values[:, 1:] - values[:, :-1])
        steps = steps[(steps < np.inf) & (steps > 0)]
        if len(steps):
            sizes[index] = median(steps).item()
    return sizes


def _part_by_unit(channels: list[Channel], samples: dict[int, NDArray[Any]]) -> None:
    """Have EEG in another unit cleaned apart, such as the same signal in counts and in volts."""
    sizes = _step_sizes({i: x for i, x in samples.items() if channels[i].kind == "eeg"})
    if not sizes:
        return
    usual = sorted(sizes.values())[len(sizes) // 2]
    heads = max(c.head for c in channels)
    odd = [
        index for index, size in sizes.items() if not 1 / _OTHER_UNIT < size / usual < _OTHER_UNIT
    ]
    if len(odd) >= len(sizes) / 3:  # Fewer are broken electrodes.
        for index in odd:
            channels[index] = replace(channels[index], head=channels[index].head + heads + 1)


def _unlike_the_first(samples: dict[int, NDArray[Any]]) -> Iterator[int]:
    """Yield the columns that differ in kind from the first run of like ones, which is the EEG."""
    sizes = _step_sizes(samples)
    is_bytes = {i for i in sizes if np.isin(samples[i][0, :256], np.arange(256)).all()}
    if 0 < len(is_bytes) < len(sizes) and min(is_bytes) > min(sizes):
        yield from is_bytes
        sizes = {index: size for index, size in sizes.items() if index not in is_bytes}
    if sizes:
        groups = [
            {i for i in sizes if 1 / _UNLIKE < sizes[i] / s < _UNLIKE} for s in sizes.values()
        ]
        main = next((group for group in groups[:3] if len(group) >= 3), groups[0])
        # One odd channel among the EEG is a loose or dead electrode.
        yield from (index for index in sizes if not min(main) <= index <= max(main))


def _by_company(
    recording: FileRecording, channels: dict[int, Channel], samples: dict[int, NDArray[Any]]
) -> Iterator[tuple[int, str]]:
    """Yield the channels whose label says nothing, and which do not belong with the rest."""
    unsure = {index: c for index, c in channels.items() if not _is_sure(c)}
    sure = len(channels) - len(unsure)
    families = Counter(_family(c.name) for c in unsure.values())
    largest = max(families.values(), default=0)
    rates = {index: stream.sfreq for stream in recording.streams for index in stream.indices}
    main_rate = Counter(rates[index] for index in channels).most_common(1)
    for index, channel in unsure.items():
        kin = families[_family(channel.name)]
        if (sure >= kin and sure) or (kin < largest / 3 and largest >= 4):
            yield index, "its label is not an electrode's, as the others' are"
        elif rates[index] != main_rate[0][0] and kin == 1:
            yield index, "it has a rate of its own"
        elif not recording.labelled and np.nanstd(np.nan_to_num(samples[index])) == 0:
            yield index, "it never changes"
    numbered = recording.labelled and largest >= 2 and largest == len(unsure)
    if not sure and not numbered and recording.named and not any(recording.units):
        for index in _unlike_the_first({index: samples[index] for index in unsure}):
            yield index, "its values are unlike those of the EEG"


def vetted(recording: FileRecording) -> list[Channel]:
    """Return the channels, with those that are probably not EEG set aside."""
    channels = list(recording.channels)
    samples = {}

    def set_aside(index: int, doubt: str) -> None:
        channels[index] = replace(channels[index], kind="other", doubt=doubt)

    for stream in recording.streams:
        rate = stream.sfreq or _USUAL_RATE
        for index in (i for i in stream.indices if channels[i].kind != "other"):
            unit = recording.units[index].strip().lower()
            placed = channels[index].position
            known = placed or channels[index].kind == "eog"
            if _NOT_VOLTS.fullmatch(unit) or not (known or _VOLTS.fullmatch(unit)):
                set_aside(index, f"its unit is {recording.units[index]}")
            elif rate < SLOWEST_EEG:
                set_aside(index, f"it is sampled at {rate:.3g} Hz, too slowly to show a blink")
        rows = [row for row, index in enumerate(stream.indices) if channels[index].kind == "eeg"]
        if not rows or not stream.samples or len(rows) > 1024:
            continue
        doubts = {}
        for row, values in zip(rows, _excerpts(recording, stream, rows), strict=True):
            index = stream.indices[row]
            if doubt := _by_samples(values, channels[index].position is not None, rate):
                doubts[index] = doubt
            else:
                samples[index] = values
        sound = {index: channels[index] for index in stream.indices if index in samples}
        for index, doubt in doubts.items():
            if doubt == _COUNTER or not _is_in_the_cap(index, channels[index], sound):
                set_aside(index, doubt)
    if recording.named:
        for index, doubt in list(
            _by_company(recording, {i: channels[i] for i in samples}, samples)
        ):
            set_aside(index, doubt)
    _part_by_unit(channels, samples)
    return channels


def no_recording(recording: FileRecording) -> str:
    """Return why a table or an archive seems to hold something else, or "" if it may be EEG."""
    if recording.certain:
        return ""
    stream = recording.streams[0]
    channels = recording.channels
    sure = [c for c in channels if (c.kind == "eeg" or c.doubt) and c.position is not None]
    rows = [row for row, channel in enumerate(channels) if channel.kind == "eeg"]
    if len(sure) >= 2 or any(_is_sure(channels[row]) for row in rows):
        return ""
    if not rows:
        return "none of its columns holds EEG"
    if stream.samples < 128:
        return f"it has only {stream.samples} rows, and no electrode's label"
    if not recording.labelled or any(_NUMBERED_EEG.fullmatch(channels[row].name) for row in rows):
        return ""
    values = np.nan_to_num(_excerpts(recording, stream, rows), posinf=0, neginf=0)
    values = values - values.mean(axis=-1, keepdims=True)
    alike = abs(np.vecdot(values[..., 1:], values[..., :-1])) > 0.3 * np.vecdot(values, values)
    return "" if alike.any() else "its rows do not follow on from each other, as samples do"
