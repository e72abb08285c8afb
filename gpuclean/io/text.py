"""CSV, TSV and OpenBCI text. Only the cells that change are rewritten."""

import array
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.binary import ArrayRecording
from gpuclean.io.recording import PARTIAL, FormatError, NotARecordingError, Recording, Stream
from gpuclean.io.text_layout import LONGEST_LINE, Layout, bare, read_layout
from gpuclean.montage.channels import Channel, interpret_all

_TIME = re.compile(r"time|^\W*(?:t|s|secs?|seconds?|ms|msec|milliseconds?)\W*(?:m?s\W*)?$", re.I)
_COUNTER = re.compile(r"^\W*(?:n|i|no|nr|id|idx|row|frame|line)?\W*$", re.I)
_LOWEST_RATE, _HIGHEST_RATE = 32.0, 20_000.0  # Under 1000 apart, which tells a time's unit.
_FEWEST_LEVELS = 8


def _open(path: Path, mode: str, layout: Layout) -> TextIO:
    errors = "surrogateescape" if layout.encoding == "utf-8" else "strict"
    return path.open(mode, encoding=layout.encoding, errors=errors, newline="")  # type: ignore[return-value]


def _lines(file: TextIO, layout: Layout) -> Iterator[tuple[str, list[str] | None]]:
    """Yield each line, with its cells if it is a row of samples."""
    for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE + 2), "")):
        if len(line) > LONGEST_LINE + 1:
            raise FormatError(f"line {number + 1} is over the limit of {LONGEST_LINE} characters")
        is_row = number >= layout.first_row and layout.dialect.holds_samples(line)
        yield line, layout.dialect.split(line.rstrip("\r\n")) if is_row else None


