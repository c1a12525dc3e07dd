"""Tap changers and capacitor banks. Only the host knows them: a feeder's lines and buses hold their present state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.grid.elements import Bus, Line
from agent.grid.phases import PHASES

MOST_STEPS = 200  # of one device
SECTION_KEYS = ("r_ohm", "x_ohm", "g_us", "b_us", "tap", "shift_deg")

ByPosition = tuple[tuple[float, ...], ...]  # a row for each position, from the lowest


class TapChanger(NamedTuple):
    """Taps are in the file's own convention: a line's ratio, a winding's p.u., or pandapower's `tap_pos`."""

    id: str
    lines: tuple[str, ...]  # a three-phase transformer with three windings is several
    tap_min: float
    tap_max: float
    tap_steps: int  # intervals, so there is one position more
    tap: float
    bus: str = ""  # on a three-phase feeder, that of the tapped winding
    sections: ByPosition = ()  # the line's SECTION_KEYS, where the tap is not simply its ratio

    @property
    def plain(self) -> bool:
        return not (self.bus or self.sections)

    @property
    def position(self) -> float:
        return (self.tap - self.tap_min) / (self.tap_max - self.tap_min) * self.tap_steps

    def tap_at(self, position: float) -> float:
        return round(self.tap_min + (self.tap_max - self.tap_min) * position / self.tap_steps, 12)


class Capacitor(NamedTuple):
    id: str
    bus: str
    step_kvar: float  # injected at 1 p.u.; on a three-phase feeder, in wye on the bus's phases
    steps: int
    steps_on: float = 0  # whole, but in a search for the continuous optimum
    shunts: ByPosition = ()  # in place of step_kvar: kW and kvar, or the bus's g_s and then its b_s


def tapped(line: Line, changer: TapChanger, position: float) -> Line:
    """One of the changer's lines, at another position."""
    tap = changer.tap_at(position)
    if changer.sections:
        r, x, g, b, ratio, shift = _between(changer.sections, position).tolist()
        return line._replace(r_ohm=r, x_ohm=x, g_us=g, b_us=b, tap=ratio, shift_deg=shift)
    if (phases := line.phases) is None:
        return line._replace(tap=tap)
    ends = [line.from_bus] * len(phases.from_nodes) + [line.to_bus] * len(phases.to_nodes)
    turns = np.where([bus == changer.bus for bus in ends], changer.tap / tap, 1.0)
    g_s, b_s = (tuple((np.outer(turns, turns).ravel() * part).tolist()) for part in (phases.g_s, phases.b_s))
    return line._replace(phases=phases._replace(g_s=g_s, b_s=b_s))


def switched(bus: Bus, bank: Capacitor, steps_on: float) -> Bus:
    """The bank's bus, whose shunt holds `bank.steps_on`, with another number of steps on."""
    if steps_on == bank.steps_on:
        return bus
    change = _shunt(bus, bank, steps_on) - _shunt(bus, bank, bank.steps_on)
    if (phases := bus.phases) is None:
        return bus._replace(shunt_kw=bus.shunt_kw + float(change[0]), shunt_kvar=bus.shunt_kvar + float(change[1]))
    g_s, b_s = (change + ((*phases.g_s, *phases.b_s) or 0.0)).reshape(2, -1).tolist()
    return bus._replace(phases=phases._replace(g_s=tuple(g_s), b_s=tuple(b_s)))


def _shunt(bus: Bus, bank: Capacitor, steps_on: float) -> NDArray[np.float64]:
    if bank.shunts:
        return _between(bank.shunts, steps_on)
    if bus.phases is None:
        return np.array([0.0, steps_on * bank.step_kvar])
    live = np.isin(bus.phases.nodes, PHASES)
    b_s = np.diag(live * steps_on * bank.step_kvar / 1e3 / bus.kv**2 * 3 / max(live.sum(), 1)).ravel()
    return np.concatenate([np.zeros_like(b_s), b_s])


def _between(table: Sequence[Sequence[float]], position: float) -> NDArray[np.float64]:
    below = min(int(position), len(table) - 2)
    share = position - below
    return np.asarray((1 - share) * np.array(table[below]) + share * np.array(table[below + 1]))
