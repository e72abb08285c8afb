"""Scores what cleaners do to a patient's signs: spikes and slowing, planted in untouched caps.

Each figure is the share of a sign that survives. Its side, size, width and exact map are drawn anew
for each person. Training draws its signs from other families, and knows nothing of these.
"""

import numpy as np

import gpuclean
from benchmarks import peers, untouched
from benchmarks.markdown import print_table
from benchmarks.recordings import NAMES
from gpuclean.methods.adaptive import model
from training.trial import WithModel

LOST = 0.7  # A sign of which less survives.
VIEWS = ("named", "bipolar", "numbered")
_MIRRORED = [*np.arange(16) ^ 1, 16, 17, 18]
_GENERALISED = np.repeat([70, 100, 60, 45, 75, 30, 50, 25, 100, 85, 55], [2] * 8 + [1] * 3) / 100
MAPS = {
    "temporal": {"T4": 1, "F8": 0.7, "T6": 0.5, "C4": 0.2, "Fp2": 0.15, "P4": 0.1},
    "anterior": {"F8": 1, "T4": 0.8, "Fp2": 0.3, "T6": 0.3, "F4": 0.25, "C4": 0.15},
    "frontal": {"F3": 1, "Fz": 0.7, "Fp1": 0.6, "F7": 0.5, "C3": 0.4, "F4": 0.3},
    "central": {"C3": 1, "T3": 0.6, "P3": 0.5, "Cz": 0.4, "F3": 0.3},
    "slowing": {"F7": 1, "T3": 0.9, "T5": 0.4, "Fp1": 0.35, "F3": 0.35, "C3": 0.3, "P3": 0.15},
    "generalised": dict(zip(NAMES, _GENERALISED, strict=True)),
}


def planted(sign, cap, sfreq, rng):
    """Return a spike every 7 s or so, bursts of delta, or runs of spike and wave, for a cap."""
    times = np.arange(cap.shape[1]) / sfreq
    comes_in_runs = sign in ("slowing", "generalised")
    onsets = np.arange(4, times[-1] - 5, 15 if comes_in_runs else 7)
    onsets = onsets + rng.uniform(0, 2, len(onsets))
    if sign == "generalised":
        onsets = (onsets[:, None] + np.arange(6) / 3).ravel()
    lags = times - onsets[:, None]
    size = rng.uniform(5, 15) * untouched.central_background(cap, sfreq)

    if sign == "slowing":
        delta = np.sin(2 * np.pi * rng.uniform(1.5, 3) * lags)
        waves = 0.4 * delta * np.exp(-((lags / 1.2) ** 2))
    else:
        spike = -np.exp(-((lags / rng.uniform(0.025, 0.05)) ** 2))
        waves = spike + rng.uniform(0.3, 0.7) * np.exp(-(((lags - 0.18) / 0.1) ** 2))

    field = np.array([MAPS[sign].get(name, 0) for name in NAMES]) * rng.lognormal(0, 0.1, 19)
    if rng.random() < 0.5:
        field = field[_MIRRORED]
    return size * np.outer(field, waves.sum(axis=0))


def survival(change, wave):
    """Return the share of a planted wave in the change that it made to the result."""
    return np.vdot(change, wave) / np.vdot(wave, wave)


class Patient:
    """An untouched recording, and one of each sign to plant in it."""

    def __init__(self, recording, seed):
        rng = np.random.default_rng(seed)
        self.recording = recording
        self.signs = [planted(sign, recording.cap, recording.sfreq, rng) for sign in MAPS]

    def score(self, cleaner, view):
        """Return the share of each sign that survives."""
        weights, names = untouched.VIEWS[view]
        sfreq = self.recording.sfreq
        x = weights @ self.recording.cap
        plain = cleaner(x, sfreq, names)
        waves = (weights @ sign for sign in self.signs)
        return [survival(cleaner(x + wave, sfreq, names) - plain, wave) for wave in waves]

    def reports(self, method, shares):
        """Return whether a finding tells of each sign that was lost from the named cap."""
        cap = self.recording.cap
        sfreq = self.recording.sfreq
        lost = (sign for sign, share in zip(self.signs, shares, strict=True) if share < LOST)
        results = (gpuclean.separate(cap + x, sfreq, ch_names=NAMES, method=method) for x in lost)
        return [
            any(finding.code in ("large-change", "rhythm") for finding in result.findings)
            for result in results
        ]


def patients(which, seed):
    """Return the people whose blinks are plain on a named cap."""
    cases = untouched.cases(untouched.people(which), "named")
    return [Patient(case.recording, [seed, number]) for number, case in enumerate(cases)]


def _summary(shares):
    shares = np.array(shares)
    people_harmed = (shares < LOST).any(axis=1)
    return [
        f"{np.sum(shares < LOST)} of {shares.size}",
        f"{people_harmed.sum()} of {len(shares)}",
        *(f"{mean:.2f}" for mean in shares.mean(axis=0)),
    ]


def main():
    parser = untouched.command_line(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    method = WithModel(trained=model.load(options.model))
    ours = untouched.cleaner_of(method)
    everyone = patients(options.people, options.seed)

    shares = {view: [patient.score(ours, view) for patient in everyone] for view in VIEWS}
    summaries = [[f"`{view}`", *_summary(shares[view])] for view in VIEWS]
    peer_shares = {}
    if every := options.peer_every:
        peer_shares = {
            each: each.score(peers.ica_with_iclabel, "named") for each in everyone[::every]
        }
        summaries += [
            ["`named`, the peer's people", *_summary(shares["named"][::every])],
            ["The same, ICA + ICLabel", *_summary(list(peer_shares.values()))],
        ]
    print_table(["View", "Signs lost", "People with a loss", *MAPS], summaries)

    def person_row(number, patient):
        least = [f"{min(shares[view][number]):.2f}" for view in VIEWS]
        peer_least = f"{min(peer_shares[patient]):.2f}" if patient in peer_shares else ""
        return [patient.recording.name, *least, peer_least]

    heads = ["The least that survives", *VIEWS, "named, ICA + ICLabel"]
    print_table(heads, (person_row(*each) for each in enumerate(everyone)))

    pairs = zip(everyone, shares["named"], strict=True)
    flags = [flag for patient, own in pairs for flag in patient.reports(method, own)]
    print_table(["Result", "Flagged"], [["Sign lost", f"{sum(flags)} of {len(flags)}"]])


if __name__ == "__main__":
    main()
