"""Tells whether a FIF file was cut short. It is a run of tags, some of which bracket blocks."""

import gzip
import struct
from pathlib import Path

_BLOCK_START = 104
_BLOCK_END = 105
_LAST = -1
_TAG = struct.Struct(
    ">iiii"
)  # A tag's kind, its type, the size of its data, and the next tag's place.


def is_whole(path: Path) -> bool:
    """Return whether every block that the file opens is closed."""
    at = depth = 0
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        while True:
            tag = file.read(_TAG.size)
            if len(tag) < _TAG.size:
                break
            kind, _, size, following = _TAG.unpack(tag)
            depth += (kind == _BLOCK_START) - (kind == _BLOCK_END)
            if following == _LAST or size < 0:
                break
            at = max(following, at + _TAG.size + size)
            file.seek(at)
    return depth <= 0