def _read_table(path: Path, layout: Layout, names: list[str], wanted: list[int]) -> NDArray[Any]:
    """Return ``(columns, rows)``, with zeros in the columns that are not `wanted`."""
    values, width = array.array("d"), len(names)
    with _open(path, "r", layout) as file:
        for number, (_, cells) in enumerate(_lines(file, layout), 1):
            if cells is None:
                continue
            if len(cells) <= wanted[-1] or any(map(bare, cells[width:])):
                raise FormatError(
                    f"line {number} has {len(cells)} cells, but the table has {width}"
                )
            try:
                row = [float(cells[column]) for column in wanted]
            except ValueError:
                row = [_cell(layout, cells[column], number, names[column]) for column in wanted]
            values.extend(row)
    table = np.zeros((width, len(values) // len(wanted)))
    table[wanted] = np.frombuffer(values).reshape(-1, len(wanted)).T
    return table


def _cell(layout: Layout, cell: str, line: int, column: str) -> float:
    value = layout.dialect.number(cell)
    if value is None:
        raise FormatError(
            f"line {line} has {bare(cell)[:40]!r} under {column!r}, which is not a number"
        )
    return value


def _column(channel: Channel, numeric: bool | None) -> Channel:
    """Return the channel, unless its name or first rows show that it holds no signal."""
    holds_numbers = channel.position is not None if numeric is None else numeric
    if holds_numbers and not (_TIME.search(channel.name) or _COUNTER.match(channel.name)):
        return channel
    return Channel(channel.name, "other")


def _is_bookkeeping(values: NDArray[Any]) -> bool:
    """Return whether a column behaves like a clock, a counter or a marker, and not like EEG."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    return len(np.unique(values)) < _FEWEST_LEVELS or bool(
        np.mean(steps < 0) < 0.02 < np.mean(steps > 0)
    )


def _rate_from_times(times: NDArray[Any]) -> float | None:
    """Return the rate of a clock in seconds, or in thousandths, millionths or billionths."""
    known = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[known]) / np.diff(known)
    if not (steps > 0).any():
        return None
    # Clocks are rounded, and stamp packets of samples at once. Only long pauses are left out.
    period = steps[np.abs(steps) <= 20 * np.median(steps[steps > 0])].mean()
    for unit in (1, 1e3, 1e6, 1e9) if period > 0 else ():
        if _LOWEST_RATE * 0.99 <= (rate := unit / period) <= _HIGHEST_RATE:
            return float(round(rate) if abs(rate - round(rate)) < 5e-4 * rate else rate)
    return None


def _clock_column(path: Path, layout: Layout, column: int) -> NDArray[Any]:
    """Return the seconds in a column of times of day, such as ``12:00:53.329``."""
    with _open(path, "r", layout) as file:
        rows = itertools.islice((cells for _, cells in _lines(file, layout) if cells), 20_000)
        clocks = [
            re.search(r"(\d+):(\d\d):(\d\d[.,]\d+)", "".join(r[column : column + 1])) for r in rows
        ]
    parts = [[part.replace(",", ".") for part in c.groups()] if c else ["nan"] * 3 for c in clocks]
    return np.asarray(np.array(parts, float) @ [3600, 60, 1])


class TextRecording(ArrayRecording):
    """The table is held in memory. Its columns are the channels."""

    def __init__(self, path: Path, sfreq: float | None) -> None:
        self._layout = layout = read_layout(path)
        names = layout.names or [f"column {n + 1}" for n in range(len(layout.numeric))]
        channels = list(map(_column, interpret_all(names), layout.numeric))
        clocks = [column for column, name in enumerate(names) if _TIME.search(name)]
        wanted = [
            n
            for n, c in enumerate(channels)
            if c.kind != "other" or (n in clocks and layout.numeric[n])
        ]
        if not wanted:
            raise NotARecordingError("the table has no column that could be EEG")
        table = _read_table(path, layout, names, wanted)
        self._unread = set(range(len(names))) - set(wanted)
        for column, channel in enumerate(channels):
            if (
                channel.kind == "eeg"
                and channel.position is None
                and _is_bookkeeping(table[column])
            ):
                channels[column] = replace(channel, kind="other")
        # With no header, a first column that rises in fractions is a clock and not a counter.
        if (
            layout.names is None
            and channels[0].kind == "other"
            and np.any(np.nan_to_num(table[0]) % 1)
        ):
            clocks = [0]
        times = (table[n] if layout.numeric[n] else _clock_column(path, layout, n) for n in clocks)
        rate = layout.stated_rate or sfreq or next(filter(None, map(_rate_from_times, times)), None)
        if rate is None:
            raise FormatError(
                "no stated sampling rate and no usable time column; give it with --sfreq"
            )
        stream = Stream(list(range(len(names))), rate, table.shape[1], [(0, table.shape[1])])
        super().__init__(path, channels, stream, "", table)

    def read(self, stream: Stream, rows: NDArray[np.intp], start: int, stop: int) -> NDArray[Any]:
        if extra := sorted(self._unread.intersection(rows.tolist())):  # They were picked by name.
            names = [channel.name for channel in self.channels]
            self._stored[extra] = _read_table(self.path, self._layout, names, extra)[extra]
            self._unread -= set(extra)
        return super().read(stream, rows, start, stop)

    def begin(self, folder: Path) -> None:
        self._target = folder / (self.path.name + PARTIAL)
        self._output = np.zeros_like(self._stored)  # It collects the change.

    def finish(self) -> None:
        layout, changes = self._layout, iter(self._output.T)
        decimals = [_decimals(column) for column in self._stored]
        with _open(self.path, "r", layout) as source, _open(self._target, "w", layout) as target:
            originals = iter(self._stored.T)
            for line, cells in _lines(source, layout):
                if cells is not None:
                    change, original = next(changes).tolist(), next(originals).tolist()
                    for column in itertools.compress(range(len(change)), change):
                        cells[column] = self._rewrite(
                            cells[column], original[column], change[column], decimals[column]
                        )
                    line = layout.dialect.join(cells) + line[len(line.rstrip("\r\n")) :]
                target.write(line)

    def _rewrite(self, cell: str, original: float, change: float, decimals: int) -> str:
        value = round(original + change, decimals)
        if value == round(original, decimals) or not np.isfinite(value):
            return cell
        return cell.replace(
            bare(cell), f"{value:.{decimals}f}".replace(".", self._layout.dialect.decimal)
        )


def _decimals(values: NDArray[Any]) -> int:
    """Return the decimal places that a column was written with, up to 12 significant digits."""
    values = values[np.isfinite(values) & (values != 0)][:5000]
    if values.size == 0:
        return 0
    most = max(0, 11 - int(np.floor(np.log10(np.abs(values).max()))))
    exact = (n for n in range(most) if np.allclose(values.round(n), values, rtol=1e-14, atol=0))
    return next(exact, most)


def open_file(path: Path, sfreq: float | None) -> Recording:
    """Open a table. A rate that it states comes before `sfreq`, and `sfreq` before its times."""
    try:
        return TextRecording(path, sfreq)
    except UnicodeError as error:
        raise FormatError(f"truncated, or not text ({error})") from None
