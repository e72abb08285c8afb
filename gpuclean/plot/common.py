"""The colours, canvas and input checks that every figure shares."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from gpuclean.backends import inputs
from gpuclean.backends.containers import to_host
from gpuclean.montage.channels import pick
from gpuclean.montage.labels import interpret_all

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BEFORE, AFTER, TRUTH, MARK = "#D55E00", "#0072B2", "#000000", "#F0E442"


class Pair(NamedTuple):
    """Checked signals, each ``(channels, samples)``."""

    before: NDArray[Any]
    after: NDArray[Any]
    sfreq: float
    names: list[str]
    unit: str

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
        return literal(f"{quantity} ({self.unit or 'as recorded'})")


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
        sfreq, ch_names, unit = before.info["sfreq"], before.ch_names, "µV"
    given, cleaned = as_rows(before), as_rows(after)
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
    medians = np.array(
        [np.median(row[np.isfinite(row)]) if np.isfinite(row).any() else 0 for row in rows]
    )
    return np.asarray(values - (medians[:, None] if values.ndim > 1 else medians))


def literal(text: str) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")


def canvas(figure: Figure | None, width: float, height: float) -> Figure:
    """Return the figure at this size in inches, or a new one from pyplot."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def tidy(axes: Any, x: str, y: str, title: str = "") -> None:
    """Label a plot, and take off its box."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(literal(title), loc="left", fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0)
