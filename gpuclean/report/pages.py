"""Renders templates and figures. Everything that a template is given is escaped."""

import functools
import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from gpuclean.report.svg import embedded
from gpuclean.support.atomic import write_atomically
from gpuclean.support.silence import silenced
from gpuclean.support.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def clock(seconds: float) -> str:
    """Return a duration as people write it, such as ``"2 min 5 s"``."""
    if seconds < 100:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gpuclean.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {
        "clock": clock,
        "percent": lambda share: f"{share:z.0%}",
        "embed": embedded,
    }
    return environment


def write_html(path: Path, template: str, **values: Any) -> None:
    """Fill a template, and write the page."""
    write_atomically(
        path, _templates().get_template(template).render(version=__version__, **values)
    )


def picture(draw: "Callable[..., Figure]", *arguments: Any, **options: Any) -> bytes:
    """Return a figure as PNG. It is drawn without pyplot, so any thread may call this."""
    from matplotlib.figure import Figure

    content = io.BytesIO()
    with silenced():  # Matplotlib warns of glyphs that the font lacks, and of empty axes.
        draw(*arguments, figure=Figure(), **options).savefig(content, format="png", dpi=110)
    return content.getvalue()
