"""Writes a derivative's small files, and never over one that someone else wrote or changed."""

import json
import logging
from collections.abc import Iterable
from pathlib import Path

import xxhash

from gpuclean.batch.layout import RECORDS
from gpuclean.support.atomic import write_atomically

_FORMAT, _VERSION = "gpuclean-sidecars", 1
_log = logging.getLogger("gpuclean")


def write_sidecars(root: Path, files: Iterable[tuple[Path, bytes]], overwrite: bool) -> None:
    """Write each ``(path, content)`` under the output folder `root`, if it is new or ours."""
    ledger = root / RECORDS / ".sidecars"
    try:
        digests = dict(json.loads(ledger.read_bytes())["digests"])
    except (OSError, ValueError, KeyError, TypeError):
        digests = {}
    for path, content in files:
        name = path.relative_to(root).as_posix()
        present = path.read_bytes() if path.exists() else None
        is_ours = present is None or xxhash.xxh3_128_hexdigest(present) == digests.get(name)
        if not (is_ours or overwrite or present == content):
            _log.warning("%s was not written by gpuclean; --overwrite replaces it", path)
            continue
        if present != content:
            write_atomically(path, content)
        digests[name] = xxhash.xxh3_128_hexdigest(content)
    write_atomically(
        ledger, json.dumps({"format": _FORMAT, "version": _VERSION, "digests": digests})
    )
