"""Scores what cleaners do to a patient's signs: spikes and slowing, planted in untouched caps.

Each figure is the share of a sign that survives. Its side, size, width and exact map are drawn anew
for each person. Training draws its signs from other families, and knows nothing of these.
"""

import numpy as np

import gpuclean
from benchmarks import untouched
from benchmarks.markdown import print_table
from benchmarks.recordings import NAMES
from gpuclean.benchmarking.peers import ica_with_iclabel
from gpuclean.benchmarking.planted import SIGNS
from gpuclean.benchmarking.planted import sign as draw_sign
from gpuclean.methods.adaptive import model
from training.trial import WithModel

LOST = 0.7  # A sign of which less survives.
VIEWS = ("named", "bipolar", "numbered")


def planted(sign, cap, sfreq, rng):
    """Return one of the `SIGNS` for a cap, as ``(19, samples)``."""
    wave = draw_sign(sign, np.arange(cap.shape[1]) / sfreq, rng)
    return untouched.central_background(cap, sfreq) * wave.signals


class Patient:
    """An untouched recording, and one of each sign to plant in it."""

    def __init__(self, recording, seed):
        rng = np.random.default_rng(seed)
        self.recording = recording
        times = np.arange(recording.cap.shape[1]) / recording.sfreq
        self.signs = {kind: draw_sign(kind, times, rng) for kind in SIGNS}

    def score(self, cleaner, view):
        """Return the share of each sign that survives."""
        (figures,) = untouched.Case(view, self.recording, self.signs).score(cleaner)
        return [figures[kind] for kind in SIGNS]

    def reports(self, method, shares):
        """Return whether a finding tells of each sign that was lost from the named cap."""
        cap = self.recording.cap
        sfreq = self.recording.sfreq
        waves = untouched.Case("named", self.recording, self.signs).waves.values()
        lost = (wave.signals for wave, share in zip(waves, shares, strict=True) if share < LOST)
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
        peer_shares = {each: each.score(ica_with_iclabel, "named") for each in everyone[::every]}
        summaries += [
            ["`named`, the peer's people", *_summary(shares["named"][::every])],
            ["The same, ICA + ICLabel", *_summary(list(peer_shares.values()))],
        ]
    print_table(["View", "Signs lost", "People with a loss", *SIGNS], summaries)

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
