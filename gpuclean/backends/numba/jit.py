"""How kernels are compiled: on first use, without the GIL, and cached safely on disk.

Numba's own cache notices a change only in a kernel's own file, and lets two processes that add
different signatures overwrite each other. So each signature of each kernel gets a folder to
itself, under a digest of all the kernels' sources, with a seal that vouches for its contents.
"""

import collections
import contextlib
import functools
import hashlib
import inspect
import logging
import os
import sys
import threading
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.codegen import get_host_cpu_features
from numpy.typing import NDArray

from gpuclean.backends.selection import CompilerError
from gpuclean.support.atomic import write_atomically

Function = TypeVar("Function", bound=Callable[..., Any])
Floats = NDArray[Any]

#: The instruction sets that kernels are compiled for.
FEATURES = (
    get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
)

_log = logging.getLogger("gpuclean")
_announced = threading.Event()
# Kernels allocate nothing, and reference counting would cost more than their small inner calls.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INTERNAL = {**_OPTIONS, "no_cpython_wrapper": True}


#: On Windows a path has at most 259 characters, and those under the cache's base take up to 150.
_LONGEST_WINDOWS_BASE = 109

if hasattr(os, "register_at_fork"):  # A child would wait for ever for a compiling thread's lock.
    _lock = numba.core.compiler_lock.global_compiler_lock
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def require() -> None:
    """Raise an error if Numba will not compile."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")


def helper(function: Function) -> Function:
    """Mark a small function that kernels inline."""
    return cast(Function, numba.njit(**_INTERNAL, forceinline=True)(function))


def loop(function: Function) -> Function:
    """Mark a hot loop that kernels call. Kept apart, it has the registers to itself."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


def numbers_of(members: type[IntEnum]) -> Any:
    """Return an enumeration as a named tuple. Numba before 0.68 cannot index by its members."""
    values = {member.name: member.value for member in members}
    return collections.namedtuple(members.__name__, values)(**values)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:10]


@functools.cache
def _sources(folder: Path) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.rglob("*.py"))))).hexdigest()


def cache_bases() -> list[Path]:
    """Return the folders that may hold the cache, the best first."""
    on_windows = sys.platform == "win32"
    home = os.environ.get("LOCALAPPDATA" if on_windows else "XDG_CACHE_HOME")
    home = home or os.path.expanduser("~/.cache")  # noqa: PTH111
    bases = numba.config.CACHE_DIR, Path(__file__).with_name("__pycache__"), Path(home, "gpuclean")
    usable = (base for base in bases if not on_windows or len(str(base)) <= _LONGEST_WINDOWS_BASE)
    return [Path(base) for base in usable if base]


@functools.cache
def cache_root() -> Path | None:
    """Return the folder for these sources, this Numba and this CPU, if there can be one."""
    here = Path(__file__).parent
    sources = [_sources(here), _sources(here.parents[1] / "transforms")]
    name = _digest(sources, numba.__version__, numba.config.CPU_NAME, FEATURES)
    for base in cache_bases():
        with contextlib.suppress(OSError):
            root = Path(base, name)
            root.mkdir(parents=True, exist_ok=True)
            if os.access(root, os.W_OK) or any(root.iterdir()):
                return root
    return None


def _contents(folder: Path) -> dict[Path, bytes]:
    return {path: path.read_bytes() for path in sorted(folder.glob("*/*.nb[ic]"))}


def _seal(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(_contents(folder).values())).hexdigest().encode()


def _through_cache(function: Callable[..., Any], signature: Any, folder: Path) -> Any:
    seal = folder / "seal"
    sound = seal.is_file() and seal.read_bytes() == _seal(folder)
    if not sound:
        for path in _contents(folder):  # Damaged machine code could crash, so it is never loaded.
            path.unlink(missing_ok=True)
    with numba.core.compiler_lock.global_compiler_lock:
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        finally:
            numba.config.CACHE_DIR = usual
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder) and not sound:
        raise OSError("the cache cannot be written")
    dispatcher.compile(signature)
    if dispatcher.stats.cache_misses:
        with contextlib.suppress(OSError):
            write_atomically(seal, _seal(folder))
    return dispatcher


def _type_of(name: str, value: Any) -> Any:
    if not name.endswith(("_view", "_rows")):
        return numba.typeof(value)
    layout = "A" if value.ndim > 1 else "C"
    return types.Array(numba.from_dtype(value.dtype), value.ndim, layout, name.endswith("_view"))


class Kernel:
    """A function that Python calls, compiled once for each set of array types.

    Parameters
    ----------
    function : callable
        Arrays whose names end in ``_rows`` may have gaps between rows, and those in ``_view`` are
        read-only as well. Left to itself, Numba would compile again for each layout that it met.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Run the kernel."""
        key = tuple([value.dtype for value in arguments if type(value) is np.ndarray])
        if key not in self._compiled:
            try:
                self._compiled[key] = self._compile(arguments)
            except Exception as error:  # Another release of Numba can raise anything.
                cause = f"{type(error).__name__}: {str(error).strip().splitlines()[:1]}"
                raise CompilerError(f"Numba {numba.__version__} fails with {cause}") from error
        return self._compiled[key](*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        function = self._function
        signature = tuple(map(_type_of, function.__code__.co_varnames, arguments))
        dispatcher = None
        root = cache_root()
        with numba.core.event.install_listener("numba:compile", _Announcer()):
            # A full disk, or a file that another process is replacing, costs only the cache.
            with contextlib.suppress(Exception):
                if root is not None:
                    # A kernel's constants may come from the package that holds its own.
                    own = _digest(
                        _sources(Path(inspect.getfile(function)).parents[1]),
                        function.__module__,
                        function.__name__,
                        str(signature),
                    )
                    dispatcher = _through_cache(function, signature, root / own)
            if dispatcher is None:
                dispatcher = numba.njit(**_OPTIONS)(function)
                dispatcher.compile(signature)
        dispatcher.disable_compile()
        return cast(Callable[..., Any], dispatcher)


class _Announcer(numba.core.event.Listener):  # type: ignore[misc]
    def on_start(self, event: Any) -> None:
        if not _announced.is_set():
            _announced.set()
            if (root := cache_root()) and os.access(root, os.W_OK):
                _log.info("Compiling kernels for this CPU. They are cached, so this happens once.")
            else:
                _log.warning(
                    "Compiling kernels for this CPU. No cache can be written, so every run does "
                    "this; set NUMBA_CACHE_DIR to a folder that can."
                )

    def on_end(self, event: Any) -> None:
        pass
