"""Groups peaks by their scalp pattern, and describes each group by named features."""

import math
from typing import NamedTuple

import numpy as np

from gpuclean.findings.peaks import AROUND, Floats, Peaks
from gpuclean.findings.places import FieldShares, field_shares, has_positions
from gpuclean.montage import eyes

MOST_CLUSTERS = 4
_LEAST_COSINE = 0.8  # Between the patterns of a cluster's central peak and of any other.
_FULL_HEIGHT = 12.0  # A higher peak counts for no more, so that one jolt makes no cluster.


class Setting(NamedTuple):
    """What the peaks came from.

    Attributes
    ----------
    geometry : ndarray
        As `gpuclean.montage.eyes.geometry` gives it. It has no columns for rows with no names.
    seconds : float
        Of signal that the peaks stand for.
    removed, kept : float
        The shares of the input's band-passed energy that the artifact and the result have.
    """

    geometry: Floats
    seconds: float
    removed: float
    kept: float


class Cluster(NamedTuple):
    """Peaks with one pattern: their `rows` among all, and the mean `pattern`."""

    rows: Floats
    peaks: Peaks
    weights: Floats
    pattern: Floats

    def share(self, values: Floats) -> float:
        """Return how much of the mean pattern lies in ``(peaks, channels)``."""
        return float(self.weights @ values @ self.pattern / (self.pattern @ self.pattern))


def _unit(values: Floats) -> Floats:
    return np.asarray(values / (np.sqrt(np.vecdot(values, values))[..., None] + 1e-30))


def _deviation(values: Floats) -> float:
    centred = values - values.sum() / len(values)
    return math.sqrt(centred @ centred / len(values))


def find_clusters(peaks: Peaks) -> list[Cluster]:
    """Return the few largest clusters."""
    directions = _unit(peaks.before)
    sizes = np.minimum(peaks.height, _FULL_HEIGHT)
    alike = (directions @ directions.T > _LEAST_COSINE).astype(sizes.dtype)
    votes = sizes**2
    clusters: list[Cluster] = []
    while len(clusters) < MOST_CLUSTERS and votes.any():
        rows = np.flatnonzero(alike[((alike @ votes) * (votes > 0)).argmax()] * votes)
        votes[rows] = 0
        own = peaks.some(rows)
        weights = sizes[rows] ** 2 / own.height
        weights /= weights.sum()
        clusters.append(Cluster(rows, own, weights, weights @ own.before))
    return clusters


def _of_peaks(cluster: Cluster, every: Peaks, seconds: float) -> dict[str, float]:
    peaks = cluster.peaks
    weights = cluster.weights
    logs = np.log(cluster.peaks.height / 6)
    intervals = np.log(np.diff(peaks.sample).clip(1) if len(logs) > 2 else np.array([20, 200]))
    waveform = weights @ peaks.waveform
    bounded = np.minimum(every.height, _FULL_HEIGHT) ** 2
    return {
        "count": np.log(len(logs) / 10),
        "rate": np.log(10 * len(logs) / seconds),
        "share_of_peaks": bounded[cluster.rows].sum() / bounded.sum(),
        "height": weights @ logs,
        "height_spread": _deviation(logs),
        "unrest": weights @ np.log(peaks.unrest / 2 + 0.1),
        "interval_spread": _deviation(intervals),
        "waveform_spread": math.sqrt(
            (weights @ (peaks.waveform - waveform) ** 2).sum() / len(waveform)
        ),
        "pattern_spread": np.log(1.002 - weights @ _unit(peaks.before) @ _unit(cluster.pattern))
        / 2,
        **{
            f"waveform_{lag}": waveform[AROUND + lag] for lag in (-8, -5, -3, -2, -1, 1, 2, 3, 5, 8)
        },
    }


def _of_pattern(cluster: Cluster, geometry: Floats) -> dict[str, float]:
    pattern = _unit(cluster.pattern)
    scores = _unit(cluster.weights @ cluster.peaks.scores)
    power = np.sort(pattern**2)
    centred = _unit(pattern - pattern.sum() / len(pattern))
    is_placed = has_positions(geometry)
    shares = field_shares(pattern[None], geometry) if is_placed else FieldShares(*np.zeros((3, 1)))
    poles = np.array([centred.max(), -centred.min()]) + 1e-9
    near = geometry[eyes.NEAR] if geometry.size else np.zeros(1)
    high = geometry[eyes.HIGH] if geometry.size else np.zeros(1)
    placed = geometry[eyes.PLACED] if geometry.size else np.zeros(1)
    return {
        "channel_count": np.log(len(pattern) / 8),
        "largest_channel_share": power[-1],
        "second_channel_share": power[-2:][0] / power[-1],
        "map_variance": math.log(_deviation(pattern) ** 2 * len(pattern) + 0.01) / 2,
        "map_kurtosis": np.log(centred**2 @ centred**2 * len(pattern) + 0.5),
        "map_skewness": centred**2 @ centred * np.sign(pattern.sum()),
        "map_to_level_ratio": np.log((scores**2).max() / power[-1]),
        "placed_share": placed.sum() / len(placed),
        "nearest_channel_to_eyes": near.max(),
        "share_near_eyes": pattern**2 @ near,
        "varying_share_near_eyes": centred**2 @ near,
        "share_near_vertex": pattern**2 @ high,
        "pole_balance": poles.min() / poles.max(),
        "blink_share": shares.blink[0],
        "glance_share": shares.glance[0],
        "eyes_share": shares.either[0],
        "has_positions": is_placed,
    }


def _of_result(cluster: Cluster) -> dict[str, float]:
    peaks = cluster.peaks
    left = cluster.share(cluster.peaks.after)
    removed = cluster.weights @ (peaks.before - peaks.after)
    each = (np.vecdot(peaks.after, peaks.before) / np.vecdot(peaks.before, peaks.before)).clip(
        -1, 2
    )
    return {
        "left": min(max(left, -1), 2),
        "left_magnitude": min(abs(left), 0.6),
        "left_spread": _deviation(each),
        "left_of_highest": each[np.argsort(peaks.height)[-1 - len(each) // 4 :]].mean(),
        "removed_along_pattern": _unit(removed) @ _unit(cluster.pattern),
    }


def _of_recording(setting: Setting) -> dict[str, float]:
    removed = setting.removed + 1e-4
    kept = setting.kept + 1e-4
    return {
        "duration": math.log(min(setting.seconds, 150) / 60),
        "removed_to_kept": math.log(removed / kept) / 2,
        # If only a part of each blink goes, what stays resembles it.
        "overlap_of_removed_and_kept": math.tanh((1 - setting.removed - setting.kept) / removed),
    }


def describe(cluster: Cluster, every: Peaks, setting: Setting) -> dict[str, float]:
    """Return a cluster's features, which depend on the input and the result alone."""
    own = _of_peaks(cluster, every, setting.seconds) | _of_pattern(cluster, setting.geometry)
    return own | _of_result(cluster) | _of_recording(setting)
