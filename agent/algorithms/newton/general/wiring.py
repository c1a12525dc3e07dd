"""What all periods of an area have in common: its nodes, and its lines and shunts stamped as terms and limits.

Each node has a voltage and a balance, and each conductor of an element has a current and an Ohm's law. The balance is
one of power on a balanced grid, where that keeps loads linear, and one of current on three phases, where loads also
hang between nodes. A child owns the line from its parent, and keeps a copy of the parent's end. A tie is stamped from
its near end, and its far end adds only its own voltage and balance, so the two share no more than the tie's own slots.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agent.algorithms.newton.general import elements
from agent.algorithms.newton.general.elements import BALANCED_NODE, Span, TwoPorts
from agent.algorithms.newton.general.limits import Angles, Quantities, SquaredPowers, SquaredRatios, Squares
from agent.algorithms.newton.general.terms import (
    GROUND,
    MULTIPLIER,
    SLOT,
    Array,
    Powers,
    Quadratic,
    Slots,
    Terms,
    phasors,
    places,
    square,
)
from agent.grid.area import Area
from agent.grid.elements import Line, voltage_places
from agent.grid.phases import PHASES
from agent.grid.topology import ends, neighbours, parallel_sets, search
from agent.grid.unbalance import NEGATIVE, POSITIVE, unbalance_limits


class LineLimits(NamedTuple):
    family: Quantities
    lines: list[Line]
    low: ArrayLike = -inf
    high: ArrayLike = 1.0


class Wiring:
    def __init__(self, area: Area, mva: float, meshed: bool) -> None:
        self._area, self._mva, self._meshed = area, mva, meshed
        self.slots, self.linear, self.loss = Slots(), Quadratic(), Quadratic()
        self.terms: list[Terms] = []
        self.loadings: list[LineLimits] = []  # squared
        self.angles: list[LineLimits] = []
        self.ties: dict[str, Array] = {}  # the slots of their currents, by the id of their first line
        self.batches: list[tuple[TwoPorts, Array, Array, Array]] = []  # each with the slots of (V_near, I), V_far and I

        self.places = voltage_places(area.buses, area.generators)
        self.is_phase = np.array([place.phase in (None, *PHASES) for place in self.places])
        self.is_service = np.array([place.is_service for place in self.places])
        self.v_min, self.v_max = np.array([(place.vm_min**2 or -inf, place.vm_max**2) for place in self.places]).T
        keys = [(place.bus, place.phase or BALANCED_NODE) for place in self.places]
        self.voltages = self.slots.take(len(keys))
        self.node = dict(zip(keys, self.voltages.tolist(), strict=True))
        # The places whose limits are not on their voltage to ground, and the linear forms of their service voltages.
        across = [(k, place) for k, place in enumerate(self.places) if place.is_service and place.service_to]
        self.across = np.array([k for k, _ in across], dtype=np.intp)
        pairs = [(self.voltages[k], self.node[place.bus, place.service_to]) for k, place in across]
        forms = [(1 / place.service_base, -1 / place.service_base) for _, place in across]
        self._service_slots, self._service_forms = (
            np.reshape(pairs, (-1, 2)).astype(np.intp),
            np.reshape(forms, (-1, 2)),
        )
        self.service = Squares(self._service_slots, self._service_forms)
        limited = unbalance_limits(area.buses, area.generators)
        self.balanced_buses = [bus for bus, _ in limited]  # those whose unbalance has a limit
        phases = self.voltages[np.array([at for _, at in limited], dtype=np.intp).reshape(-1, len(PHASES))]
        self.unbalance = SquaredRatios(phases, NEGATIVE, POSITIVE, np.array([bus.max_unbalance for bus, _ in limited]))
        self.unknowns: Array = (self.voltages[:, None] + range(SLOT)).ravel()
        self.above = search(neighbours(area), [area.name])  # the area's spanning tree
        self.lines = parallel_sets(area)
        self.of_parent = np.zeros(0, dtype=np.intp)
        for port in area.ports:
            if port.role == "parent":
                self.above[port.bus], nodes = port.neighbour, self.nodes_towards(port.neighbour, port.bus)
                self.of_parent = self.slots.take(len(nodes))
                self.node.update(((port.neighbour, n), int(at)) for n, at in zip(nodes, self.of_parent, strict=True))
        # The range of the first source's voltage is a control's, and holds in every stage.
        source = area.source
        self.may_give = np.array([source is None or place.bus != source.bus for place in self.places])
        (self._stamp_three_phase if area.three_phase else self._stamp_balanced)()

    def service_phasors(self, x: Array) -> Array:
        """At each place. A grounded corner of a delta has no voltage to ground, but it has this one."""
        found = phasors(x, self.voltages)
        if len(self.across):
            found[self.across] = (phasors(x, self._service_slots) * self._service_forms).sum(axis=1)
        return found

    def nodes_towards(self, bus: str, other: str) -> tuple[int, ...]:
        return Span(self.lines[ends(bus, other)], bus, other).nodes(bus)

    def on_tree(self, span: Span) -> bool:
        return self.above.get(span.far) == span.near

    def slots_at(self, bus: str, nodes: Sequence[int]) -> list[int]:
        return [self.node[bus, node] if node else GROUND for node in nodes]

    def fed_buses(self) -> dict[str, list[int]]:
        """The slots of a bus's voltages and of the currents that feed it, where the parent's voltages settle both."""
        nodes = {bus.id: len(bus.phases.nodes) if bus.phases else 1 for bus in self._area.buses}
        found = {}
        for ports, _, far, currents in self.batches:
            slots = np.column_stack([far, currents]).tolist()
            for span, anchor, its in zip(ports.spans, ports.anchor.tolist(), slots, strict=True):
                if self.on_tree(span) and not anchor and nodes[span.far] == far.shape[1]:
                    found[span.far] = its
        return found

    def _spans(self) -> list[Span]:
        roles = {ends(port.bus, port.neighbour): port.role for port in self._area.ports}
        spans, three_phase = [], self._area.three_phase
        for (a, b), lines in self.lines.items():
            role = roles.get((a, b))
            for own in () if role == "child" else [lines] if three_phase else [[line] for line in lines]:
                near, far = own[0].from_bus, own[0].to_bus
                spans.append(Span(own, *((far, near) if self.above.get(near) == far else (near, far)), role == "tie"))
        return spans

    def _stamp_ports(self, ports: TwoPorts) -> tuple[Array, Array]:
        """(G5) and losses. Returns the slots of (V_near, I) and of V_far; an end in another area is ground."""
        spans, node, (k, m) = ports.spans, self.node, ports.D.shape[1:]

        def slots(span: Span, bus: str) -> list[int]:
            return [GROUND if span.tie and bus not in self.above else node[bus, n] for n in span.nodes(bus)]

        near = np.array([slots(span, span.near) for span in spans], np.intp).reshape(-1, k)
        far = np.array([slots(span, span.far) for span in spans], np.intp).reshape(-1, m)
        currents = self.slots.take(len(spans) * m).reshape(-1, m)
        tie = np.array([span.tie for span in spans], dtype=bool)
        self.ties.update((span.lines[0].id, own) for span, own in zip(spans, currents, strict=True) if span.tie)
        self.unknowns = np.append(self.unknowns, currents[~tie, :, None] + range(SLOT))
        own, owned = np.column_stack([near, currents]), near[:, 0] != GROUND
        self.linear.add(currents + MULTIPLIER, far, np.broadcast_to(np.eye(m), (len(spans), m, m)))
        self.linear.add(currents[owned] + MULTIPLIER, own[owned], -ports.far_voltage[owned])
        entering = ports.near_voltage.transpose(0, 2, 1) @ ports.near_current
        leaving = np.eye(k + m, m, -k) @ ports.far_voltage
        self.loss.add(own[owned], own[owned], (entering - leaving)[owned])
        self.batches.append((ports, own, far, currents))
        return own, far

    def _stamp_balanced(self) -> None:
        buses, kva = self._area.buses, 1e3 * self._mva
        ports, series = elements.balanced_ports(self._spans(), self._mva)
        own, far = self._stamp_ports(ports)
        owned = own[:, 0] != GROUND
        shunts = np.array([complex(bus.shunt_kw, bus.shunt_kvar) for bus in buses]) / kva
        shunted = np.column_stack([self.voltages, 0 * self.voltages])[shunts != 0]
        # The powers V conj(I) in the balances: at the lines' near ends, at their far ends, and in the shunts.
        at_far = np.column_stack([far[:, 0], own[:, 1]])[far[:, 0] != GROUND]
        slots = np.concatenate([own[owned], at_far, shunted])
        drawn = np.zeros(slots.shape, dtype=complex)
        drawn[: owned.sum()], drawn[owned.sum() :, 1] = ports.near_current[owned, 0], -1.0
        drawn[len(slots) - len(shunted) :, 0] = shunts[shunts != 0]
        self.terms.append(Powers(slots[:, 0] + MULTIPLIER, slots, (1, 0), drawn))
        parts = places(self.voltages[:, None])
        self.loss.add_real(parts, parts, np.array([[bus.shunt_loss_kw] for bus in buses]) / kva)
        self._limit_balanced_lines(ports, series, own, owned)

    def _limit_balanced_lines(self, ports: TwoPorts, series: Array, own: Array, owned: Array) -> None:
        lines = [span.lines[0] for span in ports.spans]
        per_limit = np.array([1e3 * self._mva / line.max_kva for line in lines]).reshape(-1, 1)
        kinds = np.array([line.limit_kind if line.max_kva < inf else "" for line in lines], dtype=object)
        volts = ports.near_voltage[:, 0], ports.far_voltage[:, 0]
        amps = ports.near_current[:, 0], ports.far_current[:, 0]
        for kind, voltage, current in (
            ("current", None, series),
            *(("end_current", None, i) for i in amps),
            *zip(["power"] * 2, volts, amps, strict=True),
        ):
            k = np.flatnonzero(owned & (kinds == kind))
            form = (current * per_limit)[k]
            family = Squares(own[k], form) if voltage is None else SquaredPowers(own[k], voltage[k], form)
            self.loadings.append(LineLimits(family, [lines[n] for n in k]))

        degrees = [(line.angle_min_deg, line.angle_max_deg, line.shift_deg) for line in lines]
        low, high, shift = np.radians(degrees).reshape(-1, 3).T
        k = np.flatnonzero(owned & (np.isfinite(low) | np.isfinite(high)))
        forward = np.array([span.forward for span in ports.spans], dtype=bool)[:, None]
        start = np.where(forward, *volts)
        end = np.where(forward, *volts[::-1]) * np.exp(1j * shift)[:, None]
        angles = Angles(own[k], start[k], end[k])
        self.angles.append(LineLimits(angles, [lines[n] for n in k], (low - shift)[k], (high - shift)[k]))

    def _stamp_three_phase(self) -> None:
        mva = self._mva
        for ports in elements.three_phase_ports(self._spans(), mva):
            own, far = self._stamp_ports(ports)
            k, m = ports.D.shape[1:]
            self.linear.add(own[:, :k] + MULTIPLIER, own, ports.near_current)
            self.linear.add(far + MULTIPLIER, own[:, k:], np.broadcast_to(-np.eye(m), (len(far), m, m)))
            self.linear.add(far + MULTIPLIER, far, -ports.anchor[:, None, None] * np.eye(m))
            if limited := [each for each in elements.limited_currents(ports, self._meshed, mva) if own[each[0], 0]]:
                numbers, lines, forms = map(list, zip(*limited, strict=True))
                self.loadings.append(LineLimits(Squares(own[numbers], np.array(forms)), lines))
        for bus in self._area.buses:
            if bus.phases and bus.phases.g_s:
                slots = np.array([self.slots_at(bus.id, bus.phases.nodes)])
                shunt = square(bus.phases.g_s, bus.phases.b_s) * (bus.kv**2 / (3 * mva))
                self.linear.add(slots + MULTIPLIER, slots, [shunt])
