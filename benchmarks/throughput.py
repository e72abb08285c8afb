"""Draws docs/throughput.png and docs/rates.png: speed against length, and against the rate."""

import functools
import timeit
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import gpuclean
from benchmarks import recordings
from benchmarks.markdown import print_table
from benchmarks.test_steps import ALL_STEPS, dirty_at, filtered_by_mne
from gpuclean.benchmarking.peers import butterworth
from tests.helpers import as_raw

SECONDS = (2, 4, 10, 30, 60, 120, 300, 600, 1800)
RATES = (256, 512, 1024, 2048, 5000, 20000)


def against_rate():
    """Time 2**24 samples of 64 channels at each rate, or 60 s if that is more."""
    times = {"gpuclean, all steps": [], "MNE, notch and filter": [], "A copy, the floor": []}
    for sfreq in RATES:
        x, names = dirty_at.__wrapped__(sfreq, min(600, max(60, 2**18 // sfreq)))
        raw = as_raw(x, sfreq, names)
        contenders = (
            functools.partial(gpuclean.clean, x, sfreq, ch_names=names, **ALL_STEPS),
            lambda raw=raw: filtered_by_mne(raw.copy()),
            x.copy,
        )
        for own, function, repeat in zip(times.values(), contenders, (4, 1, 3), strict=True):
            own.append(1e9 * min(timeit.repeat(function, number=1, repeat=repeat)) / x.size)
    axes = Figure((7.5, 3.4), layout="constrained").subplots()
    for label, own in times.items():
        axes.loglog(RATES, own, "o-", label=label, markersize=4)
    axes.set(xlabel="Sampling rate (Hz) of 64 channels, float64", ylabel="Nanoseconds a sample")
    axes.set_xticks(RATES, map(str, RATES))
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.legend(loc="outside right upper", frameon=False)
    axes.figure.savefig(Path(__file__).parents[1] / "docs/rates.png", dpi=100)
    print_table(["ns", *RATES], ([k, *(f"{t:.1f}" for t in own)] for k, own in times.items()))


def against_length():
    data, names = recordings.ten_minutes()
    clean = functools.partial(gpuclean.clean, sfreq=256, workers=1)
    contenders = {
        "A copy, the floor": np.copy,
        "Default, named": functools.partial(clean, ch_names=names),
        "sosfiltfilt": lambda x: butterworth(x, 256, (1, 40), "bandpass"),
        "Default, unnamed": clean,
        "Published S-transform": functools.partial(clean, method="stockwell"),
    }
    whole = np.tile(data.astype("f4"), 3)
    figure = Figure((7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, function in contenders.items():
        parts = (whole[:, : 256 * seconds].copy() for seconds in SECONDS)
        speeds = [
            x.size / min(timeit.repeat(functools.partial(function, x), number=1, repeat=5))
            for x in parts
        ]
        axes.loglog(SECONDS, np.divide(speeds, 1e6), "o-", label=label, markersize=4)
    axes.set(
        xlabel="Length (s) of 64 channels at 256 Hz, float32", ylabel="Million samples a second"
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/throughput.png", dpi=100)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        against_rate()
        against_length()
