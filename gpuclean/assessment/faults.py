"""The ways in which a channel can be bad."""

from enum import Enum, auto
from typing import NamedTuple


class Fault(Enum):
    """What is wrong with a channel."""

    MARKED = auto()
    FLAT = auto()
    MISSING = auto()
    RAILED = auto()
    NEARLY_FLAT = auto()
    BRIDGED = auto()
    UNRELATED = auto()
    SLOW_SWINGS = auto()
    NOISE = auto()


class BadChannel(NamedTuple):
    """A channel's fault, and the same in words.

    `bridge` has the places, among the picks, of all the channels that share its signal.
    """

    fault: Fault
    reason: str
    bridge: tuple[int, ...] = ()
