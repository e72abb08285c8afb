"""Copies a file with some of its bytes changed, and writes each only once if they go in order."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.recording import FormatError
from gpuclean.support import turns

_BLOCK_BYTES = 2**22
_SLOW_BYTES = 2**20


def _waiting(size: int) -> contextlib.AbstractContextManager[None]:
    return turns.waiting() if size >= _SLOW_BYTES else contextlib.nullcontext()


def read_bytes(path: Path, place: int, out: NDArray[np.uint8]) -> None:
    """Fill `out` with the file's bytes from `place` on."""
    with _waiting(out.size), path.open("rb") as file:
        file.seek(place)
        if file.readinto(out.data) != out.size:
            raise FormatError("the file became shorter while it was being read")


class PatchedCopy:
    """A copy of `source` at `target`, which is whole once `finish` returns.

    `read` does what `read_bytes` does for the source, perhaps from a cache.
    """

    def __init__(
        self,
        source: Path,
        target: Path,
        read: Callable[[int, NDArray[np.uint8]], None] | None = None,
    ) -> None:
        self._read = read or partial(read_bytes, source)
        self.target = target
        self._size = source.stat().st_size
        self._written = 0
        target.write_bytes(b"")

    @contextlib.contextmanager
    def patch(self, place: int, content: NDArray[np.uint8]) -> Iterator[None]:
        """Fill `content` with the copy's bytes from `place` on, and store what is made of them."""
        self._copy_up_to(place)
        flat = content.reshape(-1)
        known = min(self._written - place, content.size)
        read_bytes(self.target, place, flat[:known])
        self._read(place + known, flat[known:])
        yield
        self.write(place, flat.data)

    def finish(self) -> None:
        """Copy whatever lies after the last patch."""
        self._copy_up_to(self._size)

    def _copy_up_to(self, place: int) -> None:
        for start in range(self._written, place, _BLOCK_BYTES):
            block = np.empty(min(_BLOCK_BYTES, place - start), np.uint8)
            self._read(start, block)
            self.write(start, block.data)

    def write(self, place: int, content: bytes | memoryview) -> None:
        """Store bytes at a place that the copy has reached."""
        with _waiting(len(content)), self.target.open("rb+") as file:
            file.seek(place)
            file.write(content)
        self._written = max(self._written, place + len(content))
