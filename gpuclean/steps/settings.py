"""Which of the steps beside the eyes are wanted."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gpuclean.dsp.filters import LOWPASS_WIDTH, check_cutoff
from gpuclean.support import validate

_LOWEST_MAINS = 10.0  # Hertz. Railways run at 16.7.


def _mains(value: Any) -> float | Literal["auto"] | None:
    if value is None or (isinstance(value, str) and value == "auto"):
        return None if value is None else "auto"
    if isinstance(value, str | bool):
        raise ValueError(f"mains must be 'auto' or a frequency such as 50, got {value!r}")
    return validate.number("mains", value, _LOWEST_MAINS)


def _repair(value: Any) -> bool | tuple[str, ...]:
    if value is None or isinstance(value, bool | np.bool_):
        return bool(value)
    names = np.atleast_1d(
        np.asarray(list(value) if isinstance(value, set | dict) else value, object)
    )
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"repair must be True, False or a list of channel names, got {value!r}")
    return tuple(map(str, names)) or False


@dataclass(frozen=True)
class Steps:
    """See `gpuclean.clean`. It is false if none is wanted."""

    mains: float | Literal["auto"] | None = None
    highpass: float | None = None
    lowpass: float | None = None
    repair: bool | tuple[str, ...] = False

    @classmethod
    def checked(cls, mains: Any, highpass: Any, lowpass: Any, repair: Any) -> "Steps":
        """Return them in plain types, or raise an error that names the wrong one."""
        low, high = (
            None if value is None else validate.positive(name, value)
            for name, value in (("highpass", highpass), ("lowpass", lowpass))
        )
        if low and high and low >= high:
            raise ValueError(
                f"highpass={low:g} must be below lowpass={high:g}, or nothing would be left"
            )
        return cls(_mains(mains), low, high, _repair(repair))

    @property
    def highest(self) -> float:
        """The frequency in hertz from which the low-pass stops everything."""
        return (self.lowpass or math.inf) * (1 + LOWPASS_WIDTH / 2)

    def check_rate(self, sfreq: float) -> None:
        """Raise ValueError if a frequency lies past Nyquist."""
        for name, cutoff in (("high-pass", self.highpass), ("low-pass", self.lowpass)):
            if cutoff:
                check_cutoff(name, cutoff, sfreq)
        if isinstance(self.mains, float) and self.mains > sfreq / 2:
            raise ValueError(
                f"the mains, {self.mains:g} Hz, must not be above the Nyquist frequency, "
                f"{sfreq / 2:g} Hz; mains='auto' suits any rate"
            )

    def __bool__(self) -> bool:
        return any(vars(self).values())
