"""Reads MATPOWER case files: their tables, in MW and per unit, become a feeder in kW and ohms."""

import sys
from collections import Counter
from itertools import pairwise, starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agent.errors import InputError
from agent.formats.document import some
from agent.formats.files import read_text
from agent.grid.elements import Bus, Curve, Generator, Line
from sim_host.feeders.matpower.statements import run_case
from sim_host.feeders.matpower.tables import ISOLATED, PV, REFERENCE, CaseTables, Columns, read_tables
from sim_host.feeders.matpower.values import Matrix
from sim_host.model.feeder import Feeder
from sim_host.model.notes import warn

UNKNOWN_KV = 1.0  # stands in for a baseKV of 0; per-unit results do not depend on it
_CURVE_KEYS = ("PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX")
_DIGITS = 14  # a trip from ohms to per unit and back can disturb the 15th


class Cost(NamedTuple):
    """Per hour, of a generator's MW or of its Mvar."""

    square: float = 0.0
    linear: float = 0.0
    constant: float = 0.0
    points: Curve = ()


def read_matpower(path: Path) -> Feeder:
    """The in-service part of a version 2 case. Its topology and limits are left for `load_feeder` to check."""
    if path.suffix.lower() == ".mat":
        from sim_host.feeders.matpower.binary import load_case  # scipy.io is slow to import

        tables = read_tables(load_case(path), str(path))
    else:
        tables = read_tables(run_case(read_text(path), str(path)), str(path))

    # Keep what is in service.
    isolated = tables.bus["BUS_TYPE"] == ISOLATED
    bus = _rows(tables.bus, ~isolated)
    bus["BASE_KV"] = np.where(bus["BASE_KV"] > 0, bus["BASE_KV"], UNKNOWN_KV)
    gen, branch = tables.gen, tables.branch
    gen = _rows(gen, (gen["GEN_STATUS"] > 0) & np.isin(gen["GEN_BUS"], bus["BUS_I"]))
    connected = np.isin(branch["F_BUS"], bus["BUS_I"]) & np.isin(branch["T_BUS"], bus["BUS_I"])
    branch = _rows(branch, (branch["BR_STATUS"] > 0) & connected)
    if REFERENCE not in bus["BUS_TYPE"]:
        raise InputError(
            f"{path}: there is no reference bus, so no source. "
            "Set BUS_TYPE (column 2 of mpc.bus) to 3 at the source's bus."
        )
    if dropped := _ids(tables.bus["BUS_I"][isolated & ((tables.bus["PD"] != 0) | (tables.bus["QD"] != 0))]):
        warn(f"{path}: the load at isolated (type 4) bus {some(dropped, 5)} is left out.")

    costs, cost_problem = _costs(tables, gen)
    with np.errstate(all="ignore"):  # a figure that overflows is refused by name when the feeder is validated
        units = _with_capability(_generators(gen, bus, costs), gen) + _bare_references(bus, gen)
        rows = _buses(bus), _lines(branch, bus, tables.base_mva), units
    return Feeder(path.stem, *rows, origin=str(path), cost_problem=cost_problem, opf_problem=_curve_problem(gen, path))


def _rows(table: Columns, keep: Matrix) -> Columns:
    return {key: column[keep] for key, column in table.items()} | {"row": np.flatnonzero(keep) + 1}


def _ids(numbers: Matrix) -> list[str]:
    return list(map(sys.intern, map(str, numbers.astype(np.int64).tolist())))


def _clean(column: Matrix) -> list[float]:
    """Round off the noise of unit conversions, so that 0.0577 ohm in the file is 0.0577 here."""
    column, which = np.unique(column, return_inverse=True)  # so that equal figures are one object
    ordinary = (abs(column) >= 1e-9) & (abs(column) < 1e13)  # the scale is then an exact power of ten
    places = _DIGITS - 1 - np.floor(np.log10(np.where(ordinary, abs(column), 1)))
    scale = np.array([float(10**n) for n in range(24)])[places.astype(int)]
    cleaned: list[float] = (np.where(ordinary, np.round(column * scale) / scale, column) + 0.0).tolist()
    return list(map(cleaned.__getitem__, which.data))


def _at(bus: Columns, numbers: Matrix, key: str) -> Matrix:
    """A column of the bus table, at the given bus numbers."""
    order = np.argsort(bus["BUS_I"])
    return np.asarray(bus[key][order[np.searchsorted(bus["BUS_I"], numbers, sorter=order)]])


