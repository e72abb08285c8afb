"""MATLAB files, in which one array can be replaced and everything else stays as it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from gpuclean.io.binary import ArrayFile
from gpuclean.io.recording import FormatError, NotARecordingError

Cell = TypeVar("Cell")


@dataclass(frozen=True)
class Inserted:
    """New elements for an array of structures.

    Attributes
    ----------
    elements : sequence of (int, dict)
        In order: the place of the old element that each comes before, and its fields.
    defaults : dict
        What the old elements hold in a field that they lacked.
    """

    elements: Sequence[tuple[int, Mapping[str, str | float]]]
    defaults: Mapping[str, float]

    def merged(
        self,
        fields: Sequence[str],
        old: Sequence[Mapping[str, Cell]],
        cell_of: Callable[[str | float | None], Cell],
    ) -> tuple[list[str], list[dict[str, Cell]]]:
        """Return all the fields and elements. `cell_of` stores a value, or None for empty."""
        fields = list(dict.fromkeys([*fields, *(key for _, new in self.elements for key in new)]))
        filling = {field: cell_of(self.defaults.get(field)) for field in fields}
        elements = [filling | dict(element) for element in old]
        for place, new in reversed(self.elements):
            elements.insert(place, {field: cell_of(new.get(field)) for field in fields})
        return fields, elements


#: What replaces an array or a text, or is added to an array of structures.
Change = ArrayFile | str | Inserted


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

    def write(self, target: Path, changes: Mapping[str, Change]) -> None:
        """Write the file again, with these changes."""

    def can_insert(self, name: str) -> bool:
        """Return whether `write` can add elements to a variable, or a field of one."""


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
