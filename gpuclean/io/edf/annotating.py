"""Adds annotations to the records of an EDF or BDF file. A plain file becomes EDF+ or BDF+."""

import itertools
import math
import re
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.bad_spans import BadSpan
from gpuclean.io.edf.header import FIELDS, Header, field_place

_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()
_DATE = rf"(X|\d\d-({'|'.join(_MONTHS)})-\d{{4}})".encode()
_PATIENT = slice(8, 88)
_RECORDING = slice(88, 168)
_START_DATE = slice(168, 176)
_LONGEST_TIME = 24  # Bytes that state when a record starts.


def _with_prefix(field: bytes, pattern: bytes, prefix: bytes) -> bytes | None:
    text = field.rstrip(b" \0")
    if not re.match(pattern, text):
        text = (prefix + b" " + text.lstrip()).rstrip()
    return text.ljust(len(field)) if len(text) <= len(field) else None


def identification_in_plus(head: bytes) -> bytes | None:
    """Return the patient's and the recording's fields as EDF+ has them, or None if too long.

    Free text stays whole, after the subfields that EDF+ asks for.
    """
    date = b"X"
    if found := re.fullmatch(rb"(\d\d).(0[1-9]|1[0-2]).(\d\d)", head[_START_DATE]):
        day, month, year = map(int, found.groups())
        date = f"{day:02}-{_MONTHS[month - 1]}-{year + (1900 if year > 84 else 2000)}".encode()
    patient = _with_prefix(head[_PATIENT], rb"\S+ [FMX] " + _DATE + rb" \S", b"X X X X")
    pattern = rb"Startdate " + _DATE + rb" \S+ \S+ \S"
    recording = _with_prefix(head[_RECORDING], pattern, b"Startdate " + date + b" X X X")
    return patient + recording if patient and recording else None


def _seconds(value: float, sign: str = "") -> bytes:
    return f"{value:{sign}.7f}".rstrip("0").rstrip(".").encode()


class Annotator:
    """Puts each bad stretch in the record in which it starts, after the annotations there.

    Parameters
    ----------
    header : Header
    spans : iterable of BadSpan
    start_of : callable
        Gives a record's time in the file, in seconds.
    cells_of : callable
        Gives what a record holds in its first annotation signal.
    """

    def __init__(
        self,
        header: Header,
        spans: Iterable[BadSpan],
        start_of: Callable[[int], float],
        cells_of: Callable[[int], bytes],
    ) -> None:
        self._header = header
        self._start_of = start_of
        self._keeper = keeper = next((s for s in header.signals if s.holds_annotations), None)
        self._first = keeper.first * header.sample_bytes if keeper else header.record_bytes
        self._old_width = keeper.samples * header.sample_bytes if keeper else 0
        self._contents: dict[int, bytes] = {}
        for span in spans:
            record = min(int(span.onset / header.record_seconds + 1e-9), header.records - 1)
            if record not in self._contents:
                earlier = cells_of(record).rstrip(b"\0") if keeper else b""
                self._contents[record] = earlier + b"\0" if earlier else self._time_of(record)
            onset = start_of(record) + span.onset - record * header.record_seconds
            times = _seconds(onset, "+") + b"\x15" + _seconds(span.duration)
            self._contents[record] += times + b"\x14" + span.description.encode() + b"\x14\0"
        width = max(self._old_width or _LONGEST_TIME, *map(len, self._contents.values()))
        self._samples = math.ceil(width / header.sample_bytes)

    def _time_of(self, record: int) -> bytes:
        return _seconds(self._start_of(record), "+") + b"\x14\x14\0"

    def head(self, head: bytes) -> bytes:
        """Return the file's header, with room for the annotations."""
        header = self._header
        if self._keeper:
            place = field_place(header, "sample count", self._keeper)
            return head[:place] + f"{self._samples:<8}".encode() + head[place + 8 :]
        kind = "BDF" if header.sample_bytes == 3 else "EDF"
        limit = 2 ** (8 * header.sample_bytes - 1)
        values = {
            "label": f"{kind} Annotations",
            "physical minimum": -1,
            "physical maximum": 1,
            "digital minimum": -limit,
            "digital maximum": limit - 1,
            "sample count": self._samples,
        }
        count = len(header.signals)
        fixed = bytearray(head[:256])
        fixed[_PATIENT.start : _RECORDING.stop] = identification_in_plus(head) or b""
        fixed[184:236] = f"{header.size + 256:<8}{kind + '+C':<44}".encode()
        fixed[252:256] = f"{count + 1:<4}".encode()
        parts = [bytes(fixed)]
        starts = itertools.accumulate((count * width for width in FIELDS.values()), initial=256)
        for (name, width), start in zip(FIELDS.items(), starts, strict=False):
            parts += [
                head[start : start + count * width],
                f"{values.get(name, ''):<{width}}".encode(),
            ]
        return b"".join(parts)

    def records(self, first: int, records: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Return ``(records, bytes)`` with their annotations, given the number of the `first`."""
        end = self._first + self._old_width
        cells = np.zeros((len(records), self._samples * self._header.sample_bytes), np.uint8)
        cells[:, : self._old_width] = records[:, self._first : end]
        for record in range(first, first + len(records)):
            content = self._contents.get(record, b"" if self._keeper else self._time_of(record))
            cells[record - first, : len(content)] = np.frombuffer(content, np.uint8)
        return np.hstack([records[:, : self._first], cells, records[:, end:]])
