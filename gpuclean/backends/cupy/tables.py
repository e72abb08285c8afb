"""Sends constant tables to a GPU without making the host wait."""

from typing import Any

import cupy
from numpy.typing import NDArray

from gpuclean.backends.containers import Array


class Uploaded:
    """A table on its way to the current device. Another stream waits for it, and the host never."""

    def __init__(self, values: NDArray[Any]) -> None:
        stream = cupy.cuda.get_current_stream()
        self.nbytes = values.nbytes
        self._array = cupy.asarray(values, blocking=False)  # CuPy stages it in pinned memory.
        self._stream = stream.ptr
        self._arrival = stream.record()

    def array(self) -> Array:
        """Return the table, for work on the current stream."""
        arrival = self._arrival
        if arrival is not None:
            if arrival.done:
                self._arrival = None
            elif (stream := cupy.cuda.get_current_stream()).ptr != self._stream:
                stream.wait_event(arrival)
        return self._array
