"""The page that lists a data set."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from gpuclean.report.pages import write_html


def write_index(folder: Path, results: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    """Write ``index.html`` from each name and its result's fields, with "failed" and "page"."""
    rows = [
        {
            **result,
            "name": name,
            "link": "./" + quote(os.fsencode(result["page"])),
        }
        for name, result in results
    ]
    assessed = any(row["quality"] for row in rows)
    rows.sort(key=lambda row: (not row["findings"], -row["variance_removed"]))
    rows.sort(key=lambda row: (not row["failed"], 1 if row["usable"] is None else row["usable"]))
    write_html(folder / "index.html", "index.html", rows=rows, assessed=assessed)
