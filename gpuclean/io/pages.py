"""Reads a file through a cache of its latest pages, since several steps read each part of it."""

import threading
from collections import OrderedDict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.patching import read_bytes

#: The bytes that are kept, if memory has no limit.
USUAL_ROOM = 96 * 2**20
_PAGE_BYTES = 2**18


class Pages:
    """A file that does not change. Any thread may read. It keeps up to `room` bytes."""

    def __init__(self, path: Path) -> None:
        self.room = 0
        self._path = path
        self._size = path.stat().st_size
        self._pages: OrderedDict[int, NDArray[np.uint8]] = OrderedDict()
        self._lock = threading.Lock()

    def _page(self, number: int) -> NDArray[np.uint8]:
        with self._lock:
            if number in self._pages:
                self._pages.move_to_end(number)
                return self._pages[number]
        page = np.empty(min(_PAGE_BYTES, self._size - number * _PAGE_BYTES), np.uint8)
        read_bytes(self._path, number * _PAGE_BYTES, page)
        with self._lock:
            self._pages[number] = page
            while len(self._pages) * _PAGE_BYTES > self.room:
                self._pages.popitem(last=False)
        return page

    def read(self, place: int, out: NDArray[np.uint8]) -> None:
        """Fill `out` with the bytes from `place` on."""
        if not _PAGE_BYTES // 32 <= out.size <= self.room or place + out.size > self._size:
            read_bytes(self._path, place, out)
            return
        flat = out.reshape(-1)
        done = 0
        while done < flat.size:
            number, within = divmod(place + done, _PAGE_BYTES)
            part = self._page(number)[within : within + flat.size - done]
            flat[done : done + len(part)] = part
            done += len(part)
