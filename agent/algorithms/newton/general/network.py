"""An area at one time: its `Wiring`, with that time's loads, generators and sources, and its voltages with no load."""

from cmath import rect
from copy import copy
from math import inf, radians

import numpy as np

from agent.algorithms.common.scaling import Scale
from agent.algorithms.newton.general.elements import BALANCED_NODE
from agent.algorithms.newton.general.generators import Generators
from agent.algorithms.newton.general.limits import Limits, Squares
from agent.algorithms.newton.general.loads import Legs, NodalLeg
from agent.algorithms.newton.general.terms import MULTIPLIER, SLOT, Array, LoadChanges, Powers, places, square
from agent.algorithms.newton.general.wiring import Wiring
from agent.algorithms.newton.step_control import FIXED_MARGIN
from agent.grid.area import Area
from agent.grid.elements import Generator
from agent.grid.phases import PHASES
from agent.grid.topology import ends

VECTOR_GROUP = 29.0  # degrees; a smaller shift only steers the flow around a loop, and turns no voltage


class StampedArea:
    def __init__(self, wiring: Wiring, area: Area, objective: str, scale: Scale) -> None:
        self.wiring, self.area, self._mva = wiring, area, scale.mva
        self.slots, self.linear, self.terms = copy(wiring.slots), copy(wiring.linear), list(wiring.terms)
        self.limits = limits = Limits()
        self.fixed: dict[int, complex] = {}  # voltages, by slot
        self.source_currents: dict[str, Array] = {}  # on three phases; the voltages behind them lie just before
        self.load = np.zeros((len(wiring.voltages), 2))  # of a balanced grid, at 1 p.u.

        self._v_min, self._v_max = wiring.v_min.copy(), wiring.v_max.copy()  # squared; a source's are this time's own
        self.generators = Generators(area, objective, scale, self.slots, self.linear, limits)
        self.unknowns = self.generators.unknowns  # beyond the wiring's
        self.legs = self._stamp_three_phase() if area.three_phase else self._stamp_balanced()
        self.line_rows, self.angle_rows = (
            [(limits.add(family, low, high, True), lines) for family, lines, low, high in kind]
            for kind in (wiring.loadings, wiring.angles)
        )
        free, margin = ~np.isin(wiring.voltages, list(self.fixed)), FIXED_MARGIN * (self._v_min == self._v_max)
        low, high = np.where(free, self._v_min - margin, -inf), np.where(free, self._v_max + margin, inf)
        self.service_rows = limits.add(wiring.service, low[wiring.across], high[wiring.across], True)
        low[wiring.across], high[wiring.across] = -inf, inf
        self.voltage_rows = limits.add(Squares(wiring.voltages[:, None], 1), low, high, wiring.may_give)
        self.unbalance_rows = limits.add(wiring.unbalance, -inf, 1.0, True)
        self.hold_rows = limits.add(Squares(self.legs.ends[self.legs.jumping], (1, -1)), -inf, inf, True)

    def _stamp_balanced(self) -> Legs:
        area, wiring, kva = self.area, self.wiring, 1e3 * self._mva
        self.load = np.array([[bus.p_kw for bus in area.buses], [bus.q_kvar for bus in area.buses]]).T / kva
        current = np.array([complex(bus.current_kw, bus.current_kvar) for bus in area.buses]) / kva
        impedance = np.array([complex(bus.impedance_kw, bus.impedance_kvar) for bus in area.buses]) / kva
        if (varies := (current != 0) | (impedance != 0)).any():
            self.terms.append(LoadChanges(wiring.voltages[varies], current[varies], impedance[varies]))

        at = np.array([wiring.node[unit.bus, BALANCED_NODE] for unit in area.generators], dtype=np.intp)
        self.linear.add_real(places(at[:, None] + MULTIPLIER), self.generators.at, -1.0)
        for unit, voltage, slot in zip(area.generators, at.tolist(), self.generators.slots.tolist(), strict=True):
            if unit.source:
                number, turn = voltage // SLOT - 1, np.exp(1j * radians(unit.va_deg))
                bus = area.buses[number]
                self._v_min[number], self._v_max[number] = bus.vm_min**2 or -inf, bus.vm_max**2
                if bus.vm_min == bus.vm_max and (unit is area.source):
                    self.fixed[voltage] = bus.vm_min * turn
                else:
                    self.linear.add_real(slot + MULTIPLIER, (voltage, voltage + 1), (-turn.imag, turn.real))
                    self.unknowns.append(slot + MULTIPLIER)
        return Legs(())

    def _stamp_three_phase(self) -> Legs:
        legs, slots_at = [], self.wiring.slots_at
        limited = {
            (place.bus, frozenset((place.phase, place.service_to))): place.service_base
            for place in self.wiring.places
            if place.vm_max < inf
        }
        for bus in self.area.buses:
            assert bus.phases is not None
            for a, b, kv, p_kw, q_kvar, law in bus.phases.legs:
                at_a, at_b = slots_at(bus.id, (a, b))
                leg = NodalLeg(at_a, at_b, 3 * (kv / bus.kv) ** 2, complex(p_kw, q_kvar) / (1e3 * self._mva), law)
                if base := limited.get((bus.id, frozenset((a, b)))):
                    leg = leg._replace(least=(base * bus.vm_min) ** 2, most=(base * bus.vm_max) ** 2)
                legs.append(leg)
        for unit, slot in zip(self.area.generators, self.generators.slots.tolist(), strict=True):
            assert unit.phases is not None
            if unit.source:
                self._stamp_source(unit, slot)
            else:
                pairs = (slots_at(unit.bus, pair) for pair in unit.phases.legs)
                legs += (NodalLeg(a, b, 1.0, -1 / len(unit.phases.legs), generator=slot) for a, b in pairs)
        self.terms.append(all_legs := Legs(legs))
        return all_legs

    def _stamp_source(self, source: Generator, slot: int) -> None:
        """A fixed voltage behind an impedance. Its P and Q are what reaches its bus."""
        assert source.phases is not None
        legs, vm_share, va_deg, r_ohm, x_ohm = source.phases
        nodes = np.array([self.wiring.slots_at(source.bus, [a for a, _ in legs])])
        behind, currents = self.slots.take(2 * len(legs)).reshape(2, 1, -1)
        kv, one = next(bus.kv for bus in self.area.buses if bus.id == source.bus), np.eye(len(legs))
        Z = square(r_ohm, x_ohm) * (3 * self._mva / kv**2) if r_ohm else 0 * one
        voltages = (source.vm_pu or 1.0) * np.array(vm_share) * np.exp(1j * np.radians(va_deg))
        self.fixed.update(zip(behind[0].tolist(), voltages.tolist(), strict=True))
        self.linear.add(currents + MULTIPLIER, np.hstack([nodes, behind, currents]), [np.hstack([one, -one, Z])])
        self.linear.add(nodes + MULTIPLIER, currents, [-one])
        self.linear.add([[slot + MULTIPLIER]], [[slot]], [[[-1.0]]])
        prices = np.full(len(legs), slot + MULTIPLIER)
        self.terms.append(Powers(prices, np.vstack([nodes, currents]).T, (1, 0), (0, 1)))
        self.unknowns += (currents[0, :, None] + range(SLOT)).ravel().tolist()
        self.unknowns += [slot + MULTIPLIER, slot + MULTIPLIER + 1]
        self.source_currents[source.id] = currents[0]


