"""MATLAB 7.3, which is HDF5."""

import itertools
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuclean.io.binary import BLOCK_BYTES, ArrayFile
from gpuclean.io.errors import blaming_the_file, needing_extra
from gpuclean.io.limits import check_unpacked
from gpuclean.io.matlab import Change, Inserted
from gpuclean.io.matrices import SMALL, is_clock
from gpuclean.io.scratch import Scratch

with needing_extra():
    import h5py

_DEEPEST = 3
_MOST_SMALL = 4096
_LEAST_VALUES = 128


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    # A link could lead to another file, which must be neither read nor written.
    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return ((name, group[name]) for name in own if not name.startswith("#"))


def _is_plain(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and not (
        item.external or item.is_virtual or item.attrs.get("MATLAB_empty")
    )


def _referred(dataset: Any) -> list[Any]:
    """Return what a cell array holds, or one field of an array of structures."""
    return [dataset.file[each] if each else None for each in dataset[()].ravel()]


def _value(item: Any) -> Any:
    """Return a text or a few numbers, or else None."""
    if not _is_plain(item) or item.size > _MOST_SMALL:
        return None
    return "".join(_text(item)) if _is_text(item) else item[()]


def _is_text(dataset: Any) -> bool:
    return bool(dataset.attrs.get("MATLAB_class") == b"char" and dataset.size <= _MOST_SMALL)


def _text(dataset: Any) -> list[str]:
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in dataset[()].T]


def _slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(1, BLOCK_BYTES // (8 * math.prod(shape[1:])))
    return (slice(start, start + step) for start in range(0, shape[0], step))


def _insert(file: Any, path: str, inserted: Inserted) -> None:
    """Add elements to an array of structures, in which each field is a list of references."""
    cells = file.require_group("#refs#")
    names = (name for n in itertools.count() if (name := f"gpuclean{n}") not in cells)

    def cell_of(value: str | float | None) -> Any:
        name = next(names)
        attributes: dict[str, Any] = {"MATLAB_class": np.bytes_("double")}
        if value is None:
            cells[name] = np.zeros(2, np.uint64)
            attributes["MATLAB_empty"] = np.uint8(1)
        elif isinstance(value, str):
            cells[name] = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            attributes = {"MATLAB_class": np.bytes_("char"), "MATLAB_int_decode": np.int32(2)}
        else:
            cells[name] = np.array([[value]], float)
        cells[name].attrs.update(attributes)
        return cells[name].ref

    columns = {}
    old = file.get(path)
    for field, item in _members(old) if isinstance(old, h5py.Group) else ():
        if "MATLAB_class" in item.attrs:  # A lone structure holds its values, and no references.
            file.copy(item, cells, name := next(names))
            columns[field] = [cells[name].ref]
        else:
            columns[field] = item[()].ravel().tolist()
    spelt = () if old is None else old.attrs.get("MATLAB_fields", ())
    order = [b"".join(field).decode() for field in spelt]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    fields, elements = inserted.merged(order or list(columns), rows, cell_of)
    file.pop(path, None)
    group = file.create_group(path)
    group.attrs["MATLAB_class"] = np.bytes_("struct")
    spelt = np.empty(len(fields), h5py.vlen_dtype(np.dtype("S1")))
    for place, field in enumerate(fields):
        spelt[place] = np.array(list(field), "S1")
        group[field] = np.array([[element[field]] for element in elements], h5py.ref_dtype)
    group.attrs["MATLAB_fields"] = spelt


class Mat73:
    """See `MatFile`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._small = dict[str, Any]()
        self._scratch = Scratch()
        self._references: dict[str, Any] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        with blaming_the_file("truncated or damaged"), h5py.File(path) as file:
            for name, item in _members(file):
                self._index(name, item, 0)

    def _index(self, name: str, item: Any, depth: int) -> None:
        if isinstance(item, h5py.Group) and depth < _DEEPEST:
            for field, member in _members(item):
                self._index(f"{name}.{field}", member, depth + 1)
        if not _is_plain(item):
            return
        kind = item.attrs.get("MATLAB_class")
        if _is_text(item):
            self._small[name] = _text(item)
            self._references[name] = item.name
        elif kind == b"cell" and depth < _DEEPEST:
            for number, cell in enumerate(_referred(item), 1):
                if _is_plain(cell) and _is_text(cell):
                    self._small.setdefault(name, []).append("".join(_text(cell)))
                else:
                    self._index(f"{name}{{{number}}}", cell, depth + 1)
        elif item.dtype.kind == "O" and item.size and depth < _DEEPEST:
            # A field of an array of structures. One of events may have thousands, all small.
            first = item[(0,) * item.ndim]
            owner, _, field = name.rpartition(".")
            if first and _is_plain(item.file[first]) and item.file[first].size >= _LEAST_VALUES:
                for number, part in enumerate(_referred(item), 1):
                    self._index(f"{owner}({number}).{field}", part, depth + 1)
        elif item.dtype.kind in "fiu" and kind not in (b"char", b"logical"):
            self.shapes[name] = item.shape[::-1]
            self._references[name] = item.ref
            if item.size == 1 or (is_clock(name) and item.nbytes <= SMALL):
                self._small[name] = item[()]

    def small(self) -> dict[str, Any]:
        return self._small

    def tables(self, start: str, names: Sequence[str]) -> dict[str, list[Mapping[str, Any]]]:
        found: dict[str, list[Mapping[str, Any]]] = {}
        with blaming_the_file("truncated or damaged"), h5py.File(self._path) as file:
            for name in names:
                group = file
                for step in f"{start}{name}".split("."):
                    group = (
                        dict(_members(group)).get(step) if isinstance(group, h5py.Group) else None
                    )
                columns = {
                    field: list(map(_value, _referred(item) if item.dtype.kind == "O" else [item]))
                    for field, item in (_members(group) if isinstance(group, h5py.Group) else ())
                    if _is_plain(item)
                }
                rows = zip(*columns.values(), strict=False)
                found[name] = [dict(zip(columns, row, strict=True)) for row in rows]
        return found

    def can_insert(self, name: str) -> bool:
        return True

    def extract(self, name: str) -> ArrayFile:
        offset = self._scratch.file.seek(0, 2)
        with h5py.File(self._path) as file:
            dataset = file[self._references[name]]
            check_unpacked(offset + dataset.nbytes, self._path.stat().st_size)
            for slab in _slabs(dataset.shape):
                self._scratch.file.write(np.ascontiguousarray(dataset[slab]).data)
            return ArrayFile(self._scratch, dataset.dtype, dataset.shape, offset=offset)

    def write(self, target: Path, changes: Mapping[str, Change]) -> None:
        shutil.copyfile(self._path, target)
        with h5py.File(target, "r+") as file:
            for name, new in changes.items():
                if isinstance(new, Inserted):
                    _insert(file, name.replace(".", "/"), new)
                    continue
                place = self._references[name]
                dataset = file[place]
                if isinstance(new, str):
                    attributes = dict(dataset.attrs)
                    codes = new.encode("utf-16-le")
                    del file[place]
                    file[place] = np.frombuffer(codes, "<u2")[:, None]
                    file[place].attrs.update(attributes)
                    continue
                stored = replace(new, shape=dataset.shape, axes=tuple(range(dataset.ndim)))
                for slab in _slabs(dataset.shape):
                    dataset[slab] = stored.view()[slab]
