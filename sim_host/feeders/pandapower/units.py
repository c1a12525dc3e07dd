"""The elements that become generators, with their limits and costs."""

import re
from collections.abc import Iterator
from math import copysign, inf
from numbers import Real
from typing import Any

from agent.formats.document import some
from agent.grid.elements import Battery, Curve, Generator
from sim_host.feeders.pandapower.tables import Net, NetRow
from sim_host.model.feeder import NoCosts

# The tables that give generators, with the sign that turns their power into an injection.
SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1, "load": -1}
LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_SOLAR = re.compile(r"(?<![a-z])pv|(?-i:[a-z]PV)|solar|photovolt", re.IGNORECASE)
_OTHER_PLANT = re.compile(r"wind|chp|hydro|diesel|fuel|bio|batter|\bw[pk]", re.IGNORECASE)
_LOST_BESIDE_PWL = ("cp0_eur", "cq0_eur", "cq1_eur_per_mvar")


def is_controllable(row: NetRow) -> bool:
    return row.flag("controllable", row.table == "gen")


def holds_voltage(row: NetRow) -> bool:
    return row.table in ("ext_grid", "gen")


def is_source(row: NetRow) -> bool:
    return row.table == "ext_grid" or (row.table == "gen" and row.flag("slack"))


def unit_rows(net: Net) -> list[NetRow]:
    return [row for row in net.active(*SIGNS) if row.table != "load" or is_controllable(row)]


def power_of(row: NetRow) -> complex:
    """kW + j kvar after scaling, in the table's own direction."""
    q = 0.0 if row.table == "gen" else row.number("q_mvar")
    return 1e3 * complex(row.number("p_mw"), q) * row.number("scaling", 1.0)


def phase_powers(row: NetRow) -> list[complex]:
    """Of an asymmetric element, likewise."""
    scale = 1e3 * row.number("scaling", 1.0)
    return [scale * complex(row.number(f"p_{phase}_mw"), row.number(f"q_{phase}_mvar")) for phase in "abc"]


def photovoltaic(rows: list[NetRow]) -> list[NetRow]:
    """Those whose type, name or profile says so or, if none does, the sgens that are not said to be anything else."""
    labels = {row.id: " ".join(map(row.text, ("type", "name", "profile"))) for row in rows}
    if named := [row for row in rows if row.table.endswith("gen") and _SOLAR.search(labels[row.id])]:
        return named
    plain = (row for row in rows if row.table.endswith("sgen") and row.text("type") in ("", "wye", "delta"))
    return [row for row in plain if not _OTHER_PLANT.search(labels[row.id])]


def ward_generator(row: NetRow) -> Generator:
    """It holds the voltage behind an extended ward's impedance, with vars alone."""
    return Generator(row.id, row.inner_bus, q_min_kvar=-inf, q_max_kvar=inf, vm_pu=row.number("vm_pu"))


def generator(row: NetRow, costs: list[NetRow], with_angles: bool) -> Generator:
    sign = SIGNS[row.table]
    power = 0j if row.table == "ext_grid" else sign * power_of(row)
    p_range, q_range = (power.real, power.real), (power.imag, power.imag)
    if is_source(row) or is_controllable(row):
        p_range = _range(row, "p_mw")
    if holds_voltage(row) or is_controllable(row):
        q_range = _range(row, "q_mvar")
    unit = Generator(row.id, str(row.whole("bus")), *p_range, *q_range, p_kw=power.real, q_kvar=power.imag)
    if holds_voltage(row):
        va_deg = row.number("va_degree", 0.0) if with_angles else 0.0
        unit = unit._replace(vm_pu=row.number("vm_pu"), va_deg=va_deg, source=is_source(row))
    if row.table == "storage" and _may_be_planned(row):
        unit = unit._replace(battery=_battery(row))
    for cost in costs:
        terms = _polynomial(cost, sign) if cost.table == "poly_cost" else _piecewise(cost, sign)
        unit = unit._replace(**terms)
    return unit


def _may_be_planned(storage: NetRow) -> bool:
    """Unless its table says no. A plan is made for the sake of batteries, so an empty cell is taken as yes."""
    return storage.flag("controllable", True)


