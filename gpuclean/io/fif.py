"""What MNE does not tell of a FIF file. It is a run of tags, some of which bracket blocks."""

import gzip
import struct
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

_BLOCK_START = 104
_BLOCK_END = 105
_ROLE = 115
_FILE_NAME = 118
_NEXT_FILE = struct.pack(">i", 2)
_LAST = -1
# A tag's kind, its type, the size of its data, and the next tag's place.
_TAG = struct.Struct(">iiii")


def _tags(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yield each tag's kind, with its data if it names another file or that file's role."""
    at = 0
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        while len(tag := file.read(_TAG.size)) == _TAG.size:
            kind, _, size, following = _TAG.unpack(tag)
            yield kind, file.read(min(max(size, 0), 1024)) if kind in (_ROLE, _FILE_NAME) else b""
            if following == _LAST or size < 0:
                return
            at = max(following, at + _TAG.size + size)
            file.seek(at)


def is_whole(path: Path) -> bool:
    """Return whether every block that the file opens is closed."""
    return sum((kind == _BLOCK_START) - (kind == _BLOCK_END) for kind, _ in _tags(path)) <= 0


def next_part(path: Path) -> str | None:
    """Return the name of the file that continues this one, if it was split for size."""
    role = b""
    for kind, data in _tags(path):
        if kind == _ROLE:
            role = data
        elif kind == _FILE_NAME and role == _NEXT_FILE:
            return PureWindowsPath(data.decode("latin-1")).name
    return None
