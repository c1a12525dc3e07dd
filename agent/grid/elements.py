"""Buses, lines and generators, in the units that users see.

A whole feeder and an agent's area are both made of these rows. Powers are three-phase totals.
Each field declares here all that files and checks need to know of it, as `fields` describes.
"""

from cmath import rect
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, zip_longest
from math import hypot, inf, radians, sqrt, ulp
from typing import Annotated, NamedTuple

from agent.grid.fields import FileKey, OneOf, Plausible
from agent.grid.phases import PHASES, BusPhases, LinePhases, UnitPhases, is_phase

OBJECTIVES = ("cost", "loss", "voltage", "der")
# What a line's `max_kva` limits. A current is given as the kVA that it carries at 1 p.u.
LIMIT_KINDS = (
    "current",  # in the series impedance
    "end_current",  # at each end, charging included, as in pandapower
    "power",  # the apparent power at each end, as in MATPOWER
)
MAX_NAME_BYTES = 64  # bus names travel in every datagram
LOWEST_VM, MOST_VM = 0.1, 2.0  # p.u.
LOWEST_TAP, MOST_TAP = 0.1, 10.0

_PER_UNIT = "It is in per unit, such as 1.05."
_OPTIONAL = "Leave it out for no limit."
Kv = Annotated[float, Plausible(0.01, 1500.0, "It is in kV, such as 12.47 or 0.4.")]
Degrees = Annotated[float, Plausible(-360.0, 360.0)]
LowerBound = Annotated[float, Plausible(no_limit=-inf)]
UpperBound = Annotated[float, Plausible(no_limit=inf)]
Positive = Annotated[float, Plausible(ulp(0.0), mend="Give a positive number.")]
_SHARE = Plausible(0.1, 1.0, mend="Give the share that is kept each way, such as 0.95.")
_RATE = Plausible(0.0, mend="Give 0 or more.")

# A piecewise-linear function of kW or kvar, by its points in rising order. Its end segments go on for ever.
Curve = tuple[tuple[float, float], ...]


class Bus(NamedTuple):
    id: str
    kv: Kv  # nominal, line to line
    p_kw: float = 0.0  # load at 1 p.u.; positive is drawn from the grid
    q_kvar: float = 0.0
    shunt_kw: float = 0.0  # drawn at 1 p.u.
    shunt_kvar: float = 0.0  # injected at 1 p.u.: a capacitor is positive
    # At a source's bus, vm_min == vm_max fixes the voltage and a range frees it.
    vm_min: Annotated[float, Plausible(0.0, MOST_VM, _PER_UNIT)] = 0.9
    vm_max: Annotated[float, Plausible(LOWEST_VM, MOST_VM, _PER_UNIT)] = 1.1
    area: str = ""  # the user's name for the area that holds this bus, if any
    phases: BusPhases | None = None  # on a three-phase feeder, every row has these
    current_kw: float = 0.0  # the part of p_kw that is drawn in proportion to the voltage
    current_kvar: float = 0.0
    impedance_kw: float = 0.0  # the part of p_kw that is drawn in proportion to its square
    impedance_kvar: float = 0.0
    shunt_loss_kw: float = 0.0  # the part of shunt_kw that counts as loss, such as a line's that is open at one end
    # On three phases: the most that its negative-sequence voltage may be, as a share of the positive.
    max_unbalance: Annotated[float, Plausible(1e-4, 0.5, "It is a share, such as 0.02 for 2%.", no_limit=inf)] = inf


class Line(NamedTuple):
    """MATPOWER's branch: `from_bus`, an ideal transformer, then a pi section up to `to_bus`."""

    id: str
    from_bus: Annotated[str, FileKey("from")]
    to_bus: Annotated[str, FileKey("to")]
    kv: Kv  # nominal voltage of `to_bus`, to which the ohms and siemens are referred
    r_ohm: float
    x_ohm: float
    g_us: float = 0.0  # whole shunt conductance, half at each end; its power counts as loss
    b_us: float = 0.0  # whole charging susceptance, half at each end
    # The p.u. voltage of `from_bus` is divided by the tap.
    tap: Annotated[float, Plausible(LOWEST_TAP, MOST_TAP, "It is the off-nominal ratio, such as 1.025.")] = 1.0
    shift_deg: Degrees = 0.0  # positive makes `to_bus` lag
    max_kva: Annotated[float, Plausible(1e-6, hint=_OPTIONAL, no_limit=inf)] = inf
    phases: LinePhases | None = None
    limit_kind: Annotated[str, OneOf(LIMIT_KINDS)] = "current"
    # Limits on the angle of `from_bus` less that of `to_bus`, the shift included.
    angle_min_deg: Annotated[float, Plausible(-360.0, 360.0, _OPTIONAL, no_limit=-inf)] = -inf
    angle_max_deg: Annotated[float, Plausible(-360.0, 360.0, _OPTIONAL, no_limit=inf)] = inf


