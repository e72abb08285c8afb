"""Scores cleaners on real glances, whose times and sides are known from the task.

A target appears to one side, and the person looks at it and back. What differs between the sides at
the front of the head is the glance. Each person is scored apart, so that too much taken from one
cannot make up for too little taken from another.
"""

import itertools
from typing import NamedTuple

import edfio
import numpy as np
from scipy.ndimage import gaussian_filter1d

import gpuclean
from benchmarks import recordings, untouched
from benchmarks.markdown import print_table
from gpuclean.benchmarking.peers import ica_with_iclabel
from gpuclean.methods.adaptive import model
from training.trial import WithModel

_SIDES = {"left": 1, "right": -1}
_BASELINE = 0.3  # Seconds before a cue.
_LEFT_TEMPLE = np.array([35, 0, 35, 0, 100, 0, 90, 0, 30, 0, 40, 0, 15, 0, 10, 0, 10, 10, 0]) / 100


class Response(NamedTuple):
    """The brain's response to the side: the size at each left electrode, and times in seconds."""

    left_sizes: tuple[float, ...]
    latency: float
    width: float

    @property
    def field(self):
        return np.append(np.outer(self.left_sizes, [1, -1]), [0, 0, 0])


RESPONSES = {
    "n2pc": Response((0, 0, 0, 0.25, 0.2, 1, 0.7, 0.6), 0.26, 0.04),
    "lrp": Response((0.1, 0.5, 0.2, 0.35, 1, 0.1, 0.35, 0.05), 0.5, 0.15),
}


class Run(NamedTuple):
    """A cap of `recordings.NAMES`, and each cue's sample, side, and place in its trial: 0 or 1."""

    cap: np.ndarray
    samples: np.ndarray
    sides: np.ndarray
    places: np.ndarray


class Person:
    """One person's runs, from EDFs with annotations such as "left 0" and "left 1"."""

    def __init__(self, name, paths):
        self.name = name
        self.runs = []
        for path in paths:
            edf = edfio.read_edf(path)
            self.sfreq = edf.signals[0].sampling_frequency
            self.seconds = edf.annotations[0].duration
            data, labels = recordings.read(path, 64)
            cap = untouched.recording(name, data, self.sfreq, labels).cap
            cues = [
                (round(cue.onset * self.sfreq), _SIDES[cue.text.split()[0]], int(cue.text[-1]))
                for cue in edf.annotations
            ]
            self.runs.append(Run(cap, *np.transpose(cues)))
        self.sides = np.concatenate([run.sides for run in self.runs])
        self.places = np.concatenate([run.places for run in self.runs])

    def epochs(self, signals):
        """Return ``(cues, channels, samples)`` below about 8 Hz, less the baseline."""
        before = round(_BASELINE * self.sfreq)
        lags = np.arange(-before, round(self.seconds * self.sfreq))
        parts = [
            gaussian_filter1d(x, self.sfreq / 60)[:, run.samples[:, None] + lags].swapaxes(0, 1)
            for x, run in zip(signals, self.runs, strict=True)
        ]
        cut = np.concatenate(parts)
        return cut[..., before:] - cut[..., :before].mean(axis=-1, keepdims=True)

    def share_left(self, given, cleaned):
        """Return the share of the glance in the `given` epochs that is in the `cleaned` ones.

        Each cue is held against the others and not itself, so the EEG under it does not count.
        """
        power = np.square(given).mean(axis=(1, 2))
        weights = 1 / power.clip(np.median(power))  # They are low for a blink or a jolt.
        same_place = self.places[:, None] == self.places

        def by_side(epochs):
            flat = epochs.reshape(len(epochs), -1)
            shared = (same_place * weights) @ flat / (same_place @ weights)[:, None]
            return (flat - shared) * (self.sides * weights)[:, None]

        own = by_side(given)
        others = same_place @ own - own
        return np.vdot(by_side(cleaned), others) / np.vdot(own, others)

    def decoded(self, epochs):
        """Return how often ridge regression tells the side, with each cue left out in turn."""
        eighths = np.array_split(epochs, round(8 * self.seconds), axis=-1)
        means = np.hstack([part.mean(axis=-1) for part in eighths])
        correct = []
        for place in (0, 1):
            inputs = means[self.places == place]
            sides = self.sides[self.places == place]
            inputs = inputs - np.median(inputs, axis=0)
            inputs /= np.linalg.norm(inputs, axis=1, keepdims=True)
            solver = np.linalg.inv(inputs @ inputs.T + 0.3 * np.eye(len(inputs)))
            predictions = sides - solver @ sides / solver.diagonal()
            correct.append(predictions * sides > 0)
        return np.concatenate(correct).mean()

    def response(self, run, response):
        """Return a response to the first cue of each trial, at half the central background."""
        is_first = run.places == 0
        lags = (np.arange(run.cap.shape[1]) - run.samples[is_first, None]) / self.sfreq
        waves = np.exp(-(((lags - response.latency) / response.width) ** 2) / 2)
        size = untouched.central_background(run.cap, self.sfreq) / 2
        return np.outer(response.field, size * run.sides[is_first] @ waves)

    def delta(self, run):
        """Return a burst at 2 Hz every 10 s, over the left temple."""
        times = np.arange(run.cap.shape[1]) / self.sfreq
        bursts = np.sin(4 * np.pi * times) * np.exp(-(((times % 10 - 5) / 0.7) ** 2) / 2)
        size = 3 * untouched.central_background(run.cap, self.sfreq)
        return np.outer(_LEFT_TEMPLE, size * bursts)


