"""Finds a recording's own blinks by a fixed rule, which favours no method, and measures them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.benchmarking.peers import butterworth
from gpuclean.montage.channels import Channel
from gpuclean.montage.leads import eye_distances

FEWEST_BLINKS = 8
_BAND = 1, 10  # Hertz.
_OUTSTANDING = 5  # Times the median size.
_FOREHEAD = 50  # Degrees from the eyes. F7 is at 41.
_FEWEST_FOR_A_CAP = 8  # Channels.


def peaks_between(
    signals: NDArray[Any], sfreq: float, near: Sequence[int], far: Sequence[int], share: float
) -> NDArray[np.intp]:
    """Return the peaks that stand out in all rows `near`, and are a small `share` in `far`."""
    import scipy.signal

    slow = butterworth(signals, sfreq, _BAND)
    half = int(sfreq / 2)
    frontal = slow[list(near)]
    front = (frontal * np.sign(np.sum(frontal**3))).min(axis=0)  # A high-pass can turn it over.
    peaks = scipy.signal.find_peaks(front, _OUTSTANDING * np.median(abs(front)), distance=half)[0]
    peaks = peaks[(peaks > 2 * half) & (peaks < len(front) - 4 * half)]
    elsewhere = abs(slow[list(far)][:, peaks]).max(axis=0, initial=0)
    return np.asarray(peaks[elsewhere < share * front[peaks]])


def _most_peaked(signals: NDArray[Any], sfreq: float) -> NDArray[np.intp]:
    """Return the rows in order of how large their usual peaks are, which one pop does not sway."""
    sizes = abs(butterworth(signals, sfreq, _BAND))
    typical, peak = np.quantile(sizes, [0.5, 0.985], axis=1)
    return np.asarray(np.argsort(-(peak - 3 * typical)))


def find_blinks(
    signals: NDArray[Any], sfreq: float, channels: Sequence[Channel]
) -> NDArray[np.intp]:
    """Return the sample of each blink's peak. A cap that is far from the eyes shows none."""
    distances = eye_distances(channels)
    is_placed = np.isfinite(distances)
    if is_placed.any() and np.nanmin(distances) > _FOREHEAD:
        return np.empty(0, np.intp)
    is_cap = len(signals) >= _FEWEST_FOR_A_CAP
    # A headband's reference is on the forehead, so its blinks are largest far from the eyes.
    by_place = is_cap and is_placed.sum() >= _FEWEST_FOR_A_CAP
    order = distances.argsort()[: is_placed.sum()] if by_place else _most_peaked(signals, sfreq)
    order_list = order.tolist()
    if by_place and abs(distances[order[0]] - distances[order[1]]) < 1:
        # Among channels that are equally near, take one on each side.
        ties = [row for row in order_list if distances[row] < distances[order[0]] + 1]
        ties.sort(key=lambda row: channels[row].place[0])
        order_list[:2] = ties[0], ties[-1]
    far = order_list[-min(4, len(order) // 4) :] if is_cap else []
    # An average reference gives the back of the head a share of each blink.
    return peaks_between(signals, sfreq, order_list[:2], far, 0.5)


class Blinks:
    """The blinks at some `peaks` of ``(channels, samples)``.

    Attributes
    ----------
    mean : ndarray, shape (channels, samples)
    are_plain : bool
        Whether they are enough, and their mean stands well above its own noise.
    """

    def __init__(self, signals: NDArray[Any], sfreq: float, peaks: NDArray[np.intp]) -> None:
        self._sfreq = sfreq
        self._around = peaks[:, None] + np.arange(-int(sfreq / 4), int(sfreq / 4))
        self._given = self._epochs(signals)
        self.mean = self._given.sum(axis=0) / max(1, len(peaks))
        self.are_plain = False
        if len(peaks) >= FEWEST_BLINKS:
            noise = self._given.var(axis=0, ddof=1).sum() / len(peaks)
            self.are_plain = bool(noise < 0.1 * np.square(self.mean).sum())

    def _epochs(self, signals: NDArray[Any]) -> NDArray[Any]:
        return butterworth(signals, self._sfreq, _BAND)[:, self._around].swapaxes(0, 1)

    def share_left(self, cleaned: NDArray[Any]) -> float:
        """Return the share that is left, or is over-corrected.

        Each blink is held against the others, so the EEG under it does not count.
        """
        others = self._given.sum(axis=0) - self._given
        return float(abs(np.vdot(self._epochs(cleaned), others) / np.vdot(self._given, others)))
