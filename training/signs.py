"""A patient's signs, which must survive: spikes, sharp waves, discharges and slowing.

They are drawn from broad families, since no clinical recording may be trained on. Each time course
peaks near one.
"""

import numpy as np

from training.waves import Waves


def _bump(seconds: np.ndarray, rise: float, fall: float, power: float = 2.0) -> np.ndarray:
    """Return a wave that peaks at zero seconds. With a `power` below 2 its tip is pointed."""
    lags = abs(seconds) / np.where(seconds < 0, rise, fall)
    return np.exp(-(lags**power) / 2)


def _complexes(waves: Waves, onsets: np.ndarray) -> np.ndarray:
    """Return one patient's spike or sharp wave at each onset, most often with a slow wave after."""
    rng = waves.rng
    rise = waves.between(0.011, 0.05)
    fall = rise * waves.between(0.9, 2.2)
    power = rng.uniform(1.3, 2.2)
    leading_dip = rng.uniform(0, 0.6) * waves.chance(0.5)
    trailing_dip = rng.uniform(0, 0.9) * waves.chance(0.5)
    slow_width = waves.between(0.045, 0.16)
    slow_delay = 1.5 * fall + slow_width * rng.uniform(1.2, 2.4)
    # The slow wave has the spike's sign after a dip, and else the opposite one.
    slow_size = rng.uniform(0.15, 0.9) * waves.chance(0.88)
    slow_size *= 1 if trailing_dip > 0.3 and waves.chance(0.7) else -1
    extra_spikes = rng.integers(1, 4) * waves.chance(0.1)
    spread = rng.uniform(0, 0.45)

    def shape(seconds: np.ndarray) -> np.ndarray:
        seconds = seconds / rng.lognormal(0, spread / 3)
        wave = _bump(seconds, rise, fall, power)
        for earlier in range(1, extra_spikes + 1):
            wave += rng.uniform(0.5, 1) * _bump(seconds + 5 * rise * earlier, rise, rise)
        wave -= leading_dip * _bump(seconds + 3 * rise, rise, rise)
        wave -= trailing_dip * _bump(seconds - 2.5 * fall, fall, 1.3 * fall)
        wave += slow_size * _bump(seconds - slow_delay, slow_width, 1.2 * slow_width)
        return rng.lognormal(0, spread) * wave

    course = waves.events(onsets, shape, 1.2)
    polarity = -1 if waves.chance(0.85) else 1  # Most spikes are negative at the scalp.
    return polarity * waves.low_passed(course, waves.rate * rng.uniform(0.3, 0.6))


def spikes(waves: Waves) -> np.ndarray:
    """Return lone spikes, periodic discharges, or short runs of spike and wave."""
    rng = waves.rng
    duration = waves.times[-1]
    kind = rng.random()
    if kind < 0.65:
        onsets = waves.onsets(waves.between(1.5, 40))
        return _complexes(waves, np.append(onsets, rng.uniform(0, duration)))
    if kind < 0.75:
        period = waves.between(0.5, 3)
        return _complexes(waves, rng.normal(np.arange(0, duration, period), 0.1 * period))
    period = 1 / waves.between(1.8, 5)
    starts = np.append(waves.onsets(waves.between(1, 8)), rng.uniform(0, duration))
    runs = [start + period * np.arange(round(waves.between(2, 20))) for start in starts]
    return _complexes(waves, rng.normal(np.concatenate(runs), rng.uniform(0, 0.08) * period))


def slowing(waves: Waves) -> np.ndarray:
    """Return delta or theta activity, irregular or rhythmic, in bursts or throughout."""
    rng = waves.rng
    hertz = waves.between(1, 6)
    is_rhythmic = waves.chance(0.55)
    if waves.chance(0.3):
        wave = waves.rhythm(hertz, hertz * (0.06 if is_rhythmic else 0.35))
        return wave * waves.swell(rng.uniform(0.1, 0.6)) / 2.5
    if is_rhythmic:
        wandering = 1 + rng.uniform(0, 0.12) * waves.noise(0.05, 0.6)
        phase = 2 * np.pi * np.cumsum(hertz * wandering) / waves.rate
        wave = np.sin(phase) + rng.uniform(0, 0.3) * np.sin(2 * phase + rng.uniform(0, 2 * np.pi))
    else:
        wave = waves.rhythm(hertz, 0.35 * hertz) / 1.6
    width = waves.between(0.35, 3)

    def burst(seconds: np.ndarray) -> np.ndarray:
        return rng.lognormal(0, 0.25) * _bump(seconds, width, width)

    onsets = np.append(waves.onsets(waves.between(1.5, 12)), rng.uniform(0, waves.times[-1]))
    return wave * waves.events(onsets, burst, 4 * width).clip(0, 1.5)


def course(waves: Waves) -> np.ndarray:
    """Return any sign, in units of the background."""
    if waves.chance(0.62):
        return waves.between(3, 25) * spikes(waves)
    return waves.between(2, 10) * slowing(waves)


def _patch(waves: Waves, places: np.ndarray, centre: np.ndarray, width: float) -> np.ndarray:
    """Return a patch of the scalp, which may be longer in any direction."""
    axes = np.linalg.qr(waves.rng.standard_normal((3, 3)))[0]
    widths = width * waves.rng.lognormal(0, 0.3, 3)
    offsets = (places - centre / np.linalg.norm(centre)) @ axes / widths
    distances = np.linalg.norm(offsets, axis=1)
    return np.exp(-(distances ** waves.rng.uniform(1.3, 2.4)) / 2)


def field(waves: Waves, places: np.ndarray) -> np.ndarray:
    """Return a sign's scalp map at ``(electrodes, 3)`` places, with a peak of one."""
    rng = waves.rng
    side = np.array([waves.sign(), 1, 1])
    kind = rng.random()
    if kind < 0.15:  # Generalised, and largest over the frontal lobes.
        centre = rng.normal((0, 0.6, 0.8), (0.06, 0.25, 0.15))
        values = _patch(waves, places, centre, waves.between(0.6, 1.2))
    else:
        if kind < 0.5:  # Temporal.
            centre = rng.normal((0.9, 0.25, 0.2), (0.1, 0.35, 0.15))
        elif kind < 0.72:  # Frontal.
            centre = rng.normal((0.45, 0.7, 0.55), (0.25, 0.2, 0.2))
        else:
            centre = rng.normal((0, 0, 0.7), 0.6)
        values = _patch(waves, places, side * centre, waves.between(0.32, 0.75))
        if waves.chance(0.35):  # A source in the wall of a sulcus has a second pole.
            far = side * centre / np.linalg.norm(centre) + rng.normal((0, 0, 0.5), 0.8)
            values -= rng.uniform(0.1, 0.5) * _patch(waves, places, far, waves.between(0.5, 1))
    values *= rng.lognormal(0, rng.uniform(0.03, 0.18), len(places))
    if waves.chance(0.3):  # The reference picks some of it up.
        values -= rng.uniform(0, 0.3) * values.max()
    return values / abs(values).max()
