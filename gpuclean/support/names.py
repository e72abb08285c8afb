"""Names of files that are made from other names."""

import hashlib
import os
from pathlib import Path

_LONGEST_NAME = 255  # Bytes, on most file systems.
_KEPT_CHARACTERS = 48
_PARTIAL = ".partial"


def with_ending(name: str, ending: str) -> str:
    """Return a name with an ending added. One that would be too long is cut, and stays unique."""
    encoded = os.fsencode(name + ending)
    if len(encoded) <= _LONGEST_NAME:
        return name + ending
    return f"{name[:_KEPT_CHARACTERS]}-{hashlib.sha256(encoded).hexdigest()[:16]}{ending}"


def staged(path: Path) -> Path:
    """Return the path of an output while it is written. No search takes it for a recording."""
    fits = len(os.fsencode(path.name + _PARTIAL)) <= _LONGEST_NAME
    return path.with_name(path.name + _PARTIAL) if fits else path


def final_name(path: Path) -> str:
    """Return the name that a `staged` file is to have."""
    return path.name.removesuffix(_PARTIAL)
