"""What draws or gives power at a bus: fixed loads, shunts, and generators with their limits and costs."""

from collections.abc import Iterator
from math import copysign, inf, sqrt
from numbers import Real
from typing import Any

from agent.grid.elements import Battery, CostPoints, Generator
from sim_host.feeders.pandapower.characteristics import StepTable
from sim_host.feeders.pandapower.section import Voltages, bus_of, inner_bus
from sim_host.feeders.pandapower.tables import Net, Row
from sim_host.model.feeder import NoCosts

# The tables that give generators, with the sign that turns their power into an injection.
SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1, "load": -1}
LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_LOST_BESIDE_PWL = ("cp0_eur", "cq0_eur", "cq1_eur_per_mvar")


def is_controllable(row: Row) -> bool:
    return row.flag("controllable", row.table == "gen")


def is_source(row: Row) -> bool:
    return row.table == "ext_grid" or (row.table == "gen" and row.flag("slack"))


def unit_rows(net: Net) -> list[Row]:
    return [row for table in SIGNS for row in net.active(table) if table != "load" or is_controllable(row)]


def power_of(row: Row) -> complex:
    """kW + j kvar after scaling, in the table's own direction."""
    q = 0.0 if row.table == "gen" else row.number("q_mvar")
    return 1e3 * complex(row.number("p_mw"), q) * row.number("scaling", 1.0)


def fixed_loads(net: Net) -> Iterator[tuple[Row, complex]]:
    """kW + j kvar drawn."""
    yield from ((row, power_of(row)) for row in net.active("load") if not is_controllable(row))
    for row in (*net.active("ward"), *net.active("xward")):
        yield row, 1e3 * complex(row.number("ps_mw"), row.number("qs_mvar"))
    for row in net.active("motor"):
        kw = 1e3 * row.number("pn_mech_mw") * row.number("loading_percent") / row.positive("efficiency_percent")
        if (cos := row.positive("cos_phi")) > 1:
            raise row.error(f"cos_phi is {cos:g}, but must be at most 1. Correct it.")
        yield row, kw * row.number("scaling", 1.0) * complex(1, sqrt(1 - cos**2) / cos)
    for table, sign in (("asymmetric_load", 1e3), ("asymmetric_sgen", -1e3)):
        for row in net.active(table):
            total = sum(complex(row.number(f"p_{phase}_mw"), row.number(f"q_{phase}_mvar")) for phase in "abc")
            yield row, sign * total * row.number("scaling", 1.0)


def shunt_table(net: Net) -> StepTable:
    return StepTable(net, "shunt_characteristic_table", "step_dependency_table", "step")


def shunt_admittance(row: Row, kv: Voltages, table: StepTable) -> complex:
    """At its `step`, in per unit of 1 MVA."""
    bus = bus_of(row, "bus", kv)
    values, steps = (step, 1.0) if (step := table.present(row)) else (row, row.number("step", 1.0))
    size = steps * (kv[bus] / row.positive("vn_kv", kv[bus])) ** 2
    return size * complex(values.number("p_mw"), -values.number("q_mvar"))


def shunts(net: Net, kv: Voltages) -> Iterator[tuple[int, complex]]:
    """Admittances in per unit of 1 MVA."""
    table = shunt_table(net)
    for row in net.active("shunt"):
        yield bus_of(row, "bus", kv), shunt_admittance(row, kv, table)
    for row in (*net.active("ward"), *net.active("xward")):
        yield bus_of(row, "bus", kv), complex(row.number("pz_mw"), -row.number("qz_mvar"))


def ward_generator(row: Row) -> Generator:
    """It holds the voltage behind an extended ward's impedance, with vars alone."""
    return Generator(row.id, inner_bus(row), q_min_kvar=-inf, q_max_kvar=inf, vm_pu=row.number("vm_pu"))


def generator(row: Row, costs: list[Row], with_angles: bool) -> Generator:
    sign = SIGNS[row.table]
    power = 0j if row.table == "ext_grid" else sign * power_of(row)
    p_range, q_range = (power.real, power.real), (power.imag, power.imag)
    if is_source(row) or is_controllable(row):
        p_range = _range(row, "p_mw")
    if row.table in ("ext_grid", "gen") or is_controllable(row):
        q_range = _range(row, "q_mvar")
    unit = Generator(row.id, str(row.whole("bus")), *p_range, *q_range, p_kw=power.real, q_kvar=power.imag)
    if row.table in ("ext_grid", "gen"):
        va_deg = row.number("va_degree", 0.0) if with_angles else 0.0
        unit = unit._replace(vm_pu=row.number("vm_pu"), va_deg=va_deg, source=is_source(row))
    if row.table == "storage":
        unit = unit._replace(battery=_battery(row))
    for cost in costs:
        terms = _polynomial(cost, sign) if cost.table == "poly_cost" else _piecewise(cost, sign)
        unit = unit._replace(**terms)
    return unit


