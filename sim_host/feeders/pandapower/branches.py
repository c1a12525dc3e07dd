"""Lines, impedances and switches as pi sections, in per unit of 1 MVA and their buses' own voltages."""

import cmath
from collections.abc import Iterable, Iterator
from math import hypot, inf, pi, sqrt
from typing import NamedTuple

from agent.grid.elements import Line
from sim_host.feeders.pandapower.tables import Net, NetRow, Node, Voltages

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class PiSection(NamedTuple):
    id: str
    start: Node
    end: Node
    z: complex
    y_start: complex = 0j  # behind the ideal transformer
    y_end: complex = 0j
    tap: float = 1.0
    shift_deg: float = 0.0
    max_mva: float = inf

    @property
    def y_shared(self) -> complex:
        return (self.y_start + self.y_end) / 2

    def line(self, kv: float) -> Line:
        ohm, us = self.z * kv**2, 2e6 * self.y_shared / kv**2
        ends = str(self.start), str(self.end)
        line = Line(self.id, *ends, kv, ohm.real, ohm.imag, us.real, us.imag, self.tap, self.shift_deg)
        return line._replace(max_kva=1e3 * self.max_mva, limit_kind="end_current") if self.max_mva < inf else line

    def left_over(self) -> tuple[tuple[Node, complex], ...]:
        """A `Line` has equal halves, so any difference goes to its buses."""
        return (self.start, (self.y_start - self.y_shared) / self.tap**2), (self.end, self.y_end - self.y_shared)

    def seen_from(self, bus: Node) -> complex:
        """The admittance at one end while the other is open."""
        if bus == self.start:
            return (self.y_start + self.y_end / (1 + self.z * self.y_end)) / self.tap**2
        return self.y_end + self.y_start / (1 + self.z * self.y_start)


def loading_limit(row: NetRow, rating_mva: float) -> float:
    """As in `runopp`, there is none without `max_loading_percent`, or when it is 0."""
    limit = row.number("max_loading_percent", inf) / 100 * rating_mva * row.positive("df", 1.0)
    return limit if 0 < abs(limit) < 1e9 else inf


class Groups:
    """Buses joined so far."""

    def __init__(self) -> None:
        self._above: dict[Node, Node] = {}

    def find(self, bus: Node) -> Node:
        while (above := self._above.get(bus, bus)) != bus:
            self._above[bus] = self._above.get(above, above)
            bus = self._above[bus]
        return bus

    def join(self, one: Node, other: Node) -> bool:
        """Whether they were apart."""
        one, other = self.find(one), self.find(other)
        self._above[other] = one
        return one != other


def connect(
    net: Net, kv: Voltages, live: set[Node], options: NetRow, transformers: Iterable[tuple[NetRow, PiSection]]
) -> tuple[list[PiSection], list[tuple[Node, complex]]]:
    """The branches that join two buses in service, and the admittances of those that are open at one end."""
    switches = net.rows("switch")
    opened = {
        (f"{_SWITCHED[switch.text('et')]}.{switch.whole('element')}", switch.bus("bus", kv))
        for switch in switches
        if switch.text("et") in _SWITCHED and not switch.flag("closed", True)
    }
    closed: list[PiSection] = []
    shunts: list[tuple[Node, complex]] = []
    for row, branch in (
        *((row, _line(row, kv, options)) for row in net.active("line")),
        *transformers,
        *((row, _impedance(row, kv)) for row in net.active("impedance")),
        *((row, _ward_impedance(row, kv)) for row in net.active("xward")),
    ):
        ends = [bus for bus in (branch.start, branch.end) if (row.id, bus) not in opened]
        if len(ends) < 2 and options.flag("neglect_open_switch_branches"):
            continue
        fed = [bus for bus in ends if bus in live]
        if len(fed) == 2:
            closed.append(branch)
        elif fed and (row.table == "line" or len(ends) == 1):  # a bus out of service takes all but a line with it
            shunts.append((fed[0], branch.seen_from(fed[0])))
    return [*closed, *_bus_switches(switches, kv, live, options)], shunts


def _bus_switches(switches: list[NetRow], kv: Voltages, live: set[Node], options: NetRow) -> Iterator[PiSection]:
    """An ideal switch that only closes a ring of ideal switches changes nothing, and would make the grid a mesh."""
    fused = Groups()
    ratio = options.number("switch_rx_ratio", 2.0)
    for row in switches:
        if row.text("et") not in ("b", "l", "t", "t3"):
            raise row.error(f"et is {row.text('et')!r:.40}. Make it 'b', 'l', 't' or 't3'.")
        if row.text("et") == "b" and row.flag("closed", True):
            start, end, ohm = row.bus("bus", kv), row.bus("element", kv), max(row.number("z_ohm", 0.0), 0.0)
            if start in live and end in live and (ohm or fused.join(start, end)):
                yield PiSection(row.id, start, end, ohm / kv[start] ** 2 * complex(ratio, 1) / hypot(ratio, 1))


def _line(row: NetRow, kv: Voltages, options: NetRow) -> PiSection:
    start, end = row.bus("from_bus", kv), row.bus("to_bus", kv)
    km, parallel, base = row.number("length_km"), row.positive("parallel", 1.0), kv[start] ** 2
    if km < 0:
        raise row.error(f"length_km is negative ({km:g}). Correct its sign.")
    r = row.number("r_ohm_per_km")
    if options.flag("consider_line_temperature"):
        r *= 1 + row.number("alpha", 0.004) * (row.number("temperature_degree_celsius") - 20)
    z = complex(r, row.number("x_ohm_per_km")) * km / parallel / base
    b_us = 2e-3 * pi * options.positive("f_hz", 50.0) * row.number("c_nf_per_km")
    y = complex(row.number("g_us_per_km", 0.0), b_us) * 1e-6 * km * parallel * base / 2
    rating = sqrt(3) * kv[start] * row.number("max_i_ka", inf) * parallel
    return PiSection(row.id, start, end, z, y, y, max_mva=loading_limit(row, rating))


def _impedance(row: NetRow, kv: Voltages) -> PiSection:
    mva = row.positive("sn_mva")
    z = complex(row.number("rft_pu"), row.number("xft_pu"))
    if not cmath.isclose(z, complex(row.number("rtf_pu", z.real), row.number("xtf_pu", z.imag))):
        raise row.error("an impedance that depends on the direction is not modelled. Make the ft and tf values equal.")
    y_start, y_end = (complex(row.number(f"g{end}_pu", 0.0), row.number(f"b{end}_pu", 0.0)) * mva for end in "ft")
    return PiSection(row.id, row.bus("from_bus", kv), row.bus("to_bus", kv), z / mva, y_start, y_end, max_mva=mva)


def _ward_impedance(row: NetRow, kv: Voltages) -> PiSection:
    bus = row.bus("bus", kv)
    return PiSection(row.id, bus, row.inner_bus, complex(row.number("r_ohm"), row.number("x_ohm")) / kv[bus] ** 2)
