"""Reads the two text files, and rewrites what cleaning outdates in them."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from gpuclean.io import timeline
from gpuclean.io.changes import Changes, Filtering, frequency
from gpuclean.io.recording import FormatError, Mark
from gpuclean.io.text.encoding import read_text
from gpuclean.montage.scalp import Position

_SOFTWARE = "S o f t w a r e  F i l t e r s"
_CHANNEL_SECTION = re.compile(r"\[Channel Infos\].*?(?=^\s*\[|\Z)", re.I | re.M | re.S)
_CHANNEL_ENTRY = re.compile(
    r"^(?P<start>\s*Ch(?P<number>\d+) *=[^,\r\n]*)(,[^,\r\n]*)?", re.I | re.M
)
_CHANNEL_LINE = re.compile(r"^\s*Ch(?P<number>\d+) *=[^\r\n]*", re.I | re.M)
_MARKER_SECTION = re.compile(r"\[Marker Infos\].*?(?=^\s*\[|\Z)", re.I | re.M | re.S)
_MARKER_TYPES = ("Stimulus", "Response", "Comment", "SyncStatus", "Time 0")
_FILTER_COLUMNS = "Low Cutoff [s]   High Cutoff [Hz]   Notch [Hz]"


def read_sections(path: Path) -> dict[str, dict[str, str]]:
    """Return each section's entries, under lower-case names. The comment is free text.

    The `Codepage` entry is not trusted, since an editor that saves the file anew leaves it.
    """
    sections: dict[str, dict[str, str]] = {}
    entries: dict[str, str] = {}
    for line in map(str.strip, re.split(r"[\r\n]+", read_text(path))):
        if line.startswith("[") and line.endswith("]"):
            entries = sections.setdefault(line[1:-1].strip().lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            entries.setdefault(key.strip().lower(), value.strip())
    return sections


def number(text: str | None, name: str, low: float, high: float) -> float:
    """Return an entry's value, which must lie from `low` to `high`."""
    try:
        value = float((text or "").replace(",", "."))
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise FormatError(f"the header's {name} is {text!r}; it must be from {low:g} to {high:g}")
    return value


def read_marks(path: Path, rate: float, names: Sequence[str]) -> Iterator[Mark]:
    """Yield the markers, with texts such as "Stimulus/S  1", as MNE has them."""
    for entry in read_sections(path).get("marker infos", {}).values():
        kind, text, *numbers = [*map(str.strip, entry.split(",")), "", "", "", ""][:5]
        start, size, channel = (int(n) if re.fullmatch(r"[0-9]{1,15}", n) else 0 for n in numbers)
        if numbers[0].isdecimal():
            text = text.replace(r"\1", ",")
            text = text if timeline.matters(text) else f"{kind}/{text}"
            own = tuple(names[channel - 1 : channel]) if channel else ()
            yield Mark((start - 1) / rate, size / rate, text, own)


def escaped(field: str) -> str:
    """Return a text as one field of an entry, in which commas part the fields."""
    return " ".join(field.replace(",", r"\1").splitlines())


def marker_entry(mark: Mark, sfreq: float, names: Sequence[str]) -> str:
    """Return a marker's entry, without its key."""
    kind, _, description = mark.text.partition("/")
    if timeline.is_break(mark.text):
        kind = "New Segment"
        description = ""
    elif mark.text.startswith("BAD_"):  # Analyzer and MNE both leave out a marker of this type.
        kind = "Bad Interval"
        description = mark.text
    elif kind not in _MARKER_TYPES:
        kind = "Comment"
        description = mark.text
    is_on_one = len(mark.channels) == 1 and mark.channels[0] in names
    channel = names.index(mark.channels[0]) + 1 if is_on_one else 0
    position = round(mark.onset * sfreq) + 1
    size = max(1, round(mark.duration * sfreq))
    return f"{kind},{escaped(description)},{position},{size},{channel}"


def with_markers(text: str, entries: Sequence[str]) -> str:
    """Return a marker file with more entries after its own, which keep their numbers."""
    ending = "\r\n" if "\r\n" in text else "\n"
    if not _MARKER_SECTION.search(text):
        text += f"{ending}[Marker Infos]{ending}"

    def extended(section: re.Match[str]) -> str:
        last = max(map(int, re.findall(r"^\s*Mk(\d+)", section[0], re.I | re.M)), default=0)
        own = section[0].rstrip()
        lines = [f"Mk{number}={entry}" for number, entry in enumerate(entries, last + 1)]
        return ending.join([own, *lines]) + (section[0][len(own) :] or ending)

    return _MARKER_SECTION.sub(extended, text, count=1)


def opening_lines(kind: str, data_name: str) -> list[str]:
    """Return the first lines of a new "Header" or "Marker" file."""
    title = f"Brain Vision Data Exchange {kind} File Version 1.0"
    return [title, "", "[Common Infos]", "Codepage=UTF-8", f"DataFile={data_name}"]