def _battery(row: Row) -> Battery | None:
    """None where the table does not give its size, which a single solve does not need."""
    limits = [limit for limit in map(abs, _range(row, "p_mw")) if 0 < limit < inf]
    kw, kwh = min(limits, default=1e3 * row.number("sn_mva", 0.0)), 1e3 * row.number("max_e_mwh", 0.0)
    least, share = 1e3 * row.number("min_e_mwh", 0.0), row.number("soc_percent", 50.0) / 100
    efficiency = row.number("efficiency_percent", 100.0)  # SimBench's, which it gives as a share
    efficiency /= 100 if efficiency > 1 else 1
    if not (0 < kw < inf and 0 <= least < kwh < 1e12 and 0 <= share <= 1 and 0.1 <= efficiency <= 1):
        return None
    return Battery(kw, kwh, share * kwh, efficiency, min_kwh=least)


def _polynomial(cost: Row, sign: int) -> dict[str, Any]:
    return {
        "cost_per_mw2h": cost.number("cp2_eur_per_mw2", 0.0),
        "cost_per_mwh": sign * cost.number("cp1_eur_per_mw", 0.0),
        "cost_per_mvar2h": cost.number("cq2_eur_per_mvar2", 0.0),
        "cost_per_mvarh": sign * cost.number("cq1_eur_per_mvar", 0.0),
        "cost_per_hour": cost.number("cp0_eur", 0.0) + cost.number("cq0_eur", 0.0),
    }


def _piecewise(cost: Row, sign: int) -> dict[str, Any]:
    """As in `runopp`, a load's slopes change sign but its ranges do not: they are of the power that it injects."""
    ranges = cost.cells.get("points")
    points: CostPoints = ()
    for given in ranges if isinstance(ranges, list | tuple) and ranges else [None]:
        match given:
            case [Real() as low, Real() as high, Real() as slope] if low < high:
                start, end, price = 1e3 * float(low), 1e3 * float(high), sign * float(slope) / 1e3
                points = points or ((start, start * price),)
                if points[-1][0] == start:
                    points += ((end, points[-1][1] + (end - start) * price),)
                    continue
        raise cost.error("points must be ranges [from, to, slope], each starting where the last ends. Correct them.")
    return {"q_cost_points" if cost.text("power_type") == "q" else "p_cost_points": points}


def costs_of(net: Net, units: list[Row]) -> tuple[dict[str, list[Row]], str]:
    """Each unit's costs, and why the `cost` objective is ruled out, if it is. Fixed injections cost nothing."""
    priced = {row.id for row in units if row.table in ("ext_grid", "gen") or is_controllable(row)}
    costs: dict[str, list[Row]] = {}
    problems = []
    piecewise = net.rows("pwl_cost")
    for row in (*piecewise, *net.rows("poly_cost")):
        if (unit := f"{row.text('et')}.{row.whole('element')}") not in priced:
            continue
        where = f"{row.table} {row.index}"
        if any((other.text("power_type") == "q") == (row.text("power_type") == "q") for other in costs.get(unit, ())):
            problems.append(f"{where} is a second cost for {unit}. Drop one")
            continue
        if piecewise and (ignored := [column for column in _LOST_BESIDE_PWL if row.number(column, 0.0)]):
            problems.append(f"{where} has {ignored[0]}, which runopp ignores in a net with a pwl_cost. Set it to 0")
        costs.setdefault(unit, []).append(row)
    if not costs:
        problems.append(NoCosts("nothing controllable has a cost. Add costs with pandapower.create_poly_cost"))
    return costs, problems[0] if problems else ""


def opf_problem(units: list[Row]) -> str:
    for row in units:
        if row.table == "gen" or is_controllable(row):
            if row.flag("reactive_capability_curve"):
                return row.say("capability curves are not modelled. Use min_q_mvar and max_q_mvar instead.")
            missing = [column for column in LIMITS if column not in row.cells]
            if missing and row.table not in ("ext_grid", "gen"):
                return row.say(f"it is controllable but has no {', '.join(missing)}. Give its limits.")
    return ""


def _range(row: Row, quantity: str) -> tuple[float, float]:
    """Of the injection, in kW or kvar. pandapower writes 1e9 for no limit."""
    limits = row.number(f"min_{quantity}", -inf), row.number(f"max_{quantity}", inf)
    low, high = (1e3 * limit if abs(limit) < 1e9 else copysign(inf, limit) for limit in limits)
    return (low, high) if SIGNS[row.table] > 0 else (-high, -low)
