"""The streams that matter here, those of EEG and of markers, as far as they have been read."""

import bisect
import math
import struct
from array import array
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from gpuclean.io import limits
from gpuclean.io.recording import FormatError
from gpuclean.io.scratch import Scratch
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all

_TYPES = {"float32": "<f4", "double64": "<f8", "int8": "i1"}
_TYPES |= {"int16": "<i2", "int32": "<i4", "int64": "<i8"}
_LONGEST_GAP = 1.0  # Seconds. Stamps jitter by less.
_STAMP_EVERY = 0.25  # Seconds.
_LONGEST_BURST = 10.0  # Seconds.


def runs(body: bytes | bytearray, width: int) -> NDArray[np.uint8]:
    """View the bytes as every run of `width` of them."""
    octets = np.frombuffer(body, np.uint8)
    writable = isinstance(body, bytearray)
    return np.lib.stride_tricks.sliding_window_view(octets, width, writeable=writable)


def _counted(body: bytes, at: int) -> tuple[int, int]:
    """Return a number that comes after its own width, and the byte after it."""
    end = at + 1 + (body[at] if at < len(body) else 0)
    return int.from_bytes(body[at + 1 : end], "little"), end


@dataclass
class Other:
    """A stream that stays as it is. If it may be EEG, `why` says what prevents cleaning it."""

    name: str
    why: str = ""
    damaged: bool = False
    #: Pairs of a time on the stream's own clock, and what makes that the recorder's time.
    clock_offsets: list[tuple[float, float]] = field(default_factory=list)

    def add(self, body: bytes) -> None:
        """Take a chunk of samples."""

    def on_common_clock(self, times: Any) -> NDArray[Any]:
        """Return the stream's times as the recorder's."""
        known = np.array(sorted(self.clock_offsets) or [(0.0, 0.0)])
        return np.asarray(times + np.interp(times, *known.T))


@dataclass
class Markers(Other):
    """One channel at no regular rate, of text or, with a `dtype`, of numbers."""

    dtype: np.dtype[Any] | None = None
    times: list[float] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def add(self, body: bytes) -> None:
        at = _counted(body, 0)[1]
        while at + 9 < len(body) and body[at] == 8:
            size, start = (self.dtype.itemsize, at + 9) if self.dtype else _counted(body, at + 9)
            value = body[start : start + size]
            if len(value) < size:
                return
            self.times += struct.unpack_from("<d", body, at + 1)
            number = np.frombuffer(value, self.dtype)[0] if self.dtype else None
            self.texts.append(value.decode("utf-8", "replace") if number is None else f"{number:g}")
            at = start + size