def _bare_references(bus: Columns, gen: Columns) -> tuple[Generator, ...]:
    """A reference bus with no generator in service still fixes its angle, so it gets a source of zero range."""
    bare = _rows(bus, (bus["BUS_TYPE"] == REFERENCE) & ~np.isin(bus["BUS_I"], gen["GEN_BUS"]))
    voltages = _clean(np.clip(1.0, bare["VMIN"], bare["VMAX"]))
    return tuple(
        Generator(f"ref{at}", at, vm_pu=vm, va_deg=va, source=True)
        for at, vm, va in zip(_ids(bare["BUS_I"]), voltages, bare["VA"].tolist(), strict=True)
    )


def _curve_problem(gen: Columns, path: Path) -> str:
    """The curves that MATPOWER's hasPQcap refuses too."""
    backwards = ~(gen["PC1"] < gen["PC2"])
    no_room = (gen["QC1MAX"] <= gen["QC1MIN"]) & (gen["QC2MAX"] <= gen["QC2MIN"])
    infinite = ~np.isfinite(sum(gen[key] for key in _CURVE_KEYS))
    if not (bad := ((gen["PC1"] != 0) | (gen["PC2"] != 0)) & (backwards | no_room | infinite)).any():
        return ""
    return (
        f"{path}: mpc.gen row {some(_ids(gen['row'][bad]), 5)}: a capability curve needs PC1 below PC2, and QC1MIN "
        "below QC1MAX or QC2MIN below QC2MAX. Correct it, or end the file with 'mpc.gen(:, 11:16) = 0;'."
    )


def _with_capability(units: tuple[Generator, ...], gen: Columns) -> tuple[Generator, ...]:
    """Q must lie between two lines, each through its points at PC1 and PC2. A level one only narrows Q's range."""
    changed, curves = list(units), np.column_stack([1e3 * gen[key] for key in _CURVE_KEYS])
    for k in np.flatnonzero((gen["PC1"] < gen["PC2"]) & np.isfinite(curves).all(axis=1)):
        p1, p2, least1, most1, least2, most2 = _clean(curves[k])
        unit = units[k]
        if least1 == least2:
            unit = unit._replace(q_min_kvar=max(unit.q_min_kvar, least1))
        else:
            unit = unit._replace(q_min_points=((p1, least1), (p2, least2)))
        if most1 == most2:
            unit = unit._replace(q_max_kvar=min(unit.q_max_kvar, most1))
        else:
            unit = unit._replace(q_max_points=((p1, most1), (p2, most2)))
        changed[k] = unit if most1 > least1 or most2 > least2 else units[k]
    return tuple(changed)


def _buses(bus: Columns) -> tuple[Bus, ...]:
    powers = (1e3 * bus[key] for key in ("PD", "QD", "GS", "BS"))
    columns = map(_clean, (bus["BASE_KV"], *powers, bus["VMIN"], bus["VMAX"]))
    return tuple(starmap(Bus, zip(_ids(bus["BUS_I"]), *columns, strict=True)))


def _lines(branch: Columns, bus: Columns, base_mva: float) -> tuple[Line, ...]:
    starts, ends = _ids(branch["F_BUS"]), _ids(branch["T_BUS"])
    ids = [f"{start}-{end}" for start, end in zip(starts, ends, strict=True)]
    if len(set(ids)) < len(ids):
        seen: Counter[str] = Counter()
        for k, name in enumerate(ids):
            seen[name] += 1
            if seen[name] > 1:
                ids[k] = f"{name}#{seen[name]}"
    kv = _at(bus, branch["T_BUS"], "BASE_KV")
    base_ohm = kv**2 / base_mva
    columns = (
        kv,
        branch["BR_R"] * base_ohm,
        branch["BR_X"] * base_ohm,
        np.zeros(len(ids)),  # MATPOWER's branch has no shunt conductance
        1e6 * branch["BR_B"] / base_ohm,
        np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
        branch["SHIFT"],
        np.where(branch["RATE_A"] == 0, np.inf, 1e3 * branch["RATE_A"]),
    )
    kinds = ["power" if limited else "current" for limited in np.isfinite(columns[-1]).tolist()]
    low, high = branch["ANGMIN"], branch["ANGMAX"]
    unset = (low == 0) & (high == 0)  # a single zero is a limit, as in makeAang
    angles = np.where(unset | (low <= -360), -np.inf, low), np.where(unset | (high >= 360), np.inf, high)
    rows = zip(ids, starts, ends, *map(_clean, columns), [None] * len(ids), kinds, *map(_clean, angles), strict=True)
    return tuple(starmap(Line, rows))


