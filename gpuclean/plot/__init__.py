"""Figures that show what was removed.

Each function returns a matplotlib figure. `before` and `after` are the signal as given and as
cleaned: arrays shaped ``(channels, samples)`` or ``(samples,)``, or MNE Raw objects, which carry
their own rate and names and are drawn in microvolts. `unit` labels an array's axes. `figure` is
an empty figure to draw on; without it, pyplot makes one.
"""

from gpuclean.plot.frequency import correlation_by_frequency, spectra, stockwell_maps
from gpuclean.plot.scalp import scalp_maps
from gpuclean.plot.time import comparison, cross_correlation, factor_sweep, mean_blink, traces

__all__ = [
    "comparison",
    "correlation_by_frequency",
    "cross_correlation",
    "factor_sweep",
    "mean_blink",
    "scalp_maps",
    "spectra",
    "stockwell_maps",
    "traces",
]