@dataclass(kw_only=True)
class Eeg(Other):
    """Its samples go to a scratch file. Of its stamps, a few each second are kept."""

    channels: list[Channel]
    units: list[str]
    rate: float
    dtype: np.dtype[Any]
    states_filters: bool
    scratch: Scratch = field(default_factory=Scratch)
    samples: int = 0
    #: The samples after damage.
    cuts: list[int] = field(default_factory=list)
    #: Pairs of a sample's number, and the time of sample 0 by its stamp.
    _origins: "array[float]" = field(default_factory=lambda: array("d"))
    _latest: tuple[float, float] = (0.0, math.nan)

    @property
    def width(self) -> int:
        """The bytes in a sample."""
        return len(self.channels) * self.dtype.itemsize

    def locate(self, body: bytes) -> tuple[NDArray[np.intp], NDArray[np.bool_], bool]:
        """Return where sound samples' values start, which have a stamp, and whether all are."""
        count, at = _counted(body, 0)
        starts = list[int]()
        stamped = []
        width = self.width
        size = len(body)
        while len(starts) < count and at < size and body[at] in (0, 8):
            stamped.append(body[at] > 0)
            at += 1 + body[at]
            starts.append(at)
            at += width
        whole = len(starts) - (at > size)
        return np.array(starts[:whole], np.intp), np.array(stamped[:whole], bool), whole == count

    def add(self, body: bytes) -> None:
        starts, stamped, is_whole = self.locate(body)
        if stamped.any():
            stamps = runs(body, 8)[starts[stamped] - 8].view("<f8")[:, 0]
            self._note_stamps(self.samples + np.flatnonzero(stamped), stamps)
        if len(starts):
            self.scratch.file.write(runs(body, self.width)[starts].data)
        self.samples += len(starts)
        if not is_whole:
            self.cuts.append(self.samples)
            self.damaged = True

    @np.errstate(all="ignore")
    def _note_stamps(self, numbers: NDArray[Any], stamps: NDArray[Any]) -> None:
        pairs = np.vstack([self._latest, np.column_stack([numbers, stamps - numbers / self.rate])])
        jumps = abs(np.diff(pairs[:, 1])) > _LONGEST_GAP
        due = np.diff(pairs[:, 0] // (_STAMP_EVERY * self.rate)) > 0
        kept = np.append(jumps, False) | np.append(False, jumps | due)
        self._origins.frombytes(pairs[kept & np.isfinite(pairs[:, 1])].tobytes())
        self._latest = tuple(pairs[-1])

    def _stamps(self) -> NDArray[Any]:
        return np.reshape(self._origins, (-1, 2)).T

    def gaps(self) -> NDArray[Any]:
        """Return the samples after which the time stamps stay late, unlike after a mere burst."""
        numbers, origins = self._stamps()
        steps = abs(np.diff(origins))
        edges = [0, len(numbers)]
        for at in 1 + np.argsort(-steps, kind="stable")[: np.count_nonzero(steps > _LONGEST_GAP)]:
            reach = 1.5 * min(steps[at - 1], _LONGEST_BURST) * self.rate
            near = numbers[at] + np.array([-reach, reach])
            place = bisect.bisect(edges, at)
            first, last = np.searchsorted(numbers, near).clip(edges[place - 1], edges[place])
            before = origins[min(first, at - 1) : at]
            after = origins[at:last]
            if abs(after.min() - before.min()) > _LONGEST_GAP:
                edges.insert(place, at)
        return np.asarray(numbers[edges[1:-1]])

    def seconds_into(self, times: NDArray[Any]) -> NDArray[Any]:
        """Return the recorder's times as seconds of samples, or NaN if there are no stamps."""
        numbers, origins = self._stamps()
        if not len(numbers):
            return np.full(len(times), np.nan)
        stamps = np.maximum.accumulate(self.on_common_clock(origins + numbers / self.rate))
        beyond = times - times.clip(stamps[0], stamps[-1])
        return np.asarray(np.interp(times, stamps, numbers) / self.rate + beyond)


def _typed(channel: Channel, stated: str) -> Channel:
    if stated in ("", "eeg", "exg", "data", "signal", "unknown"):
        return channel
    return replace(channel, kind="eog" if "eog" in stated else "other", typed=True)


def describe(body: bytes, number: int, sfreq: float | None) -> Other:
    """Return the stream that a header describes. `sfreq` serves EEG that states no rate."""
    try:
        if b"<!ENTITY" in body:
            raise ValueError("it defines entities")
        info = ElementTree.fromstring(body.decode("utf-8", "replace"))
        count = float(info.findtext("channel_count", "0"))
        rate = float(info.findtext("nominal_srate", "0"))
    except (ElementTree.ParseError, ValueError) as error:
        return Other(f"number {number}", f"its header is damaged ({error})")
    name = info.findtext("name", "").strip()
    kind = info.findtext("type", "").strip()
    form = info.findtext("channel_format", "").strip()
    described = info.findall("desc/channels/channel")
    types = [each.findtext("type", "").lower() for each in described]
    labels = [each.findtext("label") or f"Ch{n}" for n, each in enumerate(described, 1)]
    placed = any(channel.position for channel in interpret_all(labels))
    vague = kind.lower() in ("", "data", "signal") and placed
    if not (vague or "eeg" in types or kind.lower() in ("eeg", "exg")):
        dtype = np.dtype(_TYPES[form]) if form in _TYPES else None
        return Markers(name, dtype=dtype) if (count, rate) == (1, 0) else Other(name)
    try:
        count = limits.check_channels(count)
        rate = limits.check_rate(rate) or sfreq or 0.0
    except FormatError as error:
        return Other(name, str(error))
    if form not in _TYPES or not count:
        return Other(name, f"its samples are {count} of {form!r}")
    if not rate:
        return Other(name, "it states no sampling rate; give it with --sfreq")

    def for_each_channel(given: list[str], filler: str) -> list[str]:
        missing = [filler.format(number + 1) for number in range(len(given), count)]
        return [*given, *missing][:count]

    has_labels = any(each.findtext("label") for each in described)
    channels = interpret_all(for_each_channel(labels, "Ch{}"))
    if not has_labels:  # The stream's own type vouches for them, whatever other streams are like.
        channels = [replace(channel, typed=True) for channel in channels]
    types = for_each_channel(types, "")
    units = for_each_channel([each.findtext("unit", "") for each in described], "")
    return Eeg(
        name,
        channels=list(map(_typed, channels, types)),
        units=units,
        rate=rate,
        dtype=np.dtype(_TYPES[form]),
        states_filters=info.find("desc/filtering") is not None,
    )
