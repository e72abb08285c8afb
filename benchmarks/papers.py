"""Redoes the papers' own comparisons, and measures what happens to an evoked response."""

import numpy as np

import gpuclean
from benchmarks import recordings
from benchmarks.markdown import print_table
from benchmarks.recordings import NAMES, RATE
from gpuclean import methods, metrics, preprocess
from gpuclean.montage.labels import interpret

_TABLE_I = {-10: 6.93, -7: 7.66, -5: 7.22, -3: 8.02, 1: 10.02, 3: 11.24, 5: 12.42}


def tuned_thresholds():
    """Tune on the first half of the epochs, and score on the second."""
    clean, eog = recordings.epochs()
    columns = []
    half = len(clean) // 2
    for level, published in _TABLE_I.items():
        given = clean + eog / 10 ** (level / 20)
        tuned = methods.SWTTuned.fit(given[:half], clean[:half], 256)
        ours, universal, adaptive = (
            metrics.sar(clean[half:], gpuclean.clean(given[half:], 256, method=method))
            for method in (tuned, "swt-tuned", "adaptive")
        )
        columns.append([published, ours.mean(), ours.max(), universal.mean(), adaptive.mean()])
    titles = "The paper", "Tuned, mean epoch", "Tuned, best epoch", "k = 1, mean", "adaptive, mean"
    rows = [
        [title, *(f"{v:.1f}" for v in row)]
        for title, row in zip(titles, np.transpose(columns), strict=True)
    ]
    print_table(["Input SNR (dB)", *_TABLE_I], rows)


def s_transform_comparison():
    """Score Fp1 in each 4 s frame that holds a blink, after the paper's 30 Hz low-pass."""
    published = {"stockwell": 2.33, "dwt": 1.81, "ica": 0.98, "adaptive": ""}
    found = {}
    for clean, blinks, _ in recordings.mixtures(0):
        truth = preprocess.lowpass(clean, RATE)
        given = preprocess.lowpass(clean + blinks, RATE)
        chosen = abs(blinks[0]).reshape(-1, 4 * RATE).max(axis=1) > 75
        for name in published:
            cleaned = gpuclean.clean(given, RATE, ch_names=NAMES, method=name)
            a = truth[0].reshape(-1, 4 * RATE)[chosen]
            b = cleaned[0].reshape(-1, 4 * RATE)[chosen]
            c = given[0].reshape(-1, 4 * RATE)[chosen]
            scores = metrics.input_to_removed_db(c, b), metrics.snr_improvement(a, b, c)
            found.setdefault(name, []).extend(zip(*scores, strict=True))
    rows = [
        [name, published[name], *(f"{v:.2f}" for v in np.median(found[name], axis=0))]
        for name in found
    ]
    print_table(
        ["Method", "Input to removed, the paper (dB)", "The same, here", "Fall in error (dB)"], rows
    )


def ica_on_eight_channels():
    rows = [0, 1, 2, 3, 8, 9, 14, 15]
    table = []
    for algorithm in ("infomax", "fastica", "radical"):
        falls = []
        for clean, blinks, _ in recordings.mixtures(0):
            given = (clean + blinks)[rows]
            names = [NAMES[row] for row in rows]
            cleaned = gpuclean.clean(given, RATE, ch_names=names, method=methods.ICA(algorithm))
            falls.append(metrics.snr_improvement(*(x[:4].ravel() for x in (clean, cleaned, given))))
        table.append([algorithm, f"{np.mean(falls):.1f}", f"{np.min(falls):.1f}"])
    print_table(["ICA", "Fall in frontal error, mean (dB)", "Worst subject"], table)


def evoked_response():
    """Add 5 µV at Pz every 2 s, with blinks after it, and see how much of its peak stays."""
    rng = np.random.default_rng(0)
    times = np.arange(2 * RATE) / RATE
    table = []
    places = np.array([interpret(name).position for name in NAMES])
    parietal = np.exp(3 * (places @ interpret("Pz").position - 1))
    frontal = np.exp(3 * (places @ interpret("Nz").position - 1))
    response = np.outer(parietal, np.tile(5 * np.exp(-0.5 * ((times - 0.8) / 0.07) ** 2), 60))
    lags = (0, 0.1, 0.2, 0.3)
    peaks = np.s_[NAMES.index("Pz"), round(0.8 * RATE) :: 2 * RATE]
    for share in (0.25, 0.5, 1):
        kept = np.zeros((len(lags), 0)).tolist()
        for clean, _, _ in recordings.mixtures(0, subjects=4):
            for column, lag in zip(kept, lags, strict=True):
                sizes = 200 * rng.lognormal(0, 0.25, (60, 1)) * (rng.random((60, 1)) < share)
                blinks = sizes * np.exp(
                    -0.5 * ((times - rng.normal(0.8 + lag, 0.1, (60, 1))) / 0.07) ** 2
                )
                given = clean + np.outer(frontal / frontal.max(), blinks)
                with_it = gpuclean.clean(given + response, RATE, ch_names=NAMES)
                without = gpuclean.clean(given, RATE, ch_names=NAMES)
                column.append((with_it - without)[peaks].mean() / 5)
        table.append([f"{share:.0%}", *(f"{np.mean(column):.0%}" for column in kept)])
    print_table(["Trials with a blink", *(f"{1000 * lag:.0f} ms after" for lag in lags)], table)


if __name__ == "__main__":
    print(f"Data: {recordings.data_folder() or 'simulated, as GPUCLEAN_DATA is not set'}\n")
    evoked_response()
    tuned_thresholds()
    s_transform_comparison()
    ica_on_eight_channels()
