"""Parts of messages that many modules need."""

from collections.abc import Sequence


def listed(names: Sequence[str], most: int) -> str:
    """Return the first `most` names, separated by commas, and say how many more there are."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 channel" or "3 channels"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
