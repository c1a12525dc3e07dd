"""The averaging and dispatch (14) to (16), the power flow (9), the losses (30) and the voltage set-points (26).

The paper does not say how buses solve (9). Here it is by Jacobi steps, with Y the bus admittance matrix:

    V_k <- V_k + conj((S_k - V_k conj(sum_n Y_kn V_n)) / V_k) / Y_kk

A bus that holds its voltage supplies whatever vars that takes, and restores its magnitude. The source does not move.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import cos, radians, sin, sqrt

from agent.algorithms.common.generators import project
from agent.algorithms.common.mesh import Mesh, MeshBus, MeshGenerator, MeshLine
from agent.grid.area import Area
from agent.grid.elements import Generator
from agent.runtime.kernels import clip, kernel
from agent.runtime.method import Links

VOLTAGES = ("e", "f", "hops", "violation", "worst")
VOLTAGE_GAIN = 0.5  # alpha of (26) from a bus to its nearest generator, and 0 to others; the paper asks for under 1
LEAST_VOLTAGE, MOST_VOLTAGE = 0.1, 10.0  # p.u.; beyond these the steps have diverged
UNKNOWN = 1e20  # the error before any is heard of
DIVERGED = 1e30  # the error that tells every bus to stop
ESTIMATES = ("estimate", "degree", "highest", "lowest", "v_change")


@dataclass(slots=True)
class IccBus(MeshBus):
    lam: float = 0.0  # the incremental cost that the averaging gave, their lambda_c
    p_gen: float = 0.0  # of all its generators
    q_gen: float = 0.0  # of those that hold no voltage
    loss: float = 0.0  # half of each of its lines' losses
    # The averaging loop.
    estimate: float = 0.0  # of the mean over all buses
    degree: float = 0.0  # its number of neighbours
    highest: float = 0.0  # the extremes heard of, among the estimates with which this window began
    lowest: float = 0.0
    v_change: float = 0.0  # p.u.; the largest heard of, among the last changes of voltage set-points
    next_estimate: float = 0.0
    next_highest: float = 0.0
    next_lowest: float = 0.0
    next_v_change: float = 0.0
    # The power flow loop.
    v_set: float = 0.0  # the magnitude that its generators hold; 0 if none does
    e: float = 0.0  # the voltage is e + jf
    f: float = 0.0
    g_self: float = 0.0  # Y_kk is g_self + j b_self
    b_self: float = 0.0
    p_out: float = 0.0  # into its lines and shunts at the present voltages: the right side of (9)
    q_out: float = 0.0
    hops: float = 0.0  # 1 where the set-point can move, and one more for each line from there; 0 until known
    violation: float = 0.0  # p.u.; the rise that it and the buses behind it need, for each line to a lower `hops`
    worst: float = 0.0  # the largest error of (9) heard of, among those with which this window began
    next_hops: float = 0.0
    violation_behind: float = 0.0
    lines_onward: float = 0.0  # to a lower `hops`
    next_worst: float = 0.0


@dataclass(slots=True)
class IccLine(MeshLine):
    link: float = 0.0  # its share of the link between its buses, which parallel lines split evenly
    shift_cos: float = 0.0
    shift_sin: float = 0.0
    g: float = 0.0  # the series admittance is g + jb
    b: float = 0.0
    p_start: float = 0.0  # what enters its series part at each end
    q_start: float = 0.0
    p_end: float = 0.0
    q_end: float = 0.0
    carried: float = 0.0  # what the last averaging loop moved from the estimate at `start` to that at `end`


@dataclass(slots=True)
class IccGenerator(MeshGenerator):
    q_set: float = 0.0  # its vars from the file; 0 if it holds a voltage


Buses = Sequence[IccBus]
Lines = Sequence[IccLine]
Units = Sequence[IccGenerator]
IccMesh = Mesh[IccBus, IccLine, IccGenerator]


def build_tables(area: Area, links: Links) -> IccMesh:
    pairs = [frozenset((line.from_bus, line.to_bus)) for line in area.lines]
    parallel, shifts = Counter(pairs), [radians(line.shift_deg) for line in area.lines]
    columns = {
        "link": [1 / parallel[pair] for pair in pairs],
        "shift_cos": list(map(cos, shifts)),
        "shift_sin": list(map(sin, shifts)),
    }
    mesh = Mesh(area, links, IccBus, IccLine, IccGenerator, columns)
    for name, degree in Counter(name for pair in parallel for name in pair).items():
        links.backend.fields(mesh.buses, mesh.row_of[name], ("degree",)).write([float(degree)])
    return mesh


def set_flat_start(mesh: IccMesh, mva: float) -> None:
    """After the survey: its no-load voltages, and the file's set-points within the limits of (4)."""
    fields, held = mesh.links.backend.fields, dict[str, float]()
    for row, unit in enumerate(mesh.area.generators):
        if unit.vm_pu is None:
            fields(mesh.units, row, ("q_set",)).write([fixed_kvar(unit) / 1e3 / mva])
        elif unit.source or unit.bus not in held:
            held[unit.bus] = unit.vm_pu
    for row, (bus, v, angle) in enumerate(zip(mesh.area.buses, *map(mesh.of_buses, ("v", "angle")), strict=True)):
        v_set = clip(held[bus.id], bus.vm_min, bus.vm_max) if bus.id in held else 0.0
        start = v_set or v
        hops = float(bus.id in held and bus.vm_min < bus.vm_max)
        fields(mesh.buses, row, ("v_set", "e", "f", "hops")).write(
            [v_set, start * cos(angle), start * sin(angle), hops]
        )


