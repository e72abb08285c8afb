"""Scores and times `gpuclean.Live` beside ASR, and draws its quality against its delay."""

import argparse
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpuclean
from benchmarks import recordings
from benchmarks.markdown import print_table
from tests.helpers import gain_db, hum, rms

RATE = 250
DELAYS = (0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0)


class ASR:
    """Meegkit's, at a cutoff of 5 and fitted to a first minute."""

    def __init__(self, minute, sfreq):
        from meegkit import asr

        self._asr = asr.ASR(sfreq=sfreq, cutoff=5)
        self._asr.fit(minute)
        self.push = self._asr.transform


class SlidingWindow:
    """The offline default on the last 19 s at each push, fitted to the last minute every 10 s."""

    def __init__(self, names, sfreq):
        self._cleaner = gpuclean.Cleaner(sfreq, ch_names=names, backend="numba")
        self._sfreq = sfreq
        self._past = np.zeros((len(names), 0), "f4")
        self._count = 0

    def push(self, chunk):
        self._past = np.hstack([self._past[:, -60 * self._sfreq :], chunk.astype("f4")])
        before = self._count
        self._count = self._count + chunk.shape[1]
        if self._count // (10 * self._sfreq) > before // (10 * self._sfreq):
            self._cleaner.fit(self._past)
        if self._count < 10 * self._sfreq:
            return chunk
        return self._cleaner.transform(self._past[:, -19 * self._sfreq :])[:, -chunk.shape[1] :]


def score(clean):
    """Return the falls in error with blinks and with gaze, and the change between blinks."""
    found = []
    late = np.s_[:, 60 * RATE : -RATE]
    for eeg, *eyes in recordings.mixtures(0):
        errors = [(clean(eeg + added) - eeg)[late] for added in eyes]
        between = errors[0][:, ~eyes[0][late].any(axis=0)]
        falls = (gain_db(added[late], error) for added, error in zip(eyes, errors, strict=True))
        found.append([*falls, rms(between) / rms(eeg)])
    return np.mean(found, axis=0)


def streamed(x, delay):
    live = gpuclean.Live(RATE, ch_names=recordings.NAMES, delay=delay)
    return np.hstack([live.push(x), live.flush()])


def through_asr(x):
    asr = ASR(x[:, : 60 * RATE], RATE)
    return np.hstack([asr.push(x[:, at : at + 62]) for at in range(0, x.shape[1], 62)])


def quality(picture):
    scores = {
        f"Live, {delay:g} s": score(lambda x, delay=delay: streamed(x, delay)) for delay in DELAYS
    }
    curves = np.array(list(scores.values())).T
    offline = score(lambda x: gpuclean.clean(x, RATE, ch_names=recordings.NAMES))
    scores |= {"Offline": offline, "ASR": score(through_asr)}
    rows = ([name, *"{:.1f} {:.1f} {:.3f}".format(*each).split()] for name, each in scores.items())
    print_table(["", "Blinks, dB", "Gaze, dB", "Change between blinks"], rows)
    axes = Figure((6, 3), layout="constrained").subplots()
    for curve, level, label in zip(curves, offline, ("Blinks", "Gaze"), strict=False):
        (line,) = axes.semilogx(DELAYS, curve, "o-", label=label)
        axes.axhline(level, color=line.get_color(), linestyle=":", label=f"{label}, offline")
    axes.set(xlabel="Delay (s)", ylabel="Fall in error (dB)", ylim=(0, None))
    axes.set_xticks(ticks := (0.05, 0.1, 0.2, 0.5, 1), map(str, ticks))
    axes.minorticks_off()
    axes.legend(ncols=2, loc="lower right")
    axes.figure.savefig(picture, dpi=100)


