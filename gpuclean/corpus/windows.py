"""Finds and reads a corpus's windows, in NumPy. `gpuclean.nn.Windows` makes tensors of them."""

import operator
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.corpus import placing
from gpuclean.corpus.placing import Runs, Sizes
from gpuclean.corpus.recordings import Integers, Recordings
from gpuclean.support import validate
from gpuclean.support.wording import listed

# A label's loss is worth a warning if its share is over both of these.
_NOTABLE_LOSS = 0.2
_OVER_THE_OTHERS = 2.0
_FEWEST_LOST = 3


class Window(NamedTuple):
    """``(channels, samples)``, its recording's number, and a list of its label if it has one."""

    values: NDArray[np.float32]
    owner: int
    labels: list[Any]


def _checked_labels(option: str, labels: Any, example: str) -> dict[str, Any]:
    if not (isinstance(labels, Mapping) and labels):
        raise TypeError(f"{option} must map names to labels, as in {example}, got {labels!r}")
    return {str(name): label for name, label in labels.items()}


def _aliases(file: str, subject: str) -> Iterator[str]:
    """Yield what a recording may be called among the labels, the most particular first."""
    path = PurePosixPath(file)
    for name in (file, path.name):
        source = name.removesuffix(".npy")
        yield from (name, source, source.removesuffix(".gz").rpartition(".")[0])
    if subject:
        yield from (subject, f"sub-{subject}")


def _typed(texts: NDArray[Any]) -> NDArray[Any]:
    """Return a column as numbers, with NaN where it is empty, or else as it is."""
    is_empty = np.isin(texts, ("", "n/a"))
    try:
        is_code = any(text[:1] == "0" and text[1:2].isdigit() for text in texts.tolist())
        return texts.astype(object) if is_code else np.where(is_empty, "nan", texts).astype(float)
    except ValueError:
        return texts.astype(object)


