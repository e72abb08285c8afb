"""Inserts elements into an array of structures, in the bytes of MATLAB's versions 5 to 7."""

import struct
from collections.abc import Iterator

from gpuclean.io.matlab import Inserted

_INT8 = 1
_UINT16 = 4
_INT32 = 5
_UINT32 = 6
_DOUBLE = 9
_MATRIX = 14
_STRUCT_CLASS = 2
_TEXT_CLASS = 4
_DOUBLE_CLASS = 6


class _Codec:
    def __init__(self, order: str) -> None:
        self.order = order

    def parts(self, content: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yield each element in some bytes, whole, with its own content."""
        at = 0
        while at + 8 <= len(content):
            kind, size = struct.unpack_from(f"{self.order}II", content, at)
            start, end = at + 8, at + 8 + size + -size % 8
            if kind >> 16:  # Up to four bytes lie within the tag.
                start, end, size = at + 4, at + 8, kind >> 16
            yield content[at:end], content[start : start + size]
            at = end

    def element(self, kind: int, content: bytes) -> bytes:
        tag = struct.pack(f"{self.order}II", kind, len(content))
        return tag + content + bytes(-len(content) % 8)

    def matrix(self, kind: int, shape: tuple[int, int], name: bytes, content: bytes) -> bytes:
        flags = self.element(_UINT32, struct.pack(f"{self.order}II", kind, 0))
        dimensions = self.element(_INT32, struct.pack(f"{self.order}ii", *shape))
        return self.element(_MATRIX, flags + dimensions + self.element(_INT8, name) + content)

    def value(self, value: str | float | None) -> bytes:
        if value is None:
            return self.matrix(_DOUBLE_CLASS, (0, 0), b"", self.element(_DOUBLE, b""))
        if isinstance(value, str):
            codes = value.encode("utf-16-le" if self.order == "<" else "utf-16-be")
            return self.matrix(_TEXT_CLASS, (1, len(value)), b"", self.element(_UINT16, codes))
        number = self.element(_DOUBLE, struct.pack(f"{self.order}d", value))
        return self.matrix(_DOUBLE_CLASS, (1, 1), b"", number)


def with_inserted(content: bytes, inserted: Inserted, order: str, variable: str = "") -> bytes:
    """Return the whole element of an array of structures, given the content of the old one.

    The old one may be any empty array. Its elements keep their bytes. With no content, the
    result is a new `variable`.
    """
    codec = _Codec(order)
    parts = list(codec.parts(content))
    name = parts[2][1] if parts else variable.encode()
    fields = []
    old: list[dict[str, bytes]] = []
    if parts and struct.unpack_from(f"{order}I", parts[0][1])[0] & 0xFF == _STRUCT_CLASS:
        (width,) = struct.unpack_from(f"{order}I", parts[3][1])
        packed = parts[4][1]
        fields = [
            packed[at : at + width].split(b"\0")[0].decode("latin-1")
            for at in range(0, len(packed), width or 1)
        ]
        cells = [whole for whole, _ in parts[5:]]
        for first in range(0, len(cells), len(fields) or 1):
            old.append(dict(zip(fields, cells[first : first + len(fields)], strict=True)))
    fields, elements = inserted.merged(fields, old, codec.value)
    width = max(32, 1 + max(map(len, fields)))
    head = struct.pack(f"{order}Ii", 4 << 16 | _INT32, width)  # MATLAB wants this in one tag.
    head += codec.element(_INT8, b"".join(f.encode("latin-1").ljust(width, b"\0") for f in fields))
    body = b"".join(element[field] for element in elements for field in fields)
    return codec.matrix(_STRUCT_CLASS, (1, len(elements)), name, head + body)
