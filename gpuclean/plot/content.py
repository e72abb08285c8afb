"""What the figures show, apart from how they are drawn: by matplotlib, or as SVG for a report."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import gpuclean.metrics as metrics
from gpuclean.backends import inputs
from gpuclean.backends.containers import to_host
from gpuclean.findings.events import Event
from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.methods import Stockwell
from gpuclean.montage.channels import pick
from gpuclean.montage.labels import interpret_all
from gpuclean.support.medians import median
from gpuclean.transforms.stockwell import stockwell

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BEFORE = "#D55E00"
AFTER = "#0072B2"
TRUTH = "#000000"
MARK = "#F0E442"
MOST_MAPS = 12
_FEWEST_FOR_A_FIELD = 8  # Fewer electrodes are drawn as coloured dots alone.


class Pair(NamedTuple):
    """Checked signals, each ``(channels, samples)``."""

    before: NDArray[Any]
    after: NDArray[Any]
    sfreq: float
    names: list[str]
    unit: str

    @property
    def both(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The signal before cleaning, and after."""
        return self.before, self.after

    def most_changed(self, count: int) -> list[int]:
        """Return the channels from which most was removed, the most first."""
        with np.errstate(invalid="ignore"):
            change = np.nansum((self.before - self.after) ** 2, axis=1)
        return [int(row) for row in np.argsort(-change, kind="stable")[:count]]

    def choose(self, picks: Any, count: int) -> list[int]:
        """Return the picked channels, or else the `count` most changed, in their own order."""
        if picks is None:
            return sorted(self.most_changed(count))
        return pick(picks, interpret_all(self.names), len(self.names))

    def label(self, quantity: str) -> str:
        """Return an axis label for amplitudes."""
        return f"{quantity} ({self.unit or 'as recorded'})"

    def title(self, rows: list[int]) -> str:
        """Return a title for the mean of these channels."""
        if len(rows) > 3:
            return f"Mean of {len(rows)} channels"
        return ", ".join(self.names[row] for row in rows)


def as_rows(data: Any) -> NDArray[Any]:
    """Return an array or a Raw as float ``(channels, samples)``, with NaN for infinities."""
    values = (
        data.get_data() * 1e6 if hasattr(data, "get_data") else to_host(inputs.signal_array(data))
    )
    if values.ndim > 2 or values.shape[-1] < 2:
        raise ValueError(f"a figure takes (channels, samples) or (samples,), got {values.shape}")
    return np.atleast_2d(np.where(np.isfinite(values), values, np.nan)).astype(float)


def pair(before: Any, after: Any, sfreq: float | None, ch_names: Any, unit: str) -> Pair:
    """Check the arguments that the figures share."""
    if hasattr(before, "get_data"):
        sfreq = before.info["sfreq"]
        ch_names = before.ch_names
        unit = "µV"
    given = as_rows(before)
    cleaned = as_rows(after)
    names = (
        [f"row {n}" for n in range(len(given))]
        if ch_names is None
        else inputs.channel_names(ch_names)
    )
    if given.shape != cleaned.shape or len(names) != len(given):
        raise ValueError(
            f"before is {given.shape} and after is {cleaned.shape}, with {len(names)} names"
        )
    return Pair(given, cleaned, inputs.sampling_rate(sfreq), names, unit)


def centred(values: NDArray[Any], like: NDArray[Any] | None = None) -> NDArray[Any]:
    """Return rows less the median of their own finite samples, or of those of `like`."""
    rows = np.atleast_2d(values if like is None else like)
    if np.isfinite(rows).all():
        medians = median(rows)[:, 0]
    else:
        known = (row[np.isfinite(row)] for row in rows)
        medians = np.array([np.median(row) if len(row) else 0 for row in known])
    return np.asarray(values - (medians[:, None] if values.ndim > 1 else medians))


def finite(values: NDArray[Any]) -> NDArray[Any]:
    """Return centred rows, with zeros for gaps."""
    return np.asarray(np.nan_to_num(centred(values)))


def printable(text: str) -> str:
    """Return a label with spaces for its control characters."""
    return "".join(c if c.isprintable() else " " for c in text)


def stacked(signals: Pair, rows: list[int], part: slice) -> tuple[NDArray[Any], float]:
    """Return ``(before and after, rows, samples)`` about zero, and how far apart to draw rows."""
    after = signals.after[rows, part]
    both = np.array([centred(signals.before[rows, part], like=after), centred(after)])
    reach = np.percentile(np.nan_to_num(np.abs(both)), 99.5, axis=-1)
    gap = max(0.9 * np.percentile(reach[0], 75), 2.2 * np.median(reach[1]))
    return both, float(f"{gap:.1g}") or 1.0


class MeanWaves(NamedTuple):
    """``(before and after, channels, lags)``, or None, with the channel that changed most."""

    waves: NDArray[Any] | None
    lags: NDArray[Any]
    row: int
    detail: str


