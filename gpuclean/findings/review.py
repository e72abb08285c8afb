"""A small network that says what became of each cluster of peaks.

It was trained on results whose truth is known, and sees nothing of how a result was made.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuclean.backends import network, network_file
from gpuclean.findings.clusters import Cluster, Setting, describe, find_clusters
from gpuclean.findings.peaks import Peaks

FILE = Path(__file__).with_name("reviewer.npz")


class Verdict(NamedTuple):
    """Whether a cluster is ocular, is the eyes and was left, or is the brain's and was removed.

    Each is a log odds less the file's threshold, and so holds if it is positive.
    """

    ocular: float
    eyes_left: float
    brain_removed: float


@functools.cache
def shipped() -> network_file.Contents:
    """Return the network that comes with the package, and its thresholds."""
    return network_file.load(FILE)


def review(peaks: Peaks, setting: Setting) -> list[tuple[Cluster, Verdict]]:
    """Return the main clusters of peaks, each with its verdict."""
    clusters = find_clusters(peaks)
    if not clusters:
        return []
    layers = shipped().networks["reviewer"]
    thresholds = shipped().settings["thresholds"]
    described = (describe(cluster, peaks, setting) for cluster in clusters)
    features = np.array([[each[name] for name in layers.inputs] for each in described], float)
    margins = network.run(layers, features[None])[0] - [thresholds[name] for name in layers.outputs]
    return [
        (cluster, Verdict(*each)) for cluster, each in zip(clusters, margins.tolist(), strict=True)
    ]