def fixed_kvar(unit: Generator) -> float:
    """The paper has no rule for the vars of a generator that holds no voltage, so they stay as in the file."""
    return clip(unit.q_kvar if unit.vm_pu is None else 0.0, unit.q_min_kvar, unit.q_max_kvar)


@kernel
def begin_averaging(buses: Buses, lines: Lines) -> None:
    for k in range(len(lines)):
        lines[k].carried = 0.0
    for j in range(len(buses)):
        buses[j].highest = buses[j].lowest = buses[j].estimate


@kernel
def average(buses: Buses, lines: Lines, window_ends: bool) -> tuple[float, float, float]:
    """One step of (14). At the end of a window, returns the whole grid's `highest`, `lowest` and `v_change`."""
    for j in range(len(buses)):
        bus = buses[j]
        bus.next_estimate, bus.next_v_change = bus.estimate, bus.v_change
        bus.next_highest, bus.next_lowest = bus.highest, bus.lowest
    for k in range(len(lines)):
        line = lines[k]
        near, far = buses[line.start], buses[line.end]
        # (14) is a differential equation. Metropolis weights make of it a stable step that keeps the sum.
        moved = line.link * (near.estimate - far.estimate) / (1.0 + max(near.degree, far.degree))
        near.next_estimate -= moved
        far.next_estimate += moved
        line.carried += moved
        _hear_extremes(near, far)
        _hear_extremes(far, near)
    for j in range(len(buses)):
        bus = buses[j]
        bus.estimate, bus.v_change = bus.next_estimate, bus.next_v_change
        bus.highest = bus.estimate if window_ends else bus.next_highest
        bus.lowest = bus.estimate if window_ends else bus.next_lowest
    return buses[0].next_highest, buses[0].next_lowest, buses[0].v_change


@kernel
def _hear_extremes(bus: IccBus, neighbour: IccBus) -> None:
    bus.next_highest = max(bus.next_highest, neighbour.highest)
    bus.next_lowest = min(bus.next_lowest, neighbour.lowest)
    bus.next_v_change = max(bus.next_v_change, neighbour.v_change)


@kernel
def estimate_load(buses: Buses) -> None:
    for j in range(len(buses)):
        bus = buses[j]
        bus.estimate = sqrt(bus.pd * bus.pd + bus.qd * bus.qd) + abs(bus.g)


@kernel
def estimate_slope(buses: Buses, units: Units) -> None:
    """dP/dlambda of (15), were no generator at a limit."""
    for j in range(len(buses)):
        buses[j].estimate = 0.0
    for k in range(len(units)):
        if units[k].a > 0.0 and units[k].p_min < units[k].p_max:
            buses[units[k].bus].estimate += 0.5 / units[k].a


@kernel
def dispatch(buses: Buses, units: Units, first: bool) -> None:
    """The paper lets the first incremental cost be anything. Ours is the survey's price base."""
    for j in range(len(buses)):
        bus = buses[j]
        bus.lam = 1.0 if first else bus.estimate
        bus.p_gen = bus.q_gen = 0.0
    for k in range(len(units)):
        unit = units[k]
        bus = buses[unit.bus]
        p = (bus.lam - unit.c) / (2.0 * unit.a) if unit.a > 0.0 else 0.0  # (15); a fixed output needs no cost
        project(unit, clip(p, unit.p_min, unit.p_max), unit.q_set)  # (3), which (15) omits
        bus.p_gen += unit.p
        bus.q_gen += unit.q


@kernel
def add_mismatch(buses: Buses, rho: float) -> None:
    for j in range(len(buses)):
        bus = buses[j]
        # (16) and (25). They print generation minus load, with which the incremental cost runs away.
        bus.estimate = bus.lam + rho * (bus.pd + bus.g * bus.v * bus.v + bus.loss - bus.p_gen)


@kernel
def begin_power_flow(buses: Buses, lines: Lines) -> None:
    for j in range(len(buses)):
        bus = buses[j]
        bus.g_self, bus.b_self, bus.worst = bus.g, bus.b, UNKNOWN
    for k in range(len(lines)):
        line = lines[k]
        z2, tap2 = line.r * line.r + line.x * line.x, line.tap * line.tap
        line.g, line.b = line.r / z2, -line.x / z2
        buses[line.start].g_self += line.g / tap2
        buses[line.start].b_self += line.b / tap2
        buses[line.end].g_self += line.g
        buses[line.end].b_self += line.b


