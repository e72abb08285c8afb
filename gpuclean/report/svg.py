"""Plots as SVG text. A page takes a tenth of the time that matplotlib would need."""

import base64
import html
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import PIL.Image
from numpy.typing import NDArray

from gpuclean.plot.content import printable

Limits = tuple[float, float]
#: The width of a wide enough character, in pixels.
CHARACTER = 9


def embedded(image: bytes | str) -> str:
    """Return a PNG's bytes, or an SVG's text, as a URL that holds it."""
    kind, content = ("png", image) if isinstance(image, bytes) else ("svg+xml", image.encode())
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def shades(values: Any, colours: Sequence[str]) -> NDArray[np.uint8]:
    """Return ``(..., 3)`` levels of red, green and blue for values from 0 to 1."""
    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in colours])
    places = np.linspace(0, 1, len(colours))
    return np.stack([np.interp(values, places, level) for level in anchors.T], -1).astype(np.uint8)


def _png(pixels: NDArray[np.uint8]) -> bytes:
    content = io.BytesIO()
    PIL.Image.fromarray(pixels).save(content, "png", compress_level=1)
    return content.getvalue()


def text(x: float, y: float, content: str, anchor: str = "middle", upright: bool = False) -> str:
    """Return a label, which is never read as markup."""
    rotation = " rotate(-90)" if upright else ""
    place = f'transform="translate({x:.0f} {y:.0f}){rotation}"'
    return f'<text {place} text-anchor="{anchor}">{html.escape(printable(content))}</text>'


def round_ticks(low: float, high: float, most: int) -> list[tuple[float, str]]:
    """Return at most about `most` round values within the limits, with their labels."""
    decade = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(n * decade for n in (1, 2, 5, 10) if (high - low) / (n * decade) <= most)
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(n * step, f"{n * step:.7g}".replace("-", "\N{MINUS SIGN}")) for n in counts]


def limits(*values: Any, margin: float = 0.05) -> Limits:
    """Return limits that hold all finite values, and that differ."""
    known = np.concatenate([np.ravel(part) for part in values]).astype(float)
    known = known[np.isfinite(known)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    spare = margin * (high - low) if high > low else abs(low) or 1.0
    return low - spare, high + spare


@dataclass
class Panel:
    """One plot, with its place and size in pixels. What is drawn is cut off at its edges."""

    left: float
    top: float
    width: float
    height: float
    across: Limits
    upward: Limits
    _inside: list[str] = field(default_factory=list)
    _around: list[str] = field(default_factory=list)

    def _x(self, values: Any) -> Any:
        return (values - self.across[0]) / (self.across[1] - self.across[0]) * self.width

    def _y(self, values: Any) -> Any:
        return (self.upward[1] - values) / (self.upward[1] - self.upward[0]) * self.height

    def place(self, x: float, y: float) -> tuple[float, float]:
        """Return where a point lies in the whole image, in pixels."""
        return self.left + self._x(x), self.top + self._y(y)

    def line(self, x: Any, y: Any, colour: str, width: float = 1, opacity: float = 1) -> None:
        """Draw a line, which is broken where `y` is not finite."""
        every = max(1, round(len(x) / (2 * self.width)))
        points = 10 * np.column_stack([self._x(np.asarray(x)), self._y(np.asarray(y))])[::every]
        known = np.isfinite(points[:, 1])
        path = []
        for run in np.split(points, np.flatnonzero(np.diff(known)) + 1):
            if len(run) > 1 and np.isfinite(run[0, 1]):
                whole = np.rint(run.clip(-1e6, 1e6)).astype(int)
                steps = str(np.diff(whole, axis=0).ravel().tolist())[1:-1].replace(" ", "")
                path.append(f"M{whole[0, 0]} {whole[0, 1]}l{steps}")
        style = f'stroke="{colour}" stroke-width="{10 * width}" opacity="{opacity}" fill="none"'
        self._inside.append(f'<path transform="scale(.1)" {style} d="{"".join(path)}"/>')

    def _area(self, across: Limits, upward: Limits) -> str:
        left, right = map(self._x, across)
        bottom, top = map(self._y, upward)
        return (
            f'x="{left:.1f}" y="{top:.1f}" width="{right - left:.1f}" height="{bottom - top:.1f}"'
        )

    def box(self, across: Limits, upward: Limits, colour: str, opacity: float = 1) -> None:
        """Fill a rectangle."""
        area = self._area(across, upward)
        self._inside.append(f'<rect {area} fill="{colour}" opacity="{opacity}"/>')

    def dot(self, x: float, y: float, radius: float, fill: str, stroke: float = 0.6) -> None:
        """Draw a circle with a black edge. Its radius is in pixels."""
        place = f'cx="{self._x(x):.1f}" cy="{self._y(y):.1f}" r="{radius:.1f}"'
        self._inside.append(
            f'<circle {place} fill="{fill}" stroke="#000" stroke-width="{stroke}"/>'
        )

    def image(self, pixels: NDArray[np.uint8], area: Limits | None = None) -> None:
        """Fill the panel, or a disc from one limit to the other, with rows from the bottom up."""
        place = self._area(area or self.across, area or self.upward)
        shape = ' style="clip-path:circle(50%)"' if area else ""
        source = embedded(_png(pixels[::-1]))
        self._inside.append(f'<image {place} preserveAspectRatio="none"{shape} href="{source}"/>')

    def axes(
        self, x: str, y: str, title: str = "", levels: Iterable[tuple[float, str]] | None = None
    ) -> None:
        """Draw and label the axes. `levels` replace the round values on the upright one."""
        marks = [f"M0 0V{self.height}H{self.width}"]
        ticks = round_ticks(*self.across, int(self.width / 70)) if x else []
        for value, label in ticks:
            marks.append(f"M{self._x(value):.1f} {self.height}v5")
            self._around.append(text(self._x(value), self.height + 20, label))
        if levels is None:
            levels = round_ticks(*self.upward, max(3, int(self.height / 36)))
        for value, label in levels:
            marks.append(f"M0 {self._y(value):.1f}h-5")
            self._around.append(text(-8, self._y(value) + 5, label, "end"))
        self._around += [
            f'<path d="{"".join(marks)}" fill="none" stroke="#000"/>',
            text(self.width / 2, self.height + 40, x),
            text(-56, self.height / 2, y, upright=True),
            text(0, -9, title, "start"),
        ]

    def legend(self, *entries: tuple[str, str]) -> None:
        """Name each colour, above the top right corner."""
        x = self.width
        for label, colour in reversed(entries):
            x -= 36 + CHARACTER * len(label)
            self._around.append(f'<path d="M{x} -14h20" stroke="{colour}" stroke-width="3"/>')
            self._around.append(text(x + 26, -9, label, "start"))

    def __str__(self) -> str:
        inside = f'<svg width="{self.width}" height="{self.height}">{"".join(self._inside)}</svg>'
        return (
            f'<g transform="translate({self.left} {self.top})">{inside}{"".join(self._around)}</g>'
        )


def document(width: float, height: float, *parts: Panel | str) -> str:
    """Return a whole image."""
    size = f'width="{width}" height="{height}" viewBox="0 0 {width} {height}"'
    style = 'font-family="system-ui, sans-serif" font-size="14" stroke-linejoin="round"'
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>{"".join(map(str, parts))}</svg>'
    )
