"""A bus's fixed loads and shunts, and how its power depends on its voltage.

For that, `runpp` takes the plain mean of the percentages of a bus's loads, whatever their sizes. It applies it to all
the power of the bus but a gen's, so to sgens and storage too. Buses that ideal switches join count as one.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from math import sqrt
from statistics import fmean
from typing import Any, NamedTuple

from agent.errors import InputError
from agent.grid.elements import Bus
from sim_host.feeders.pandapower.branches import Groups
from sim_host.feeders.pandapower.tables import Net, NetRow, Node, StepTable, Voltages
from sim_host.feeders.pandapower.units import SIGNS, is_controllable, phase_powers, power_of
from sim_host.model.stepped import MOST_STEPS, Capacitor

DEPENDENT_UNITS = ("sgen", "storage", "load")


class Shares(NamedTuple):
    """Of P and of Q, at constant current and at constant impedance."""

    i_p: float = 0.0
    i_q: float = 0.0
    z_p: float = 0.0
    z_q: float = 0.0

    def parts(self, drawn: complex) -> dict[str, float]:
        """The fields of a bus that draws this kW + j kvar at 1 p.u."""
        return {
            "current_kw": self.i_p * drawn.real,
            "current_kvar": self.i_q * drawn.imag,
            "impedance_kw": self.z_p * drawn.real,
            "impedance_kvar": self.z_q * drawn.imag,
        }

    def setpoint(self, power: complex, before: complex, vm: float) -> complex:
        """What makes `runpp` inject, at `vm`, a unit's `power` and the part of `before` that its bus's load holds."""
        p, q = (1 + i * (vm - 1) + z * (vm**2 - 1) for i, z in ((self.i_p, self.z_p), (self.i_q, self.z_q)))
        return before + complex((power - before).real / p, (power - before).imag / q)


def bus_shares(net: Net) -> dict[Node, Shares]:
    """Of the buses whose power depends on their voltage."""
    loads = net.rows("load") if net.options().flag("voltage_depend_loads", True) else []
    at_bus: defaultdict[int, list[Shares]] = defaultdict(list)
    for row in loads:
        if row.in_service:
            at_bus[row.whole("bus")].append(_shares(row))
    if not any(any(shares) for listed in at_bus.values() for shares in listed):
        return {}
    live, fused = {row.index for row in net.active("bus")}, Groups()
    for row in net.rows("switch"):
        ideal = row.text("et") == "b" and row.flag("closed", True) and row.number("z_ohm", 0.0) <= 0
        if ideal and {row.whole("bus"), row.whole("element")} <= live:
            fused.join(row.whole("bus"), row.whole("element"))
    means = {  # of joined buses the last counts, in the order of this very set
        fused.find(bus): Shares(*map(fmean, zip(*at_bus[bus], strict=True)))
        for bus in {row.whole("bus") for row in loads if row.cells.get("bus") is not None}
        if bus in at_bus
    }
    return {bus: shares for bus in live if any(shares := means.get(fused.find(bus), Shares()))}


def _shares(row: NetRow) -> Shares:
    """Older files give one percentage for both P and Q."""
    percents = [
        row.number(f"const_{name}_percent", row.number(f"const_{name[0]}_percent", 0.0)) for name in Shares._fields
    ]
    shares = Shares(*(percent / 100 for percent in percents))
    if max(shares.i_p + shares.z_p, shares.i_q + shares.z_q) > 1 + 1e-12:
        raise row.error("its const_z and const_i percentages add up to more than 100. Lower them.")
    return shares


def fixed_loads(net: Net) -> Iterator[tuple[NetRow, complex]]:
    """kW + j kvar drawn."""
    yield from ((row, power_of(row)) for row in net.active("load") if not is_controllable(row))
    for row in net.active("ward", "xward"):
        yield row, 1e3 * complex(row.number("ps_mw"), row.number("qs_mvar"))
    for row in net.active("motor"):
        kw = 1e3 * row.number("pn_mech_mw") * row.number("loading_percent") / row.positive("efficiency_percent")
        if (cos := row.positive("cos_phi")) > 1:
            raise row.error(f"cos_phi is {cos:g}, but must be at most 1. Correct it.")
        yield row, kw * row.number("scaling", 1.0) * complex(1, sqrt(1 - cos**2) / cos)
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        yield from ((row, sign * sum(phase_powers(row))) for row in net.active(table))


def _shunt_table(net: Net) -> StepTable:
    return StepTable(net, "shunt_characteristic_table", "step_dependency_table", "step")


def _shunt_admittance(row: NetRow, kv: Voltages, table: StepTable) -> complex:
    """At its `step`, in per unit of 1 MVA."""
    bus = row.bus("bus", kv)
    values, steps = (step, 1.0) if (step := table.present(row)) else (row, row.number("step", 1.0))
    size = steps * (kv[bus] / row.positive("vn_kv", kv[bus])) ** 2
    return size * complex(values.number("p_mw"), -values.number("q_mvar"))


def shunt_admittances(net: Net, kv: Voltages) -> Iterator[tuple[int, complex]]:
    """Admittances in per unit of 1 MVA."""
    table = _shunt_table(net)
    for row in net.active("shunt"):
        yield row.bus("bus", kv), _shunt_admittance(row, kv, table)
    for row in net.active("ward", "xward"):
        yield row.bus("bus", kv), complex(row.number("pz_mw"), -row.number("qz_mvar"))


def stepped_shunts(net: Net, kv: Voltages, supplied: Collection[Node]) -> Iterator[Capacitor]:
    """A shunt that is on and has one step is what pandapower makes by default, so it counts as fixed."""
    table = _shunt_table(net)
    for row in net.active("shunt"):
        with suppress(InputError):
            bus, steps, steps_on = row.whole("bus"), row.whole("max_step"), row.whole("step")
            if bus in supplied and 0 <= steps_on <= steps <= MOST_STEPS and (steps > 1 or steps_on < steps):
                # A characteristic need not list step 0.
                kva = [0j, *(1e3 * _shunt_admittance(row.changed(step=k + 1), kv, table) for k in range(steps))]
                with suppress(InputError):
                    kva[0] = 1e3 * _shunt_admittance(row.changed(step=0), kv, table)
                yield Capacitor(row.id, str(bus), 0.0, steps, steps_on, tuple((s.real, s.imag) for s in kva))


def with_loads(
    net: Net,
    kv: Voltages,
    buses: dict[Node, Bus],
    loads: list[tuple[NetRow, complex]],
    stubs: list[tuple[Node, complex]],
    unit_rows: list[NetRow],
) -> Iterator[Bus]:
    """The buses with their loads and shunts. `stubs` are what branches leave at a bus, whose power is loss."""
    # At each bus, in kW + j kvar at 1 p.u. What units give counts only for the parts that depend on voltage.
    drawn, given, shunt, lost = (defaultdict[Node, complex](complex) for _ in range(4))
    shares = bus_shares(net)
    for row, power in loads:
        drawn[row.whole("bus")] += power
    for row in unit_rows:
        if row.table in DEPENDENT_UNITS:
            given[row.whole("bus")] += SIGNS[row.table] * power_of(row)
    for node, admittance in stubs:
        lost[node] += 1e3 * admittance
    for node, admittance in (*stubs, *shunt_admittances(net, kv)):
        shunt[node] += 1e3 * admittance
    for k, bus in buses.items():
        parts: dict[str, Any] = shares[k].parts(drawn[k] - given[k]) if k in shares else {}
        yield bus._replace(
            p_kw=drawn[k].real,
            q_kvar=drawn[k].imag,
            shunt_kw=shunt[k].real,
            shunt_kvar=shunt[k].imag,
            shunt_loss_kw=lost[k].real if abs(lost[k].real) > 1e-12 else 0.0,
            **parts,
        )
