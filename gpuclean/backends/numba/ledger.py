"""Decides when compiling is worth its time: once NumPy has lost as much, over all runs so far."""

import contextlib
import threading
from collections import defaultdict

from gpuclean.backends.numba import jit

_WORTH_SAVING = 0.05  # Seconds.

_lost, _unsaved, _lock = (
    defaultdict[str, float](float),
    defaultdict[str, float](float),
    threading.Lock(),
)


def charge(kind: str, seconds: float, compiling: float) -> bool:
    """Note that kernels would save a job of this kind so long. Returns whether to use them.

    Each kind, such as a float type, has kernels of its own, which take `compiling` seconds to
    make. The total is kept beside them.
    """
    if _lost[kind] >= compiling:
        return True
    with _lock:
        _lost[kind], _unsaved[kind] = _lost[kind] + seconds, _unsaved[kind] + seconds
        is_first = _lost[kind] == seconds
        must_save = is_first or _unsaved[kind] > _WORTH_SAVING or _lost[kind] >= compiling
        if must_save and (root := jit.cache_root()):
            path, total = root / f"lost-{kind}", _unsaved.pop(kind)
            with contextlib.suppress(OSError, ValueError):
                total += float(path.read_text())
            _lost[kind] = max(_lost[kind], total)
            with contextlib.suppress(OSError):
                path.write_text(f"{total:.3f}")
        return _lost[kind] >= compiling