@kernel
def jacobi_step(buses: Buses, lines: Lines, window_ends: bool) -> float:
    """At the end of a window, returns the largest error of (9) in the whole grid when that window began."""
    for j in range(len(buses)):
        bus = buses[j]
        v2 = bus.e * bus.e + bus.f * bus.f
        bus.v, bus.p_out, bus.q_out = sqrt(v2), bus.g * v2, -bus.b * v2
        bus.loss = bus.violation_behind = bus.lines_onward = 0.0
        bus.next_hops, bus.next_worst = bus.hops, bus.worst
    for k in range(len(lines)):
        near, far = buses[lines[k].start], buses[lines[k].end]
        _line_flow(lines[k], near, far)
        _hear(near, far)
        _hear(far, near)
    for j in range(len(buses)):
        bus = buses[j]
        if not bus.remote:
            error = _move_voltage(bus)
            bus.hops, bus.worst = bus.next_hops, error if window_ends else bus.next_worst
            own = clip(bus.v, bus.v_min, bus.v_max) - bus.v  # (26) prints |own|, which worsens an overvoltage
            bus.violation = (own + bus.violation_behind) / max(bus.lines_onward, 1.0)
    return buses[0].next_worst


@kernel
def _line_flow(line: IccLine, near: IccBus, far: IccBus) -> None:
    """(10) and (30), with the series admittance: the entry of Y that they print has the opposite sign."""
    e = (near.e * line.shift_cos + near.f * line.shift_sin) / line.tap  # behind the transformer
    f = (near.f * line.shift_cos - near.e * line.shift_sin) / line.tap
    drop_e, drop_f = e - far.e, f - far.f
    i_re, i_im = line.g * drop_e - line.b * drop_f, line.g * drop_f + line.b * drop_e
    line.p_start, line.q_start = e * i_re + f * i_im, f * i_re - e * i_im  # (10)
    line.p_end, line.q_end = -far.e * i_re - far.f * i_im, far.e * i_im - far.f * i_re
    half_loss = 0.5 * line.g * (drop_e * drop_e + drop_f * drop_f)  # (30)
    near.p_out, near.q_out, near.loss = near.p_out + line.p_start, near.q_out + line.q_start, near.loss + half_loss
    far.p_out, far.q_out, far.loss = far.p_out + line.p_end, far.q_out + line.q_end, far.loss + half_loss


@kernel
def _hear(bus: IccBus, neighbour: IccBus) -> None:
    """Violations are summed on their way to the nearest generator, and split evenly where ways are equally short."""
    bus.next_worst = max(bus.next_worst, neighbour.worst)
    if neighbour.hops == 0.0:
        return
    if bus.hops == 0.0:
        bus.next_hops = neighbour.hops + 1.0
    elif neighbour.hops < bus.hops:
        bus.lines_onward += 1.0
    elif neighbour.hops > bus.hops:
        bus.violation_behind += neighbour.violation


@kernel
def _move_voltage(bus: IccBus) -> float:
    """Returns the error of (9) before the move."""
    if bus.source:
        return 0.0
    error_p = bus.p_gen - bus.pd - bus.p_out  # (7)
    error_q = 0.0 if bus.v_set else bus.q_gen - bus.qd - bus.q_out  # (8)
    i_re, i_im = error_p * bus.e + error_q * bus.f, error_p * bus.f - error_q * bus.e  # conj(error / V) |V|^2
    divisor = max(bus.v * bus.v * (bus.g_self * bus.g_self + bus.b_self * bus.b_self), 1e-300)
    e = bus.e + (i_re * bus.g_self + i_im * bus.b_self) / divisor
    f = bus.f + (i_im * bus.g_self - i_re * bus.b_self) / divisor
    v = sqrt(e * e + f * f)
    if not LEAST_VOLTAGE < v < MOST_VOLTAGE:
        return DIVERGED
    restore = bus.v_set / v if bus.v_set else 1.0
    bus.e, bus.f = e * restore, f * restore
    return max(abs(error_p), abs(error_q))


@kernel
def move_set_points(buses: Buses) -> None:
    """(26), within the limits of (4). Its printed sum over past iterations is left out: v_set is that sum already."""
    for j in range(len(buses)):
        bus = buses[j]
        bus.v_change = 0.0
        if bus.v_set:
            v_set = clip(bus.v_set + VOLTAGE_GAIN * bus.violation, bus.v_min, bus.v_max)
            bus.e, bus.f = bus.e * (v_set / bus.v_set), bus.f * (v_set / bus.v_set)
            bus.v_set, bus.v_change = v_set, abs(v_set - bus.v_set)
