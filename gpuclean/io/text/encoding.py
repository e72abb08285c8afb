"""Tells a text's encoding, and reads it in blocks of whole lines."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from gpuclean.io.recording import FormatError

LONGEST_LINE = 2**20  # Bytes.
LARGEST_SMALL_FILE = 64 * 10**6

_BLOCK_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def encoding_of(head: bytes) -> str:
    """Name an encoding that keeps any byte-order mark, and writes back the bytes that it read."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[:4096:2].count(0), head[1:4096:2].count(0)
    if abs(even - odd) > min(len(head), 4096) // 3:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8"


def is_wide(encoding: str) -> bool:
    """Return whether digits take more than a byte each. Such text is worked on as UTF-8."""
    return encoding.startswith(("utf-16", "utf-32"))


def read_text(path: Path) -> str:
    """Return a header's or a sidecar's text, in whichever encoding it was saved."""
    if (size := path.stat().st_size) > LARGEST_SMALL_FILE:
        raise FormatError(f"{path.name} has {size} bytes; the limit is {LARGEST_SMALL_FILE}")
    content = path.read_bytes()
    return content.decode(encoding_of(content), "replace").removeprefix("\ufeff")


def blocks_of_lines(path: Path, encoding: str) -> Iterator[bytes]:
    """Yield the text in blocks that end where a line does, or where the file does."""
    decoder, rest = codecs.getincrementaldecoder(encoding)("surrogatepass"), b""
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            try:
                block = (
                    decoder.decode(block).encode(errors="surrogatepass")
                    if is_wide(encoding)
                    else block
                )
            except UnicodeError as error:
                raise FormatError(f"damaged, or not text ({error})") from None
            rest += block
            # A last carriage return waits, as its line feed may be in the next block.
            end = 1 + max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1))
            if len(rest) - end > LONGEST_LINE:
                raise FormatError(f"a line is longer than the limit of {LONGEST_LINE} characters")
            if end:
                yield rest[:end]
            rest = rest[end:]
    if rest:
        yield rest


def encoded(block: bytes, encoding: str) -> bytes:
    """Return a block in the file's own encoding."""
    if not is_wide(encoding):
        return block
    return block.decode(errors="surrogatepass").encode(encoding, "surrogatepass")
