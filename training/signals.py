"""Batches of single signals, with the eye activity in them known."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from gpuclean.methods.adaptive import model
from training import sources, teacher
from training.recordings import Recordings
from training.waves import Waves, unit

_SECONDS, _SOURCE_SHARE = 128, 0.3
#: Decimated rates, with the share of the training that each gets.
RATES = {50: 0.5, 64: 0.27, 44: 0.12, 32: 0.05, 82: 0.06}


class Batch(NamedTuple):
    """Signals as ``(signals, samples)``, and flags as ``(signals,)``.

    Attributes
    ----------
    kept, eyes
        They add up to the signal.
    valid
        0 where the signal is flat, or a glitch was interpolated.
    scale
        The size of the ordinary background.
    anchored
        Whether the resting level of the eyes can be known.
    typical
        How likely a signal that is known to come from the eyes is to look like this, from 0 to 1.
    sideways
        Whether the signal holds looks to the sides, and no blinks.
    """

    kept: np.ndarray
    eyes: np.ndarray
    valid: np.ndarray
    scale: np.ndarray
    anchored: np.ndarray
    typical: np.ndarray
    sideways: np.ndarray


def _background(waves: Waves) -> np.ndarray:
    x = waves.awake()
    if waves.chance(0.4):
        x = waves.high_passed(x, waves.between(0.4, 1.6))
    return unit(waves.low_passed(x, waves.between(7, 16)) if waves.chance(0.08) else x)


def _lookalike(waves: Waves) -> np.ndarray:
    """Return a signal with large slow activity that is not the eyes'."""
    kind = waves.rng.random()
    if kind < 0.06:
        onsets = waves.pulses() if waves.chance(0.6) else waves.onsets(waves.between(1, 8))
        x = waves.awake() + waves.between(3, 40) * waves.decays(onsets, waves.rng.uniform(0, 0.4))
    elif kind < 0.6:
        x = waves.asleep() + (waves.arousal() if waves.chance(0.3) else 0)
    elif kind < 0.72:
        x = waves.awake() + waves.between(3, 15) * waves.discharges()
    elif kind < 0.84:
        x = waves.awake() + waves.between(3, 14) * waves.slow_waves(waves.between(2, 12))
    elif kind < 0.88:
        x = waves.awake() + waves.between(3, 60) * waves.stimulation()
    elif kind < 0.92:
        x = waves.awake() + waves.arousal()
    else:
        x = waves.awake() + waves.between(2, 30) * waves.movement()
    return waves.high_passed(x, waves.between(0.1, 0.7)) if waves.chance(0.4) else x


def _after_pulses(waves: Waves) -> np.ndarray:
    """Return a stimulator's decays as screening leaves them, and 1 where it finds them valid."""
    onsets = waves.pulses() if waves.chance(0.7) else waves.onsets(waves.between(2, 15))
    x, samples = waves.decays(onsets, waves.rng.uniform(0, 0.1)), np.arange(waves.samples)
    valid = abs(samples - waves.rate * onsets[:, None]).min(axis=0, initial=99) > waves.between(
        2, 6
    )
    x = np.interp(samples, samples[valid], x[valid]) if valid.any() else x
    if waves.chance(0.3):  # A steep rise is taken out, as an offset step would be.
        x = np.cumsum(np.diff(x, prepend=x[0]) * valid * np.roll(valid, 1))
        x = signal.detrend(x)
    return np.array([x * waves.chance(0.75), valid])


def _eyes(waves: Waves) -> tuple[np.ndarray, bool, bool]:
    sideways = waves.chance(0.3)
    x, anchored = waves.eyes(vertical=not sideways)
    if waves.chance(0.45):
        x, anchored = waves.high_passed(x, waves.between(0.15, 2)), True
    return waves.low_passed(x, waves.between(7, 25)) if waves.chance(0.5) else x, anchored, sideways


