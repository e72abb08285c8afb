"""The limits that every format is held to."""

from gpuclean.io.recording import FormatError
from gpuclean.support.validate import format_bytes

MOST_CHANNELS = 4096
HIGHEST_RATE = 1e6  # Hertz.
LARGEST_RECORD = 128 * 2**20  # Bytes that must be read at once.
#: Recordings pack to a half or a tenth. Past `ALWAYS_UNPACKED` bytes, a higher ratio is refused.
HIGHEST_RATIO = 200
ALWAYS_UNPACKED = 64 * 10**6
#: The most bytes that any file may unpack to.
LARGEST = 200 * 10**9


def check_rate(sfreq: float, what: str = "its sampling rate") -> float:
    """Return a rate in hertz, in which 0 stands for unknown, or refuse it."""
    if not 0 <= sfreq <= HIGHEST_RATE:
        raise FormatError(f"{what} is {sfreq:g} Hz; the limit is {HIGHEST_RATE:g} Hz")
    return sfreq


def check_channels(count: float) -> int:
    """Return a number of channels, or refuse it."""
    if not 0 <= count <= MOST_CHANNELS:
        raise FormatError(f"it has {count:g} channels; the limit is {MOST_CHANNELS}")
    return int(count)


def check_unpacked(unpacked: int, packed: int) -> None:
    """Refuse a file of `packed` bytes that grows past the limits as it is unpacked."""
    if unpacked > min(LARGEST, max(ALWAYS_UNPACKED, HIGHEST_RATIO * packed)):
        raise FormatError(
            f"its {format_bytes(packed)} unpack to {format_bytes(unpacked)} or more; the limit is "
            f"{HIGHEST_RATIO} times the packed size, and {format_bytes(LARGEST)}"
        )
