"""Figures over the steps of a plan or a closed loop.

Step k lasts from x = k, where the tick has its time, to x = k + 1. Powers, prices and voltages hold for all of a step.
A battery's energy belongs to an instant, and changes evenly between two of them.
"""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from sim_host.report.style import colour, column, label
from sim_host.saving import Row

MOST_UNITS = 8  # generators or batteries in one figure
MOST_TICKS = 16
AXIS_LETTERS = 100  # that fit along a time axis


def draw_held(axes: Axes, values: ArrayLike, **look: Any) -> None:
    """A level line across each step."""
    axes.plot(*_corners(values), **look)


def draw_band(axes: Axes, low: ArrayLike, high: ArrayLike, **look: Any) -> None:
    axes.fill_between(*_corners(low), _corners(high)[1], linewidth=0, **look)


def draw_batteries(power: Axes, energy: Axes, batteries: Sequence[Sequence[Row]], start: Mapping[str, float]) -> None:
    """From each battery's row in each step.

    If `start` has a battery's first kWh, those of its rows are at the steps' ends. If not, they are at their starts.
    """
    for number, rows in enumerate(batteries[:MOST_UNITS]):
        name, kwh = rows[0]["id"], column(rows, "kwh")
        draw_held(power, column(rows, "p_kw"), color=colour(number), label=label(name, 18))
        energy.plot([start[name], *kwh] if name in start else kwh, color=colour(number))
    power.set_ylabel("kW")
    energy.set_ylabel("kWh")


def label_times(figure: Figure, steps: Sequence[Row], across: int = 1) -> Figure:
    """`across` panels share the width."""
    times = [label(step["time"]) for step in steps]
    most = min(MOST_TICKS, max(AXIS_LETTERS // (max(map(len, times)) + 1) // across, 1))
    apart = ceil(len(times) / most)
    for axes in (axes for axes in figure.axes if axes.get_label() != "<colorbar>"):
        axes.set_xticks(range(0, len(times), apart), times[::apart])
        axes.set_xlim(0, len(times))
    return figure


def _corners(values: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """The x and y of both ends of each step. A missing value then leaves a gap of just its own step."""
    y = np.repeat(np.asarray(values, dtype=float), 2)
    return np.arange(1, len(y) + 1) // 2, y
