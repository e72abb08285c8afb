"""Writes files so that no partial one ever has the final name."""

import os
import secrets
import shutil
from pathlib import Path


def flush_to_disk(path: Path) -> None:
    """Wait until the file is stored. Network disks report a lack of space only now."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_atomically(path: Path, content: str | bytes | Path, staging: Path | None = None) -> None:
    """Write bytes, UTF-8 text or a copy of a file, replacing any file at `path` in one step.

    It is first written beside `path`, or in a `staging` folder on the same disk.
    """
    content = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    temporary = (staging or path.parent) / f".{secrets.token_hex(8)}.partial"
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        if isinstance(content, Path):
            shutil.copyfile(content, temporary)
        else:
            temporary.write_bytes(content)
        flush_to_disk(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
