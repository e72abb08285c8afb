"""What the matplotlib figures share. It is imported when one is drawn, as that takes a while."""

from typing import TYPE_CHECKING, Any

from gpuclean.plot.content import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def literal(text: str) -> str:
    """Keep matplotlib from reading a label as mathematics."""
    return printable(text).replace("$", r"\$")


def canvas(figure: "Figure | None", width: float, height: float) -> "Figure":
    """Return the figure at this size in inches, or a new one from pyplot."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def tidy(axes: Any, x: str, y: str, title: str = "") -> None:
    """Label a plot, and take off its box."""
    axes.set(xlabel=x, ylabel=literal(y))
    axes.set_title(literal(title), loc="left", fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0)
