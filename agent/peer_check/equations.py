"""What the agents' own check needs of a model of the grid, and the model of a balanced one."""

from abc import ABC, abstractmethod
from cmath import phase, rect
from collections.abc import Sequence
from math import degrees, radians
from typing import NoReturn

from agent.grid import limits
from agent.grid.area import Area
from agent.grid.elements import Generator, Line
from agent.runtime.method import Outcome, Rejected

Phasors = dict[int, complex]  # by node: voltages in p.u., or what is drawn there. A balanced bus has one node
NODE = 1
ROUNDING = 1e-14  # p.u.; equal taps must drive no current around parallel lines
NO_IMPEDANCE = 1e-18  # p.u. on 1 kVA; lines that have none then share a current equally


class Equations(ABC):
    def __init__(self, area: Area, outcome: Outcome, throughput_kva: float) -> None:
        self.throughput_kva = throughput_kva
        self.power = dict(
            zip((unit.id for unit in area.generators), map(complex, outcome.p_kw, outcome.q_kvar), strict=True)
        )
        self.claimed: dict[str, Phasors] = {}  # the method's voltages
        self.draw: dict[str, Phasors] = {}  # of each bus, with all that has been added to it

    def add_draw(self, bus: str, draw: Phasors) -> None:
        for node, amount in draw.items():
            self.draw[bus][node] += amount

    @abstractmethod
    def nodes(self, lines: Sequence[Line], bus: str) -> list[int]:
        """Those of the bus that the lines touch, in order."""

    @abstractmethod
    def cross(self, lines: Sequence[Line], parent: str, child: str) -> Phasors:
        """What the lines draw from the parent to supply the child. It tests their limits."""

    @abstractmethod
    def supply(self, source: Generator) -> tuple[Phasors, complex]:
        """The voltage at the source's bus, and the kVA that the source gives."""

    @abstractmethod
    def check_other_source(self, source: Generator, found: Phasors) -> complex:
        """A source that is not the root gives what the method says. Test its voltage, and return its kVA."""

    @abstractmethod
    def claimed_flow(self, lines: Sequence[Line], bus: str) -> Phasors:
        """What lines off the tree draw from one of their ends, by the method's account."""

    @abstractmethod
    def close_loop(self, lines: Sequence[Line], bus: str, near: Phasors, far: Phasors, far_flow: Phasors) -> None:
        """Test such lines from their end at `bus`, given both voltages and the other end's account."""

    @abstractmethod
    def descend(self, above: Phasors, parent: str, child: str) -> Phasors:
        """The child's voltage, given the parent's."""

    @abstractmethod
    def compare(self, bus: str, found: Phasors) -> None:
        """Test the method's voltage against the one found."""


def reject(problem: str) -> NoReturn:
    raise Rejected(f"in the agents' own check {problem}")


def check_voltage(name: str, claimed: float, found: float) -> None:
    if not abs(found - claimed) <= limits.VOLTAGE_TOLERANCE:
        reject(f"bus {name} is at {found:.5f} p.u., not the method's {claimed:.5f}")


def check_loop(line: Line, volts: float, kva: float, throughput_kva: float) -> None:
    if not (volts <= limits.VOLTAGE_TOLERANCE and kva <= limits.BALANCE_TOLERANCE * throughput_kva):
        reject(f"the flow in line {line.id} misses its far end by {volts:.2g} p.u. and {kva:.3g} kVA")


def check_line(line: Line, kva: float) -> None:
    if not kva <= line.max_kva * (1 + limits.LIMIT_TOLERANCE):
        reject(limits.line_breach(line, kva / line.max_kva))


def check_unit(unit: Generator, power: complex, throughput_kva: float) -> None:
    for limit in limits.unit_limits(unit, power, throughput_kva):
        if limit.excess > limit.slack:
            reject(limits.unit_breach(unit, power, limit))


