"""Brings a recording's BIDS sidecars up to date with what its record says was done."""

import bisect
import contextlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gpuclean.batch.records import Record, load_record
from gpuclean.batch.results import Result
from gpuclean.io.bad_spans import BadSpan, newly_found
from gpuclean.io.bids_files import inherited, modality, sidecar
from gpuclean.io.bids_tables import EVENT_TEXTS
from gpuclean.io.bids_text import ABSENT, Row, Table
from gpuclean.io.changes import Filtering, frequency
from gpuclean.io.recording import MICROVOLTS

_FILTER_COLUMNS = ("low_cutoff", "high_cutoff")
_FILTER_NAMES = ("gpuclean high-pass", "gpuclean low-pass")
_NUMBER = re.compile(r"\d+\.?\d*")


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
        listed = changed["SoftwareFilters"] = dict(earlier) if isinstance(earlier, dict) else {}
        for name, described in filters.items():
            while name in listed:  # The input went through gpuclean too.
                name += " again"
            listed[name] = described
    if record.reference:
        changed["EEGReference"] = record.reference
    return fields | changed


def _state_steps(row: Row, record: Record) -> None:
    """Make a cleaned channel's row tell of its filters and its reference."""
    applied = record.filtering
    both = applied.after(Filtering(*(frequency(row.get(each, "")) for each in _FILTER_COLUMNS)))
    if applied.highpass:
        row["low_cutoff"] = f"{both.highpass:g}"
    if applied.lowpass:
        row["high_cutoff"] = f"{both.lowpass:g}"
    if applied.mains:
        notches = {*map(float, _NUMBER.findall(row.given("notch"))), applied.mains} - {0}
        listed = ", ".join(f"{notch:g}" for notch in sorted(notches))
        row["notch"] = listed if len(notches) == 1 else f"[{listed}]"
    if record.reference:
        row["reference"] = record.reference


def _state_rate(row: Row, sfreq: float) -> None:
    """Make any channel's row fit the new file, which is at this rate and in microvolts."""
    if "sampling_frequency" in row:
        row["sampling_frequency"] = f"{sfreq:g}"
    if (frequency(row.get("high_cutoff", "")) or 0) > sfreq / 2:
        row["high_cutoff"] = f"{sfreq / 2:g}"
    if row.get("units", "").lower() in MICROVOLTS and row.get("type", "").upper() != "TRIG":
        row["units"] = "µV"


def _state_status(row: Row, record: Record, bad_channels: dict[str, str]) -> None:
    name = row["name"]
    reason = row.given("status_description") or bad_channels.get(name, "as asked")
    if name in record.repaired:
        row.update(status="good", status_description=f"interpolated by gpuclean ({reason})")
    elif name in bad_channels:
        row.update(status="bad", status_description=reason)
    row.setdefault("status", "good")


def _channels(path: Path, record: Record) -> bytes:
    table = Table.read(path, "name")
    cleaned = {*record.cleaned_together, *record.cleaned_alone, *record.repaired}
    bad_channels = record.quality.bad_channels if record.quality else {}
    for row in table.rows:
        if row["name"] in cleaned:
            _state_steps(row, record)
        if record.output_rate:
            _state_rate(row, record.output_rate)
        if bad_channels or record.repaired:
            _state_status(row, record, bad_channels)
    return table.encoded()


def _onset(row: Row) -> float:
    try:
        return float(row["onset"].replace(",", "."))
    except ValueError:
        return math.inf


def _name_the_events(table: Table) -> None:
    """Fill `trial_type` if no row has one, since readers drop the rows without it once any has."""
    if not any(row.given("trial_type") for row in table.rows):
        for row in table.rows:
            row["trial_type"] = next(filter(None, map(row.given, EVENT_TEXTS)), "event")


def _events(path: Path | None, spans: Sequence[BadSpan], new_rate: float | None) -> Table:
    table = Table.read(path, "onset") if path else Table({}, [])
    for row in table.rows:
        if new_rate and "sample" in row and math.isfinite(_onset(row)):
            row["sample"] = str(round(_onset(row) * new_rate))
    if spans:
        _name_the_events(table)
    # The table's own rows keep their order, even if that is not the order of time.
    onsets = (onset if math.isfinite(onset) else 0.0 for onset in map(_onset, table.rows))
    latest = list(itertools.accumulate(onsets, max))
    for span in reversed(spans):
        row = Row({"onset": f"{span.onset:.4f}", "duration": f"{span.duration:.4f}"})
        row["trial_type"] = span.description
        table.rows.insert(bisect.bisect_right(latest, span.onset), row)
    return table


def _with_levels(fields: dict[str, Any], table: Table) -> dict[str, Any] | None:
    """Return the fields of ``events.json`` with every trial type, if its list lacks any."""
    column = fields.get("trial_type")
    if not (isinstance(column, dict) and isinstance(column.get("Levels"), dict)):
        return None
    added = {}
    for name in {row["trial_type"] for row in table.rows if "trial_type" in row} - {ABSENT}:
        if name not in column["Levels"]:
            is_ours = name.startswith("BAD_")
            added[name] = "A stretch that gpuclean marked as bad" if is_ours else name
    levels = column["Levels"] | dict(sorted(added.items()))
    return fields | {"trial_type": column | {"Levels": levels}} if added else None


def own_sidecar(result: Result, suffix: str) -> Path:
    """Return the path of a sidecar that serves this output alone."""
    stem = result.output.name.rpartition(f"_{modality(result.source)}")[0]
    return result.output.with_name(f"{stem}_{suffix}")


def changed_sidecars(result: Result) -> Iterator[tuple[Path, Path, bytes | dict[str, Any]]]:
    """Yield the source, path and content of each sidecar that must differ from the input's.

    Each has the recording's own name, since an inherited one may serve other recordings too.
    """
    kind = modality(result.source)
    if not (result.record and kind):
        return
    record = load_record(result.record)

    def own(suffix: str) -> Path:
        return own_sidecar(result, suffix)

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
    found = record.bad_spans
    if found is None and record.quality:
        found = record.quality.bad_spans
    spans = newly_found(found or ())
    if any(span.item for span in spans):  # An epoch's spans have no place on the table's one clock.
        spans = []
    table = sidecar(result.source, "events.tsv")
    if spans or (table and record.output_rate):
        with contextlib.suppress(OSError, ValueError):
            events = _events(table, spans, record.output_rate)
            yield table or result.source, own("events.tsv"), events.encoded()
            if spans and (fields := _with_levels(inherited(result.source, "events.json"), events)):
                source = sidecar(result.source, "events.json") or result.source
                yield source, own("events.json"), fields