class Battery(NamedTuple):
    """What a generator is in a plan. In a single solve it has only its generator's ranges."""

    kw: Positive  # the most that it charges or discharges
    kwh: Positive
    start_kwh: float
    efficiency: Annotated[float, _SHARE] = 1.0
    # On what it discharges.
    cost_per_mwh: Annotated[float, Plausible(0.0, mend="It is the cost of wear, so give 0 or more.")] = 0.0
    min_kwh: float = 0.0  # its reserve, below which it never discharges
    end_kwh: float | None = None  # the least that it may end with; by default, what it began with
    # For one way only, in place of `kw` and `efficiency`.
    charge_kw: Annotated[float | None, _RATE] = None
    discharge_kw: Annotated[float | None, _RATE] = None
    charge_efficiency: Annotated[float | None, _SHARE] = None
    discharge_efficiency: Annotated[float | None, _SHARE] = None
    idle_kw: Annotated[float, _RATE] = 0.0  # its own use: from the grid, or from its cells while it discharges

    @property
    def least_end_kwh(self) -> float:
        return max(self.start_kwh if self.end_kwh is None else self.end_kwh, self.min_kwh)

    @property
    def range_kw(self) -> tuple[float, float]:
        """Of its output, which is negative while it charges."""
        charging, discharging = (self.kw if kw is None else kw for kw in (self.charge_kw, self.discharge_kw))
        return -max(charging, self.idle_kw), discharging

    @property
    def efficiencies(self) -> tuple[float, float]:
        """Of charging, and of discharging."""
        return self.charge_efficiency or self.efficiency, self.discharge_efficiency or self.efficiency

    def after(self, kwh: float, p_kw: float, hours: float) -> float:
        """The energy that is left of `kwh` once it has given `p_kw` for so long."""
        (charging, discharging), taken_kw = self.efficiencies, p_kw + self.idle_kw
        return kwh - hours * (taken_kw / discharging if taken_kw > 0 else taken_kw * charging)


class Generator(NamedTuple):
    """Anything controllable. Positive power is injected, so a flexible load has negative P."""

    id: str
    bus: str
    p_min_kw: LowerBound = 0.0
    p_max_kw: UpperBound = 0.0
    q_min_kvar: LowerBound = 0.0
    q_max_kvar: UpperBound = 0.0
    kva: Annotated[float, Plausible(0.0, hint=_OPTIONAL, no_limit=inf)] = inf  # radius of the inverter circle
    cost_per_mw2h: float = 0.0  # cost per hour = cost_per_mw2h * MW^2 + cost_per_mwh * MW + cost_per_hour
    cost_per_mwh: float = 0.0
    cost_per_hour: float = 0.0
    p_kw: float = 0.0  # the file's own set-points, for a plain power flow
    q_kvar: float = 0.0
    # The voltage that it holds in a plain power flow; every source has one.
    vm_pu: Annotated[float | None, Plausible(LOWEST_VM, MOST_VM, _PER_UNIT)] = None
    va_deg: Degrees = 0.0  # a source's angle
    source: Annotated[bool, FileKey(None)] = False  # it fixes its bus's angle; each connected grid has at least one
    phases: UnitPhases | None = None
    solar: bool = False  # p_min_kw is the sun's power, which may be given up only in a run that allows curtailment
    cost_per_mvar2h: float = 0.0  # as for MW
    cost_per_mvarh: float = 0.0
    p_cost_points: Curve = ()  # a further cost per hour, of its kW; convex
    q_cost_points: Curve = ()
    kvar_per_kw: float | None = None  # ties its Q to its P, for a load of constant power factor
    battery: Battery | None = None
    # Its capability curves: further limits on its kvar, by its kW. They enclose a convex region.
    q_min_points: Curve = ()
    q_max_points: Curve = ()


class VoltagePlace(NamedTuple):
    """Where a voltage is reported: a bus, or on a three-phase feeder one of its nodes.

    The limits are on its service voltage, which is what a customer there sees.
    """

    id: str
    bus: str
    phase: int | None
    vm_min: float
    vm_max: float
    service_to: int = 0  # the node of the same bus against which that is taken; 0 is ground
    between_phases: bool = False  # that node is a phase, and not a neutral, whatever its number

    @property
    def is_service(self) -> bool:
        """False for a neutral, and for a conductor that can serve nobody."""
        return self.phase is None or (self.phase in PHASES and self.service_to != self.phase)

    @property
    def service_base(self) -> float:
        """The service voltage's base, in p.u. of the node's."""
        return sqrt(3) if self.between_phases else 1.0


