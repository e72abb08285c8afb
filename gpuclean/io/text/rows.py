"""Reads a table's rows of samples, a block at a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.limits import MOST_CHANNELS
from gpuclean.io.recording import FormatError
from gpuclean.io.text import cells
from gpuclean.io.text.dialect import bare
from gpuclean.io.text.encoding import blocks_of_lines, is_wide
from gpuclean.io.text.layout import Layout

#: Begins a row that a spreadsheet's user has put under the samples.
_SUMMARY = re.compile(r"(sub|grand )?total|sum|mean|average|median|st\.? ?d|gesamt|mittel", re.I)
_NO_EVENT = ("", "0", "-", "n/a", "na", "nan", "none", "null")
_CELLS = 2**17
_RUN = 64  # So many numbers in a row make a column one of samples, however late it starts.


class Word(NamedTuple):
    """A marker, which fills the samples ``start:stop`` of its column."""

    start: int
    stop: int
    text: str


class Batch(NamedTuple):
    """Rows of samples. `styled` says that some number is more than a sign and digits."""

    spans: NDArray[np.int32]  # (rows, columns, 2)
    values: NDArray[np.float64]  # (rows, columns)
    styled: bool


@dataclass
class Reader:
    """Reads a table whose `signals` are the columns that a row of samples fills.

    Attributes
    ----------
    styles : ndarray, shape (3, columns)
        See `cells.DECIMALS`.
    examples : list of str
        Some styled numbers.
    faults : dict
        For a column, the first line in which it has text among samples, and that text.
    broken : list of int
        Lines with too few cells, which stay as they are.
    markers : list of int
        The columns that hold events.
    words : dict
        For each of those, the markers that are no numbers or that have rows of their own.
    times_of_day : ndarray of bool, shape (columns,)
    """

    path: Path
    layout: Layout
    signals: list[int]
    markers: list[int] = field(default_factory=list)
    examples: list[str] = field(default_factory=list)
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)
    broken: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.width = len(self.layout.numeric)
        self.styles = np.zeros((3, self.width), np.int64)
        self.times_of_day = np.zeros(self.width, bool)
        self.encoding = "utf-8" if is_wide(self.layout.encoding) else self.layout.encoding
        self._numeric = np.array([numeric is not False for numeric in self.layout.numeric])
        self._numeric[self.signals] = True
        #: Rows that end with a zero under no heading, as muse-lsl's do once markers begin.
        self._idle_markers = 0
        self._runs = np.zeros(self.width, bool)
        self._widths = np.zeros(MOST_CHANNELS + 1, int)

    def layout_of_all_rows(self) -> Layout:
        """Return the layout, or another if the rows that were read show columns that start late."""
        layout = self.layout
        runs = zip(layout.numeric, self._runs, strict=True)
        numeric = [True if known is None and run else known for known, run in runs]
        if not layout.names:
            numeric += [True] * (
                int(np.flatnonzero(self._widths >= _RUN).max(initial=0)) - self.width
            )
        elif self._idle_markers >= _RUN:
            units = [*layout.units, ""] if layout.units else []
            names = [*layout.names, "Marker"]
            return replace(layout, numeric=[*numeric, None], names=names, units=units)
        return layout if numeric == layout.numeric else replace(layout, numeric=numeric)

    def blocks(self) -> Iterator[tuple[bytes, Iterator[Batch]]]:
        """Yield each block of text, with its rows."""
        self._line = 0
        self._samples_read = 0
        self.words: dict[int, list[Word]] = {}
        for block in blocks_of_lines(self.path, self.layout.encoding):
            yield block, self._batches(block)

    def _batches(self, block: bytes) -> Iterator[Batch]:
        text = np.frombuffer(block, np.uint8)
        dialect = self.layout.dialect
        most = 1 + _CELLS // self.width
        at = 3 * block.startswith(b"\xef\xbb\xbf")
        while at < len(block):
            spans = np.empty((most, self.width, 2), np.int32)
            rows = np.empty((most, 3), np.int64)
            count, at, self._line = cells.find_cells(
                text, at, self._line, ord(dialect.delimiter), spans, rows
            )
            first = np.searchsorted(rows[:count, 0], len(self.layout.above))
            spans = spans[first:count]
            rows = rows[first:count]
            values = np.empty(spans.shape[:2])
            kinds = np.empty(spans.shape[:2], np.uint8)
            cells.parse(text, spans, ord(dialect.decimal), values, kinds, self.styles)
            styled = self._read_the_rest(block, spans, values, kinds)
            is_last = at >= len(block) and not block.endswith((b"\n", b"\r"))
            kept = self._samples(block, spans, rows, values, kinds, is_last)
            self._note_late_columns(kinds, rows[kept, 2])
            self._note_words(block, spans, kinds, kept)
            if kept.any():
                rows_kept = slice(None) if kept.all() else kept
                yield Batch(spans[rows_kept], values[rows_kept], styled)

    def _note_late_columns(self, kinds: Any, widths: Any) -> None:
        self._widths += np.bincount(widths.clip(0, MOST_CHANNELS), minlength=len(self._widths))
        if unsure := [n for n, numeric in enumerate(self.layout.numeric) if numeric is None]:
            numbers = kinds[: len(kinds) // _RUN * _RUN, unsure] == cells.NUMBER
            shares = numbers.reshape(-1, _RUN, len(unsure)).mean(axis=1)
            self._runs[unsure] |= (shares > 0.5).any(axis=0)

    def _note_words(self, block: bytes, spans: Any, kinds: Any, kept: Any) -> None:
        samples = self._samples_read + kept.cumsum() - kept
        self._samples_read += int(kept.sum())
        for column in self.markers:
            is_word = kinds[:, column] == cells.TEXT
            is_word |= ~kept & (kinds[:, column] == cells.NUMBER)
            runs = self.words.setdefault(column, [])
            for row in np.flatnonzero(is_word).tolist():
                text = bare(self._cell(block, spans[row, column]))
                sample = int(samples[row])
                if runs and runs[-1].text == text and runs[-1].stop == sample:
                    runs[-1] = runs[-1]._replace(stop=sample + 1)
                elif text.lower() not in _NO_EVENT:
                    runs.append(Word(sample, sample + int(kept[row]), text))

    def _cell(self, block: bytes, span: Any) -> str:
        return block[span[0] : span[1]].decode(self.encoding, "replace")

    def _read_the_rest(self, block: bytes, spans: Any, values: Any, kinds: Any) -> bool:
        """Read what is no plain number, such as "(4,200.5)" or "n/a"."""
        dialect = self.layout.dialect
        styled = False
        self.times_of_day |= (kinds == cells.TIME_OF_DAY).any(axis=0)
        for row, column in np.argwhere((kinds == cells.TEXT) & self._numeric).tolist():
            cell = self._cell(block, spans[row, column])
            value = dialect.number(cell)
            if value is not None:
                values[row, column] = value
                kinds[row, column] = cells.NUMBER
                if abs(value) < np.inf:
                    places = sum(map(str.isdigit, cell.partition(dialect.decimal)[2][:20]))
                    self.styles[cells.DECIMALS, column] = max(
                        self.styles[cells.DECIMALS, column], places
                    )
                    if len(self.examples) < 500:
                        self.examples.append(cell)
                    styled = True
        return styled

    def _samples(
        self, block: bytes, spans: Any, rows: Any, values: Any, kinds: Any, is_last: bool
    ) -> NDArray[np.bool_]:
        """Return which rows are samples. Others hold events, headings, or a line that was cut."""
        lines, counts, filled = rows.T
        own = kinds[:, self.signals]
        short = counts < self.layout.fewest
        has_signal = (own == cells.NUMBER).any(axis=1)
        # A row with only its time is a sample that was lost.
        lost = ~short & (np.count_nonzero(kinds, axis=1) <= 1) & (kinds != cells.TEXT).all(axis=1)
        spoilt = ~short & (own == cells.TEXT).any(axis=1) & (kinds == cells.NUMBER).any(axis=1)
        kept = has_signal | lost | (spoilt & (len(self.signals) == 1))
        if self.layout.numeric[0] or self.times_of_day[0]:
            for row in np.flatnonzero(kinds[:, 0] == cells.TEXT)[-20:]:
                kept[row] &= not _SUMMARY.match(self._cell(block, spans[row, 0]))
        if is_last and len(kept):
            kept[-1] &= ~(short[-1] | spoilt[-1] | (own[-1, -1] == cells.EMPTY))
        values[short] = np.nan
        self.broken += (lines[short & kept] + 1)[: 1000 - len(self.broken)].tolist()
        # Text may follow the last column. If a number was pushed there, the row has slipped.
        slipped = []
        for row in np.flatnonzero(kept & (filled > self.width) & bool(self.layout.names)):
            rest = block[spans[row, -1, 1] :][:200].decode(self.encoding, "replace").splitlines()[0]
            extra = [
                self.layout.dialect.number(c) for c in self.layout.dialect.split(rest) if bare(c)
            ]
            self._idle_markers += extra == [0]
            if any(extra) or (kinds[row, -1] == cells.NUMBER and not self.layout.numeric[-1]):
                slipped.append(row)
        if slipped and self._idle_markers < _RUN:
            line = lines[slipped[0]] + 1
            count = counts[slipped[0]]
            raise FormatError(f"line {line} has {count} cells, but the table has {self.width}")
        texts = (kinds >= cells.TIME_OF_DAY) & (kept & ~short)[:, None]
        for column in np.flatnonzero(texts.any(axis=0)).tolist():
            row = texts[:, column].argmax()
            self.faults.setdefault(
                column, (lines[row] + 1, self._cell(block, spans[row, column])[:40])
            )
        return np.asarray(kept)