def mean_waves(signals: Pair, events: Iterable[Event]) -> MeanWaves:
    """Return each channel's mean around the peaks of the artifacts with the commoner sign."""
    (row,) = signals.most_changed(1)
    rate = signals.sfreq
    removed = np.nan_to_num(signals.before[row] - signals.after[row])
    reach = round(0.6 * rate)
    spans = [(round(e.onset * rate), round((e.onset + e.duration) * rate) + 1) for e in events]
    peaks = np.array([a + np.abs(removed[a:b]).argmax() for a, b in spans if a < len(removed)], int)
    peaks = peaks[(peaks >= reach) & (peaks < len(removed) - reach)]
    peaks = peaks[np.sign(removed[peaks]) == (1 if np.sign(removed[peaks]).sum() >= 0 else -1)]
    lags = np.arange(-reach, reach + 1)
    if not len(peaks):
        return MeanWaves(None, lags / rate, row, "no artifact")
    whole = (x if np.isfinite(x).all() else finite(x) for x in signals.both)
    waves = np.array([x[:, peaks[:, None] + lags].mean(axis=1) for x in whole])
    waves -= waves[..., : 1 + reach // 3].mean(axis=-1, keepdims=True)
    return MeanWaves(waves, lags / rate, row, f"mean of {len(peaks)}, {signals.names[row]} in bold")


def mean_spectrum(values: NDArray[Any], sfreq: float, fmax: float) -> tuple[Any, Any]:
    """Return frequencies in hertz, and the rows' mean power density where there is any."""
    freqs, density = metrics.power_spectrum(finite(values), sfreq)
    shown = (freqs > 0) & (freqs <= fmax) & density.any(axis=0)
    return freqs[shown], density.mean(axis=0)[shown]


def likeness(signals: Pair, rows: list[int], fmax: float) -> tuple[Any, Any]:
    """Return frequencies in hertz, and the rows' mean correlation of before with after."""
    given = finite(signals.before[rows])
    cleaned = finite(signals.after[rows])
    freqs, alike = metrics.correlation_by_frequency(given, cleaned, signals.sfreq)
    shown = (freqs > 0) & (freqs <= fmax)
    return freqs[shown], np.nan_to_num(alike, nan=1).mean(axis=0)[shown]


class Magnitudes(NamedTuple):
    """``(before and after, freqs, times)``, and the published threshold if the band passes it."""

    sizes: NDArray[Any]
    freqs: NDArray[Any]
    times: NDArray[Any]
    in_band: NDArray[np.bool_]
    limit: float | None


def magnitudes(signals: Pair, row: int, first: int, rule: Stockwell, fmax: float) -> Magnitudes:
    """Return the S-transform of the frame that starts at sample `first`."""
    rate = signals.sfreq
    frames = finite(
        np.array([x[row, first : first + round(rule.frame * rate)] for x in signals.both])
    )
    found = stockwell(frames, rate, fmax=min(max(fmax, rule.band[1]), rate / 2), backend="numpy")
    sizes = np.abs(found.values[:, 1:])
    freqs = found.freqs[1:]
    limit = None
    in_band = (freqs >= rule.band[0]) & (freqs <= rule.band[1])
    if in_band.sum() > 1:
        band = sizes[0, in_band]
        level = band.mean() + rule.deviations * band.std()
        if band.max() > level:
            limit = float(level)
    return Magnitudes(sizes, freqs, found.times + first / rate, in_band, limit)


class Head(NamedTuple):
    """A map from above, 1 at the ears. `field` is a square with the back first, if dense enough."""

    points: NDArray[Any]
    weights: NDArray[Any]
    field: NDArray[Any] | None
    title: tuple[str, str]


def _thin_plate(places: NDArray[Any], values: NDArray[Any], grid: NDArray[Any]) -> NDArray[Any]:
    """Interpolate over the complex plane. Importing SciPy's spline takes as long as a report."""

    def terms(points: NDArray[Any]) -> NDArray[Any]:
        radii = abs(points[:, None] - places)
        bends = radii**2 * np.log(np.where(radii > 0, radii, 1))
        return np.column_stack([bends, np.ones(len(points)), points.real, points.imag])

    count = len(places)
    fit = terms(places) + 1e-3 * np.eye(count, count + 3)  # Smoothing lets two places coincide.
    system = np.vstack([fit, np.pad(fit[:, count:].T, ((0, 0), (0, 3)))])
    weights = np.linalg.solve(system, np.pad(values, (0, 3)))
    return np.reshape(terms(grid.ravel()) @ weights, grid.shape)


def from_above(positions: NDArray[Any]) -> NDArray[Any]:
    """Return ``(channels, 2)``, whose distance from the centre is the angle from the vertex."""
    x, y, z = positions.T
    places = np.arccos(z.clip(-1, 1)) / (np.pi / 2) * np.exp(1j * np.arctan2(y, x))
    return np.column_stack([places.real, places.imag])


def head(found: ScalpMap) -> Head:
    """Return a map as it is seen from above."""
    placed = np.isfinite(found.positions).all(axis=1)
    points = from_above(found.positions[placed])
    weights = found.weights[placed]
    field = None
    if len(points) >= _FEWEST_FOR_A_FIELD and np.linalg.matrix_rank(points - points[0], 0.1) == 2:
        axis = np.linspace(-1, 1, 48)
        field = _thin_plate(points @ [1, 1j], weights, axis + 1j * axis[:, None])
    peak = found.ch_names[int(found.weights.argmax())]
    end = found.onset + found.duration
    return Head(points, weights, field, (f"Peak at {peak}", f"{found.onset:.0f} to {end:.0f} s"))
