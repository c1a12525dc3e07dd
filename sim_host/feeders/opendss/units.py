"""Sources, PV systems, generators and storage. Each function reads the active element."""

from collections.abc import Collection
from math import hypot, inf, pi, sin, sqrt
from typing import Any

import numpy as np

from agent.errors import InputError
from agent.grid.conditions import Ranges
from agent.grid.elements import Generator
from agent.grid.phases import CONSTANT_POWER, Leg, Term, UnitPhases
from sim_host.feeders.opendss.elements import HELD_UNITS, Matrix, admittance, kind_of, node_kv, phasors, terminal_kva
from sim_host.feeders.opendss.loads import ADMITTANCE, IMPEDANCE, leg_kva, node_pairs

SOURCE_COST_PER_MWH = 20.0  # OpenDSS has no prices
LEAST_GROUND = 1e-8  # a source's zero-sequence admittance, as a share of its largest


def source(dss: Any, name: str, bus: str, bus_kv: float) -> Generator:
    text = dss.Properties.Value
    count, nodes = dss.CktElement.NumPhases(), dss.CktElement.NodeOrder()
    if any(nodes[count:]) or not all(nodes[:count]):
        raise InputError("a source that is not between its bus and ground cannot be modelled. Leave out Bus2.")
    if abs(float(text("frequency")) - dss.Solution.Frequency()) > 1e-6:
        raise InputError(f"its frequency is not the circuit's {dss.Solution.Frequency():g} Hz. Make them the same.")
    kv = float(text("basekv")) / (1.0 if count == 1 else 2 * sin(pi / count))
    step = {"p": -360.0, "n": 360.0, "z": 0.0}[text("sequence")[0].lower()] / count
    angle, z = (float(text("angle")) + 180) % 360 - 180, np.linalg.inv(_with_ground(admittance(dss)[:count, :count]))
    phases = UnitPhases(
        legs=tuple((node, 0) for node in nodes[:count]),
        vm_share=(kv * sqrt(3) / bus_kv,) * count,
        va_deg=tuple((angle + k * step + 180) % 360 - 180 for k in range(count)),
        r_ohm=tuple(z.real.ravel().tolist()),
        x_ohm=tuple(z.imag.ravel().tolist()),
    )
    unit = Generator(name, bus, -inf, inf, -inf, inf, cost_per_mwh=SOURCE_COST_PER_MWH, source=True, phases=phases)
    return unit._replace(vm_pu=float(text("pu")), va_deg=angle)


def _with_ground(y: Matrix) -> Matrix:
    """A source with no zero-sequence path gets a trace of one, since its impedance must be finite."""
    least = LEAST_GROUND * abs(y).max()
    return y if abs(y.sum()) / len(y) > least else y - 1j * least / len(y)


def joined_sources(first: Generator, other: Generator) -> Generator:
    """Single-phase sources on different nodes of a bus as one, which is how a script gives unequal phases."""
    a, b = first.phases, other.phases
    assert a is not None
    assert b is not None
    r, x = (
        tuple(np.diag([*np.diag(np.reshape(old, (len(a.legs), -1))), *new]).ravel().tolist())
        for old, new in ((a.r_ohm, b.r_ohm), (a.x_ohm, b.x_ohm))
    )
    share = b.vm_share[0] * (other.vm_pu or 0.0) / (first.vm_pu or 1.0)
    phases = UnitPhases(a.legs + b.legs, (*a.vm_share, share), a.va_deg + b.va_deg, r, x)
    return first._replace(id=f"{first.id}+{other.id}", phases=phases)


def pv_system(dss: Any, name: str, bus: str, controlled: bool) -> Generator:
    phases, ranges = _phases(dss, name), solar_ranges(dss, name, controlled)
    kw, kvar = dss.PVsystems.kW(), dss.PVsystems.kvar()
    return Generator(name, bus, *ranges, p_kw=kw, q_kvar=kvar, phases=phases, solar=True)


def solar_ranges(dss: Any, name: str, controlled: bool) -> Ranges:
    """What a PVSystem can do at the engine's present time. Its least and most kW are both what the sun allows."""
    text = dss.Properties.Value
    dss.PVsystems.Name(name.partition(".")[2])
    kw, kvar, kva = dss.PVsystems.kW(), dss.PVsystems.kvar(), dss.PVsystems.kVARated()
    available = kw
    if controlled or (kvar and hypot(kw, kvar) > kva * (1 - 1e-9)):  # a control, or its vars, may be displacing watts
        state = dict(zip(dss.CktElement.AllVariableNames(), dss.CktElement.AllVariableValues(), strict=True))
        if kw or state["PanelkW"] >= float(text("%cutin")) * kva / 100:
            available = min(
                state["PanelkW"] * state["Efficiency"], float(text("%pmpp")) * dss.PVsystems.Pmpp() / 100, kva
            )
    # At low power, the inverter's settings may take away some or all of its vars.
    no_vars, all_vars = (float(text(key)) * dss.PVsystems.Pmpp() / 100 for key in ("%pminnovars", "%pminkvarmax"))
    share = min(1.0, available / all_vars) if all_vars > 0 else 1.0
    if available < no_vars or (available == 0 and _yes(text("varfollowinverter"))):
        share = 0.0
    absorbed, given = (min(kva, share * abs(float(text(key)))) for key in ("kvarmaxabs", "kvarmax"))
    return Ranges(available, available, -absorbed, given, kva)


