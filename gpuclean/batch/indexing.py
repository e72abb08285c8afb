"""Keeps a corpus's index true: it lists each recording once, exactly while its array exists."""

import contextlib
import functools
import json
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpuclean.batch.layout import RECORDS, Place
from gpuclean.batch.records import Record, load_record
from gpuclean.batch.results import Result
from gpuclean.corpus import cells, index, storage
from gpuclean.io.bids_files import DESCRIPTION, entities
from gpuclean.io.bids_text import Table
from gpuclean.pipeline.files import Settings

#: These settings say how to read a file, and so may differ within a corpus.
_OF_EACH_FILE = ("picks", "sfreq", "names", "unit")
#: What a corpus of version 1 implies for the options that it lacks.
_IMPLIED = {"mark": True}
_log = logging.getLogger("gpuclean")


@functools.lru_cache(maxsize=8)
def _participants(table: Path, changed: tuple[int, int]) -> dict[str, dict[str, str]]:
    try:
        read = Table.read(table, "participant_id")
    except (OSError, ValueError) as error:
        _log.warning("%s was not used: %s", table, error)
        return {}
    names = {column: read.name_of(column) for column in read.headings if column != "participant_id"}
    for column, name in names.items():
        names[column] = f"participant_{name}" if name in storage.COLUMNS else name
    return {
        row["participant_id"].removeprefix("sub-"): {names[c]: row.get(c, "") for c in names}
        for row in read.rows
    }


def _traits(source: Path, subject: str) -> dict[str, str]:
    """Return what the ``participants.tsv`` of a recording's data set says of its subject."""
    for root in source.parents[:4] if subject else ():
        with contextlib.suppress(OSError):
            if (root / DESCRIPTION).exists():
                status = (root / "participants.tsv").stat()
                changed = status.st_mtime_ns, status.st_size
                return _participants(root / "participants.tsv", changed).get(subject, {})
    return {}


def _subject(source: Path, pattern: str | None) -> str:
    named = entities(source.name).get("sub")
    found = re.search(pattern, source.as_posix()) if pattern and not named else None
    return named or (found and found[1]) or ""


def _row(file: str, source: Path, record: Record, pattern: str | None) -> dict[str, Any]:
    assert record.quality is not None
    named = entities(source.name)
    subject = _subject(source, pattern)
    values = (record.corpus or {}) | {
        "file": file,
        "source": str(source),
        "usable": round(record.usable or 0.0, 4),
        "mains": record.quality.mains or "",
        "bad_channels": list(record.quality.bad_channels),
        "findings": [finding.code for finding in record.findings],
        **{column: named.get(key, "") for key, column in storage.ENTITIES.items()},
        "subject": subject,
    }
    row = {
        key: cells.joined(cell) if isinstance(cell, list) else cell for key, cell in values.items()
    }
    return row | _traits(source, subject)


@contextlib.contextmanager
def replacing(place: Place, record: Record, settings: Settings) -> Iterator[None]:
    """Have a recording unlisted while its files are swapped, and list it as soon as they are."""
    row = _row(str(place.name), place.source, record, settings.subject)
    with index.locked(place.root) as listing:
        listing.remove(str(place.name))
        yield
        listing.add(row)


class Corpus:
    """The index and the description of the corpus in `root`, during a run with these `settings`."""

    def __init__(self, root: Path, settings: Settings, overwrite: bool) -> None:
        self._root = root
        self._settings = settings
        self._overwrite = overwrite
        stored = json.loads(json.dumps(settings.stored()))
        self._shared = {key: value for key, value in stored.items() if key not in _OF_EACH_FILE}
        self._must_restart()

    def _differing(self, settings: Mapping[str, Any]) -> list[str]:
        earlier = _IMPLIED | dict(settings)
        return [key for key, value in self._shared.items() if earlier.get(key) != value]

    def _must_restart(self) -> bool:
        """Return whether the corpus has other settings, or raise ValueError if it is to be kept."""
        root = self._root
        if not (root / storage.DESCRIPTION).exists():
            # Another run writes the description before the index, so look for it again.
            if (root / storage.INDEX).exists() and not (root / storage.DESCRIPTION).exists():
                raise ValueError(f"{root / storage.INDEX} is not a corpus's; choose another folder")
            return False
        # The method's revision may be older, and then those files are packed again.
        earlier = storage.read_description(root)["settings"]
        differing = self._differing(earlier)
        if differing and not self._overwrite:
            key = differing[0]
            raise ValueError(
                f"{root} was packed with {key}={earlier.get(key)}, and this run has "
                f"{key}={self._shared[key]}. Choose another folder, or start it afresh with "
                "--overwrite"
            )
        return bool(differing)

    def _unlisted(self, listed: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        """Yield the rows that a kill or a damaged index has lost, from the records."""
        folder = self._root / RECORDS
        for path in folder.rglob("*.json"):
            if path.relative_to(folder).as_posix().removesuffix(".json") in listed:
                continue
            with contextlib.suppress(OSError, ValueError):
                record = load_record(path)
                array = path.parent.relative_to(folder) / record.outputs[0].name
                is_alike = record.corpus and not self._differing(record.settings)
                if is_alike and record.outputs[0].matches(self._root / array):
                    yield _row(
                        array.as_posix(), Path(record.source), record, self._settings.subject
                    )

    def _save(self, listing: index.Index, rows: Mapping[str, Mapping[str, Any]]) -> None:
        present = [row for file, row in rows.items() if (self._root / file).exists()]
        rates = {float(row["sfreq"]) for row in present}
        caps = {row["ch_names"] for row in present}
        settings = self._settings
        storage.write_description(
            self._root,
            sfreq=settings.chain.output_rate or (rates.pop() if len(rates) == 1 else None),
            ch_names=self._shared["channels"]
            or (cells.split(caps.pop()) if len(caps) == 1 else None),
            settings=self._shared | {"revision": settings.revision, "model": settings.model},
        )
        listing.replace(present)

    def begin(self, places: Sequence[Place]) -> None:
        """Make the index agree with the arrays, before any is added."""
        self._root.mkdir(parents=True, exist_ok=True)
        with index.locked(self._root) as listing:
            rows = listing.rows()
            if self._must_restart():
                if others := len(rows.keys() - {str(place.name) for place in places}):
                    _log.warning(
                        "%d recordings with the earlier settings are no longer indexed.", others
                    )
                rows = {}
                listing.replace([])
            self._save(listing, {row["file"]: row for row in self._unlisted(rows)} | rows)

    def end(self, results: Sequence[Result]) -> None:
        """Put the index in order, and bring the subjects of the files that were done up to date."""
        pattern = self._settings.subject
        with index.locked(self._root) as listing:
            rows = listing.rows()
            unnamed = 0
            for result in (result for result in results if result.record):
                file = result.output.relative_to(self._root).as_posix()
                if file in rows:
                    subject = _subject(result.source, pattern) or str(rows[file]["subject"])
                    own = {"source": str(result.source), "subject": subject}
                    rows[file] |= own | _traits(result.source, subject)
                    unnamed += not subject
            self._save(listing, rows)
        if pattern and unnamed:
            _log.warning("The pattern %r finds no subject in %d of the paths.", pattern, unnamed)
