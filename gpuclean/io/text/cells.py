"""The loops over a table's bytes. Numba compiles them where it can; they also run as they are."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.compiling import compiled

EMPTY, NUMBER, TIME_OF_DAY, TEXT = range(4)
#: The rows of `scan`'s `styles`: a column's most decimals, those in mantissas, and those cells.
DECIMALS, MANTISSA, EXPONENTS = range(3)
#: The most bytes that a rewritten cell takes.
LONGEST = 64

_TAB, _LF, _CR, _SPACE, _QUOTE, _HASH, _PERCENT = b'\t\n\r "#%'
_PLUS, _MINUS, _POINT, _SLASH, _ZERO, _COLON, _COMMA, _E = b"+-./0:,e"
_TENS = 10.0 ** np.arange(301)

Array = NDArray[Any]


@compiled
def find_cells(
    text_view: Array, at: int, line: int, delimiter: int, spans: Array, rows: Array
) -> tuple[int, int, int]:
    """Find the cells of lines from byte `at`, which is in line number `line`, until `rows` is full.

    Fills ``(rows, columns, 2)`` with each cell's start and end, less padding, and ``(rows, 3)``
    with the line's number, its cells, and its cells up to the last that is not blank. Returns the
    number of rows, and the next byte and line.
    """
    size = len(text_view)
    count = 0
    width = spans.shape[1]
    while at < size and count < len(rows):
        cells = filled = 0
        is_comment = False
        byte = _LF
        while True:
            while at < size and (text_view[at] == _SPACE or text_view[at] == _TAB != delimiter):
                at += 1
            start = at
            quoted = False
            while at < size:
                byte = text_view[at]
                if byte <= _QUOTE:
                    if byte in (_LF, _CR) or (byte == _TAB and delimiter == _SPACE and not quoted):
                        break
                    if byte == _QUOTE and text_view[start] == _QUOTE:
                        quoted = not quoted
                if byte == delimiter and not quoted:
                    break
                at += 1
            end = at
            while start < end and (text_view[start] <= _SPACE or text_view[start] == _QUOTE):
                start += 1
            while start < end and (text_view[end - 1] <= _SPACE or text_view[end - 1] == _QUOTE):
                end -= 1
            if start < end:
                if not filled:
                    # A spreadsheet's errors, such as #N/A, are cells and not comments.
                    is_error = (
                        end - start > 3 and 64 < text_view[start + 1] < 91 > text_view[start + 2]
                    )
                    first = text_view[start]
                    is_comment = first in (_PERCENT, _SLASH) or (first == _HASH and not is_error)
                filled = cells + 1
            if cells < width:
                spans[count, cells, 0] = start
                spans[count, cells, 1] = end
            cells += 1
            at += 1
            if at > size or byte in (_LF, _CR):
                break
        if byte == _CR and at < size and text_view[at] == _LF:
            at += 1
        if filled and not is_comment:
            for column in range(cells, width):
                spans[count, column, 0] = spans[count, column, 1] = 0
            rows[count, 0] = line
            rows[count, 1] = cells
            rows[count, 2] = filled
            count += 1
        line += 1
    return count, at, line


@compiled
def parse(
    text_view: Array, spans: Array, decimal: int, values: Array, kinds: Array, styles: Array
) -> None:
    """Fill ``(rows, columns)`` with plain numbers, or the seconds of a time of day, or NaN."""
    for row in range(len(spans)):
        for column in range(spans.shape[1]):
            at = int(spans[row, column, 0])
            end = int(spans[row, column, 1])
            values[row, column] = np.nan
            kinds[row, column] = TEXT if at < end else EMPTY
            if at == end or end - at > LONGEST:
                continue
            negative = text_view[at] == _MINUS
            at += int(negative or text_view[at] == _PLUS)
            value = 0.0
            digits = 0
            point = -1
            colons = 0
            minutes = 0.0
            exponent = 0
            mark = -1
            while at < end:
                byte = int(text_view[at])
                if 0 <= byte - _ZERO <= 9:
                    value = value * 10 + (byte - _ZERO)
                    digits = digits + 1
                elif point < 0 and (byte == decimal or (colons and byte in (_POINT, _COMMA))):
                    point = digits
                elif byte == _COLON and digits and colons < 2:  # What came before was a date.
                    minutes = (minutes + value % 100) * 60
                    value = 0.0
                    digits = 0
                    point = -1
                    colons = colons + 1
                    mark = -1
                elif colons:
                    break
                else:
                    mark = at if mark < 0 else mark
                    if byte | 32 == _E and mark == at:
                        break
                    value = 0.0
                    digits = 0
                    point = -1
                at += 1
            scientific = not colons and at < end and mark == at
            if scientific:
                below = at + 1 < end and text_view[at + 1] == _MINUS
                at += 1 + int(below or (at + 1 < end and text_view[at + 1] == _PLUS))
                mark = -1 if at < end <= at + 3 else mark
                while at < end:
                    byte = int(text_view[at]) - _ZERO
                    at = at + 1
                    exponent = exponent * 10 + byte
                    mark = mark if 0 <= byte <= 9 else at
                exponent = -exponent if below else exponent
            places = digits - point if point >= 0 else 0
            shift = places - exponent
            if not digits or mark >= 0 or abs(shift) > 200:
                continue
            value = value / _TENS[shift] if shift >= 0 else value * _TENS[-shift]
            values[row, column] = minutes + value if colons or not negative else -value
            kinds[row, column] = TIME_OF_DAY if colons else NUMBER
            styles[DECIMALS, column] = max(styles[DECIMALS, column], shift)
            if scientific:
                styles[MANTISSA, column] = max(styles[MANTISSA, column], places)
                styles[EXPONENTS, column] += 1


@compiled
def rewrite(
    text_view: Array, spans: Array, new: Array, decimals: Array, decimal: int, done: int, out: Array
) -> tuple[int, int]:
    """Copy the text from byte `done`, with the cells for which `new` is not NaN replaced.

    A column with `decimals` of -1 - n is written with an exponent, and n decimals. Returns the
    bytes written, and the byte of the text that comes next.
    """
    to = 0
    for row in range(len(spans)):
        for column in range(spans.shape[1]):
            value = abs(new[row, column])
            places = decimals[column]
            exponent = 0
            letter = _E
            if not value < 1e17:
                continue
            for at in range(done, spans[row, column, 0]):
                out[to] = text_view[at]
                to = to + 1
            done = spans[row, column, 1]
            if places < 0:
                places = -1 - places
                for at in range(spans[row, column, 0], done):
                    letter = text_view[at] if text_view[at] | 32 == _E else letter
                exponent = int(np.floor(np.log10(value))) if value > 1e-200 else 0
                value = value / _TENS[exponent] if exponent >= 0 else value * _TENS[-exponent]
                if np.rint(value * _TENS[places]) >= _TENS[places + 1]:
                    value = value / 10
                    exponent = exponent + 1
            whole = int(np.rint(value * _TENS[places]))
            length = places + 1
            if whole and new[row, column] < 0:
                out[to] = _MINUS
                to = to + 1
            while whole >= _TENS[length]:
                length += 1
            to += length + int(places > 0)
            for digit in range(length):
                tens = whole // 10
                out[to - 1 - digit - int(digit >= places > 0)] = _ZERO + whole - 10 * tens
                whole = tens
            if places:
                out[to - 1 - places] = decimal
            if decimals[column] < 0:
                out[to] = letter
                out[to + 1] = _MINUS if exponent < 0 else _PLUS
                to = to + 2
                for power in range(2 if abs(exponent) > 99 else 1, -1, -1):
                    out[to] = _ZERO + abs(exponent) // int(_TENS[power]) % 10
                    to = to + 1
    return to, done
