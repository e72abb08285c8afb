"""The file is a run of chunks, each a length, a tag and a body."""

import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

from gpuclean.io.limits import LARGEST_RECORD

DAMAGE = 0
HEADER = 2
SAMPLES = 3
CLOCK_OFFSET = 4
_LAST_TAG = 255  # The specification has six, and readers are to skip others.
#: Recorders write this every few seconds, so that a reader can go on after damage.
_BOUNDARY = bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4")
_BLOCK_BYTES = 2**20


class Chunk(NamedTuple):
    """A chunk's tag and stream, and the rest of it, which begins at byte `start`."""

    tag: int
    stream: int
    start: int
    body: bytes


def _after_boundary(file: IO[bytes], at: int, size: int) -> int | None:
    for start in range(at, size, _BLOCK_BYTES):
        file.seek(start)
        found = file.read(_BLOCK_BYTES + len(_BOUNDARY)).find(_BOUNDARY)
        if found >= 0:
            return start + found + len(_BOUNDARY)
    return None


def read_chunks(file: IO[bytes], size: int) -> Iterator[Chunk]:
    """Yield the chunks. Bytes that make none are one of `DAMAGE`, as is the end of a cut file."""
    at = 4
    while at < size:
        file.seek(at)
        head = file.read(15).ljust(15, b"\0")
        width = head[0] if head[0] in (1, 4, 8) else 0
        length = int.from_bytes(head[1 : 1 + width], "little")
        tag, stream = struct.unpack_from("<HI", head, 1 + width)
        start = at + 1 + width
        sound = 2 <= length <= LARGEST_RECORD and 0 < tag <= _LAST_TAG
        is_whole = sound and start + length <= size
        following = start + length if is_whole else _after_boundary(file, at, size)
        if is_whole or (sound and following is None):
            file.seek(start + 6)
            yield Chunk(tag, stream, start + 6, file.read(max(0, length - 6)))
        if not is_whole:
            yield Chunk(DAMAGE, 0, at, b"")
        at = following or size