def lossy(x, packet, is_flagged, **options):
    """Stream with 2% of the packets lost. They are NaN if `is_flagged`, and else just absent."""
    is_lost = np.random.default_rng(0).random(x.shape[1] // packet + 1) < 0.02 if packet else [0]
    is_lost = np.resize(np.repeat(is_lost, max(1, packet)), x.shape[1]).astype(bool)
    live = gpuclean.Live(RATE, ch_names=recordings.NAMES, **options)
    given = np.where(is_lost, np.nan, x) if is_flagged else x[:, ~is_lost]
    cleaned = np.hstack([live.push(given), live.flush()])
    result = np.full(x.shape, np.nan)
    result[:, ~is_lost] = cleaned[:, ~is_lost] if is_flagged else cleaned
    return result


def links():
    """Print the fall in error with blinks and the hum that stays, over the second minute."""
    setups = {"Perfect": (0, True)}
    for packet, lost in ((1, "2% of samples"), (12, "2% of packets of 12")):
        setups |= {f"{lost}, as NaN": (packet, True), f"{lost}, unseen": (packet, False)}
    rows = []
    for title, setup in setups.items():
        found = []
        for number, (eeg, blinks, _) in enumerate(recordings.mixtures(0)):
            line = hum(eeg.shape, RATE, seed=number)
            plain = lossy(eeg + blinks, *setup)
            kept = np.isfinite(plain[0]) & (np.arange(eeg.shape[1]) >= 60 * RATE)
            left = lossy(eeg + blinks + line, *setup, mains="auto") - plain
            fall = gain_db(blinks[:, kept], (plain - eeg)[:, kept])
            found.append([fall, rms(left[:, kept]) / rms(line)])
        rows.append([title, *"{:.1f} {:.2f}".format(*np.mean(found, axis=0)).split()])
    print_table(["Link", "Blinks, dB", "Hum left"], rows)


def speed():
    x, names = recordings.ten_minutes()
    x = x[:, : 180 * 256]
    rows = []
    SlidingWindow(names, 256).push(x[:, : 20 * 256])  # This compiles.
    for name, cleaner in {
        "Live": gpuclean.Live(256, ch_names=names),
        "Live, with mains and a high-pass": gpuclean.Live(
            256, ch_names=names, mains="auto", highpass=0.5
        ),
        "The offline default on a sliding window": SlidingWindow(names, 256),
        "ASR": ASR(x[:, : 60 * 256], 256),
    }.items():
        times = []
        for chunk in np.split(x, x.shape[1] // 24, axis=1):
            began = time.perf_counter()
            cleaner.push(chunk)
            times.append(1000 * (time.perf_counter() - began))
        rows.append([name, *(f"{f(times):.2f}" for f in (np.mean, np.median, max))])
    print_table(["A push of 24 samples of 64 channels, ms", "Mean", "Median", "Worst"], rows)


def eight_hours():
    """Play the same two minutes, on an offset that keeps drifting."""
    eeg, blinks, _ = next(recordings.mixtures(0))
    live = gpuclean.Live(RATE, ch_names=recordings.NAMES, mains="auto")
    rows = []
    samples = eeg.shape[1]
    for number in range(8 * 3600 * RATE // samples):
        if measured := number in (5, 8 * 3600 * RATE // samples - 1):
            tracemalloc.start()
        x = eeg + 6e4 + 10 * (number + np.arange(samples) / samples)
        cleaned = np.hstack([live.push(part) for part in np.array_split(x + blinks, 60, axis=1)])[
            :, 25:
        ]
        if measured:
            fall = gain_db(blinks, cleaned - x[:, :-25])
            held = tracemalloc.get_traced_memory()[0]
            rows.append(
                [
                    f"{(number + 1) * samples / RATE / 3600:.1f}",
                    f"{fall:.1f}",
                    f"{(held - x.nbytes * 2) / 1e6:.1f}",
                ]
            )
            tracemalloc.stop()
    print_table(["Hours", "Blinks, dB", "MB allocated in the last round and still held"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["quality", "links", "speed", "hours"])
    warnings.simplefilter("ignore")
    picture = Path(__file__).parents[1] / "docs/live.png"
    parts = {
        "quality": lambda: quality(picture),
        "links": links,
        "speed": speed,
        "hours": eight_hours,
    }
    for part in parser.parse_args().parts:
        parts[part]()
