"""Brings a recording's BIDS sidecars up to date with what its record says was done."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuclean.assessment.quality import MARKED, BadSpan
from gpuclean.batch.records import Record, load_record
from gpuclean.batch.results import Result
from gpuclean.io.bids_files import inherited, modality, sidecar
from gpuclean.io.changes import Filtering, frequency
from gpuclean.io.recording import MICROVOLTS
from gpuclean.io.text.encoding import read_text

_FILTER_COLUMNS = ("low_cutoff", "high_cutoff")
_FILTER_NAMES = ("gpuclean high-pass", "gpuclean low-pass")
_Row = dict[str, str]


def _rows(table: Path) -> tuple[list[str], list[_Row]]:
    header, *lines = [line.split("\t") for line in read_text(table).splitlines() if line.strip()]
    return header, [dict(zip(header, cells, strict=False)) for cells in lines]


def _table(header: list[str], rows: list[_Row]) -> bytes:
    header = list(dict.fromkeys([*header, *(column for row in rows for column in row)]))
    lines = [header, *([row.get(column, "n/a") for column in header] for row in rows)]
    return "".join("\t".join(cells) + "\n" for cells in lines).encode()


def _general(fields: dict[str, Any], record: Record) -> dict[str, Any]:
    """Return the fields of ``eeg.json``."""
    filtering = record.filtering
    design = {"type": "Hamming-windowed sinc", "phase": "zero"}
    filters: dict[str, Any] = {}
    for name, hertz in zip(_FILTER_NAMES, (filtering.highpass, filtering.lowpass), strict=True):
        if hertz:
            filters[name] = {"half-amplitude cutoff (Hz)": hertz} | design
    if filtering.mains:
        filters["gpuclean mains"] = {
            "frequency (Hz)": filtering.mains,
            "type": "sinusoids subtracted",
        }
    changed: dict[str, Any] = {}
    if record.output_rate:
        changed["SamplingFrequency"] = record.output_rate
        filters["gpuclean resampling"] = {
            "rate (Hz)": record.output_rate,
            "type": "Kaiser-windowed sinc",
        }
    if filters:
        earlier = fields.get("SoftwareFilters")
        changed["SoftwareFilters"] = (earlier if isinstance(earlier, dict) else {}) | filters
    if record.reference:
        changed["EEGReference"] = record.reference
    return fields | changed


def _state_steps(row: _Row, record: Record) -> None:
    """Make a cleaned channel's row tell of its filters and its reference."""
    applied = record.filtering
    both = applied.after(Filtering(*(frequency(row.get(each, "")) for each in _FILTER_COLUMNS)))
    if applied.highpass:
        row["low_cutoff"] = f"{both.highpass:g}"
    if applied.lowpass:
        row["high_cutoff"] = f"{both.lowpass:g}"
    if applied.mains:
        row["notch"] = f"{applied.mains:g}"
    if record.reference:
        row["reference"] = record.reference


def _state_rate(row: _Row, sfreq: float) -> None:
    """Make any channel's row fit the new file, which is at this rate and in microvolts."""
    if "sampling_frequency" in row:
        row["sampling_frequency"] = f"{sfreq:g}"
    if (frequency(row.get("high_cutoff", "")) or 0) > sfreq / 2:
        row["high_cutoff"] = f"{sfreq / 2:g}"
    if row.get("units", "").lower() in MICROVOLTS and row.get("type", "").upper() != "TRIG":
        row["units"] = "µV"


def _state_status(row: _Row, record: Record, bad_channels: dict[str, str]) -> None:
    name = row.get("name", "").strip()
    reason = row.get("status_description", "n/a")
    if reason == "n/a":
        reason = bad_channels.get(name, "as asked")
    if name in record.repaired:
        row |= {"status": "good", "status_description": f"interpolated by gpuclean ({reason})"}
    elif name in bad_channels:
        row |= {"status": "bad", "status_description": reason}
    row.setdefault("status", "good")


def _channels(table: Path, record: Record) -> bytes:
    header, rows = _rows(table)
    cleaned = {*record.cleaned_together, *record.cleaned_alone, *record.repaired}
    bad_channels = record.quality.bad_channels if record.quality else {}
    for row in rows:
        if row.get("name", "").strip() in cleaned:
            _state_steps(row, record)
        if record.output_rate:
            _state_rate(row, record.output_rate)
        if bad_channels or record.repaired:
            _state_status(row, record, bad_channels)
    return _table(header, rows)


def _onset(row: _Row) -> float:
    try:
        return float(row["onset"])
    except (KeyError, ValueError):
        return math.inf


def _events(table: Path | None, spans: list[BadSpan], new_rate: float | None) -> bytes:
    header, rows = _rows(table) if table else (["onset", "duration", "trial_type"], [])
    if "onset" not in header:
        raise ValueError("the table is not as BIDS has it, and is only copied")
    for row in rows:
        if new_rate and "sample" in row and math.isfinite(_onset(row)):
            row["sample"] = str(round(_onset(row) * new_rate))
    rows += [
        {"onset": f"{s.onset:.4f}", "duration": f"{s.duration:.4f}", "trial_type": s.description}
        for s in spans
    ]
    return _table(header, sorted(rows, key=_onset))


def changed_sidecars(result: Result) -> Iterator[tuple[Path, Path, bytes | dict[str, Any]]]:
    """Yield the source, path and content of each sidecar that must differ from the input's.

    Each has the recording's own name, since an inherited one may serve other recordings too.
    """
    kind = modality(result.source)
    if not (result.record and kind):
        return
    record = load_record(result.record)
    stem = result.output.name.rpartition(f"_{kind}")[0]

    def own(suffix: str) -> Path:
        return result.output.with_name(f"{stem}_{suffix}")

    has_steps = any(record.filtering) or record.reference or record.output_rate
    if has_steps:
        name = f"{kind}.json"
        source = sidecar(result.source, name) or result.source
        yield source, own(name), _general(inherited(result.source, name), record)
    has_bad_channels = record.repaired or (record.quality and record.quality.bad_channels)
    table = sidecar(result.source, "channels.tsv")
    if table and (has_steps or has_bad_channels):
        with contextlib.suppress(OSError, ValueError):
            yield table, own("channels.tsv"), _channels(table, record)
    found = record.quality.bad_spans if record.quality else ()
    spans = [span for span in found if span.reason != MARKED]
    if any(span.item for span in spans):  # An epoch's spans have no place on the table's one clock.
        spans = []
    table = sidecar(result.source, "events.tsv")
    if spans or (table and record.output_rate):
        with contextlib.suppress(OSError, ValueError):
            content = _events(table, spans, record.output_rate)
            yield table or result.source, own("events.tsv"), content