class Pool:
    """Long time courses at one rate, from which batches are cut and mixed."""

    def __init__(
        self, recordings: Recordings, rng: np.random.Generator, rate: int, count: int
    ) -> None:
        waves = Waves(recordings, rng, rate, _SECONDS * rate)
        self.rate = rate

        def many(draw, share: float) -> np.ndarray:
            return np.array([draw() for _ in range(max(2, round(count * share)))], np.float32)

        self.backgrounds = many(lambda: _background(waves), 1)
        self.lookalikes = many(lambda: _lookalike(waves), 0.6)
        self.slow_waves = many(lambda: waves.slow_waves(waves.between(2, 8)), 0.1)
        self.evoked = many(waves.evoked, 0.1)
        self.drifts = many(waves.drift, 0.1)
        self.pulses = many(lambda: _after_pulses(waves), 0.1)
        eyes, *flags = zip(*(_eyes(waves) for _ in range(max(2, count))), strict=True)
        self.eyes, (self.anchored, self.sideways) = np.array(eyes, np.float32), np.array(flags)
        drawn = sources.draw_many(waves, model.load(teacher.FILE), max(2, count))
        self.sources = sources.Source(*map(np.array, zip(*drawn, strict=True)))

    def batch(
        self, rng: np.random.Generator, samples: int, count: int, drifting: float = 0.08
    ) -> Batch:
        """Return `count` fresh mixtures. A share of the long ones is `drifting`."""
        short = samples < 6 * self.rate

        def cut(pool: np.ndarray, rows: np.ndarray) -> np.ndarray:
            windows = np.lib.stride_tricks.sliding_window_view(pool, samples, axis=-1)
            return windows[rows, ..., rng.integers(windows.shape[-2], size=rows.shape), :]

        def some(pool: np.ndarray) -> np.ndarray:
            return cut(pool, rng.integers(len(pool), size=count))

        def chance(probability: float) -> np.ndarray:
            return rng.random((count, 1)) < probability

        def between(low: float, high: float) -> np.ndarray:
            return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1))).astype(np.float32)

        odd = chance(0.04 if short else 0.25)
        kept = np.where(odd, some(self.lookalikes), some(self.backgrounds))
        scale = kept.std(axis=1)
        waved = chance(0.02 if short else 0.16)
        kept += waved * between(2, 10) * some(self.slow_waves)
        kept += chance(0.03 if short else 0.2) * between(0.5, 3) * some(self.evoked)

        pulsed, (decays, between_pulses) = chance(0.09), some(self.pulses).swapaxes(0, 1)
        kept += pulsed * between(3, 40) * decays

        # A short cut seldom holds a blink, so it is the liveliest of a few.
        rows = rng.integers(len(self.eyes), size=count)
        cuts = cut(self.eyes, np.tile(rows, (3 if short else 1, 1)))
        eyes = cuts[cuts.var(axis=-1).argmax(axis=0), np.arange(count)]
        size = np.where(chance(0.8), between(2.6, 30), between(1.8, 120))
        present = np.where(odd, chance(0.06), chance(0.85 if short else 0.78))
        eyes = eyes * size * present * np.where(chance(0.5), -1, 1).astype(np.float32)

        start, length = rng.uniform(-0.3, 1, (2, count, 1)) * samples
        still = chance(0.04) & (abs(np.arange(samples) - start) < 0.4 * length)
        valid = (~still * np.where(pulsed, between_pulses, 1)).astype(np.float32)
        typical = (~odd * np.where(waved, 0.6, 1))[:, 0].astype(np.float32)
        flags = self.anchored[rows], typical, self.sideways[rows] & present[:, 0]
        batch = Batch(kept, eyes, valid, scale, *flags)

        # Spatial filters leave other noise than one channel has, and bring out other waves.
        mine = np.flatnonzero(chance(0.0 if short else _SOURCE_SHARE))
        rows = rng.integers(len(self.sources.parts), size=len(mine))
        parts = cut(self.sources.parts, rows).swapaxes(0, 1)
        signs = rng.choice([-1, 1], (len(mine), 1))
        flags = False, self.sources.ocular[rows], self.sources.sideways[rows]
        for field, values in zip(batch, (*parts[:2] * signs, parts[2], 1, *flags), strict=True):
            field[mine] = values
        still[mine] = False
        kept += chance(0.02 if short else drifting) * between(0.5, 60) * some(self.drifts)
        return batch._replace(kept=kept * ~still, eyes=eyes * ~still)
