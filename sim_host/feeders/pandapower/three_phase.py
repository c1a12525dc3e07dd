"""A net phase by phase, as `runpp_3ph` has it: each element is a network for each of the three sequences."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import hypot, inf, radians, sqrt
from typing import Any

import numpy as np

from agent.errors import InputError, capped
from agent.formats.document import some
from agent.grid.elements import Bus, Generator, Line
from agent.grid.phases import PHASES, BusPhases, Leg, LinePhases, UnitPhases
from sim_host.feeders.opendss.branches import carry_loss, flat
from sim_host.feeders.opendss.elements import Matrix
from sim_host.feeders.pandapower import units
from sim_host.feeders.pandapower.branches import PiSection, connect
from sim_host.feeders.pandapower.loads import fixed_loads, shunt_admittances
from sim_host.feeders.pandapower.tables import Net, NetRow, Node, Voltages
from sim_host.feeders.pandapower.transformers import transformers, zero_sequence_section
from sim_host.model.feeder import Feeder
from sim_host.model.notes import note, warn

LEAST_Z = 1e-8j  # p.u. on 1 MVA, of an ideal switch
STIFF = 1e-6  # a source's positive-sequence impedance, which pandapower takes as none, as a share of the negative
VOLTAGE_FACTOR = 1.1  # IEC 60909's c, by which a short-circuit power gives an impedance
WYE, DELTA = ((1, 0), (2, 0), (3, 0)), ((1, 2), (2, 3), (3, 1))

_TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))  # from the zero, positive and negative sequences
_ZERO_SEQUENCE = {  # the columns that take the place of the positive sequence's
    "line": {f"{part}_per_km": f"{part[0]}0{part[1:]}_per_km" for part in ("r_ohm", "x_ohm", "c_nf")},
    "impedance": {f"{part}_pu": f"{part}0_pu" for part in ("rft", "xft", "rtf", "xtf")},
}


class _ZeroSequence(Net):
    """The net, with its lines and impedances as they are to the zero sequence."""

    def __init__(self, net: Net) -> None:
        self._net, self.origin, self.entries = net, net.origin, net.entries

    def _cells(self, table: str) -> Iterator[tuple[Any, dict[str, Any]]]:
        for row in self._net.rows(table):
            cells = dict(row.cells)
            if row.in_service and table in _ZERO_SEQUENCE:
                cells |= {column: row.number(own) for column, own in _ZERO_SEQUENCE[table].items()}
                cells |= {f"{part}_pu": row.cells.get(f"{part}0_pu") for part in ("gf", "bf", "gt", "bt")}
                cells["g_us_per_km"] = 0.0
            yield row.index, cells

    def write(self, table: str, column: str, values: Mapping[int, float]) -> None:
        self._net.write(table, column, values)


def in_three_phases(net: Net, balanced: Feeder, kv: Voltages, live: set[Node], options: NetRow) -> Feeder:
    """`balanced` is the net as `runpp` has it, which settles what is in service and all limits and costs."""
    refused = ((row, "it is not modelled in three phases") for row in net.active("gen", "xward", "trafo3w"))
    if problems := capped(
        row.say(f"{why}. Take it out of service, or leave out --three-phase.") for row, why in refused
    ):
        raise InputError(*problems)
    buses = {int(bus.id): bus for bus in balanced.buses}
    positive, stubs = connect(net, kv, live, options, transformers(net, kv, options))
    windings = ((row, zero_sequence_section(net, row, kv, options)) for row in net.active("trafo"))
    zero, zero_stubs = connect(_ZeroSequence(net), kv, live, options.changed(consider_line_temperature=False), windings)
    limits = {line.id: line.max_kva for line in balanced.lines}
    lines = [
        _line(one, other, kv, limits[one.id]) for one, other in zip(positive, zero, strict=True) if one.id in limits
    ]

    # What an open branch leaves at a bus counts as loss, and a shunt does not.
    shunts: defaultdict[Node, Matrix] = defaultdict(lambda: np.zeros((3, 3), complex))
    for (node, y), (_, y_zero) in zip(stubs, zero_stubs, strict=True):
        if node in buses:
            shunts[node] += carry_loss(lines, str(node), list(PHASES), _in_phases(y_zero, y, y) / kv[node] ** 2)
    for node, y in shunt_admittances(net, kv):
        shunts[node] += _in_phases(0, y, y) / kv[node] ** 2

    rows = {row.id: row for row in units.unit_rows(net)}
    generators = [_unit(unit, rows[unit.id], kv) for unit in balanced.generators]
    sgens = [row for row in net.active("asymmetric_sgen") if row.whole("bus") in buses]
    generators += (unit for row in sgens for unit in _by_phase(row))
    legs = _load_legs(net, kv)
    held = {unit.bus: unit.vm_pu or 1.0 for unit in generators if unit.source}
    _tell_departures(net, balanced)
    return replace(
        balanced,
        buses=tuple(_bus(bus, legs[k], shunts.get(k), held.get(bus.id)) for k, bus in buses.items()),
        lines=tuple(lines),
        generators=tuple(generators),
        sun_scaled=(*balanced.sun_scaled, *(unit.id for row in units.photovoltaic(sgens) for unit in _by_phase(row))),
        taps=(),
        capacitors=(),
    )


def _in_phases(zero: complex, positive: complex, negative: complex) -> Matrix:
    return np.asarray(_TO_PHASES @ np.diag([zero, positive, negative]) @ _TO_PHASES.conj().T / 3)


def _line(positive: PiSection, zero: PiSection, kv: Voltages, max_kva: float) -> Line:
    """The negative sequence is the positive one, with its phase shift reversed."""
    sequences = [_two_port(section) for section in (zero, positive, positive._replace(shift_deg=-positive.shift_deg))]
    ends = kv[positive.start], kv[positive.end]
    blocks = [[_in_phases(*(y[i][k] for y in sequences)) / (ends[i] * ends[k]) for k in (0, 1)] for i in (0, 1)]
    phases = LinePhases(PHASES, PHASES, ends[0], *flat(np.block(blocks)))
    return Line(positive.id, str(positive.start), str(positive.end), ends[1], 0.0, 0.0, max_kva=max_kva, phases=phases)


def _two_port(section: PiSection) -> list[list[complex]]:
    series = 1 / (section.z if abs(section.z) > abs(LEAST_Z) else LEAST_Z)
    ratio = section.tap * np.exp(1j * radians(section.shift_deg))
    return [
        [(series + section.y_start) / section.tap**2, -series / ratio.conjugate()],
        [-series / ratio, series + section.y_end],
    ]


def _connection(row: NetRow) -> tuple[tuple[int, int], ...]:
    return DELTA if row.text("type") == "delta" else WYE


def _load_legs(net: Net, kv: Voltages) -> defaultdict[Node, list[Leg]]:
    legs: defaultdict[Node, list[Leg]] = defaultdict(list)
    for row, kva in fixed_loads(net):
        if row.table != "asymmetric_sgen":
            powers = units.phase_powers(row) if row.table == "asymmetric_load" else [kva / 3] * 3
            bus = row.bus("bus", kv)
            for (a, b), power in zip(_connection(row), powers, strict=True):
                legs[bus] += [Leg(a, b, kv[bus] / (1.0 if b else sqrt(3)), power.real, power.imag)] if power else []
    return legs


def _bus(bus: Bus, legs: Sequence[Leg], shunt: Matrix | None, held_vm: float | None) -> Bus:
    phases = BusPhases(PHASES, tuple(legs), *(((), ()) if shunt is None else flat(shunt)))
    kw, kvar = sum((leg.p_kw for leg in legs), 0.0), sum((leg.q_kvar for leg in legs), 0.0)
    return Bus(bus.id, bus.kv, kw, kvar, vm_min=held_vm or bus.vm_min, vm_max=held_vm or bus.vm_max, phases=phases)


def _unit(unit: Generator, row: NetRow, kv: Voltages) -> Generator:
    if not unit.source:
        return unit._replace(phases=UnitPhases(_connection(row)))
    ratio = row.number("rx_max")
    x_ohm = VOLTAGE_FACTOR * kv[row.whole("bus")] ** 2 / row.positive("s_sc_max_mva") / hypot(ratio, 1)
    negative, zero = x_ohm * complex(ratio, 1), x_ohm * row.positive("x0x_max") * complex(row.number("r0x0_max"), 1)
    angles = tuple((unit.va_deg - 120 * k + 180) % 360 - 180 for k in range(3))
    return unit._replace(
        phases=UnitPhases(WYE, (1.0,) * 3, angles, *flat(_in_phases(zero, STIFF * negative, negative)))
    )


def _by_phase(row: NetRow) -> Iterator[Generator]:
    """A generator shares its power equally, so an asymmetric one becomes one for each phase."""
    for letter, leg, kva in zip("abc", _connection(row), units.phase_powers(row), strict=True):
        if kva:
            kw, kvar, name = kva.real, kva.imag, f"{row.id}.{letter}"
            yield Generator(
                name, str(row.whole("bus")), kw, kw, kvar, kvar, p_kw=kw, q_kvar=kvar, phases=UnitPhases((leg,))
            )


def _tell_departures(net: Net, balanced: Feeder) -> None:
    typed = net.active("load", "sgen", "asymmetric_load", "asymmetric_sgen")
    dropped = [row for row in typed if row.text("type") not in ("wye", "delta")] + net.active(
        "storage", "motor", "ward"
    )
    if dropped:
        warn(
            f"{net.origin}: runpp_3ph leaves out the power of {some([row.id for row in dropped])}, since it takes only "
            "loads and sgens whose type is wye or delta. Here they count, in wye. To compare, set that type."
        )
    if shunts := [row.id for row in net.active("shunt")]:
        warn(f"{net.origin}: {some(shunts)} has its rated power here, in delta. runpp_3ph triples it.")
    if any(bus.current_kw or bus.current_kvar or bus.impedance_kw or bus.impedance_kvar for bus in balanced.buses):
        note(f"{net.origin}: as in runpp_3ph, loads draw constant power, whatever their const_z and const_i.")
    fed = {unit.bus for unit in balanced.generators if unit.source}
    if any(bus.vm_min < bus.vm_max for bus in balanced.buses if bus.id in fed):
        note(f"{net.origin}: in three phases, an ext_grid holds its vm_pu even if it is controllable.")
    if any(line.max_kva < inf for line in balanced.lines):
        note(f"{net.origin}: max_loading_percent holds in each phase, at the end further from the source.")
