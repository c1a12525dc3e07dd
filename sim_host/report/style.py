"""What all figures share. They are drawn without pyplot, and leave matplotlib's settings as they found them."""

import io
import warnings
from collections.abc import Callable, Sequence
from math import log10
from typing import Any, ParamSpec

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from sim_host.report.page import Chart
from sim_host.saving import Row

Args = ParamSpec("Args")
WIDTH = 9.0  # inches
MOST_VECTORS = 1500  # marks; more are embedded as an image, under axes and text that stay vectors
BLUE, ORANGE, GREEN, PINK = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
SKY, AMBER, GREY = "#56b4e9", "#e69f00", "#777777"
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, AMBER, "#000000", GREY)  # Okabe and Ito's, for colour-blind readers
MARKERS = "o+xs^vD*"
LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9}  # how a limit is drawn

_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
    "svg.fonttype": "none",
    "svg.hashsalt": "edge-opf",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "grid.color": "#e6e9ee",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
}


def chart(name: str, caption: str, figure: Callable[[], Figure | None]) -> Chart | None:
    """Draw and save a figure in our style, with a legend. `figure` gives None if there is nothing to draw."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")  # the viewer has the fonts
        if (drawn := figure()) is None:
            return None
        if not drawn.legends:
            legend(drawn)
        svg = io.StringIO()
        drawn.savefig(svg, format="svg", dpi=200, metadata={"Date": None})
    return Chart(name, svg.getvalue(), caption)


def charted(name: str, caption: str) -> Callable[[Callable[Args, Figure | None]], Callable[Args, Chart | None]]:
    """`chart` as a decorator, for a figure whose name and caption never change."""

    def decorate(draw: Callable[Args, Figure | None]) -> Callable[Args, Chart | None]:
        return lambda *args, **kwargs: chart(name, caption, lambda: draw(*args, **kwargs))

    return decorate


def column(rows: Sequence[Row], key: str) -> NDArray[np.float64]:
    """None becomes NaN, which is not drawn."""
    return np.array([row.get(key) for row in rows], dtype=float)


def panels(rows: int = 1, columns: int = 1, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def legend(figure: Figure, columns: int = 7) -> None:
    """One for the whole figure, above it, where it hides no data."""
    found = {
        text: handle for axes in figure.axes for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if found:
        across = min(len(found), columns)
        figure.legend(list(found.values()), list(found), loc="outside upper center", ncols=across, columnspacing=1.2)


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def label(name: str, most: int = 30) -> str:
    """A user's name, short enough for a figure and without the characters that XML forbids."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def name_ticks(axes: Axes, names: Sequence[str], most: int = 24) -> None:
    """Label positions 0, 1, ... of the x axis, or an even choice of them."""
    places = range(0, len(names), -(-len(names) // (most if len(names) < 1000 else most // 2)))
    texts = [label(names[place], 18) for place in places]
    if max(map(len, texts)) * len(texts) > 4 * most:
        axes.set_xticks(places, texts, rotation=40, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(places, texts)
    margin = max(0.6, 0.01 * len(names))
    axes.set_xlim(-margin, len(names) - 1 + margin)


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def log_scale(axes: Axes, which: str) -> None:
    """Call it after plotting. Matplotlib's own labels would need its maths parser, which is off."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axes.set(**{f"{which}scale": "log"})
    low, high = axis.get_view_interval()
    if high < 30 * low:  # wide enough for two labels
        axes.set(**{f"{which}lim": (low / 4, high * 4)})
    axis.set_major_locator(LogLocator(numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: "10" + str(round(log10(value))).translate(_SUPERSCRIPT)))
    axis.set_minor_formatter(NullFormatter())
