"""The recordings of a corpus, as its index lists them. Any part of one can be read."""

import functools
import io
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.corpus import cells, storage
from gpuclean.montage.labels import interpret_all, standard_names

Integers = NDArray[np.int64]
_SKIPPED = ("bad_acq_skip", "edge")


class Spans(NamedTuple):
    """Parts of recordings, in order: each one's recording, first sample, and one past its last."""

    owners: Integers
    starts: Integers
    stops: Integers

    @classmethod
    def parsed(cls, texts: Sequence[str]) -> "Spans":
        """Return the spans in a column of the index."""
        counts = [(text.count(" ") + 1) // 2 for text in texts]
        starts, stops = np.array(" ".join(texts).split(), np.int64).reshape(-1, 2).T
        return cls(np.repeat(np.arange(len(texts)), counts), starts, stops)


class Cap(NamedTuple):
    """Channels, in the order in which windows have them.

    Attributes
    ----------
    names, standard_names : list of str
    order : ndarray or None
        The array's row for each, unless it has them in this order.
    """

    names: list[str]
    standard_names: list[str]
    order: NDArray[np.intp] | None


def _caps(texts: Sequence[str]) -> list[Cap]:
    """Return the cap of each text. Those with the same channels get the first one's order."""
    first_with: dict[tuple[str, ...], Cap] = {}
    caps = []
    for names in map(cells.split, texts):
        standard = standard_names(names)
        model = first_with.setdefault(tuple(sorted(standard)), Cap(names, standard, None))
        order = np.empty(len(names), np.intp)
        order[np.argsort(model.standard_names, kind="stable")] = np.argsort(standard, kind="stable")
        caps.append(model if standard == model.standard_names else model._replace(order=order))
    return caps


@functools.lru_cache(maxsize=256)
def _positions_by_label(names: tuple[str, ...]) -> NDArray[np.float32]:
    return np.nan_to_num(np.array([each.place for each in interpret_all(names)], np.float32))


class Recordings:
    """Holds only arrays, which forked workers share, and no open file.

    Attributes
    ----------
    files, subjects : ndarray of str
    samples, epochs : ndarray of int
        `epochs` is 0 for a continuous recording.
    rates : ndarray
        In hertz.
    segments : Spans
        The usable parts.
    caps : list of Cap
        The distinct ones.
    traits : dict
        Each further column of the index, as an array of texts.
    """

    def __init__(self, corpus: str | os.PathLike[str]) -> None:
        self.folder = Path(corpus).absolute()
        storage.read_description(self.folder)
        index = cells.read_columns(self.folder / storage.INDEX, storage.FIRST_COLUMNS)
        absent = [""] * len(index["file"])  # Version 1 lacks some columns.
        self.files = np.array(index["file"], str)
        self.subjects = np.array(index["subject"], str)
        self.samples = np.array(index["samples"], np.int64)
        self.rates = np.array(index["sfreq"], float)
        self.epochs = np.array([text or 0 for text in index["epochs"]], np.int64)
        self.segments = Spans.parsed(index["segments"])
        self.traits = {k: np.array(v, str) for k, v in index.items() if k not in storage.COLUMNS}
        numbers = {text: number for number, text in enumerate(dict.fromkeys(index["ch_names"]))}
        self.caps = _caps(list(numbers))
        self._cap_numbers = np.array([numbers[text] for text in index["ch_names"]], np.intp)
        self._channels = np.array(index["channels"], np.int64)
        self._stretches = ",".join(index.get("stretches", absent))
        self._scales = np.array([text or 0 for text in index.get("scale", absent)], float)
        self._is_half = np.array([text == "float16" for text in index.get("dtype", absent)], bool)
        #: Whether its usable parts are known to be finite, as in every version since the first.
        self._is_vouched = self._scales > 0
        self._is_checked = np.zeros(len(self.files), bool)
        self._prefix = f"{self.folder}{os.sep}"

    def events(self, owner: int) -> list[tuple[int, int, str]]:
        """Return the first sample, the length and the label of each of a recording's events."""
        table = storage.events_of(self.folder / self.files.item(owner))
        columns = cells.read_columns(table, storage.EVENT_COLUMNS)
        starts, lengths = (map(int, columns[name]) for name in ("sample", "samples"))
        return list(zip(starts, lengths, columns["label"], strict=True))

    def _stretches_by_events(self, owner: int) -> str:
        events = self.events(owner)
        breaks = [start for start, _, label in events if label == storage.BREAK]
        skips = [start for start, length, label in events if length and label.lower() in _SKIPPED]
        starts = [0, *breaks]
        stops = sorted([*breaks, *skips, self.samples.item(owner)])
        return " ".join(f"{start} {next(s for s in stops if s > start)}" for start in starts)

    def stretches(self) -> Spans:
        """Return the parts that have no break, whether they are usable or not."""
        texts = self._stretches.split(",")[: len(self.files)]
        known = [text or self._stretches_by_events(owner) for owner, text in enumerate(texts)]
        return Spans.parsed(known)

    def cap(self, owner: int) -> Cap:
        """Return a recording's channels."""
        return self.caps[self._cap_numbers.item(owner)]

    def caps_of(self, owners: Integers) -> list[Cap]:
        """Return a cap for each distinct set of channels among some recordings."""
        used = (self.caps[number] for number in np.unique(self._cap_numbers[owners]))
        return list({tuple(cap.standard_names): cap for cap in used}.values())

    def positions(self, owner: int) -> NDArray[np.float32]:
        """Return ``(channels, 3)`` on the unit sphere, with zeros where no position is known."""
        cap = self.cap(owner)
        table = storage.positions_of(self.folder / self.files.item(owner))
        if not table.exists():
            return _positions_by_label(tuple(cap.names)).copy()
        columns = cells.read_columns(table, storage.POSITION_COLUMNS)
        stored = np.nan_to_num(np.array([columns[axis] for axis in "xyz"], np.float32).T)
        return np.ascontiguousarray(stored if cap.order is None else stored[cap.order])

    def scale(self, owner: int) -> float:
        """Return a recording's robust scale, in microvolts."""
        if not self._scales[owner]:
            is_own = self.segments.owners == owner
            spans = list(
                zip(self.segments.starts[is_own], self.segments.stops[is_own], strict=True)
            )
            self._scales[owner] = storage.robust_scale(self.folder / self.files.item(owner), spans)
        return float(self._scales[owner])

    def read(self, owner: int, start: int, length: int, is_usable: bool) -> NDArray[np.float32]:
        """Return ``(channels, length)``, with zeros in place of samples that are not finite."""
        dtype = storage.SAMPLE_TYPES["float16" if self._is_half.item(owner) else "float32"]
        stored = np.empty((length, self._channels.item(owner)), dtype)
        path = f"{self._prefix}{self.files.item(owner)}"  # Paths are slow.
        try:
            with io.FileIO(path) as file:
                is_whole = self._is_checked.item(owner) or self._check(file, owner, dtype)
                file.seek(storage.HEADER_BYTES + start * stored.strides[0])
                is_whole = is_whole and file.readinto(stored.data) == stored.nbytes
        except FileNotFoundError:
            raise FileNotFoundError(f"{path} is in the index, but is missing; pack again") from None
        if not is_whole:
            raise ValueError(f"{path} is cut short, or is not what the index says; pack again")
        order = self.cap(owner).order
        values = np.ascontiguousarray(stored.T if order is None else stored.T[order], np.float32)
        if not (is_usable and self._is_vouched.item(owner)) and not np.isfinite(values).all():
            values[~np.isfinite(values)] = 0
        return values

    def _check(self, file: io.FileIO, owner: int, dtype: np.dtype[Any]) -> bool:
        """Return whether a recording has the index's shape. If so, it is not asked again."""
        shape = self._channels.item(owner), self.samples.item(owner)
        size = storage.HEADER_BYTES + math.prod(shape) * dtype.itemsize
        is_same = file.read(storage.HEADER_BYTES) == storage.array_header(*shape, dtype)
        self._is_checked[owner] = is_same and file.seek(0, os.SEEK_END) == size
        return bool(self._is_checked[owner])