def _battery(row: NetRow) -> Battery | None:
    """None where the table does not give its size, which a single solve does not need."""
    (low, high), rating = _range(row, "p_mw"), 1e3 * row.number("sn_mva", 0.0)
    known = [limit for limit in (-low, high) if 0 < limit < inf]
    charge_kw, discharge_kw = (limit if limit < inf else rating or max(known, default=0.0) for limit in (-low, high))
    kw, kwh = max(charge_kw, discharge_kw), 1e3 * row.number("max_e_mwh", 0.0)
    least, share = 1e3 * row.number("min_e_mwh", 0.0), row.number("soc_percent", 50.0) / 100
    efficiency = row.number("efficiency_percent", 100.0)  # SimBench's, which it gives as a share
    efficiency /= 100 if efficiency > 1 else 1
    if not (kw > 0 and low <= 0 <= high and 0 <= least < kwh < 1e12 and 0 <= share <= 1 and 0.1 <= efficiency <= 1):
        return None
    one_way = {
        key: limit + 0.0 for key, limit in (("charge_kw", charge_kw), ("discharge_kw", discharge_kw)) if limit < kw
    }
    return Battery(kw, kwh, share * kwh, efficiency, min_kwh=least, **one_way)


def storage_notes(rows: list[NetRow]) -> Iterator[str]:
    """For a plan."""
    stores = [row for row in rows if row.table == "storage"]
    sized = [row for row in stores if _may_be_planned(row) and _battery(row)]
    for said, chosen in (
        (
            "{} is not controllable, so it keeps its p_mw in every period, whatever its energy. To plan it, set "
            "controllable=True and give its limits.",
            [row for row in stores if not _may_be_planned(row)],
        ),
        (
            "{} does not say whether it is controllable. The plan dispatches it, though runopp would not.",
            [row for row in sized if not is_controllable(row)],
        ),
        (
            "{} has no usable power and energy, so it is no battery, and no period's output limits another's. Give "
            "max_e_mwh, soc_percent from 0 to 100, and limits on either side of 0 MW.",
            [row for row in stores if _may_be_planned(row) and not _battery(row)],
        ),
        (
            "As in runopp, the scaling of {} does not apply to its limits. To replay the plan, divide by it.",
            [row for row in sized if row.number("scaling", 1.0) != 1],
        ),
        (
            "{} has no soc_percent, so it starts half full.",
            [row for row in sized if row.cells.get("soc_percent") is None],
        ),
        (
            "As in pandapower, the self-discharge_percent_per_day of {} has no effect.",
            [row for row in sized if row.cells.get("self-discharge_percent_per_day")],
        ),
    ):
        if chosen:
            yield said.format(some([row.id for row in chosen]))


def _polynomial(cost: NetRow, sign: int) -> dict[str, Any]:
    return {
        "cost_per_mw2h": cost.number("cp2_eur_per_mw2", 0.0),
        "cost_per_mwh": sign * cost.number("cp1_eur_per_mw", 0.0),
        "cost_per_mvar2h": cost.number("cq2_eur_per_mvar2", 0.0),
        "cost_per_mvarh": sign * cost.number("cq1_eur_per_mvar", 0.0),
        "cost_per_hour": cost.number("cp0_eur", 0.0) + cost.number("cq0_eur", 0.0),
    }


def _piecewise(cost: NetRow, sign: int) -> dict[str, Any]:
    """As in `runopp`, a load's slopes change sign but its ranges do not: they are of the power that it injects."""
    ranges = cost.cells.get("points")
    points: Curve = ()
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


def costs_of(net: Net, units: list[NetRow]) -> tuple[dict[str, list[NetRow]], str]:
    """Each unit's costs, and why the `cost` objective is ruled out, if it is. Fixed injections cost nothing."""
    priced = {row.id for row in units if holds_voltage(row) or is_controllable(row)}
    costs: dict[str, list[NetRow]] = {}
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


def opf_problem(units: list[NetRow]) -> str:
    for row in units:
        if row.table == "gen" or is_controllable(row):
            if row.flag("reactive_capability_curve"):
                return row.say("capability curves are not modelled. Use min_q_mvar and max_q_mvar instead.")
            missing = [column for column in LIMITS if column not in row.cells]
            if missing and not holds_voltage(row):
                return row.say(f"it is controllable but has no {', '.join(missing)}. Give its limits.")
    return ""


def _range(row: NetRow, quantity: str) -> tuple[float, float]:
    """Of the injection, in kW or kvar. pandapower writes 1e9 for no limit."""
    limits = row.number(f"min_{quantity}", -inf), row.number(f"max_{quantity}", inf)
    low, high = (1e3 * limit if abs(limit) < 1e9 else copysign(inf, limit) for limit in limits)
    return (low, high) if SIGNS[row.table] > 0 else (0.0 - high, 0.0 - low)  # which gives no -0.0
