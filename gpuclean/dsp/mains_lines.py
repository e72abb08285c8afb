"""The frequencies at which mains hum may show in a recording."""

from typing import Literal, NamedTuple

#: The frequencies that "auto" looks for, in hertz.
USUAL = (50.0, 60.0)
_HIGHEST = 1000.0  # Hertz, of the harmonics.
_APART = 3.0  # Hertz. Lines that lie closer are one.
_MOST_FOLDED = 3  # A poor anti-aliasing filter lets the harmonics up to this one fold back.
_LOWEST_ALIAS = 19.0  # Hertz. A lower alias would lie among the brain's own rhythms.


class Line(NamedTuple):
    """A harmonic of the `mains`, which shows at `frequency` hertz."""

    frequency: float
    mains: float
    aliased: bool


def lines_of(mains: float | Literal["auto"], sfreq: float, highest: float) -> tuple[Line, ...]:
    """Return each fundamental, and then its harmonics up to `highest` hertz."""
    families = [f for f in (USUAL if mains == "auto" else (mains,)) if f <= sfreq / 2]
    top = min(highest, _HIGHEST, sfreq / 2)
    lines = [Line(f, f, False) for f in families]
    harmonics = [Line(k * f, f, False) for f in families for k in range(2, int(top / f) + 1)]
    for f in families:
        folded = (abs(k * f - round(k * f / sfreq) * sfreq) for k in range(2, _MOST_FOLDED + 1))
        harmonics += [Line(at, f, True) for at in folded if _LOWEST_ALIAS < at <= top]
    for line in harmonics:
        if all(abs(line.frequency - known.frequency) >= _APART for known in lines):
            lines.append(line)
    return tuple(lines)
