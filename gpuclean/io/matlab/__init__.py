"""MATLAB files, in which one array can be replaced and everything else stays as it is."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from gpuclean.io.binary import ArrayFile
from gpuclean.io.recording import FormatError, NotARecordingError


class MatFile(Protocol):
    """Variables are named as in MATLAB, such as ``"EEG.data"`` or ``"data.trial{1}"``."""

    #: The shape of each real array, in MATLAB's order.
    shapes: dict[str, tuple[int, ...]]

    def small(self) -> dict[str, Any]:
        """Return the numbers, texts and lists of texts that take little space."""

    def tables(self, start: str, names: Sequence[str]) -> dict[str, list[Mapping[str, Any]]]:
        """Return the elements of some arrays of structures, whose full names begin with `start`."""

    def extract(self, name: str) -> ArrayFile:
        """Return a real array. In C order, its shape is the reverse of MATLAB's."""

    def write(self, target: Path, changes: Mapping[str, ArrayFile | str]) -> None:
        """Write the file again, with these arrays or texts in place of its own."""


def fields_under(variables: Any, start: str, names: Sequence[str]) -> dict[str, Any]:
    """Return fields of nested dictionaries, or None for those that are missing."""
    for step in filter(None, start.split(".")):
        variables = variables.get(step, {})
    return {name: variables.get(name) for name in names}


def open_mat(path: Path) -> MatFile:
    """Open a file of version 5 to 7.3."""
    with path.open("rb") as file:
        head = file.read(128)
    if head[124:] in (b"\0\2IM", b"\2\0MI"):
        from gpuclean.io.matlab.hdf5 import Mat73

        return Mat73(path)
    if head[124:] in (b"\0\1IM", b"\1\0MI"):
        from gpuclean.io.matlab.version5 import Mat5

        return Mat5(path)
    if head.startswith(b"MATLAB"):
        raise FormatError("truncated: the file ends in its header")
    raise NotARecordingError("not a MATLAB file of version 5 or later")