def generator(dss: Any, name: str, bus: str) -> Generator:
    text = dss.Properties.Value
    phases = _phases(dss, name)
    dss.Generators.Name(name.partition(".")[2])
    kw, kvar = dss.Generators.kW(), dss.Generators.kvar()
    limits = (float(text("minkvar")), float(text("maxkvar")), kvar)  # the file's own set-point is always allowed
    kva = max(float(text("kva")), hypot(kw, kvar))
    return Generator(
        name, bus, min(kw, 0.0), max(kw, 0.0), min(limits), max(limits), kva, p_kw=kw, q_kvar=kvar, phases=phases
    )


def held_unit(dss: Any, name: str, bus: str, dead: Collection[int]) -> Generator:
    """Fixed at the power that it has in OpenDSS's solution, without its legs on dead nodes."""
    legs = tuple((a, b) for a, b in _phases(dss, name).legs if a not in dead and b not in dead)
    if not legs:
        raise InputError(f"no source reaches its node {bus}.{min(dead)}. Connect that node, or add `Disable {name}`.")
    kva = -complex(terminal_kva(dss).sum())
    kw, kvar = round(kva.real, 9) + 0.0, round(kva.imag, 9) + 0.0
    return Generator(name, bus, kw, kw, kvar, kvar, p_kw=kw, q_kvar=kvar, phases=UnitPhases(legs))


def own_legs(dss: Any, unit: Generator) -> tuple[tuple[Leg, ...], bool]:
    """The unit as OpenDSS runs it, and whether that is its set-point shared equally.

    It follows its model's law if we have one that gives OpenDSS's currents. If not, each leg keeps its solved power.
    """
    assert unit.phases is not None
    pairs, nodes = unit.phases.legs, dss.CktElement.NodeOrder()
    at = node_kv(dss)
    across = np.array([at.get(a, 0) - at.get(b, 0) for a, b in pairs])
    rows = sorted(set(nodes) - {0})
    ends = np.array([[(node == a) - (node == b) for a, b in pairs] for node in rows], dtype=float)
    amps = np.equal.outer(rows, nodes) @ phasors(dss.CktElement.Currents())

    def agrees(powers: list[complex]) -> bool:
        return bool(abs(ends @ np.conj(powers / across) - amps).max() <= 1e-6 * abs(amps).max() + 1e-9)

    share = -complex(unit.p_kw, unit.q_kvar) / len(pairs)
    plain = agrees([share] * len(pairs))
    if kind_of(unit.id) not in HELD_UNITS:
        kv, law = _law(dss)
        legs = tuple(Leg(a, b, kv, share.real, share.imag, law) for a, b in pairs)
        if kv > 0 and agrees([leg_kva(leg, at) for leg in legs]):
            return legs, plain
    solved = [share] * len(pairs) if plain else (across * np.conj(np.linalg.pinv(ends) @ amps)).tolist()
    return tuple(Leg(a, b, 1.0, kva.real, kva.imag) for (a, b), kva in zip(pairs, solved, strict=True)), plain


def gives_its_setpoint(dss: Any, unit: Generator) -> bool:
    """Whether it would at its present voltages, whatever its power now."""
    assert unit.phases is not None
    (kv, law), at = _law(dss), node_kv(dss)
    shares = [leg_kva(Leg(a, b, kv, 1.0, 0.0, law), at).real for a, b in unit.phases.legs] if kv > 0 else [0.0]
    return all(abs(share - 1) < 1e-9 for share in shares) and not _yes(dss.Properties.Value("balanced"))


def _law(dss: Any) -> tuple[float, tuple[Term, ...]]:
    """A leg's rated kV, and its law: constant power within Vminpu..Vmaxpu, and an impedance outside."""
    text = dss.Properties.Value
    kv = float(text("kv")) / (1.0 if _is_delta(dss) or dss.CktElement.NumPhases() == 1 else sqrt(3))
    least, most = float(text("vminpu")), float(text("vmaxpu"))
    if text("model") == "2" or dss.Solution.LoadModel() == ADMITTANCE:
        return kv, IMPEDANCE
    if text("model") in ("3", "7") or not 0 < least < most:
        return kv, CONSTANT_POWER
    return kv, (Term(0.0, 2.0, least**-2, least**-2), Term(least, 0.0, 1.0, 1.0), Term(most, 2.0, most**-2, most**-2))


def _is_delta(dss: Any) -> bool:
    return dss.Properties.Value("conn").lower() in ("delta", "ll")


def _phases(dss: Any, name: str) -> UnitPhases:
    nodes, count = dss.CktElement.NodeOrder(), dss.CktElement.NumPhases()
    if kind_of(name) in ("isource", "vccs"):  # from each conductor to the second terminal, or to ground
        legs = tuple(zip(nodes[:count], nodes[count:] or [0] * count, strict=True))
    else:
        legs = node_pairs(nodes, count, _is_delta(dss) or len(nodes) == count)
    if any(a == b for a, b in legs):
        raise InputError("both ends of one phase are on the same node. Correct Bus1.")
    return UnitPhases(legs)


def _yes(text: str) -> bool:
    return text[:1].lower() in ("y", "t")
