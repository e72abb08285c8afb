"""Sets a table of texts as Markdown or LaTeX."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "µ": r"$\mu$"}


class Table(NamedTuple):
    """The first row is the headings, and the first column the methods."""

    caption: str
    rows: list[list[str]]


def as_markdown(tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Return the tables with their captions, and then the notes as a list."""

    def escaped(text: str) -> str:
        return re.sub(r"[\\|<*]", r"\\\g<0>", " ".join(text.split()))

    parts = []
    for caption, (headings, *body) in tables:
        rows = [[escaped(cell) for cell in row] for row in (headings, *body)]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)
        parts += [escaped(caption), "\n".join(lines)]
    return "\n\n".join([*parts, "\n".join(f"- {escaped(note)}" for note in notes)]) + "\n"


def _for_latex(text: str) -> str:
    escaped = re.sub(r"[\\~^<>|µ&%$#_{}]", lambda m: _LATEX.get(m[0], "\\" + m[0]), text)
    return re.sub(r"(?<![\w.])-(?=\d)", "$-$", escaped)


def as_latex(tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Return floats that need the packages booktabs and graphicx. Each has the notes below it."""
    lines = [r"% Needs \usepackage{booktabs,graphicx}."]
    for caption, rows in tables:
        # A row must not open with a bracket, which the line break before it would take.
        headings, *body = ("{}" + " & ".join(map(_for_latex, row)) + r" \\" for row in rows)
        lines += [
            r"\begin{table*}",
            rf"\caption{{{_for_latex(caption)}}}",
            r"\resizebox{\linewidth}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
            r"\toprule",
            headings,
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\par\smallskip{{\footnotesize {' '.join(map(_for_latex, notes))}\par}}",
            r"\end{table*}",
        ]
    return "\n".join(lines) + "\n"
