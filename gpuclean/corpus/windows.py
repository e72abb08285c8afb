"""Finds and reads a corpus's windows, in NumPy. `gpuclean.nn.Windows` makes tensors of them."""

import io
import math
import operator
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.corpus import storage
from gpuclean.support import validate

_COLUMNS = ("file", "subject", "samples", "channels", "sfreq", "epochs", "segments")
_Integers = NDArray[np.int64]


class WindowReader:
    """See `gpuclean.nn.Windows`.

    It holds only arrays, which forked workers share, and no open file. Windows come in runs: one
    for each usable segment, or for each event.
    """

    def __init__(
        self,
        corpus: str | os.PathLike[str],
        seconds: float,
        stride: float | None,
        events: Mapping[str, Any] | None,
        offset: float,
    ) -> None:
        self._folder = Path(corpus).absolute()
        seconds = validate.positive("seconds", seconds)
        self.description = storage.read_description(self._folder)
        if events is not None and not (isinstance(events, Mapping) and events):
            raise TypeError(f"events must map names to labels, as in {{'T1': 0}}, got {events!r}")
        if stride is not None if events else offset:
            raise ValueError("stride is for windows without events, and offset for those with them")
        rows = storage.read_rows(self._folder / storage.INDEX, _COLUMNS)
        files, subjects, samples, channels, rates, epochs, segments = (
            list(zip(*rows, strict=True)) or [()] * 7
        )
        self._files = np.array(files, str)
        self._subjects = np.array(subjects, str)
        self._samples = np.array(samples, np.int64)
        self._channels = np.array(channels, np.int64)
        self._rates = np.array(rates, float)
        self._checked = np.zeros(len(files), bool)
        self._prefix = f"{self._folder}{os.sep}"
        self._lengths = self._in_samples(seconds).clip(1)
        self._strides = self._in_samples(validate.positive("stride", stride or seconds)).clip(1)

        owners = np.repeat(np.arange(len(files)), [(text.count(" ") + 1) // 2 for text in segments])
        starts, stops = np.array(" ".join(segments).split(), np.int64).reshape(-1, 2).T
        counts = ((stops - starts - self._lengths[owners]) // self._strides[owners] + 1).clip(0)
        self._kinds: _Integers | None = None
        self._labels = list(events.values()) if events else []
        if events:
            shifts = self._in_samples(validate.number("offset", offset))
            usable = np.array([owners, starts, stops])
            owners, starts, self._kinds = self._trials(list(events), shifts, epochs, usable)
            counts = np.ones_like(owners)
        self._owners = owners
        self._starts = starts
        self._firsts = np.append(0, counts.cumsum())

    def _in_samples(self, seconds: float) -> _Integers:
        return np.asarray(np.rint(seconds * self._rates), np.int64)

    def _trials(
        self, names: list[str], shifts: _Integers, epochs: Any, usable: _Integers
    ) -> _Integers:
        """Return the recording, first sample and kind of each event whose window is usable."""
        kinds = {str(name): n for n, name in enumerate(names)}
        seen = set[str]()
        found = []
        for number, file in enumerate(self._files.tolist()):
            rows = list(
                storage.read_rows(storage.events_of(self._folder / file), ("sample", "label"))
            )
            seen.update(label for _, label in rows)
            length = self._lengths[number]
            whole = self._samples[number] // max(1, int(epochs[number] or 0))
            for sample, kind in (
                (int(sample), kinds[label]) for sample, label in rows if label in kinds
            ):
                # A window as long as the epoch is that epoch, wherever its event lies in it.
                is_epoch = epochs[number] and 0 <= whole - length <= 1 and not shifts[number]
                found.append(
                    (number, sample - sample % whole if is_epoch else sample + shifts[number], kind)
                )
        if absent := [name for name in kinds if name not in seen]:
            known = ", ".join(sorted(seen)[:20]) or "none"
            raise ValueError(f"no recording has the event {absent[0]!r}; those there are: {known}")
        trials = np.array(found, np.int64).T
        owners, starts, _ = trials
        origins = np.append(0, self._samples.cumsum())
        segment = (
            np.searchsorted(origins[usable[0]] + usable[1], origins[owners] + starts, "right") - 1
        )
        owner, _, stop = np.hstack([usable, [[-1]] * 3])[:, segment]
        return trials[:, (owner == owners) & (starts + self._lengths[owners] <= stop)]

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def table(self) -> np.recarray[Any, Any]:
        """Return a row for each window."""
        runs = np.repeat(np.arange(len(self._owners)), np.diff(self._firsts))
        owners = self._owners[runs]
        starts = (
            self._starts[runs] + (np.arange(len(runs)) - self._firsts[runs]) * self._strides[owners]
        )
        columns = {
            "recording": self._files.astype(object)[owners],
            "subject": self._subjects.astype(object)[owners],
            "onset": starts / self._rates[owners],
        }
        if self._kinds is not None:
            columns["label"] = (
                np.array(self._labels)[self._kinds] if np.ndim(self._labels) == 1 else self._kinds
            )
        fields = [(name, values.dtype) for name, values in columns.items()]
        return np.rec.fromarrays(list(columns.values()), fields)

    def read(self, index: int) -> tuple[NDArray[np.float32], list[Any]]:
        """Return ``(channels, samples)``, and a list of its label if it has one."""
        index = operator.index(index)
        count = len(self)
        if not -count <= index < count:
            raise IndexError(f"there is no window {index}: there are {count}")
        index %= count
        run = int(self._firsts.searchsorted(index, "right")) - 1
        owner = self._owners.item(run)
        number = index - self._firsts.item(run)
        start = self._starts.item(run) + number * self._strides.item(owner)
        values = np.empty((self._lengths.item(owner), self._channels.item(owner)), storage.SAMPLE)
        path = f"{self._prefix}{self._files.item(owner)}"  # Paths are slow.
        try:
            with io.FileIO(path) as file:
                whole = self._checked.item(owner) or self._check(file, owner)
                file.seek(storage.HEADER_BYTES + start * values.strides[0])
                whole = whole and file.readinto(values.data) == values.nbytes
        except FileNotFoundError:
            raise FileNotFoundError(f"{path} is in the index, but is missing; pack again") from None
        if not whole:
            raise ValueError(f"{path} is cut short, or is not what the index says; pack again")
        labels = [] if self._kinds is None else [self._labels[self._kinds.item(run)]]
        return np.ascontiguousarray(values.T, np.float32), labels

    def _check(self, file: io.FileIO, owner: int) -> bool:
        """Return whether a recording has the index's shape. If so, it is not asked again."""
        shape = self._channels.item(owner), self._samples.item(owner)
        size = storage.HEADER_BYTES + math.prod(shape) * storage.SAMPLE.itemsize
        is_same = file.read(storage.HEADER_BYTES) == storage.array_header(*shape)
        self._checked[owner] = is_same and file.seek(0, os.SEEK_END) == size
        return bool(self._checked[owner])
