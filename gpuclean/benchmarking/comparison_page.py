"""The table, figures and page of a comparison of methods."""

import math
import re
from pathlib import Path

import numpy as np

import gpuclean.plot as plot
from gpuclean.benchmarking.comparing import Comparison
from gpuclean.report.pages import picture, write_html
from gpuclean.support.atomic import write_atomically
from gpuclean.support.tables import write_table

FILES = ("gpuclean-compare.html", "gpuclean-compare.csv", "gpuclean-compare.png")

_FORMATS = {
    "seconds": ("Time", "{:.2f} s"),
    "snr_improvement_db": ("Error fell", "{:.1f} dB"),
    "rrmse": ("Relative error", "{:.2f}"),
    "correlation": ("Correlation", "{:.3f}"),
}


def table(found: Comparison) -> tuple[list[str], dict[str, list[str]]]:
    """Return the headings, and each method's cells as text."""
    keys = list(next(iter(found.scores.values())))
    formats = [_FORMATS.get(key, (re.sub("_", " ", key).capitalize(), "{:.0%}")) for key in keys]
    rows = {
        method: [
            "n/a" if math.isnan(value) else form.format(value)
            for value, (_, form) in zip(scores.values(), formats, strict=True)
        ]
        for method, scores in found.scores.items()
    }
    return [heading for heading, _ in formats], rows


def legend(found: Comparison) -> str:
    """Return what the table's columns mean."""
    where = "the input differs from the true signal"
    reference = "true signal"
    if found.truth is None:
        where = "1 to 10 Hz passes 5 robust deviations, so small eye movements count as outside"
        reference = "input, blinks included"
    return (
        "Removed: the RMS of the change over that of the input, inside and outside artifacts. "
        f"Those are where {where}. Kept: band power over that of the {reference}."
    )


def write_comparison(folder: Path, name: str, found: Comparison) -> None:
    """Write the `FILES` into a folder."""
    page, numbers, figure = (folder / file for file in FILES)
    keys = list(next(iter(found.scores.values())))
    rows = [
        [method, *(round(v, 4) for v in scores.values()), ""]
        for method, scores in found.scores.items()
    ]
    rows += [[method, *[""] * len(keys), cause] for method, cause in found.failures.items()]
    write_table(numbers, [["method", *keys, "error"], *rows])

    seconds = found.given.shape[1] / found.sfreq
    start = 0.0
    if len(found.events):
        typical = found.events[np.argsort(found.events.size)[len(found.events) // 2]]
        start = max(0.0, min(typical.onset - 4, seconds - 10))
    row = int((found.artifact**2).sum(axis=1).argmax())
    shared = {"ch_names": found.names, "unit": found.unit, "clean": found.truth}
    traces = picture(
        plot.comparison, found.given, found.results, found.sfreq, channel=row, start=start, **shared
    )
    spectra = {
        method: picture(plot.spectra, found.given, cleaned, found.sfreq, picks=row, **shared)
        for method, cleaned in found.results.items()
    }
    write_atomically(figure, traces)
    headings, cells = table(found)
    write_html(
        page,
        "comparison.html",
        name=name,
        duration=seconds,
        found=found,
        headings=headings,
        rows=cells,
        legend=legend(found),
        traces=traces,
        spectra=spectra,
    )
