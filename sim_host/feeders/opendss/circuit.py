"""The buses, lines and generators of a solved OpenDSS circuit, gathered element by element."""

from collections import defaultdict
from collections.abc import Mapping
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np

from agent.errors import InputError
from agent.grid.elements import Bus, Generator, Line
from agent.grid.phases import MOST_NODES, BusPhases, Leg, LinePhases
from sim_host.feeders.opendss import units
from sim_host.feeders.opendss.branches import BranchMatrix, Node, carry_loss, conductors_of, flat, in_pairs
from sim_host.feeders.opendss.controls import CONTROLS_OFF, controlled_inverters
from sim_host.feeders.opendss.elements import HELD_UNITS, Matrix, kind_of
from sim_host.feeders.opendss.loads import load_legs
from sim_host.feeders.opendss.storage import with_battery
from sim_host.model.feeder import OwnOutput

VM_MIN, VM_MAX = 0.95, 1.05


class Circuit:
    def __init__(self, dss: Any, path: Path) -> None:
        self.dss, self.path = dss, path
        self.problems: list[str] = []
        self.live: set[Node] = set()
        self.nodes: dict[str, list[int]] = {}
        self.kv: dict[str, float] = {}
        self.shunts: dict[str, Matrix] = {}
        self.legs: defaultdict[str, list[Leg]] = defaultdict(list)
        self.leg_loads: defaultdict[str, list[str]] = defaultdict(list)  # by bus, the load that each leg is of
        self.lines: list[Line] = []
        self.generators: list[Generator] = []
        self.outputs: list[OwnOutput] = []
        self.held_vm: dict[str, float] = {}
        self.dead: list[str] = []  # loads and units that no source reaches
        self.scaled: list[str] = []  # loads whose law is fitted to OpenDSS's power
        self.uneven: list[str] = []  # units that do not give their set-point in equal shares
        self.plan_notes: list[str] = []
        self.inverters = controlled_inverters(dss)
        self.controlled = self.inverters if dss.Solution.ControlMode() != CONTROLS_OFF else {}

    def check(self) -> None:
        if self.problems:
            raise InputError(*(f"{self.path}: {problem}" for problem in self.problems))

    def terminal(self, name: str) -> list[Node]:
        """The nodes of a load or unit, or none if it is switched off."""
        conductors = conductors_of(self.dss, name)
        if not any(conductors[: self.dss.CktElement.NumPhases()]):
            return []
        nodes = [node for node in conductors if node]
        if len(nodes) < len(conductors):
            raise InputError("only some of its conductors are open, which cannot be modelled. Open all or none.")
        if not any(node for _, node in nodes):
            raise InputError("all its conductors are grounded. Correct Bus1.")
        return nodes

    def read_load(self, name: str) -> tuple[str, list[Leg]]:
        try:
            if nodes := self.terminal(name):
                legs, scaled = load_legs(self.dss, name)
                self.scaled += [name] * scaled
                return nodes[0][0], legs
        except InputError as error:
            self.problems.append(f"{name}: {error}")
        return "", []

    def energise(
        self, branches: list[BranchMatrix], sources: list[str], loads: Mapping[str, tuple[str, list[Leg]]]
    ) -> None:
        """Find the nodes that a source reaches, and their buses' voltage bases."""
        # Which nodes conduct to which.
        joined: defaultdict[Node, list[Node]] = defaultdict(list)
        for branch in branches:
            for node, row in zip(branch.nodes, branch.y.tolist(), strict=True):
                joined[node] += (other for other, y in zip(branch.nodes, row, strict=True) if y)
        for bus, legs in loads.values():  # a floating neutral, or a lost phase, is live through its loads
            for leg in legs:
                if leg.a and leg.b and (leg.p_kw or leg.q_kvar):
                    joined[bus, leg.a].append((bus, leg.b))
                    joined[bus, leg.b].append((bus, leg.a))

        # Spread from the sources.
        queue = [node for name in sources for node in conductors_of(self.dss, name) if node and node[1]]
        self.live.update(queue)
        for node in queue:
            reached = set(joined[node]) - self.live
            self.live |= reached
            queue += reached

        # Keep the buses that have a live node.
        no_base = []
        for index, bus in enumerate(map(str.lower, self.dss.Circuit.AllBusNames())):
            self.dss.Circuit.SetActiveBusi(index)
            if nodes := sorted(int(node) for node in self.dss.Bus.Nodes() if (bus, node) in self.live):
                self.nodes[bus], self.kv[bus] = nodes, float(f"{self.dss.Bus.kVBase() * sqrt(3):.13g}")
                if not self.kv[bus] > 0:
                    no_base.append(bus)
                if len(nodes) > MOST_NODES:
                    self.problems.append(f"bus {bus!r} has {len(nodes)} nodes, but {MOST_NODES} is the most. Split it.")
        if no_base:
            others = f" and {len(no_base) - 1} more have" if no_base[1:] else " has"
            self.problems.append(
                f"bus {no_base[0]!r}{others} no voltage base. "
                "After the last element, add `Set VoltageBases=[...]` and `CalcVoltageBases`."
            )
        self.check()

    def add_branches(self, branches: list[BranchMatrix]) -> None:
        shunts = []
        for whole in branches:
            kept = [k for k, node in enumerate(whole.nodes) if node in self.live]
            if len(kept) < len(whole.nodes):
                whole = whole._replace(nodes=[whole.nodes[k] for k in kept], y=whole.y[np.ix_(kept, kept)])
            for branch in in_pairs(whole):
                ends: defaultdict[str, list[int]] = defaultdict(list)
                for bus, node in branch.nodes:
                    ends[bus].append(node)
                if len(ends) == 1:
                    shunts.append(branch)
                elif ends:
                    start, end = ends
                    phases = LinePhases(tuple(ends[start]), tuple(ends[end]), self.kv[start], *flat(branch.y))
                    kva = sqrt(3) * self.kv[end] * branch.amps
                    self.lines.append(Line(branch.name, start, end, self.kv[end], 0.0, 0.0, max_kva=kva, phases=phases))
        for branch in shunts:
            self._add_shunt(branch)

    def _add_shunt(self, branch: BranchMatrix) -> None:
        bus, nodes, y = branch.nodes[0][0], [node for _, node in branch.nodes], branch.y
        if y.real.any() and kind_of(branch.name) != "fault":
            self.dss.PDElements.Name(branch.name)
            if not self.dss.PDElements.IsShunt():  # OpenDSS counts all others as loss
                y = carry_loss(self.lines, bus, nodes, y)
        size, places = len(self.nodes[bus]), [self.nodes[bus].index(node) for node in nodes]
        self.shunts.setdefault(bus, np.zeros((size, size), complex))[np.ix_(places, places)] += y

    def add_load(self, name: str, bus: str, legs: list[Leg]) -> None:
        live = [leg for leg in legs if all((bus, node) in self.live for node in leg[:2] if node)]
        self.legs[bus] += live
        self.leg_loads[bus] += [name] * len(live)
        if len(live) < len(legs):
            self.dead.append(f"part of {name}" if live else name)

    def add_unit(self, name: str) -> None:
        if not (nodes := [node for node in self.terminal(name) if node[1]]):
            return
        bus, kind, dead = nodes[0][0], kind_of(name), [node for node in nodes if node not in self.live]
        if dead == nodes:
            self.dead.append(name)
            return
        if kind == "vsource":
            self._add_source(units.source(self.dss, name, bus, self.kv[bus]))
            return
        if dead:
            self.dead.append(f"part of {name}")
        if any(other != bus for other, _ in nodes):
            raise InputError("it joins two buses, which cannot be modelled. Leave out Bus2.")
        held = kind in HELD_UNITS or bool(dead)
        if held:
            unit = units.held_unit(self.dss, name, bus, [node for _, node in dead])
            if kind == "storage":
                unit, notes = with_battery(self.dss, unit)
                self.plan_notes += notes
        elif kind == "pvsystem":
            unit = units.pv_system(self.dss, name, bus, name in self.controlled)
        else:
            unit = units.generator(self.dss, name, bus)
        legs, plain = units.own_legs(self.dss, unit)
        replaced = held or self.inverters.get(name, False)
        self.generators.append(unit)
        self.outputs.append(OwnOutput(name, bus, unit.p_kw, unit.q_kvar, legs, replaced))
        self.uneven += [] if plain else [name]

    def _add_source(self, unit: Generator) -> None:
        assert unit.phases is not None
        for k, first in enumerate(self.generators):
            own = first.phases if first.source and first.bus == unit.bus else None
            # Equal shares mean one phase of the same BasekV, which lets setpoints.dss tell each one's pu.
            alike = own and len(own.legs) == first.id.count("+") + 1 and unit.phases.vm_share == own.vm_share[:1]
            if own and alike and unit.phases.legs[0] not in own.legs:
                self.generators[k] = units.joined_sources(first, unit)
                return
        self.generators.append(unit)
        self.held_vm[unit.bus] = unit.vm_pu or 0.0

    def bus(self, name: str) -> Bus:
        legs = tuple(self.legs[name])
        g, b = flat(self.shunts[name]) if name in self.shunts else ((), ())
        return Bus(
            name,
            self.kv[name],
            p_kw=sum((leg.p_kw for leg in legs), 0.0),
            q_kvar=sum((leg.q_kvar for leg in legs), 0.0),
            vm_min=self.held_vm.get(name, VM_MIN),
            vm_max=self.held_vm.get(name, VM_MAX),
            phases=BusPhases(tuple(self.nodes[name]), legs, g, b),
        )