def flat_voltages(network: StampedArea, x: Array) -> None:
    """Fill in the area's voltages with no load, along the tree from the parent's."""
    V = x.view(complex)  # a slot's voltage is V[slot // 2]
    for slot, voltage in network.fixed.items():
        V[slot // 2] = voltage
    (_flat_three_phase if network.area.three_phase else _flat_balanced)(network, V)


def _flat_balanced(network: StampedArea, V: Array) -> None:
    """1 p.u., or as near as the limits allow."""
    wiring = network.wiring
    limits = {place.bus: (place.vm_min, place.vm_max) for place in wiring.places}
    angle = {unit.bus: radians(unit.va_deg) for unit in network.area.generators if unit.source}
    for bus, above in wiring.above.items():
        if above is not None and bus not in angle:
            line = wiring.lines[ends(bus, above)][0]
            shift = radians(line.shift_deg) * (abs(line.shift_deg) > VECTOR_GROUP)
            turn = shift if line.from_bus == bus else -shift
            angle[bus] = np.angle(V[wiring.node[above, BALANCED_NODE] // 2]) + turn
        low, high = limits[bus]
        vm = min(max(1.0, 0.9 * low + 0.1 * high), 0.1 * low + 0.9 * high)
        V[wiring.node[bus, BALANCED_NODE] // 2] = rect(vm, angle[bus])


def _flat_three_phase(network: StampedArea, V: Array) -> None:
    wiring = network.wiring
    feeds = {
        span.far: (ports.A[k], own[k, : ports.A.shape[2]] // 2, far[k] // 2)
        for ports, own, far, _ in wiring.batches
        for k, span in enumerate(ports.spans)
        if wiring.on_tree(span)
    }
    nodes = {bus.id: bus.phases.nodes for bus in network.area.buses if bus.phases}
    for bus, above in wiring.above.items():
        if above is not None:
            A, near, far = feeds[bus]
            V[far] = A @ V[near]  # (G5), with no current
        elif (source := network.area.source) is not None and source.phases is not None:
            behind = network.source_currents[source.id] - SLOT * len(source.phases.legs)
            V[[wiring.node[bus, a] // 2 for a, _ in source.phases.legs]] = V[behind // 2]
        own = {node: wiring.node[bus, node] // 2 for node in nodes[bus] if node in PHASES}
        live = [node for node, at in own.items() if V[at]]
        for node in own.keys() - live:  # it is supplied around a loop
            turn = rect(1, radians(120 * ((live[0] if live else 1) - node)))
            V[own[node]] = V[own[live[0]]] * turn if live else turn
