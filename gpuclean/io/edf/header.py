"""Parses and checks the header of an EDF or BDF file."""

import functools
import itertools
import math
import re
from dataclasses import dataclass
from typing import BinaryIO

from gpuclean.io.changes import Changes, Filtering, frequency
from gpuclean.io.limits import HIGHEST_RATE, LARGEST_RECORD, MOST_CHANNELS
from gpuclean.io.recording import FormatError
from gpuclean.io.text.encoding import encoding_of
from gpuclean.support.validate import format_bytes

#: The width in bytes of each field that the header has for every signal.
FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "filter": 80,
    "sample count": 8,
    "reserved": 32,
}
_REFERENCE = re.compile(r"\bRef:\S*", re.IGNORECASE)
_ENCODINGS = ("utf_8", "latin_1")
_FILTER = re.compile(
    r"\b(HP|LP|N):\s*(-?[\d.,]*\d|DC|NaN|n/a|off|none)?\s*(kHz|Hz|s)?[;,]?(?=\s|$|HP:|LP:|N:)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Signal:
    """One signal. A sample's physical value is ``digital * gain + offset``."""

    label: str
    unit: str
    gain: float
    offset: float
    digital_range: tuple[float, float]
    samples: int  # In each record.
    first: int  # Where they start in the record, in samples.
    filters: str
    #: What is wrong with its calibration, if anything is.
    fault: str

    @property
    def is_annotations(self) -> bool:
        """Whether it holds EDF+ text, not samples."""
        return self.label in ("EDF Annotations", "BDF Annotations")

    @property
    def holds_annotations(self) -> bool:
        """Whether it is for EDF+ text, and has room for some."""
        return self.is_annotations and self.samples > 0


@dataclass(frozen=True)
class Header:
    """The layout of a file, known to fit inside it."""

    size: int
    sample_bytes: int
    records: int
    record_bytes: int
    record_seconds: float
    discontinuous: bool
    signals: list[Signal]
    notes: list[str]


@functools.lru_cache(maxsize=4096)
def _text(field: bytes) -> str:
    """Return a field's text. The format asks for ASCII, but recorders write µ and more."""
    content = field.strip(b" \0")
    return content.decode("ascii" if content.isascii() else encoding_of(content, _ENCODINGS))


def _number(field: bytes, name: str) -> float:
    try:
        value = float(_text(field).replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise FormatError(f"the header's {name} is {_text(field)!r}, which is not a usable number")
    return value


def _count(field: bytes, name: str, low: int, high: int) -> int:
    value = _number(field, name)
    if not (value.is_integer() and low <= value <= high):
        raise FormatError(f"the header's {name} is {value:g}; it must be from {low} to {high}")
    return int(value)


def _signal(fields: dict[str, bytes], first: int, sample_bytes: int) -> Signal:
    label = _text(fields["label"])
    unit = _text(fields["unit"])
    samples = _count(fields["sample count"], f"sample count of {label!r}", 0, LARGEST_RECORD)
    limit = 2 ** (8 * sample_bytes - 1)
    gain = 1.0
    offset = 0.0
    low = float(-limit)
    high = limit - 1.0
    fault = ""
    bottom = 0.0
    top = 0.0
    least = 0.0
    most = 0.0
    try:
        if not label.endswith("DF Annotations"):
            bottom, top, least, most = (
                _number(fields[f"{kind} {end}"], f"{kind} {end} of {label!r}")
                for kind in ("physical", "digital")
                for end in ("minimum", "maximum")
            )
    except FormatError as error:
        fault = str(error)
    if most - least >= 1 and abs(top - bottom) > 1e-30:  # Else it is uncalibrated, but usable.
        gain = (top - bottom) / (most - least)
        offset = bottom - least * gain
        low = max(least, low)
        high = min(most, high)
    filters = _text(fields["filter"])
    return Signal(label, unit, gain, offset, (low, high), samples, first, filters, fault)


def field_place(header: Header, field: str, signal: Signal) -> int:
    """Return the byte at which a field of a signal starts."""
    before = sum(itertools.takewhile(bool, (w * (name != field) for name, w in FIELDS.items())))
    return 256 + before * len(header.signals) + FIELDS[field] * header.signals.index(signal)


def filter_field(earlier: str, changes: Changes) -> bytes:
    """Return a signal's prefiltering field, as the EDF+ specification words it."""
    found: dict[str, list[float]] = {"HP": [], "LP": [], "N": []}
    for key, value, unit in _FILTER.findall(earlier):
        if hertz := frequency(value):  # A filter that is off has 0, or a negative number.
            in_hertz = {"khz": 1000 * hertz, "s": 1 / (2 * math.pi * hertz)}
            found[key.upper()].append(in_hertz.get(unit.lower(), hertz))
    cutoffs = Filtering(max(found["HP"], default=None), min(found["LP"], default=None))
    highpass, lowpass, mains = changes.filtering.after(cutoffs)
    notches = dict.fromkeys([*found["N"], mains])
    filters = [("HP", highpass), ("LP", lowpass), *(("N", notch) for notch in notches)]
    stated = [f"{key}:{hertz:g}Hz" for key, hertz in filters if hertz]
    rest = _FILTER.sub("", earlier)
    if changes.reference:
        stated.append(f"Ref:{changes.reference.replace(', ', '+')}")
        rest = _REFERENCE.sub("", rest)
    text = " ".join([*stated, *rest.split()])
    return text.encode("ascii", "replace")[:80].ljust(80)


def read_header(file: BinaryIO, file_size: int) -> Header:
    """Return the header, or raise `FormatError` with the cause."""
    fixed = file.read(256)
    # Some recorders write other text in place of the version, such as a date.
    numbered = _text(fixed[184:192]).isdigit() and _text(fixed[252:256]).isdigit()
    texty = fixed[:8].isascii() and _text(fixed[:8]).isprintable()
    if fixed[:8] != b"\xffBIOSEMI" and _text(fixed[:8]) != "0" and not (numbered and texty):
        raise FormatError(f"not an EDF or BDF file: it starts with {fixed[:8]!r}")
    if len(fixed) < 256:
        raise FormatError(f"truncated: the file ends in its header, after {len(fixed)} bytes")
    sample_bytes = 3 if fixed[0] == 0xFF else 2
    count = _count(fixed[252:256], "number of signals", 1, MOST_CHANNELS)
    size = _count(fixed[184:192], "own size", 256 * (count + 1), 256 * (count + 1))
    if size > file_size:
        raise FormatError(
            f"truncated: the header claims {size} bytes, and the file has {file_size}"
        )

    columns = {name: file.read(width * count) for name, width in FIELDS.items()}
    signals = []
    first = 0
    for index in range(count):
        fields = {n: columns[n][index * w : (index + 1) * w] for n, w in FIELDS.items()}
        signals.append(_signal(fields, first, sample_bytes))
        first += signals[-1].samples
    record_bytes = first * sample_bytes
    if not 0 < record_bytes <= LARGEST_RECORD:
        raise FormatError(
            f"the header claims records of {format_bytes(record_bytes)}; the limit is "
            f"{format_bytes(LARGEST_RECORD)}, and they cannot be empty"
        )

    # After a crash the count is often wrong, so the data decide.
    claimed = _text(fixed[236:244])
    records, spare = divmod(file_size - size, record_bytes)
    if records == 0:
        raise FormatError("truncated: the file holds no whole data record")
    notes = ["its last record is cut short, and stays as it is"] if spare else []
    if claimed.lstrip("+0").removesuffix(".0") not in ("-1", str(records)):
        notes.append(f"the header counts {claimed or 'no'} records, but the file holds {records}")
    seconds = _number(fixed[244:252], "record duration")
    fastest = max((signal.samples for signal in signals if not signal.is_annotations), default=0)
    if fastest and not 1e-9 < seconds >= fastest / HIGHEST_RATE:
        raise FormatError(
            f"the header claims {fastest} samples in {seconds:g} s; "
            f"the limit is {HIGHEST_RATE:g} Hz"
        )
    discontinuous = fixed[192:197] in (b"EDF+D", b"BDF+D")
    return Header(size, sample_bytes, records, record_bytes, seconds, discontinuous, signals, notes)