def voltage_places(buses: Iterable[Bus], generators: Iterable[Generator]) -> list[VoltagePlace]:
    fed = {unit.bus for unit in generators if unit.source}
    found = []
    for bus in buses:
        if (own := bus.phases) is None:
            found.append(VoltagePlace._make((bus.id, bus.id, None, bus.vm_min, bus.vm_max, 0, False)))
            continue
        for node, offset, other in zip_longest(own.nodes, own.offsets, own.service_to, fillvalue=0):
            limited = node in PHASES and node != other and bus.id not in fed
            limits = (max(bus.vm_min - offset, 0.0), bus.vm_max - offset) if limited else (0.0, inf)
            found.append(VoltagePlace(f"{bus.id}.{node}", bus.id, node, *limits, int(other), is_phase(own, other)))
    return found


def service_voltages(buses: Iterable[Bus], vm_pu: Sequence[float], va_deg: Sequence[float]) -> list[float]:
    """For each of `voltage_places`, from the voltages to ground. Without angles, they can only be those."""
    found, first = list(vm_pu), 0
    for bus in buses if len(va_deg) == len(vm_pu) > 0 else ():
        if bus.phases is None:
            break
        nodes = bus.phases.nodes
        for k, other in enumerate(bus.phases.service_to):
            if other not in (0, nodes[k]):
                here, there = (rect(vm_pu[n], radians(va_deg[n])) for n in (first + k, first + nodes.index(other)))
                found[first + k] = abs(here - there) / (sqrt(3) if is_phase(bus.phases, other) else 1.0)
        first += len(nodes)
    return found


def place_ids(buses: Sequence[Bus]) -> list[str]:
    """Those of `voltage_places`."""
    if buses and buses[0].phases is None:
        return [bus.id for bus in buses]
    return [f"{bus.id}.{node}" for bus in buses if bus.phases for node in bus.phases.nodes]


def on_all_phases(unit: Generator, bus: Bus) -> Generator:
    """On a three-phase feeder, a generator that names no legs is in wye on each phase of its bus."""
    if unit.phases is not None or bus.phases is None:
        return unit
    return unit._replace(phases=UnitPhases(tuple((node, 0) for node in bus.phases.nodes if node in PHASES)))


def segments(points: Curve) -> list[tuple[float, float]]:
    """Each segment's slope, and its value at zero. A convex curve is the largest of these lines."""
    slopes = [(c1 - c0) / (x1 - x0) for (x0, c0), (x1, c1) in pairwise(points)]
    return [(slope, cost - slope * x) for slope, (x, cost) in zip(slopes, points, strict=False)]


def capability_lines(unit: Generator) -> Iterator[tuple[float, float, float]]:
    """The (side, slope, kvar) of each limit  side (Q - slope P - kvar) <= 0  that its capability curves set."""
    for side, points in ((-1.0, unit.q_min_points), (1.0, unit.q_max_points)):
        yield from ((side, *line) for line in segments(points))


def widest_kw(unit: Generator) -> tuple[float, float]:
    """The least and most kW that a single solve or a plan may give it."""
    low, high = unit.battery.range_kw if unit.battery else (0.0, 0.0)
    return min(unit.p_min_kw, low), max(unit.p_max_kw, high)


def tied_range(unit: Generator, kvar_per_kw: float) -> tuple[float, float]:
    """The least and most kW that all of its limits allow at that power factor. The least is larger if none do."""
    reach = unit.kva / hypot(1.0, kvar_per_kw)
    if kvar_per_kw:
        low, high = sorted((unit.q_min_kvar / kvar_per_kw, unit.q_max_kvar / kvar_per_kw))
    else:
        low, high = (-inf, inf) if unit.q_min_kvar <= 0 <= unit.q_max_kvar else (inf, -inf)
    return max(unit.p_min_kw, low, -reach), min(unit.p_max_kw, high, reach)


def hourly_cost(unit: Generator, power: complex) -> float:
    """Of giving `power` (kW + j kvar)."""
    cost = unit.cost_per_hour
    for amount, square, linear, points in (
        (power.real, unit.cost_per_mw2h, unit.cost_per_mwh, unit.p_cost_points),
        (power.imag, unit.cost_per_mvar2h, unit.cost_per_mvarh, unit.q_cost_points),
    ):
        cost += (square * amount / 1e3 + linear) * amount / 1e3
        cost += max((slope * amount + at_zero for slope, at_zero in segments(points)), default=0.0)
    return cost


def has_cost(unit: Generator) -> bool:
    """Whether its output changes what it costs."""
    slopes = (slope for points in (unit.p_cost_points, unit.q_cost_points) for slope, _ in segments(points))
    return any((unit.cost_per_mw2h, unit.cost_per_mwh, unit.cost_per_mvar2h, unit.cost_per_mvarh, *slopes))


def curtailable(units: Iterable[Generator]) -> tuple[Generator, ...]:
    return tuple(unit._replace(p_min_kw=min(unit.p_min_kw, 0.0)) if unit.solar else unit for unit in units)


def depends_on_voltage(bus: Bus) -> bool:
    """Whether a balanced bus's load does."""
    return bool(bus.current_kw or bus.current_kvar or bus.impedance_kw or bus.impedance_kvar)