class WindowReader:
    """See `gpuclean.nn.Windows`.

    Attributes
    ----------
    recordings : Recordings
    dropped : Counter
    doubts : list of str
        What the user should be warned of.
    """

    def __init__(
        self,
        corpus: str | os.PathLike[str],
        seconds: float,
        stride: float | None,
        events: Mapping[str, Any] | None,
        offset: float,
        labels: Mapping[str, Any] | None,
        keep_bad: bool,
    ) -> None:
        seconds = validate.positive("seconds", seconds)
        step = seconds if stride is None else validate.positive("stride", stride)
        if events is not None and labels is not None:
            raise ValueError("a window has one label, so give either events or labels")
        if events is None and offset:
            raise ValueError("offset is the time from an event, so it needs events")
        self._keeps_bad = validate.flag("keep_bad", keep_bad)
        self.recordings = recordings = Recordings(corpus)
        self._sizes = Sizes(self._in_samples(seconds).clip(1), self._in_samples(step).clip(1))
        self.doubts: list[str] = []
        self._labels: dict[str, Any] = {}
        spans = recordings.stretches() if keep_bad else recordings.segments

        if events is not None:
            self._labels = _checked_labels("events", events, "{'T1': 0}")
            shifts = self._in_samples(validate.number("offset", offset))
            fills = stride is not None
            wanted = placing.at_events(recordings, list(self._labels), self._sizes, shifts, fills)
            fits = placing.lies_within(recordings, spans, *wanted[:2], self._sizes.lengths)
            self._runs = Runs(*(column[fits] for column in wanted))
        elif labels is not None:
            self._labels = _checked_labels("labels", labels, "{'S001': 0}")
            kinds = self._kinds_of_recordings()
            wanted = placing.all_along(recordings.stretches(), self._sizes, kinds)
            self._runs = placing.all_along(spans, self._sizes, kinds)
        else:
            wanted = self._runs = placing.all_along(spans, self._sizes, 0 * recordings.samples)
        self._values = list(self._labels.values())
        self._firsts = np.append(0, self._runs.counts.cumsum())
        self.dropped = self._count_the_lost(wanted)

    def _in_samples(self, seconds: float) -> Integers:
        return np.asarray(np.rint(seconds * self.recordings.rates), np.int64)

    def _kinds_of_recordings(self) -> Integers:
        """Return the place of each recording's label among the labels, or -1."""
        places = {name: place for place, name in enumerate(self._labels)}
        recordings = self.recordings
        kinds = []
        unused = set(places)
        for file, subject in zip(
            recordings.files.tolist(), recordings.subjects.tolist(), strict=True
        ):
            names = [name for name in _aliases(file, subject) if name in places]
            kinds.append(places[names[0]] if names else -1)
            unused.difference_update(names)
        if len(unused) == len(places):
            known = listed(
                sorted(set(recordings.subjects.tolist()) - {""}) or recordings.files.tolist(), 8
            )
            raise ValueError(f"no key of labels is a subject or a recording, such as: {known}")
        if unused:
            self.doubts.append(
                f"labels has keys that are not in the corpus: {listed(sorted(unused), 8)}"
            )
        return np.array(kinds, np.int64)

    def _count_the_lost(self, wanted: Runs) -> Counter[str]:
        if not self._labels:
            return Counter()
        totals = wanted.per_kind(len(self._labels))
        lost = (totals - self._runs.per_kind(len(self._labels))).clip(0)
        texts = np.array([repr(label) for label in self._values])
        for text in dict.fromkeys(texts.tolist()):
            is_own = texts == text
            count = lost[is_own].sum()
            total = totals[is_own].sum()
            others = lost[~is_own].sum() / totals[~is_own].sum() if totals[~is_own].any() else 0.25
            is_many = count >= _FEWEST_LOST or count == total
            if is_many and count > max(_NOTABLE_LOSS, _OVER_THE_OTHERS * others) * total:
                names = [name for name, own in zip(self._labels, is_own, strict=True) if own]
                self.doubts.append(
                    f"the label {text} ({listed(names, 4)}) lost {count} of its {total} windows to "
                    "bad spans, breaks or ends. If the label itself is loud, as a seizure is, give "
                    "keep_bad=True"
                )
        return +Counter(dict(zip(self._labels, lost.tolist(), strict=True)))

    @property
    def owners(self) -> Integers:
        """The recordings that have any window, or all if none has."""
        used = np.unique(self._runs.owners[self._runs.counts > 0])
        return used if len(used) else np.arange(len(self.recordings.files))

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def table(self) -> np.recarray[Any, Any]:
        """Return a row for each window."""
        recordings = self.recordings
        owners, starts, _, kinds = placing.one_by_one(self._runs, self._sizes)
        columns = {
            "recording": recordings.files.astype(object)[owners],
            "subject": recordings.subjects.astype(object)[owners],
            "onset": starts / recordings.rates[owners],
        }
        if self._values:
            is_scalar = all(np.ndim(label) == 0 for label in self._values)
            columns["label"] = np.array(self._values)[kinds] if is_scalar else kinds
        if self._keeps_bad:
            lengths = self._sizes.lengths
            columns["bad"] = ~placing.lies_within(
                recordings, recordings.segments, owners, starts, lengths
            )
        for name, texts in recordings.traits.items():
            columns[f"participant_{name}" if name in columns else name] = _typed(texts)[owners]
        fields = [(name, values.dtype) for name, values in columns.items()]
        return np.rec.fromarrays(list(columns.values()), fields)

    def read(self, index: int) -> Window:
        """Return a window by its number."""
        index = operator.index(index)
        count = len(self)
        if not -count <= index < count:
            raise IndexError(f"there is no window {index}: there are {count}")
        index %= count
        run = int(self._firsts.searchsorted(index, "right")) - 1
        owner = self._runs.owners.item(run)
        number = index - self._firsts.item(run)
        start = self._runs.starts.item(run) + number * self._sizes.strides.item(owner)
        length = self._sizes.lengths.item(owner)
        values = self.recordings.read(owner, start, length, is_usable=not self._keeps_bad)
        labels = [self._values[self._runs.kinds.item(run)]] if self._values else []
        return Window(values, owner, labels)