def _generators(gen: Columns, bus: Columns, costs: list[tuple[Cost, Cost]]) -> tuple[Generator, ...]:
    kw = {key: _clean(1e3 * gen[key]) for key in ("PMIN", "PMAX", "QMIN", "QMAX", "PG", "QG")}
    kinds, angles = (_at(bus, gen["GEN_BUS"], key).tolist() for key in ("BUS_TYPE", "VA"))
    voltages = _clean(gen["VG"])
    # As in makeAvl, the one Q limit of a dispatchable load that is not zero gives its power factor.
    tied = (gen["PMIN"] < 0) & (gen["PMAX"] == 0) & ((gen["QMIN"] == 0) != (gen["QMAX"] == 0))
    ratios = ((gen["QMIN"] + gen["QMAX"]) / gen["PMIN"]).tolist()
    generators = []
    supplied = set()
    for k, at in enumerate(_ids(gen["GEN_BUS"])):
        source = kinds[k] == REFERENCE and at not in supplied
        supplied.add(at)
        of_p, of_q = costs[k]
        generators.append(
            Generator(
                id=f"gen{gen['row'][k]}",
                bus=at,
                p_min_kw=kw["PMIN"][k],
                p_max_kw=kw["PMAX"][k],
                q_min_kvar=kw["QMIN"][k],
                q_max_kvar=kw["QMAX"][k],
                cost_per_mw2h=of_p.square,
                cost_per_mwh=of_p.linear,
                cost_per_hour=of_p.constant + of_q.constant,
                p_kw=kw["PG"][k],
                q_kvar=kw["QG"][k],
                vm_pu=voltages[k] if source or kinds[k] == PV else None,
                va_deg=angles[k] if source else 0.0,
                source=source,
                cost_per_mvar2h=of_q.square,
                cost_per_mvarh=of_q.linear,
                p_cost_points=of_p.points,
                q_cost_points=of_q.points,
                kvar_per_kw=ratios[k] if tied[k] else None,
            )
        )
    return tuple(generators)


def _costs(tables: CaseTables, gen: Columns) -> tuple[list[tuple[Cost, Cost]], str]:
    """The costs of P and Q of each generator in service, or else zeros and the reason why costs cannot be used."""
    table, count = tables.gencost, len(tables.gen["GEN_BUS"])
    try:
        if not isinstance(table, np.ndarray) or not table.size:
            raise ValueError("the case has no mpc.gencost. Add a row such as [2 0 0 3 0 20 0] for each generator")
        if tables.has_user_costs:
            raise ValueError("user-defined costs (mpc.N) are not modelled. Remove them")
        if len(table) not in (count, 2 * count):
            raise ValueError(f"mpc.gencost has {len(table)} rows for {count} generators. Give each generator one")
        reactive = len(table) > count
        return [(_cost(table, row), _cost(table, count + row) if reactive else Cost()) for row in gen["row"]], ""
    except ValueError as problem:
        return [(Cost(), Cost())] * len(gen["row"]), str(problem)


def _cost(gencost: Matrix, row: int) -> Cost:
    place, cells = f"mpc.gencost row {row}", gencost[row - 1].astype(float).tolist()
    width = 2 if cells[0] == 1 else 1
    if len(cells) < 4 or cells[0] not in (1, 2) or cells[3] not in range((len(cells) - 4) // width + 1):
        raise ValueError(
            f"{place} is malformed. Write the model, two start and stop costs, a count n, "
            "then n points (model 1) or n coefficients (model 2)"
        )
    numbers: list[float] = cells[4 : 4 + width * int(cells[3])]
    if not np.isfinite(numbers).all():
        raise ValueError(f"{place} has a figure that is Inf or NaN. Give it a number")
    if cells[0] == 1:
        return _piecewise(place, numbers[::2], numbers[1::2])
    *higher, square, linear, constant = [0.0, 0.0, 0.0, *numbers]
    if any(higher):
        raise ValueError(f"{place} is cubic or higher, which is not modelled. Give a quadratic cost")
    return Cost(square, linear, constant)


def _piecewise(place: str, mw: list[float], costs: list[float]) -> Cost:
    if len(mw) < 2 or any(a >= b for a, b in pairwise(mw)):
        raise ValueError(f"{place} is piecewise linear, so it needs two or more points in rising order. Correct them")
    if len(mw) > 2:
        return Cost(points=tuple(zip(_clean(1e3 * np.array(mw)), costs, strict=True)))
    slope = (costs[1] - costs[0]) / (mw[1] - mw[0])
    return Cost(0.0, slope, costs[0] - slope * mw[0])
