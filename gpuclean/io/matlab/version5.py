"""MATLAB's versions 5 to 7: nested elements, each a tag of type and size and then its bytes.

SciPy reads these, but loading and saving through it changes the types of other fields.
"""

import math
import shutil
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpuclean.io.binary import ArrayFile, copy_range
from gpuclean.io.errors import blaming_the_file
from gpuclean.io.limits import check_unpacked
from gpuclean.io.matlab import Change, Inserted, fields_under
from gpuclean.io.matlab.structures import with_inserted
from gpuclean.io.matrices import SMALL, is_clock
from gpuclean.io.recording import FormatError
from gpuclean.io.scratch import Scratch
from gpuclean.support.silence import silenced

_MATRIX = 14
_COMPRESSED = 15
_UTF8 = 16
_CELL = 1
_STRUCT = 2
_TEXT = 4
_COMPLEX_OR_LOGICAL = 0x0A00
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CLASSES = dict(enumerate("f8 f4 i1 u1 i2 u2 i4 u4 i8 u8".split(), 6))
_DEEPEST = 3
_MOST_PARTS = 4096
_LEAST_BYTES = 512  # A smaller field, in an array of structures, cannot hold samples.


class _Element(NamedTuple):
    kind: int
    tag: int  # Offsets in the unpacked file.
    start: int
    size: int
    end: int


class _Array(NamedTuple):
    kind: int  # Its class.
    shape: tuple[int, ...]
    dimensions: _Element
    values: _Element
    parents: tuple[_Element, ...]


