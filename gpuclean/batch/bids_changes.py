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


def _general(fields: dict[str, Any], filtering: Filtering) -> dict[str, Any]:
    design = {"type": "Hamming-windowed sinc", "phase": "zero"}
    cutoffs = zip(_FILTER_NAMES, filtering, strict=False)
    ours = {
        name: {"half-amplitude cutoff (Hz)": hertz} | design for name, hertz in cutoffs if hertz
    }
    if filtering.mains:
        ours["gpuclean mains"] = {"frequency (Hz)": filtering.mains, "type": "sinusoids subtracted"}
    earlier = fields.get("SoftwareFilters")
    return fields | {"SoftwareFilters": (earlier if isinstance(earlier, dict) else {}) | ours}


def _channels(table: Path, record: Record, filtering: Filtering) -> bytes:
    header, rows = _rows(table)
    filtered = {*record.cleaned_together, *record.cleaned_alone, *record.repaired}
    for row in (row for row in rows if row.get("name", "").strip() in filtered):
        both = filtering.after(Filtering(*(frequency(row.get(c, "")) for c in _FILTER_COLUMNS)))
        columns = zip(_FILTER_COLUMNS, filtering, both, strict=False)
        row |= {column: f"{hertz:g}" for column, applied, hertz in columns if applied}
        row |= {"notch": f"{filtering.mains:g}"} if filtering.mains else {}
    bad = record.quality.bad_channels if record.quality else {}
    for row in rows if bad or record.repaired else ():
        name, told = row.get("name", "").strip(), row.get("status_description", "n/a")
        why = told if told != "n/a" else bad.get(name, "as asked")
        if name in record.repaired:
            row |= {"status": "good", "status_description": f"interpolated by gpuclean ({why})"}
        elif name in bad:
            row |= {"status": "bad", "status_description": why}
        row.setdefault("status", "good")
    return _table(header, rows)


def _onset(row: _Row) -> float:
    try:
        return float(row["onset"])
    except (KeyError, ValueError):
        return math.inf


def _events(table: Path | None, spans: list[BadSpan]) -> bytes:
    header, rows = _rows(table) if table else (["onset", "duration", "trial_type"], [])
    if "onset" not in header:
        raise ValueError("the table is not as BIDS has it, and is only copied")
    rows += [
        {"onset": f"{s.onset:.4f}", "duration": f"{s.duration:.4f}", "trial_type": s.description}
        for s in spans
    ]
    return _table(header, sorted(rows, key=_onset))


def changed_sidecars(result: Result) -> Iterator[tuple[Path, Path, bytes | dict[str, Any]]]:
    """Yield the source, path and content of each sidecar that must differ from the input's.

    Each has the recording's own name, since an inherited one may serve other recordings too.
    """
    if not (result.record and (kind := modality(result.source))):
        return
    record, start = load_record(result.record), result.output.name.rpartition(f"_{kind}")[0]
    filtering, quality = record.filtering, record.quality

    def own(suffix: str) -> Path:
        return result.output.with_name(f"{start}_{suffix}")

    if any(filtering):
        source = sidecar(result.source, name := f"{kind}.json") or result.source
        yield source, own(name), _general(inherited(result.source, name), filtering)
    with contextlib.suppress(OSError, ValueError):
        changed = any(filtering) or record.repaired or (quality and quality.bad_channels)
        if changed and (table := sidecar(result.source, "channels.tsv")):
            yield table, own("channels.tsv"), _channels(table, record, filtering)
    spans = [span for span in quality.bad_spans if span.reason != MARKED] if quality else []
    # An epoch's spans have no place on the one clock that the table has.
    if spans and not any(span.item for span in spans):
        with contextlib.suppress(OSError, ValueError):
            table = sidecar(result.source, "events.tsv")
            yield table or result.source, own("events.tsv"), _events(table, spans)
