"""Draws docs/throughput.png: samples a second against the length of a 64-channel recording."""

import functools
import timeit
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import gpuclean
from benchmarks import recordings
from gpuclean.benchmarking.peers import butterworth

SECONDS = (2, 4, 10, 30, 60, 120, 300, 600, 1800)


def main():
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
        main()
