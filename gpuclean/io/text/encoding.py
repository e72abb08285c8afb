"""Tells a text's encoding, and reads it in blocks of whole lines."""

import codecs
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

from gpuclean.io.recording import FormatError

LONGEST_LINE = 2**20  # Bytes.
LARGEST_SMALL_FILE = 64 * 10**6

_BLOCK_BYTES = 2**20
_SAMPLED_BYTES = 2**16
# Each of these keeps a byte-order mark as a character, and so writes back the bytes that it read.
_ENCODINGS = ("utf_8", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be", "cp1252", "latin_1")


def encoding_of(content: bytes, candidates: Sequence[str] = _ENCODINGS) -> str:
    """Return the likeliest of some encodings. Among them is Latin-1, which fits any bytes."""
    import charset_normalizer  # The library is slow to import, and cleaning an array needs none.

    matches = charset_normalizer.from_bytes(
        content, cp_isolation=list(candidates), threshold=math.inf, preemptive_behaviour=False
    )
    return cast(charset_normalizer.CharsetMatch, matches.best()).encoding


def encoding_of_start(head: bytes) -> str:
    """Return the encoding of a long text from its start, cut between two characters."""
    ends = range(min(len(head), _SAMPLED_BYTES) // 4 * 4, 0, -4)
    return encoding_of(head[: next((end for end in ends if head[end - 1] < 0x80), len(head))])


def is_wide(encoding: str) -> bool:
    """Return whether digits take more than a byte each. Such text is worked on as UTF-8."""
    return encoding.startswith(("utf_16", "utf_32"))


def read_text(path: Path) -> str:
    """Return a header's or a sidecar's text, in whichever encoding it was saved."""
    size = path.stat().st_size
    if size > LARGEST_SMALL_FILE:
        raise FormatError(f"{path.name} has {size} bytes; the limit is {LARGEST_SMALL_FILE}")
    content = path.read_bytes()
    return content.decode(encoding_of(content)).removeprefix("\ufeff")


def blocks_of_lines(path: Path, encoding: str) -> Iterator[bytes]:
    """Yield the text in blocks that end where a line does, or where the file does."""
    decoder = codecs.getincrementaldecoder(encoding)("surrogatepass")
    rest = b""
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
