"""Single time courses: brain activity to keep, and eye activity to remove."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, signal

from training.recordings import RATE, Recordings


def unit(values: np.ndarray) -> np.ndarray:
    """Scale to a standard deviation of one."""
    return values / (values.std() + 1e-12)


def less_drift(values: np.ndarray, rate: float) -> np.ndarray:
    """Subtract a running mean of 5 s, so that drift does not count as the background's size."""
    return values - ndimage.uniform_filter1d(values, round(5 * rate))


@dataclass
class Waves:
    """Draws time courses of `samples` at `rate` hertz."""

    recordings: Recordings
    rng: np.random.Generator
    rate: float
    samples: int

    @cached_property
    def times(self) -> np.ndarray:
        return np.arange(self.samples) / self.rate

    @cached_property
    def freqs(self) -> np.ndarray:
        return fft.rfftfreq(self.samples, 1 / self.rate) + 1e-6

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def between(self, low: float, high: float) -> float:
        """Draw evenly on a log scale."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def one_of(self, options):
        return options[self.rng.integers(len(options))]

    def sign(self) -> int:
        return self.one_of((-1, 1))

    def onsets(self, per_minute: float) -> np.ndarray:
        count = self.rng.poisson(per_minute * self.samples / self.rate / 60)
        return np.sort(self.rng.uniform(0, self.times[-1], count))

    def shaped(self, values: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return fft.irfft(fft.rfft(values) * gains, self.samples)

    def noise(self, low: float, high: float, slope: float = 0.0, rows: tuple = ()) -> np.ndarray:
        gains = self.freqs**-slope / (1 + (low / self.freqs) ** 3 + (self.freqs / high) ** 3)
        return unit(self.shaped(self.rng.standard_normal((*rows, self.samples)), gains))

    def rhythm(self, hertz: float, width: float) -> np.ndarray:
        gains = np.exp(-0.5 * ((self.freqs - hertz) / (width + self.freqs[1])) ** 2)
        return unit(self.shaped(self.rng.standard_normal(self.samples), gains))

    def swell(self, depth: float, hertz: float = 0.3) -> np.ndarray:
        """Return a positive envelope."""
        return np.exp(depth * self.noise(0.02, hertz).clip(-2.5, 2.5))

    def events(self, onsets: np.ndarray, shape, reach: float = 3.0) -> np.ndarray:
        """Add ``shape(seconds from the onset)`` at each onset."""
        total = np.zeros(self.samples)
        for onset in onsets:
            near = slice(*np.searchsorted(self.times, [onset - reach, onset + reach]))
            total[near] += shape(self.times[near] - onset)
        return total

    def replayed(self, data: np.ndarray, speed: float, start: int | None = None) -> np.ndarray:
        """Play a recording from `start` or a random place, turning back at its ends."""
        length = data.shape[-1]
        count = round(self.samples * speed * RATE / self.rate)
        start = self.rng.integers(2 * length) if start is None else start
        places = (start + np.arange(count)) % (2 * length)
        return signal.resample(
            data[..., np.minimum(places, 2 * length - 1 - places)], self.samples, axis=-1
        )

    def high_passed(self, values: np.ndarray, hertz: float) -> np.ndarray:
        """Through an amplifier's or an analyst's filter, which gives a blink side lobes."""
        sections = signal.butter(
            self.one_of((1, 2, 2, 4, 4, 6)), hertz, "high", fs=self.rate, output="sos"
        )
        return (signal.sosfilt if self.chance(0.45) else signal.sosfiltfilt)(sections, values)

    def low_passed(self, values: np.ndarray, hertz: float) -> np.ndarray:
        return self.shaped(values, 1 / (1 + (self.freqs / hertz) ** self.one_of((4, 8, 16))))

    def out_of_phase(self, values: np.ndarray) -> np.ndarray:
        """Return the part of a time course that a first-order low-pass filter delays."""
        delayed = 1 / (1 + 1j * self.freqs / self.between(0.3, 3))
        return self.shaped(values, 2 * delayed * (1 - delayed))

    # The brain, and what else must stay

    def lead(self) -> np.ndarray:
        """Return one real channel, or what a spatial filter makes of several."""
        if self.chance(0.4):
            data = self.one_of(self.recordings.splits).kept
            data = data[self.rng.permutation(len(data))[:19]]
        else:
            real = self.recordings
            data = self.one_of(real.posterior if self.chance(0.08) else real.resting)
        weights = np.zeros(len(data))
        weights[self.rng.integers(min(6, len(data)) if self.chance(0.4) else len(data))] = 1
        if self.chance(0.25):
            weights[self.rng.integers(len(data))] -= self.rng.uniform(0.4, 0.95)
        elif self.chance(0.3):
            weights += self.rng.normal(-0.05, 0.3, len(data))
        return unit(self.replayed(weights @ data, self.rng.lognormal(0, 0.08)))

    def heartbeat(self, t_wave: float = 0.3) -> np.ndarray:
        def shape(seconds: np.ndarray) -> np.ndarray:
            return np.exp(-((seconds / 0.02) ** 2)) + t_wave * np.exp(
                -(((seconds - 0.25) / 0.07) ** 2)
            )

        return self.events(np.arange(0, self.times[-1], self.between(0.6, 1.1)), shape, 0.5)

    def awake(self) -> np.ndarray:
        if self.chance(0.1):
            x = self.noise(self.between(0.05, 1.5), 60, self.rng.uniform(0.2, 0.9))
            x += self.between(0.05, 1) * self.rhythm(self.rng.uniform(8, 12), 0.7)
        else:
            x = unit(self.shaped(self.lead(), (self.freqs + 0.5) ** self.rng.normal(0, 0.2)))
        if self.chance(0.4):
            x += self.between(0.2, 0.8) * self.lead()
        if self.chance(0.25):  # Sweat and electrode noise.
            low = self.between(0.03, 0.5)
            slope = self.rng.uniform(0.6, 1.2)
            x += self.between(0.15, 1.5) * self.noise(low, 25, slope)
        if self.chance(0.2):  # A child's delta and theta.
            x += self.between(0.5, 2) * self.noise(self.between(0.7, 2), self.between(3, 7))
        if self.chance(0.15):
            hertz = self.between(1.5, 12)
            x += self.between(0.4, 2) * self.rhythm(hertz, hertz / 10) * self.swell(0.6)
        if self.chance(0.15):  # Muscle.
            x += self.between(0.1, 0.8) * self.noise(8, 80) * self.swell(1.0)
        if self.chance(0.05):
            x += self.between(0.5, 4) * self.heartbeat(t_wave=0)
        return unit(x * self.swell(self.rng.uniform(0, 0.3), 0.2))

    def slow_waves(self, per_minute: float) -> np.ndarray:
        """Return K-complexes and their kin, peaking near one."""
        usual = self.between(0.1, 0.28)

        def shape(seconds: np.ndarray) -> np.ndarray:
            lag = seconds / (usual * self.rng.lognormal(0, 0.2))
            draw = self.rng.uniform
            wave = np.exp(-(lag**2) / 2)
            wave -= draw(0.4, 1.2) * np.exp(-(((lag - draw(1.8, 3.5)) / draw(0.9, 1.9)) ** 2) / 2)
            wave -= draw(0, 0.4) * self.chance(0.6) * np.exp(-((lag + 2.2) ** 2) / 2)
            wave += draw(0, 0.4) * self.chance(0.5) * np.exp(-(((lag - 6) / 1.6) ** 2) / 2)
            return wave * self.rng.lognormal(0.1, 0.25)

        return self.sign() * self.events(self.onsets(per_minute), shape)

    def evoked(self) -> np.ndarray:
        """Return a response that comes again and again, peaking near one."""
        width = self.between(0.04, 0.25)
        period = self.between(0.8, 8)
        onsets = np.arange(self.rng.uniform(0, period), self.times[-1], period)
        onsets += self.rng.uniform(0, period * self.rng.uniform(0, 0.8), len(onsets))
        early, late = self.rng.uniform(-0.6, 0.7, 2).clip(0)
        spread = self.rng.uniform(0, 0.4)

        def shape(seconds: np.ndarray) -> np.ndarray:
            lag = seconds / width
            wave = np.exp(-(lag**2) / 2) - early * np.exp(-((lag + 1.8) ** 2) * 2)
            return self.rng.lognormal(0, spread) * (wave - late * np.exp(-((lag - 3) ** 2) / 5))

        return self.sign() * self.events(onsets, shape, 2)

    def decays(self, onsets: np.ndarray, spread: float) -> np.ndarray:
        """Return what follows an electrode's pops or a stimulator's pulses, peaking near one."""
        rise = self.between(0.003, 0.04)
        fall = self.between(0.08, 1.2)

        def shape(seconds: np.ndarray) -> np.ndarray:
            after = seconds.clip(0)
            return self.rng.lognormal(0, spread) * (np.exp(-after / fall) - np.exp(-after / rise))

        return self.sign() * self.events(onsets, shape, 6)

    def pulses(self) -> np.ndarray:
        """Return the times of a stimulator's pulses."""
        period = self.between(0.9, 7)
        onsets = np.arange(self.rng.uniform(0, period), self.times[-1], period)
        return onsets + self.rng.uniform(0, 0.3 * period * self.chance(0.5), len(onsets))

    def delta(self) -> np.ndarray:
        """Return the slow oscillation of deep sleep, whose troughs are sharper than its crests."""
        x = self.noise(self.between(0.25, 0.9), self.between(0.9, 3), self.rng.uniform(0, 0.6))
        x += self.rng.uniform(-0.15, 0.15) * (x**2 - 1)
        return unit(x * self.swell(self.rng.uniform(0.1, 0.6), 0.4))

    def discharges(self) -> np.ndarray:
        """Return runs of spike and wave, or of rhythmic delta, peaking near one."""
        hertz = self.between(1.5, 5) * (1 + 0.05 * self.noise(0.02, 0.5))
        phase = 2 * np.pi * np.cumsum(hertz) / self.rate
        spikes = self.rng.uniform(0, 2) * np.exp(self.between(4, 14) * (np.cos(phase) - 1))
        cycle = np.sin(phase + self.rng.uniform(0, 2 * np.pi)) * self.rng.uniform(0.4, 1) + spikes
        runs = (5 * (self.noise(0.02, 0.12) - self.rng.uniform(0, 1.3))).clip(0, 1)
        return self.sign() * (cycle - cycle.mean()) * runs

    def asleep(self) -> np.ndarray:
        x = self.noise(self.between(0.5, 3), 40, self.rng.uniform(0.5, 1.1))
        x += self.between(0.1, 0.8) * self.lead()
        x += self.between(0.05, 0.3) * self.rhythm(self.rng.uniform(11, 15), 0.6) * self.swell(0.9)
        x += self.between(0.4, 4) * self.delta()
        return x + self.between(3, 12) * self.slow_waves(self.between(0.7, 12))

    def stimulation(self) -> np.ndarray:
        return np.sin(2 * np.pi * self.between(0.5, 12) * self.times + self.rng.uniform(0, 7))

    def movement(self) -> np.ndarray:
        """Return bursts of irregular swings, as from a head that moves or a loose electrode."""
        swings = self.noise(self.between(0.15, 1), self.between(1.5, 10))
        return swings * (
            self.noise(0.02, self.between(0.1, 0.4)) - self.rng.uniform(0.5, 1.5)
        ).clip(0)

    def arousal(self) -> np.ndarray:
        """Return a few seconds of large swings, most often with muscle, as when a sleeper stirs."""
        lags = (self.times - self.rng.uniform(0, self.times[-1])) / self.between(2, 9)
        swings = self.noise(self.between(0.1, 0.6), self.between(0.6, 4))
        swings += self.between(0.03, 0.4) * self.noise(6, 80) * self.swell(0.6, 1)
        return self.between(5, 40) * swings * np.exp(-(lags**2))

    def drift(self) -> np.ndarray:
        return self.noise(0.002, self.between(0.008, 0.08))

    # The eyes. Each peaks near one.

    def blinks(self, per_minute: float, steady: bool = False) -> np.ndarray:
        rise = self.between(0.03, 0.13)
        power = self.rng.uniform(1.2, 2.2)
        fall = rise * self.between(1.2, 3)
        spread = self.rng.uniform(0.1, 0.45)
        rebound = self.rng.uniform(0, 0.25) * self.chance(0.35)

        def shape(seconds: np.ndarray) -> np.ndarray:
            lag = seconds / self.rng.lognormal(0, 0.2)
            opening = (lag - self.between(0.05, 1.2) * self.chance(0.05)).clip(0)
            wave = np.exp(-((lag.clip(None, 0) / rise) ** 2) / 2 - (opening / fall / 1.2) ** power)
            tail = (opening / (4 * fall)) ** 2
            return self.rng.lognormal(0, spread) * (wave - rebound * tail * np.exp(1 - tail))

        onsets = self.onsets(per_minute)
        if steady or (per_minute > 12 and self.chance(0.1)):  # On command, or from a tic.
            period = max(0.6, 30 / per_minute)
            onsets = np.arange(self.rng.uniform(0, period), self.times[-1], period)
            return self.events(self.rng.normal(onsets, self.between(0.002, 0.25) * period), shape)
        again = onsets[self.rng.random(len(onsets)) < self.rng.uniform(-0.2, 0.4)]
        return self.events([*onsets, *(again + self.rng.uniform(0.25, 0.7, len(again)))], shape)

    def flutter(self, per_minute: float) -> np.ndarray:
        """Return short runs of quick blinks."""
        period = self.between(0.17, 0.5)
        rise = self.between(0.025, 0.06)
        fall = rise * self.between(1.1, 2.2)
        spread = self.rng.uniform(0, 0.3)
        runs = (at + period * np.arange(self.rng.integers(3, 12)) for at in self.onsets(per_minute))
        onsets = np.concatenate([np.zeros(0), *runs])

        def shape(seconds: np.ndarray) -> np.ndarray:
            lag = seconds / np.where(seconds < 0, rise, fall)
            return self.rng.lognormal(0, spread) * np.exp(-(lag**2) / 2)

        return self.events(self.rng.normal(onsets, self.rng.uniform(0, 0.12) * period), shape, 1)

    def on_command(self) -> np.ndarray:
        """Return the eyes of someone who tries out a device: runs of blinks, and a few looks."""
        looks = self.between(0.2, 2) * self.chance(0.6) * self.glances(self.between(0.5, 5))
        looks = self.high_passed(looks, self.between(0.02, 0.3))
        return self.flutter(self.between(1, 6)) + self.blinks(self.between(0.3, 5)) + looks

    def taught_eyes(self, vertical: bool) -> np.ndarray:
        """Return what the teacher took for one person's eyes, in one direction."""
        eyes, names = self.one_of(self.recordings.splits)[1:]
        left, right = (names.index(f"{'F' if 'F7' in names else 'AF'}{n}") for n in (7, 8))
        course = eyes[abs(eyes).mean(axis=1).argmax()] if vertical else eyes[left] - eyes[right]
        course = self.replayed(course, self.rng.lognormal(0, 0.12))
        return course * np.sign(np.sum(course**3)) / (np.quantile(abs(course), 0.995) + 0.3)

    def _smoothed(self, steps: np.ndarray) -> np.ndarray:
        return self.shaped(steps, np.exp(-2 * (np.pi * self.between(0.01, 0.05) * self.freqs) ** 2))

    def glances(self, per_minute: float) -> np.ndarray:
        """Return looks away and back."""
        usual = self.between(0.3, 4)
        side = self.one_of((0.5, 0.5, 1))

        def shape(seconds: np.ndarray) -> np.ndarray:
            held = (seconds > 0) & (seconds < usual * self.rng.lognormal(0, 0.4))
            return held * self.rng.lognormal(-0.3, 0.35) * (1 if self.chance(side) else -1)

        return self._smoothed(self.events(self.onsets(per_minute), shape, 8))

    def saccades(self) -> np.ndarray:
        """Return gaze that roams or reads, and has no resting place."""
        reading = self.chance(0.2)
        onsets = self.onsets(200 if reading else self.between(10, 150))
        aims = self.rng.standard_normal(len(onsets) + 1) / 2
        if reading:
            aims = np.cumsum(self.rng.uniform(0.05, 0.3, len(aims))) % 1.6 - 0.8
        steps = self._smoothed(aims[np.searchsorted(onsets, self.times)])
        return steps + self.rng.uniform(0, 0.1) * self.noise(0.05, 0.6)

    def roving(self) -> np.ndarray:
        """Return gaze that glides, as in pursuit or drowsiness, with a few saccades."""
        glide = self.noise(self.between(0.05, 0.3), self.between(0.3, 1.2)) / 2.5
        return (
            glide * self.swell(self.rng.uniform(0, 0.5))
            + self.rng.uniform(0, 0.6) * self.saccades()
        )

    def real_eog(self, vertical: bool) -> np.ndarray:
        records = self.recordings.vertical if vertical else self.recordings.horizontal
        parts = [self.one_of(records) for _ in range(2 + self.samples // int(25 * self.rate))]
        joined = np.concatenate([part * signal.windows.tukey(len(part), 0.05) for part in parts])
        return unit(self.replayed(joined, self.rng.lognormal(0.05, 0.2))) / 3

    def episodes(self, per_minute: float) -> np.ndarray:
        """Return a second or two of busy eyes at a time, with rest between."""
        busy = self.blinks(self.between(20, 60)) + self.between(0.1, 1.5) * self.saccades()
        busy = self.low_passed(self.high_passed(busy, self.between(0.1, 0.5)), self.between(6, 14))
        busy = self.real_eog(self.chance(0.7)) if self.chance(0.4) else busy
        if self.chance(0.5):  # Eyes that roll or close slowly, and the lids' own muscles.
            rolls = self.noise(self.between(0.3, 0.8), self.between(0.8, 3)) * self.swell(0.6)
            busy = busy + self.between(0.05, 0.4) * rolls + self.between(0.003, 0.03) * self.lead()

        def shape(seconds: np.ndarray) -> np.ndarray:
            count = min(round(self.rng.uniform(1.2, 3) * self.rate), len(seconds))
            part = busy[(start := self.rng.integers(self.samples - count + 1)) : start + count]
            part = (part - np.median(part)) * signal.windows.tukey(
                count, self.rng.uniform(0.2, 0.6)
            )
            size = self.rng.lognormal(0, 0.3) / (abs(part).max() + 0.1)
            return np.pad(part * size, (0, len(seconds) - count))

        return self.events(self.onsets(per_minute), shape)

    def eyes(self, vertical: bool) -> tuple[np.ndarray, bool]:
        """Return one direction's activity, and whether its resting level can be known."""
        if vertical and self.chance(0.05):
            return self.on_command(), True
        # The teacher rounds the edges of faint glances, so it is asked less about those.
        taught = self.chance(0.3 if vertical else 0.08)
        course, anchored = (
            (self.taught_eyes(vertical), True) if taught else self._simulated_eyes(vertical)
        )
        if vertical and self.chance(0.12):
            course = course + self.between(0.4, 1.3) * self.flutter(self.between(0.7, 5))
        return course, anchored

    def _simulated_eyes(self, vertical: bool) -> tuple[np.ndarray, bool]:
        kind = self.rng.random()
        often = self.between(3, 50)
        if not vertical and self.chance(0.7):
            if kind < 0.42:
                return self.glances(often), True
            return (self.saccades() if kind < 0.8 else self.roving()), False
        if not vertical:
            kind *= 0.6
        if kind < 0.32:
            return self.real_eog(vertical), True
        if kind < 0.6:
            return self.episodes(self.between(4, 30)), True
        x = self.blinks(often * (3 if self.chance(0.12) else 0.2 if self.chance(0.15) else 1))
        if kind < 0.69:
            return x + self.between(0.05, 0.6) * self.saccades(), False
        return x + self.between(0.05, 0.6) * self.chance(0.3) * self.glances(often), True
