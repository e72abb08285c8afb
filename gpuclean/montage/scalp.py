"""Where the electrodes of the 10-20, 10-10 and 10-5 systems lie on a unit sphere.

The x axis points right, y to the nose and z up. The nasion and ears are on the equator.
"""

import functools
import math
import re

Position = tuple[float, float, float]

# Each row's place between nasion (0) and inion (10), in tenths of that arc.
_ROWS = {"n": 0, "nfp": 0.5, "fp": 1, "afp": 1.5, "af": 2, "aff": 2.5, "f": 3}
_ROWS |= {"ffc": 3.5, "fft": 3.5, "fc": 4, "ft": 4, "fcc": 4.5, "ftt": 4.5, "c": 5, "t": 5}
_ROWS |= {"ccp": 5.5, "ttp": 5.5, "cp": 6, "tp": 6, "cpp": 6.5, "tpp": 6.5, "p": 7}
_ROWS |= {"ppo": 7.5, "po": 8, "poo": 8.5, "o": 9, "oi": 9.5, "i": 10}
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "t1": "ft9", "t2": "ft10"}
_OLD_NAMES |= {"a1": "t9", "a2": "t10", "m1": "tp9", "m2": "tp10", "cb1": "i1", "cb2": "i2"}


def _point(azimuth: float, elevation: float) -> Position:
    across = math.radians(azimuth)
    up = math.radians(elevation)
    return math.sin(across) * math.cos(up), math.cos(across) * math.cos(up), math.sin(up)


def locate(electrode: str) -> Position | None:
    """Return the position of an electrode such as ``"Fp1"`` or ``"T3"``, or None."""
    name = _OLD_NAMES.get(electrode.lower(), electrode.lower())
    match = re.fullmatch(r"([a-z]+?)(z|10|[1-9])(h?)", name)
    if match is None or match[1] not in _ROWS:
        return None
    row = _ROWS[match[1]]
    if match[2] == "z":
        return _point(0, 18 * row)
    side = -1 if int(match[2]) % 2 else 1
    steps = math.ceil(int(match[2]) / 2) - (0.5 if match[3] else 0)
    if row <= 1 or row >= 9:  # These rows run round the head, not over it.
        turn = 18 * min(steps, 2)
        return _point(side * (turn if row <= 1 else 180 - turn), 18 * min(row, 10 - row))
    if steps >= 4:
        return _point(side * 18 * row, 18 * (5 - steps))
    middle = _point(0, 18 * row)
    rim = _point(side * 18 * row, 18)
    x, y, z = (a + (b - a) * steps / 4 for a, b in zip(middle, rim, strict=True))
    return direction((x, y, z))


def standard_name(electrode: str) -> str:
    """Return how the 10-10 system spells an electrode that `locate` knows, such as "FCz"."""
    name = electrode.lower()
    if name[0] == "t":  # The ears keep their own names.
        name = _OLD_NAMES.get(name, name)
    return name.upper().replace("FP", "Fp").replace("Z", "z").replace("H", "h")


def direction(vector: Position) -> Position:
    """Return the vector at unit length."""
    size = math.hypot(*vector)
    return vector[0] / size, vector[1] / size, vector[2] / size


@functools.lru_cache(maxsize=4096)
def degrees_from_eyes(position: Position) -> float:
    """Return the angle from a position to the nearer eye."""
    eye = _point(math.copysign(20, position[0]), -5)
    return math.degrees(math.acos(min(1.0, math.fsum(map(float.__mul__, eye, position)))))
