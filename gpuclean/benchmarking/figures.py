"""What each figure of a benchmark means, and how it is shown."""

from typing import NamedTuple


class Figure(NamedTuple):
    """A column of the tables. `ideal` is a perfect denoiser's value, if it has one."""

    heading: str
    meaning: str
    ideal: float | None
    form: str = "z.3f"


_KEPT = "the share that survives of"
#: Those that tables and plots show, in their order. Rows may hold more.
FIGURES = {
    "rrmse": Figure("RRMSE", "the RMS of the error over that of the true signal", 0),
    "rrmse_spectral": Figure("Spectral RRMSE", "the same between their power spectra", 0),
    "correlation": Figure("Correlation", "that of the result with the true signal", 1),
    "snr_improvement": Figure("Gain (dB)", "how far the error fell", None, "z.1f"),
    "blink_left": Figure("Blink left", "the share of the mean blink that remains", 0, "z.2f"),
    "harm": Figure("Harm", "the relative change to EEG that holds no artifact", 0),
    "small": Figure("Frontal ERP", f"{_KEPT} a small planted frontal response", 1, "z.2f"),
    "p3": Figure("P3", f"{_KEPT} a large planted parietal response", 1, "z.2f"),
    "waves": Figure("Slow waves", f"{_KEPT} planted slow waves at the vertex", 1, "z.2f"),
    "worst_sign": Figure("Worst sign", f"{_KEPT} the most harmed of six clinical signs", 1, "z.2f"),
    "milliseconds": Figure("Time (ms/s)", "the milliseconds for a second of signal", None, ".3g"),
}
