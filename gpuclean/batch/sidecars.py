"""Writes a derivative's other files, and never over one that someone else wrote or changed."""

import contextlib
import json
import logging
from collections.abc import Collection, Iterable
from pathlib import Path

import xxhash

from gpuclean.batch.derivative import Sidecar
from gpuclean.batch.layout import RECORDS
from gpuclean.batch.records import Identity
from gpuclean.support.atomic import write_atomically

_FORMAT = "gpuclean-sidecars"
_VERSION = 1
_log = logging.getLogger("gpuclean")


def _digest(path: Path) -> str | None:
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a file")
    return Identity.of(path).digest if path.exists() else None


def _write(sidecar: Sidecar, known: str | None, overwrite: bool) -> str | None:
    """Return the digest that is now ours at the sidecar's place."""
    source, path, content = sidecar
    new = _digest(source) if content is None else xxhash.xxh3_128_hexdigest(content)
    present = _digest(path)
    if present not in (None, known, new) and not overwrite:
        _log.warning("%s was not written by gpuclean; --overwrite replaces it", path)
        return known
    if new is None or present != new:
        write_atomically(path, source if content is None else content)
    return new


def write_sidecars(
    root: Path, files: Iterable[Sidecar], overwrite: bool, stems: Collection[Path] = ()
) -> set[Path]:
    """Write each file under the output folder `root`, if it is new or ours.

    What an earlier run wrote for the recordings with these `stems`, and is no longer wanted, goes.
    Returns the sources of the files that are in place.
    """
    ledger = root / RECORDS / ".sidecars"
    try:
        digests = dict(json.loads(ledger.read_bytes())["digests"])
    except (OSError, ValueError, KeyError, TypeError):
        digests = {}
    earlier = set(digests)
    sources = set()
    for sidecar in files:
        name = sidecar.target.relative_to(root).as_posix()
        earlier.discard(name)
        try:
            digests[name] = _write(sidecar, digests.get(name), overwrite)
            sources.add(sidecar.source)
        except OSError as error:
            _log.warning("%s could not be copied (%s)", sidecar.source, error)
    for name in (name for name in earlier if root / name.rpartition("_")[0] in stems):
        with contextlib.suppress(OSError):
            if _digest(root / name) == digests.pop(name):
                (root / name).unlink()
    stored = {"format": _FORMAT, "version": _VERSION, "digests": digests}
    write_atomically(ledger, json.dumps(stored))
    return sources