class Mat5:
    """See `MatFile`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._plain = Scratch()
        self._size = path.stat().st_size
        self._widened: Scratch | None = None
        self._small: dict[str, Any] | None = None
        self._arrays: dict[str, _Array] = {}
        #: The variables and their fields, each with the elements that hold it, outermost first.
        self._outer: dict[str, tuple[_Element, ...]] = {}
        self._lists: dict[str, list[str]] = {}
        #: Each variable as it lies in the input, and in the unpacked copy.
        self._variables: list[tuple[_Element, _Element]] = []
        with path.open("rb") as file:
            self._head = file.read(128)
            self._order = "<" if self._head[126:] == b"IM" else ">"
            with blaming_the_file("truncated or damaged"):
                for stored in self._elements(file, 128, self._size):
                    plain = self._unpack(file, stored)
                    self._variables.append((stored, plain))
                    self._index(plain, None, ())
        self.shapes = {name: a.shape for name, a in self._arrays.items() if a.kind in _CLASSES}

    def _elements(self, file: IO[bytes], at: int, end: int) -> Iterator[_Element]:
        while at + 8 <= end:
            file.seek(at)
            kind, size = struct.unpack(f"{self._order}II", file.read(8))
            if kind >> 16:  # Up to four bytes lie within the tag.
                element = _Element(kind & 0xFFFF, at, at + 4, min(4, kind >> 16), at + 8)
            else:
                padding = 0 if kind == _COMPRESSED else -size % 8
                element = _Element(kind, at, at + 8, size, min(end, at + 8 + size + padding))
            if element.start + element.size > end:
                raise ValueError("an array is longer than what holds it")
            yield element
            at = element.end

    def _unpack(self, file: IO[bytes], stored: _Element) -> _Element:
        out = self._plain.file
        inflater = zlib.decompressobj()
        start = out.seek(0, 2)
        if stored.kind != _COMPRESSED:
            out.writelines(copy_range(file, stored.tag, stored.end))
            return next(self._elements(out, start, out.tell()))
        for block in copy_range(file, stored.start, stored.end):
            while part := inflater.decompress(block, 2**22):
                out.write(part)
                check_unpacked(out.tell(), self._size)
                block = inflater.unconsumed_tail
        return next(self._elements(out, start, out.tell()))

    def _bytes(self, element: _Element) -> bytes:
        self._plain.file.seek(element.start)
        return self._plain.file.read(min(element.size, SMALL))

    def _index(self, matrix: _Element, name: str | None, parents: tuple[_Element, ...]) -> None:
        if name and len(parents) == 1:
            self._outer[name] = *parents, matrix
        if matrix.kind != _MATRIX or not matrix.size or len(parents) > _DEEPEST:
            return
        parts = self._elements(self._plain.file, matrix.start, matrix.end)
        parents = (*parents, matrix)
        (flags,) = struct.unpack_from(f"{self._order}I", self._bytes(next(parts)))
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _TEXT, *_CLASSES):
            return
        dimensions = next(parts)
        own_name = self._bytes(next(parts)).decode("latin-1")
        shape = tuple(np.frombuffer(self._bytes(dimensions), f"{self._order}u4").tolist())
        name = own_name if name is None else name
        count = math.prod(shape)
        if len(parents) == 1:
            self._outer[name] = parents
        if kind == _STRUCT:
            (width,) = struct.unpack_from(f"{self._order}I", self._bytes(next(parts)))
            packed = self._bytes(next(parts))
            fields = [packed[at : at + width] for at in range(0, len(packed), width or 1)]
            for number, part in enumerate(parts if fields else ()):
                if count == 1 or part.size >= _LEAST_BYTES:
                    element, at = divmod(number, len(fields))
                    own = name if count == 1 else f"{name}({element + 1})"
                    field = fields[at].split(b"\0")[0].decode("latin-1")
                    self._index(part, f"{own}.{field}", parents)
        elif kind == _CELL:
            for number, part in enumerate(parts, 1):
                key = f"{name}{{{number}}}"
                self._index(part, key, parents)
                if key in self._arrays and self._arrays[key].kind == _TEXT:
                    text = "".join(self._text(self._arrays.pop(key)))
                    texts = self._lists.setdefault(name, [])
                    if count <= _MOST_PARTS:
                        texts.append(text)
        elif kind not in (_CELL, _STRUCT) and name and count and not flags & _COMPLEX_OR_LOGICAL:
            values = next(parts)
            if kind != _TEXT and values.size != count * self._stored_type(values).itemsize:
                raise ValueError(f"{name!r} does not hold as many values as its shape {shape}")
            self._arrays[name] = _Array(kind, shape, dimensions, values, parents)

    def _stored_type(self, values: _Element) -> np.dtype[Any]:
        return np.dtype(self._order + _TYPES.get(values.kind, "u1"))

    def _text(self, array: _Array) -> list[str]:
        wide = "utf-16-le" if self._order == "<" else "utf-16-be"
        text = self._bytes(array.values).decode(
            wide if array.values.kind in (4, 17) else "utf-8", "replace"
        )
        return [text[row :: array.shape[0]] for row in range(min(array.shape[0], len(text)))]

    def small(self) -> dict[str, Any]:
        if self._small is None:
            self._small = self._lists | {
                name: self._text(array)
                if array.kind == _TEXT
                else np.frombuffer(self._bytes(array.values), self._stored_type(array.values))
                for name, array in self._arrays.items()
                if array.values.size <= (SMALL if array.kind == _TEXT else 8) or is_clock(name)
            }
        return self._small

    def tables(self, start: str, names: Sequence[str]) -> dict[str, list[Mapping[str, Any]]]:
        import scipy.io

        wanted = [start.partition(".")[0]] if start else names
        with blaming_the_file("truncated or damaged"), silenced(), self._path.open("rb") as file:
            found = scipy.io.loadmat(file, variable_names=wanted, simplify_cells=True)
        return {
            name: [each for each in np.ravel(value) if isinstance(each, dict)]
            for name, value in fields_under(found, start, names).items()
        }

    def can_insert(self, name: str) -> bool:
        return name in self._outer or "." not in name

    def extract(self, name: str) -> ArrayFile:
        # MATLAB stores whole numbers in a smaller type than their class, too small for the result.
        array = self._arrays[name]
        stored = self._stored_type(array.values)
        shape = array.shape[::-1]
        found = ArrayFile(self._plain, stored, shape, offset=array.values.start)
        dtype = np.dtype(self._order + _CLASSES[array.kind])
        if dtype == stored:
            return found
        widened = self._widened = self._widened or Scratch()
        offset = widened.file.seek(0, 2)
        widened.file.writelines(block.astype(dtype).data for block in found.blocks())
        return ArrayFile(widened, dtype, shape, offset=offset)

    def _element(self, kind: int, size: int, content: Any) -> tuple[int, list[Any]]:
        parts = [struct.pack(f"{self._order}II", kind, size)], content, [bytes(-size % 8)]
        return 8 + size + -size % 8, list(parts)

    def _edits(self, changes: Mapping[str, Change]) -> list[tuple[int, int, list[Any]]]:
        """Return the ranges of the unpacked file to replace, in order, each with its new bytes."""
        edits = []
        growth = dict[_Element, int]()
        for name, new in changes.items():
            if isinstance(new, Inserted):
                *parents, matrix = self._outer[name]
                stored = b"".join(copy_range(self._plain.file, matrix.start, matrix.end))
                whole = with_inserted(stored, new, self._order)
                fresh = {matrix: (len(whole), [[whole]])}
            elif isinstance(new, str):
                array = self._arrays[name]
                parents = list(array.parents)
                text = new.encode()
                shape = struct.pack(f"{self._order}II", 1, len(new))
                fresh = {
                    array.dimensions: self._element(5, 8, [shape]),
                    array.values: self._element(_UTF8, len(text), [text]),
                }
            else:
                array = self._arrays[name]
                parents = list(array.parents)
                kind = next(k for k, code in _TYPES.items() if code == new.dtype.str[1:])
                size = math.prod(new.shape) * new.dtype.itemsize
                content = new.blocks()
                fresh = {array.values: self._element(kind, size, map(bytes, content))}
            for old, (size, parts) in fresh.items():
                edits.append((old.tag, old.end, parts))
                for parent in parents:
                    growth[parent] = growth.get(parent, 0) + size - (old.end - old.tag)
        for parent, more in growth.items():
            if parent.size + more >= 2**32:
                raise FormatError("the cleaned array is too large for this version; save it as 7.3")
            tag = struct.pack(f"{self._order}II", _MATRIX, parent.size + more)
            edits.append((parent.tag, parent.start, [[tag]]))
        return sorted(edits, key=lambda edit: edit[0])

    def _edited(self, plain: _Element, edits: list[tuple[int, int, list[Any]]]) -> Iterator[bytes]:
        at = plain.tag
        for start, stop, parts in edits:
            yield from copy_range(self._plain.file, at, start)
            yield from (block for part in parts for block in part)
            at = stop
        yield from copy_range(self._plain.file, at, plain.end)

    def write(self, target: Path, changes: Mapping[str, Change]) -> None:
        added = {
            name: new
            for name, new in changes.items()
            if isinstance(new, Inserted) and name not in self._outer
        }
        edits = self._edits({name: new for name, new in changes.items() if name not in added})
        if not edits and not added:
            shutil.copyfile(self._path, target)
            return
        (objects,) = struct.unpack_from(f"{self._order}Q", self._head, 116)
        with self._path.open("rb") as source, target.open("wb") as out:
            out.write(self._head)
            for stored, plain in self._variables:
                begins = out.tell()
                own = [e for e in edits if plain.tag <= e[0] < plain.end]
                if not own:
                    out.writelines(copy_range(source, stored.tag, stored.end))
                elif stored.kind != _COMPRESSED:
                    out.writelines(self._edited(plain, own))
                else:
                    deflater = zlib.compressobj(3)
                    out.write(bytes(8))
                    out.writelines(map(deflater.compress, self._edited(plain, own)))
                    out.write(deflater.flush())
                    size = out.tell() - begins - 8
                    out.seek(begins)
                    out.write(struct.pack(f"{self._order}II", _COMPRESSED, size))
                if stored.tag == objects:  # The header points at the variable that holds objects.
                    out.seek(116)
                    out.write(struct.pack(f"{self._order}Q", begins))
                out.seek(0, 2)
            for name, new in added.items():
                out.write(with_inserted(b"", new, self._order, name))
