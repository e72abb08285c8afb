"""The result of a benchmark: its rows, its tables, its figure, and its stored form."""

import csv
import io
import json
import math
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuclean.benchmarking import intervals, plots, tables
from gpuclean.benchmarking.figures import FIGURES
from gpuclean.benchmarking.tables import Table
from gpuclean.report.pages import picture, write_html
from gpuclean.support import validate
from gpuclean.support.atomic import write_atomically
from gpuclean.support.silence import silenced
from gpuclean.support.tables import write_table
from gpuclean.support.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEM = "gpuclean-benchmark"
_FORMAT = "gpuclean-benchmark"
_VERSION = 1
_FEWEST_GROUPS = 8  # With fewer, a bootstrap interval is much too narrow.


@dataclass(repr=False)
class Benchmark:
    """What `gpuclean.benchmark` found.

    Attributes
    ----------
    rows : list of dict
        One for each method and case, with ``method``, ``case``, ``group`` and the figures. The
        rows of one group are resampled together. A row with no result has ``error`` in place of
        the figures, and ``status`` is then "failed" or "cannot run", and not "ok".
    protocol : str
    baseline : str
        The method with which the others are paired.
    methods : dict
        A description of each.
    options : dict
        The ``seed``, and the other arguments that chose the data.
    versions, digests : dict
        Of the libraries, and of each data file.
    notes : list of str
    """

    __module__ = "gpuclean"

    rows: list[dict[str, Any]]
    protocol: str
    baseline: str
    methods: dict[str, str]
    options: dict[str, Any]
    versions: dict[str, str]
    digests: dict[str, str]
    notes: list[str]

    def __repr__(self) -> str:
        return f"<Benchmark of {', '.join(self.methods)} under {self.protocol!r}>"

    def _repr_markdown_(self) -> str:
        return self.table()

    @property
    def _figures(self) -> list[str]:
        present = {key for row in self.rows for key in row}
        return [name for name in FIGURES if name in present]

    def _values(self, baseline: str | None) -> dict[str, dict[str, list[float]]]:
        """Return each group's value, by figure and by method."""
        own: dict[str, list[dict[str, Any]]] = {method: [] for method in self.methods}
        for row in self.rows:
            own[row["method"]].append(row)
        others = None if baseline is None else own.pop(baseline)
        return {
            name: {method: intervals.values_of(rows, name, others) for method, rows in own.items()}
            for name in self._figures
        }

    def _baseline(self, baseline: str | None) -> str:
        return validate.choice("baseline", baseline or self.baseline, self.methods)

    def summary(self, baseline: str | None = None) -> list[dict[str, Any]]:
        """Return a dict for each method and figure, with the mean and its 95% interval.

        Its keys are ``method``, ``figure``, ``against``, ``mean``, ``low``, ``high`` and
        ``groups``. Where ``against`` names the baseline, the mean is of paired differences.
        """
        summary = []
        for against in (None, self._baseline(baseline)):
            for figure, by_method in self._values(against).items():
                for method, values in by_method.items():
                    if interval := intervals.bootstrap(values, self.options["seed"]):
                        names = {"method": method, "figure": figure, "against": against or ""}
                        summary.append(names | interval._asdict())
        return summary

    def _tables(self, summary: list[dict[str, Any]], baseline: str) -> list[Table]:
        found = {(each["against"], each["method"], each["figure"]): each for each in summary}
        figures = self._figures
        cases = Counter(row["method"] for row in self.rows)
        scored = Counter(row["method"] for row in self.rows if row["status"] == "ok")

        def cell(against: str, method: str, figure: str) -> str:
            each = found.get((against, method, figure))
            if each is None:
                return "n/a"
            mean, low, high = (
                format(each[k], FIGURES[figure].form) for k in ("mean", "low", "high")
            )
            return mean if math.isnan(each["low"]) else f"{mean} [{low}, {high}]"

        def body(against: str) -> Iterator[list[str]]:
            yield ["Method", "Cases", *(FIGURES[figure].heading for figure in figures)]
            for method in self.methods:
                if method != against:
                    count = f"{scored[method]} of {cases[method]}"
                    yield [method, count, *(cell(against, method, each) for each in figures)]

        means = f"The protocol {self.protocol}: means, with 95% bootstrap intervals."
        paired = f"Each method less {baseline}, paired on the cases that both completed."
        made = [Table(means, list(body("")))]
        if len(self.methods) > 1 and scored[baseline]:
            made.append(Table(paired, list(body(baseline))))
        return made

    def failures(self) -> list[str]:
        """Return a sentence for each method that failed or could not run, with the cause."""
        cases: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for row in self.rows:
            if row["status"] != "ok":
                cases.setdefault((row["method"], row["status"]), []).append(row)
        return [
            f"{method} {status} on {counted(len(rows), 'case')}, as on {rows[0]['case']}: "
            f"{rows[0]['error'].rstrip('.')}."
            for (method, status), rows in cases.items()
        ]

    def _all_notes(self) -> list[str]:
        meanings = (f"{FIGURES[name].heading}: {FIGURES[name].meaning}." for name in self._figures)
        notes = [*self.failures(), *self.notes]
        groups = len({row["group"] for row in self.rows})
        if 1 < groups < _FEWEST_GROUPS:
            notes.append(f"With only {groups} independent cases, the intervals are too narrow.")
        return [*notes, " ".join(meanings)] if self._figures else notes

    def table(self, style: str = "markdown", *, baseline: str | None = None) -> str:
        """Return the means and the paired differences, with their intervals and notes.

        Parameters
        ----------
        style : {"markdown", "latex", "csv"}
            The last has the rows of `summary`, and no notes.
        baseline : str, optional
            Another method to pair the rest with.
        """
        validate.choice("style", style, ("markdown", "latex", "csv"))
        summary = self.summary(baseline)
        if style == "csv":
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(_as_columns(summary))
            return text.getvalue()
        setter = tables.as_latex if style == "latex" else tables.as_markdown
        return setter(self._tables(summary, self._baseline(baseline)), self._all_notes())

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw a panel for each figure. Dots are groups, and bars are means with intervals."""
        if not self._figures:
            raise ValueError(f"no method gave a result to draw. {' '.join(self.failures())}")
        return plots.panels(self._values(None), self.options["seed"], figure)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the result, its tables, its figure and a page, and return the page's path.

        Every name starts with ``gpuclean-benchmark``. Earlier files of those names are replaced.
        """
        from matplotlib.figure import Figure

        stem = Path(folder) / STEM
        stored = {"format": _FORMAT, "version": _VERSION} | vars(self)
        write_atomically(stem.with_suffix(".json"), json.dumps(stored, allow_nan=False) + "\n")
        summary = self.summary()
        made = self._tables(summary, self.baseline)
        notes = self._all_notes()
        write_table(stem.with_suffix(".csv"), _as_columns(self.rows))
        write_table(stem.with_name(f"{STEM}-summary.csv"), _as_columns(summary))
        write_atomically(stem.with_suffix(".md"), tables.as_markdown(made, notes))
        write_atomically(stem.with_suffix(".tex"), tables.as_latex(made, notes))
        for ending in ("pdf", "png"):
            stem.with_suffix(f".{ending}").unlink(missing_ok=True)
            if self._figures:
                content = io.BytesIO()
                with silenced():
                    self.plot(figure=Figure()).savefig(content, format=ending, dpi=300)
                write_atomically(stem.with_suffix(f".{ending}"), content.getvalue())
        image = picture(self.plot) if self._figures else None
        page = stem.with_suffix(".html")
        write_html(page, "benchmark.html", result=self, tables=made, notes=notes, image=image)
        return page

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Benchmark":
        """Return the result that `save` wrote, given its folder or its JSON file."""
        file = Path(path, f"{STEM}.json") if Path(path).is_dir() else Path(path)
        try:
            stored = json.loads(file.read_bytes())
            validate.stored_format(stored, _FORMAT, _VERSION)
            del stored["format"], stored["version"]
            return cls(**stored)
        except (ValueError, TypeError) as error:
            raise ValueError(f"cannot load a benchmark from {file}: {error}") from None


def _as_columns(rows: list[dict[str, Any]]) -> list[list[Any]]:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    return [columns, *([row.get(column, "") for column in columns] for row in rows)]
