"""Tells whether a FIF file was cut short. It is a run of tags, some of which bracket blocks."""

import gzip
import struct
from pathlib import Path

_BLOCK_START, _BLOCK_END, _LAST = 104, 105, -1
_TAG = struct.Struct(">iiii")  # Its kind, its type, the size of its data, and where the next is.


def is_whole(path: Path) -> bool:
    """Return whether every block that the file opens is closed."""
    at = depth = 0
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        while len(tag := file.read(_TAG.size)) == _TAG.size:
            kind, _, size, following = _TAG.unpack(tag)
            depth += (kind == _BLOCK_START) - (kind == _BLOCK_END)
            if following == _LAST or size < 0:
                break
            file.seek(at := max(following, at + _TAG.size + size))
    return depth <= 0