class BalancedEquations(Equations):
    """In complex voltages and currents. What a bus draws is in kW + j kvar."""

    def __init__(self, area: Area, outcome: Outcome, throughput_kva: float) -> None:
        super().__init__(area, outcome, throughput_kva)
        for bus, vm in zip(area.buses, outcome.vm_pu, strict=True):
            self.claimed[bus.id] = {NODE: complex(vm)}
            load = complex(bus.p_kw, bus.q_kvar) + complex(bus.current_kw, bus.current_kvar) * (vm - 1)
            load += complex(bus.impedance_kw, bus.impedance_kvar) * (vm**2 - 1)
            self.draw[bus.id] = {NODE: load + complex(bus.shunt_kw, -bus.shunt_kvar) * vm**2}
        for unit in area.generators:
            if unit is not area.source:
                self.draw[unit.bus][NODE] -= self.power[unit.id]
        self._flows = dict(zip((line.id for line in area.lines), outcome.flows, strict=False))
        self._gain: dict[str, complex] = {}  # each bus's voltage over its parent's

    def nodes(self, lines: Sequence[Line], bus: str) -> list[int]:
        return [NODE]

    def cross(self, lines: Sequence[Line], parent: str, child: str) -> Phasors:
        voltage = self.claimed[child][NODE]
        above, sent = far_end(lines, child, voltage, self.draw[child][NODE])
        self._gain[child] = voltage / above
        return {NODE: sent}

    def supply(self, source: Generator) -> tuple[Phasors, complex]:
        return {NODE: self.claimed[source.bus][NODE] * rect(1, radians(source.va_deg))}, self.draw[source.bus][NODE]

    def check_other_source(self, source: Generator, found: Phasors) -> complex:
        if not abs(phase(found[NODE] / rect(1, radians(source.va_deg)))) <= limits.ANGLE_TOLERANCE:
            reject(f"the angle of bus {source.bus} is not that of its source")
        return self.power[source.id]

    def descend(self, above: Phasors, parent: str, child: str) -> Phasors:
        return {NODE: above[NODE] * self._gain[child]}

    def compare(self, bus: str, found: Phasors) -> None:
        check_voltage(bus, abs(self.claimed[bus][NODE]), abs(found[NODE]))

    def claimed_flow(self, lines: Sequence[Line], bus: str) -> Phasors:
        return {NODE: sum(self._flows[line.id][line.to_bus == bus] for line in lines)}

    def close_loop(self, lines: Sequence[Line], bus: str, near: Phasors, far: Phasors, far_flow: Phasors) -> None:
        voltage, sent = far_end(lines, bus, near[NODE], -self.claimed_flow(lines, bus)[NODE])
        check_loop(lines[0], abs(voltage - far[NODE]), abs(sent - far_flow[NODE]), self.throughput_kva)


def far_end(lines: Sequence[Line], bus: str, voltage: complex, delivered: complex) -> tuple[complex, complex]:
    """The voltage at the other end of parallel lines that deliver this power to `bus`, and the power that enters there.

    It tests their limits. The unknown is the drop across the first line's impedance, since a difference of two
    voltages would lose the current in a short line to rounding.
    """
    sections = []
    for line in lines:
        tap = rect(line.tap, radians(line.shift_deg))
        near, far = (1.0, 1 / tap) if line.to_bus == bus else (1 / tap, 1.0)  # each bus's voltage to its pi section's
        kva_per_siemens = 1e3 * line.kv**2
        y = 1 / (complex(line.r_ohm, line.x_ohm) / kva_per_siemens or NO_IMPEDANCE)
        sections.append((complex(near), complex(far), y, 0.5e-6 * complex(line.g_us, line.b_us) * kva_per_siemens))
    first_near, first_far, _, _ = sections[0]
    idle = voltage * first_near / first_far  # the other end's voltage if that drop were zero
    # Across each line's impedance lies its offset + drop * far / first_far.
    offsets = [idle * far - voltage * near for near, far, _, _ in sections]
    offsets = [offset if abs(offset) > ROUNDING else 0j for offset in offsets]
    needed, admittance = (delivered / voltage).conjugate(), 0j
    for (near, far, y, charging), offset in zip(sections, offsets, strict=True):
        needed -= near.conjugate() * (y * offset - charging * near * voltage)
        admittance += near.conjugate() * y * far / first_far
    drop = needed / admittance
    other, sent = idle + drop / first_far, 0j
    for line, (near, far, y, charging), offset in zip(lines, sections, offsets, strict=True):
        series = y * (offset + drop * far / first_far)
        leaving = near.conjugate() * (series - charging * near * voltage)
        entering = far.conjugate() * (series + charging * far * other)
        sent += other * entering.conjugate()
        limited = {
            "current": abs(series),
            "end_current": max(abs(leaving), abs(entering)),
            "power": max(abs(leaving * voltage), abs(entering * other)),
        }
        check_line(line, limited[line.limit_kind])
        across = degrees(phase(other * far / (voltage * near)))  # of the pi section, towards `bus`
        _check_angle(line, line.shift_deg + (across if line.to_bus == bus else -across))
    return other, sent


def _check_angle(line: Line, angle: float) -> None:
    low, high = line.angle_min_deg, line.angle_max_deg
    if not low - limits.angle_slack(low) <= angle <= high + limits.angle_slack(high):
        reject(limits.angle_breach(line, angle))
