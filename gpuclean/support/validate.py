"""Validates arguments, with errors that show the value and what would be right."""

import math
import numbers
import re
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float from `low` to `high`, both included."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {value!r}")
    if not low <= result <= high:
        span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be {span}, got {value!r}")
    return result


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be above 0, got {value!r}")
    return result


def whole(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Return `value` as an integer from `low` to `high`, both included."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    number(name, value, low, high)
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Return nested lists of finite numbers as an array of this shape."""
    array = np.array(value, float)
    if (array.shape != shape and (array.size or math.prod(shape))) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers of shape {shape}, got shape {array.shape}")
    return array.reshape(shape)


def byte_count(name: str, value: Any) -> int:
    """Return a size in bytes, given as a number or as text such as ``"2GB"``."""
    if not isinstance(value, str):
        return math.ceil(positive(name, value))
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*([kmgt]i?)?b?\s*", value.lower())
    if match is None:
        raise ValueError(f"{name} must be a size such as 500MB or 2GB, got {value!r}")
    return byte_count(name, float(match[1]) * _UNITS[match[2] or ""])


def format_bytes(count: float) -> str:
    """Return a size as people write it, such as ``"1.5 GB"``."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def stored_format(stored: Any, name: str, version: int) -> None:
    """Raise an error unless `stored` is a JSON object of this format, at most of this version."""
    if not isinstance(stored, dict) or stored.get("format") != name:
        raise ValueError(f'it is not of the right kind, which has "format": "{name}"')
    if stored.get("version") not in range(1, version + 1):
        raise ValueError(
            f"it has format version {stored.get('version')!r}, but this release reads up to "
            f"version {version}; upgrade gpuclean"
        )