def people(which):
    """Return the "test" people who look sideways, or the training people for "validation"."""
    folder = recordings.data_folder() / ("gaze" if which == "test" else "training/gaze")
    paths = sorted(folder.glob("eegmmidb/*-sideways-*.edf"))
    by_name = itertools.groupby(paths, lambda path: path.name.split("-")[0])
    return [Person(name, own) for name, own in by_name]


def _frontal_leads(weights):
    """Return what makes left less right of a view's three foremost pairs of channels."""
    pairs = weights.clip(0).T[:16].reshape(8, 2, -1)
    is_in_view = pairs.any(axis=2).all(axis=1)
    return (pairs[:, 0] - pairs[:, 1])[is_in_view][:3]


def score(cleaner, view, person):
    """Return the share of the glance that is left, and what survives of planted waves."""
    weights, names = untouched.VIEWS[view]

    def clean(x):
        return cleaner(x, person.sfreq, names)

    given = [weights @ run.cap for run in person.runs]
    cleaned = [clean(x) for x in given]
    before = _frontal_leads(weights) @ person.epochs(given)
    after = _frontal_leads(weights) @ person.epochs(cleaned)
    figures = {"left": person.share_left(before, after), "decoded": person.decoded(after)}
    if len(weights) <= 4:
        return figures

    responses = [
        [weights @ person.response(run, response) for run in person.runs]
        for response in RESPONSES.values()
    ]
    with_responses = [clean(sum(parts)) for parts in zip(given, *responses, strict=True)]
    change = person.epochs(with_responses) - person.epochs(cleaned)
    shapes = np.column_stack([person.epochs(each).ravel() for each in responses])
    figures |= zip(RESPONSES, np.linalg.lstsq(shapes, change.ravel())[0], strict=True)

    delta = weights @ person.delta(person.runs[0])
    delta_change = clean(given[0] + delta) - cleaned[0]
    return figures | {"delta": np.vdot(delta_change, delta) / np.vdot(delta, delta)}


def live(x, sfreq, names):
    """Clean a run as a stream, from a cold start and with a delay of 0.1 s."""
    stream = gpuclean.Live(sfreq, ch_names=names, delay=0.1)
    return np.hstack([stream.push(x), stream.flush()])


def main():
    options = untouched.command_line(__doc__).parse_args()
    ours = untouched.cleaner_of(WithModel(trained=model.load(options.model)))
    everyone = people(options.people)
    setups = {
        "Not cleaned": (lambda x, *_: x, "named"),
        "`named`": (ours, "named"),
        "`numbered`": (ours, "numbered"),
        "`four-frontal`": (ours, "four-frontal"),
        "`named`, live": (live, "named"),
    }
    if options.peer_every:  # The people are few, so the peer gets them all.
        setups["`named`, ICA + ICLabel"] = (ica_with_iclabel, "named")
    others = ("decoded", *RESPONSES, "delta")

    def row(title):
        scores = [score(*setups[title], person) for person in everyone]
        left = [each["left"] for each in scores]
        means = [np.mean([each.get(name, np.nan) for each in scores]) for name in others]
        figures = (*left, np.mean(np.abs(left)), *means)
        return [title, *("" if np.isnan(figure) else f"{figure:.2f}" for figure in figures)]

    heads = ["View", *(f"Left, {person.name}" for person in everyone), "Left, mean", *others]
    print_table(heads, map(row, setups))


if __name__ == "__main__":
    main()
