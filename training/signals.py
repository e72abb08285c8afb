"""Batches of single signals, with the eye activity in them known."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from gpuclean.methods.adaptive.faults import GROUPS
from gpuclean.methods.adaptive.model import Model
from training import signs, sources
from training.recordings import Recordings
from training.waves import Waves, unit

_SECONDS = 128
_SOURCE_SHARE = 0.45  # Of the long signals, this share are sources of whole montages.
_SHORT_SOURCE_SHARE = 0.25  # The same, of the short signals.
#: The share of the others that get made-up disagreements, as if they were sources too.
_PLACED_SHARE = 0.3
#: Decimated rates, with the share of the training that each gets.
RATES = {50: 0.5, 64: 0.27, 44: 0.12, 32: 0.05, 82: 0.06}


class Batch(NamedTuple):
    """Signals as ``(signals, samples)``, and flags as ``(signals,)``.

    Attributes
    ----------
    kept, eyes
        They add up to the signal.
    planted
        The part of `kept` that is a patient's signs, or other large waves of the brain.
    valid
        0 where the signal is flat, or a glitch was interpolated.
    disagreements : shape (signals, groups, samples)
    lateral
        Both as in `gpuclean.methods.adaptive.estimator.Place`, and zero for a lone signal.
    scale
        The size of the ordinary background.
    anchored
        Whether the resting level of the eyes can be known.
    typical
        How likely a signal that is known to come from the eyes is to look like this, from 0 to 1.
    """

    kept: np.ndarray
    eyes: np.ndarray
    planted: np.ndarray
    valid: np.ndarray
    disagreements: np.ndarray
    lateral: np.ndarray
    scale: np.ndarray
    anchored: np.ndarray
    typical: np.ndarray

    def cut(self, start: int, stop: int) -> "Batch":
        """Return a part of every signal."""
        timed = ("kept", "eyes", "planted", "valid", "disagreements")
        return self._replace(**{name: getattr(self, name)[..., start:stop] for name in timed})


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
    elif kind < 0.2:
        x = waves.awake() + signs.course(waves)
    elif kind < 0.63:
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
    x = waves.decays(onsets, waves.rng.uniform(0, 0.1))
    samples = np.arange(waves.samples)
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
        x = waves.high_passed(x, waves.between(0.15, 2))
        anchored = True
    return waves.low_passed(x, waves.between(7, 25)) if waves.chance(0.5) else x, anchored, sideways


class _Dice:
    """Draws one value, or one cut of a time course, for each signal of a batch."""

    def __init__(self, rng: np.random.Generator, count: int, samples: int) -> None:
        self.rng = rng
        self.count = count
        self.samples = samples

    def cut(self, pool: np.ndarray, rows: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(pool, self.samples, axis=-1)
        starts = self.rng.integers(windows.shape[-2], size=rows.shape)
        return windows[rows, ..., starts, :]

    def some(self, pool: np.ndarray) -> np.ndarray:
        return self.cut(pool, self.rng.integers(len(pool), size=self.count))

    def chance(self, probability: float) -> np.ndarray:
        return self.rng.random((self.count, 1)) < probability

    def between(self, low: float, high: float) -> np.ndarray:
        """Draw evenly on a log scale."""
        logs = self.rng.uniform(np.log(low), np.log(high), (self.count, 1))
        return np.exp(logs).astype(np.float32)

    def normal(self, deviation: float) -> np.ndarray:
        return self.rng.normal(0, deviation, (self.count, 1)).astype(np.float32)

    def sign(self) -> np.ndarray:
        return np.where(self.chance(0.5), -1, 1).astype(np.float32)


class Pool:
    """Long time courses at one rate, from which batches are cut and mixed.

    The `model` serves only to search montages for their sources.
    """

    def __init__(
        self, recordings: Recordings, model: Model, rng: np.random.Generator, rate: int, count: int
    ) -> None:
        waves = Waves(recordings, rng, rate, _SECONDS * rate)
        self.rate = rate

        def many(draw, share: float) -> np.ndarray:
            return np.array([draw() for _ in range(max(2, round(count * share)))], np.float32)

        self.backgrounds = many(lambda: _background(waves), 1)
        self.lookalikes = many(lambda: _lookalike(waves), 0.6)
        self.slow_waves = many(lambda: waves.slow_waves(waves.between(2, 8)), 0.1)
        self.signs = many(lambda: signs.course(waves), 0.3)
        self.evoked = many(waves.evoked, 0.1)
        self.drifts = many(waves.drift, 0.1)
        self.pulses = many(lambda: _after_pulses(waves), 0.1)
        eyes, anchored, sideways = zip(*(_eyes(waves) for _ in range(max(2, count))), strict=True)
        self.eyes = np.array(eyes, np.float32)
        self.anchored = np.array(anchored)
        self.sideways = np.array(sideways)
        drawn = sources.draw_many(waves, model, max(2, 2 * count))
        self.sources = sources.Source(*map(np.array, zip(*drawn, strict=True)))

    def _made_up_disagreements(
        self, dice: _Dice, eyes: np.ndarray, planted: np.ndarray
    ) -> np.ndarray:
        """Return what leave-out estimates might differ by.

        That is noise, much of what is planted, and a little of the eyes, whose map varies. A fault
        or a sign that the source itself cancels shows too, and must not hide the eyes.
        """
        noise_size = dice.between(0.3, 2.5)
        eyes_share = dice.between(0.03, 0.35)
        eyes_slope = 5 * np.gradient(eyes, axis=-1)
        pops = dice.between(3, 60) * dice.some(self.pulses)[:, 0]
        cancelled = dice.chance(0.35) * np.where(dice.chance(0.5), pops, dice.some(self.signs))
        groups = [
            noise_size * dice.between(0.5, 2) * dice.some(self.backgrounds)
            + dice.normal(1.2) * planted
            + eyes_share * (dice.normal(1) * eyes + dice.normal(0.5) * eyes_slope)
            + dice.normal(1) * dice.chance(0.7) * cancelled
            for _ in range(GROUPS)
        ]
        return np.stack(groups, axis=1)

    def _mixtures(self, dice: _Dice, short: bool) -> Batch:
        """Return signals that are mixed from single time courses."""
        rng = dice.rng
        placed = dice.chance(_PLACED_SHARE)
        odd = dice.chance(0.04 if short else 0.25)
        kept = np.where(odd, dice.some(self.lookalikes), dice.some(self.backgrounds))
        scale = kept.std(axis=1)

        waved = dice.chance(0.02 if short else 0.16)
        planted = waved * dice.between(2, 10) * dice.some(self.slow_waves)
        evoked = dice.chance(0.03 if short else 0.2)
        planted += evoked * dice.between(0.5, 3) * dice.some(self.evoked)
        ill = np.where(placed, dice.chance(0.22), dice.chance(0.02 if short else 0.07))
        planted += ill * dice.between(0.4, 1.5) * dice.sign() * dice.some(self.signs)

        pulsed = dice.chance(0.09)
        decays, between_pulses = dice.some(self.pulses).swapaxes(0, 1)
        kept += planted + pulsed * dice.between(3, 40) * decays

        # A short cut seldom holds a blink, so it is the liveliest of a few.
        rows = rng.integers(len(self.eyes), size=dice.count)
        cuts = dice.cut(self.eyes, np.tile(rows, (3 if short else 1, 1)))
        eyes = cuts[cuts.var(axis=-1).argmax(axis=0), np.arange(dice.count)]
        size = np.where(dice.chance(0.8), dice.between(2.6, 30), dice.between(1.8, 120))
        present = np.where(odd, dice.chance(0.06), dice.chance(0.85 if short else 0.78))
        eyes = eyes * size * present * dice.sign()

        looks_lateral = self.sideways[rows, None] & dice.chance(0.85)
        lateral = np.where(looks_lateral, dice.between(0.4, 1), dice.between(0.001, 0.25)) * placed
        disagreements = self._made_up_disagreements(dice, eyes, planted) * placed[..., None]

        start, length = rng.uniform(-0.3, 1, (2, dice.count, 1)) * dice.samples
        still = dice.chance(0.04) & (abs(np.arange(dice.samples) - start) < 0.4 * length)
        return Batch(
            kept=kept * ~still,
            eyes=eyes * ~still,
            planted=planted * ~still,
            valid=(~still * np.where(pulsed, between_pulses, 1)).astype(np.float32),
            disagreements=disagreements,
            lateral=lateral[:, 0],
            scale=scale,
            anchored=self.anchored[rows],
            typical=(~odd * np.where(waved & ~placed, 0.6, 1))[:, 0].astype(np.float32),
        )

    def _sources(self, dice: _Dice) -> Batch:
        """Return sources of montages. Spatial filters leave other noise than one channel has."""
        rows = dice.rng.integers(len(self.sources.courses), size=dice.count)
        courses = dice.cut(self.sources.courses, rows)
        signed = courses * dice.sign()[..., None]
        return Batch(
            kept=signed[:, 0],
            eyes=signed[:, 1],
            planted=signed[:, 2],
            valid=courses[:, 3],
            disagreements=signed[:, 4:],
            lateral=self.sources.lateral[rows].astype(np.float32),
            scale=np.ones(dice.count, np.float32),
            anchored=np.zeros(dice.count, bool),
            typical=self.sources.ocular[rows].astype(np.float32),
        )

    def batch(
        self, rng: np.random.Generator, samples: int, count: int, drifting: float = 0.08
    ) -> Batch:
        """Return `count` fresh mixtures. A share of the long ones is `drifting`."""
        short = samples < 6 * self.rate
        source_count = rng.binomial(count, _SHORT_SOURCE_SHARE if short else _SOURCE_SHARE)
        mixtures = self._mixtures(_Dice(rng, count - source_count, samples), short)
        of_montages = self._sources(_Dice(rng, source_count, samples))
        batch = Batch(*map(np.concatenate, zip(mixtures, of_montages, strict=True)))

        dice = _Dice(rng, count, samples)
        drifts = dice.chance(0.02 if short else drifting) * dice.between(0.5, 60)
        return batch._replace(kept=batch.kept + drifts * dice.some(self.drifts))
