"""Brings a recording's BIDS sidecars up to date with what its record says was done."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpuclean.batch.records import Record, load_record
from gpuclean.batch.results import Result
from gpuclean.io.bids_files import inherited, modality, sidecar
from gpuclean.io.filtering import Filtering, frequency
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
    earlier = fields.get("SoftwareFilters")
    return fields | {"SoftwareFilters": (earlier if isinstance(earlier, dict) else {}) | ours}


def _channels(table: Path, record: Record, filtering: Filtering) -> bytes:
    header, rows = _rows(table)
    filtered = {*record.cleaned_together, *record.cleaned_alone}
    for row in (row for row in rows if row.get("name", "").strip() in filtered):
        both = filtering.after(Filtering(*(frequency(row.get(c, "")) for c in _FILTER_COLUMNS)))
        columns = zip(_FILTER_COLUMNS, filtering, both, strict=False)
        row |= {column: f"{hertz:g}" for column, applied, hertz in columns if applied}
    return _table(header, rows)


def changed_sidecars(result: Result) -> Iterator[tuple[Path, Path, bytes | dict[str, Any]]]:
    """Yield the source, path and content of each sidecar that must differ from the input's.

    Each has the recording's own name, since an inherited one may serve other recordings too.
    """
    if not (result.record and (kind := modality(result.source))):
        return
    record, start = load_record(result.record), result.output.name.rpartition(f"_{kind}")[0]
    if not any(filtering := record.filtering):
        return

    def own(suffix: str) -> Path:
        return result.output.with_name(f"{start}_{suffix}")

    source = sidecar(result.source, name := f"{kind}.json") or result.source
    yield source, own(name), _general(inherited(result.source, name), filtering)
    with contextlib.suppress(OSError, ValueError):
        if table := sidecar(result.source, "channels.tsv"):
            yield table, own("channels.tsv"), _channels(table, record, filtering)
