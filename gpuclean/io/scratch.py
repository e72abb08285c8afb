"""Temporary files. Each belongs to the `scope` that is open, and goes when that ends."""

import contextlib
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, NamedTuple


class _Scope(NamedTuple):
    stack: contextlib.ExitStack
    folder: Path | None


_SCOPE: ContextVar[_Scope | None] = ContextVar("scope", default=None)


@contextlib.contextmanager
def scope(folder: Path | None = None) -> Iterator[None]:
    """Release every temporary file that is made in the block, even if its reader failed.

    Files that need a name go in `folder`, where a later run can clear what a kill has left.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(_SCOPE.reset, _SCOPE.set(_Scope(stack, folder)))
        yield


def _folder() -> Path | None:
    current = _SCOPE.get()
    return current.folder if current else None


def _own(release: "weakref.finalize[..., object]") -> None:
    if current := _SCOPE.get():
        current.stack.callback(release)


def _discard(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # Closing writes what is buffered, and the disk may be full.
        file.close()


class Scratch:
    """A temporary file, with no name where the system allows. It may lie `beside_output`."""

    def __init__(self, beside_output: bool = False) -> None:
        folder = _folder() if beside_output else None
        self.file: IO[bytes] = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.lock = threading.Lock()
        _own(weakref.finalize(self, _discard, self.file))


class ScratchFolder:
    """A temporary folder at `path`."""

    def __init__(self) -> None:
        parent = _folder()
        self.path = Path(tempfile.mkdtemp(prefix="gpuclean-", dir=parent))
        _own(weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True))
