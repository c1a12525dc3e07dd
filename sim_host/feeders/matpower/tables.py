"""The tables of a case: their columns, and checks of their shape and for data that a feeder cannot hold."""

from dataclasses import dataclass

import numpy as np

from agent.errors import MOST_PROBLEMS, InputError, capped
from sim_host.feeders.matpower.values import Matrix, Value


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# The names that MATPOWER's `idx_*` functions give to columns, in the order that they return them.
BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
BRANCH = (
    _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20)
)
GEN = (
    _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11)
)
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE") | BUS,
    "idx_brch": BRANCH,
    "idx_gen": GEN,
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
_LIMITS = {"VMAX", "QMAX", "QMIN", "PMAX", "PMIN", "RATE_A"}  # the only columns that may be infinite
_NEEDED = {
    "bus": (BUS, "BUS_I BUS_TYPE PD QD GS BS VA BASE_KV VMAX VMIN"),
    "gen": (GEN, "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS PMAX PMIN"),
    "branch": (BRANCH, "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
}
_UNMODELLED = {
    "A": "extra linear constraints",
    "if": "interface flow limits",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
    "userfcn": "callback functions",
    "user_constraints": "nonlinear constraints of your own",
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "a DC grid"),
    **dict.fromkeys(("bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "shunt3p", "buslink"), "three-phase elements"),
    "storage": "storage units",
    "switch": "switches",
}

Columns = dict[str, Matrix]  # columns by MATPOWER's names


@dataclass(frozen=True)
class CaseTables:
    base_mva: float
    bus: Columns
    gen: Columns
    branch: Columns
    gencost: "Value | None"
    has_user_costs: bool


def read_tables(case: dict[str, Value], origin: str) -> CaseTables:
    problems = list(_unmodelled(case))
    version = case.get("version", "2")
    if not (version == "2" if isinstance(version, str) else _number(version) == 2):
        problems.append("mpc.version must be '2'. Convert the case with MATPOWER's loadcase and savecase")
    base_mva = _number(case.get("baseMVA"))
    if not 0 < base_mva < np.inf:
        problems.append("mpc.baseMVA must be set to one positive number, as in mpc.baseMVA = 100;")
    bus, gen, branch = (_table(case, name, problems) for name in _NEEDED)
    if not problems:
        problems += _bad_rows(bus, gen, branch)
    if problems:
        raise InputError(*capped(f"{origin}: {problem}." for problem in problems))
    return CaseTables(
        base_mva, bus, gen, branch, case.get("gencost"), any(_is_set(case.get(field)) for field in ("N", "user_costs"))
    )


def _first_rows(bad: Matrix) -> Matrix:
    return np.flatnonzero(bad)[: MOST_PROBLEMS + 1]


def _number(value: "Value | None") -> float:
    return float(value.item()) if isinstance(value, np.ndarray) and value.size == 1 else np.nan


def _is_set(value: "Value | None") -> bool:
    return bool(value.size if isinstance(value, np.ndarray) else value)


def _unmodelled(case: dict[str, Value]) -> list[str]:
    problems = [
        f"mpc.{field} holds {what}, which edge-opf does not model. Remove it to solve the case without"
        for field, what in _UNMODELLED.items()
        if _is_set(case.get(field))
    ]
    problems += [
        f"mpc.{field} is not a MATPOWER field. Write mpc.{known}"
        for field in case
        for known in ("baseMVA", "gencost", "dcline", *_NEEDED)
        if field != known and field.lower() == known.lower()
    ]
    dcline = case.get("dcline")
    if isinstance(dcline, np.ndarray) and dcline.shape[1] >= 3:
        problems += [
            f"mpc.dcline row {row + 1}: the DC line from bus {dcline[row, 0]:.15g} to bus {dcline[row, 1]:.15g} is in "
            "service, and DC lines are not modelled. Set its status to 0, or replace it with two generators"
            for row in _first_rows(dcline[:, 2] > 0)
        ]
    return problems


def _table(case: dict[str, Value], name: str, problems: list[str]) -> Columns:
    columns, needed = _NEEDED[name]
    last = needed.split()[-1]
    rows = case.get(name)
    if not isinstance(rows, np.ndarray) or (rows.size == 0 and name != "branch"):
        problems.append(f"mpc.{name} is missing or empty. It must be a matrix of numbers, one row to each {name}")
        return {}
    if rows.size and rows.shape[1] < columns[last]:
        problems.append(f"mpc.{name} has {rows.shape[1]} columns. It needs at least {columns[last]}, up to {last}")
        return {}
    rows = rows.astype(float, copy=False) if rows.size else np.zeros((0, 0))
    table = {key: rows[:, n - 1] if n <= rows.shape[1] else np.zeros(len(rows)) for key, n in columns.items()}
    for key in needed.split():
        bad = np.isnan(table[key]) if key in _LIMITS else ~np.isfinite(table[key])
        problems += [
            f"mpc.{name} row {row + 1}: {key} (column {columns[key]}) is {table[key][row]}. Give it a number"
            for row in _first_rows(bad)
        ]
    return table


def _bad_rows(bus: Columns, gen: Columns, branch: Columns) -> list[str]:
    numbers = bus["BUS_I"]
    repeated = np.ones(len(numbers), dtype=bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    not_whole = (numbers < 0) | (numbers >= 1e15) | (numbers != np.floor(numbers))
    unknown = "mpc.bus has no such bus. Correct the number or add the bus"
    rules = [
        ("bus", bus, "BUS_I", not_whole, "a bus number must be whole, not negative, and of at most 15 digits"),
        ("bus", bus, "BUS_I", repeated, "an earlier row has the same bus number. Give each bus its own"),
        ("bus", bus, "BUS_TYPE", ~np.isin(bus["BUS_TYPE"], (1, 2, 3, 4)), "it must be 1, 2, 3 (reference) or 4"),
        ("bus", bus, "BASE_KV", bus["BASE_KV"] < 0, "it must be positive, or 0 if unknown"),
        ("gen", gen, "GEN_BUS", ~np.isin(gen["GEN_BUS"], numbers), unknown),
        ("branch", branch, "F_BUS", ~np.isin(branch["F_BUS"], numbers), unknown),
        ("branch", branch, "T_BUS", ~np.isin(branch["T_BUS"], numbers), unknown),
        ("branch", branch, "BR_STATUS", ~np.isin(branch["BR_STATUS"], (0, 1)), "it must be 1 (in service) or 0"),
    ]
    return [
        f"mpc.{name} row {row + 1}: {key} is {table[key][row]:.15g}, but {rule}"
        for name, table, key, bad, rule in rules
        for row in _first_rows(bad)
    ]