def with_resolutions(text: str, factors: Mapping[int, float]) -> str:
    """Return a header in which some channels' resolutions are so many times as coarse."""

    def coarser(entry: re.Match[str]) -> str:
        factor = factors.get(int(entry["number"]) - 1)
        if factor is None:
            return entry[0]
        fields = entry[0].split(",")
        fields += [""] * (3 - len(fields))
        fields[2] = f"{float(fields[2].strip() or 1) * factor:.12g}"
        return ",".join(fields)

    def in_section(section: re.Match[str]) -> str:
        return _CHANNEL_LINE.sub(coarser, section[0])

    return _CHANNEL_SECTION.sub(in_section, text, count=1)


def with_reference(text: str, changes: Changes) -> str:
    """Return a header in which each changed channel's second field names the new reference."""

    def stated(entry: re.Match[str]) -> str:
        if int(entry["number"]) - 1 not in changes.channels:
            return entry[0]
        return f"{entry['start']},{escaped(changes.reference or '')}"

    def in_section(section: re.Match[str]) -> str:
        return _CHANNEL_ENTRY.sub(stated, section[0])

    return _CHANNEL_SECTION.sub(in_section, text, count=1)


def position(entry: str) -> Position | None:
    """Read a radius, and two angles in degrees on a sphere whose equator passes through Fpz."""
    try:
        radius, theta, phi = map(float, entry.split(","))
    except ValueError:
        return None
    if not (radius and abs(theta) <= 180 and abs(phi) <= 360):
        return None
    down = math.radians(0.8 * theta)  # On our sphere, Fpz is 72 degrees from the vertex.
    around = math.radians(phi)
    return math.sin(down) * math.cos(around), math.sin(down) * math.sin(around), math.cos(down)


def _cutoff(value: float | None) -> float | None:
    """Turn a time constant into a frequency, or back."""
    return value and 1 / (2 * math.pi * value)


def _filters_under(lines: list[str], heading: int | None, count: int) -> list[Filtering]:
    """Return each channel's filters from a table in the comment."""
    found = []
    rows = [] if heading is None else lines[heading + 1 : heading + 1 + count]
    for line in rows:
        columns = re.split("\\s\\s+", lines[heading or 0].strip())
        cells = re.split("\\s\\s+", line.strip())
        row = dict(zip(columns, map(frequency, cells), strict=False))
        highpass = row.get("Low Cutoff [Hz]") or _cutoff(row.get("Low Cutoff [s]"))
        found.append(Filtering(highpass, row.get("High Cutoff [Hz]"), row.get("Notch [Hz]")))
    return found + [Filtering()] * (count - len(found))


def _cells(filters: Filtering) -> str:
    hertz = _cutoff(filters.highpass), filters.lowpass, filters.mains
    values = zip(hertz, ("DC", "Off", "Off"), strict=True)
    return "".join((f"{value:.6g}" if value else off).rjust(16) for value, off in values)


def with_filters(text: str, names: Sequence[str], changes: Changes) -> str:
    """Return a header whose table of software filters says all that each channel went through."""
    ending = "\r\n" if "\r\n" in text else "\n"
    lines = text.rstrip("\r\n").split(ending)

    def table_heading(first_column: str) -> int | None:
        pattern = rf"#\s+{first_column}"
        return next((place for place, line in enumerate(lines) if re.match(pattern, line)), None)

    amplifier = table_heading("Name")
    software = table_heading("Low Cutoff")
    tables = [_filters_under(lines, heading, len(names)) for heading in (software, amplifier)]
    own_notches = [each.mains for each in tables[0]]
    filters = [later.after(earlier) for later, earlier in zip(*tables, strict=True)]
    for index in changes.filtered:
        notch = own_notches[index] or changes.filtering.mains  # The table has room for one.
        filters[index] = changes.filtering._replace(mains=notch).after(filters[index])
    table = [f"#     {_FILTER_COLUMNS}", *(f"{n:<4}{_cells(f)}" for n, f in enumerate(filters, 1))]
    if "[Comment]" not in lines:
        lines += ["", "[Comment]"]
    if amplifier is None:  # Readers find the channels' names there.
        rows = (
            f"{n:<6}{name:<12}  {n:<6}  n/a{_cells(Filtering())}" for n, name in enumerate(names, 1)
        )
        heading = f"#     Name      Phys. Chn.    Resolution    {_FILTER_COLUMNS}"
        lines += ["", "Channels", "--------", heading, *rows]
    if software is not None:
        lines[software : software + 1 + len(names)] = table
    elif _SOFTWARE in lines:
        at = lines.index(_SOFTWARE) + 2
        lines[at : at + (lines[at : at + 1] == ["Disabled"])] = table
    else:
        lines += ["", _SOFTWARE, "=" * len(_SOFTWARE), *table]
    return ending.join([*lines, ""])
