"""A result written back into the net that it came from."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from agent.errors import InputError
from sim_host.feeders.pandapower.loads import DEPENDENT_UNITS, Shares, bus_shares
from sim_host.feeders.pandapower.tables import LiveNet, Net, NetRow, SavedNet
from sim_host.feeders.pandapower.units import SIGNS, is_controllable, is_source, power_of, unit_rows


def apply_setpoints(net: Any, result: Mapping[str, Any]) -> None:
    """Write a converged result into a pandapower net, so that `pandapower.runpp` gives the result's voltages."""
    _apply(LiveNet(net), result)


def setpoints_json(path: str | os.PathLike[str], result: Mapping[str, Any]) -> str:
    """The net of a pandapower JSON file, with a converged result's set-points. The file is left as it is."""
    net = SavedNet(Path(path))
    _apply(net, result)
    return net.to_json()


def _apply(net: Net, result: Mapping[str, Any]) -> None:
    """Nothing is written until the whole result is known to fit."""
    if not isinstance(result, Mapping) or not {"status", "buses", "generators"} <= result.keys():
        raise InputError("this is not a result. Pass the net, then what solve, run or flow returned.")
    if result["status"] not in ("converged", "degraded"):
        raise InputError(f"the result is {result['status']}, so it has no valid set-points. Apply a converged one.")
    rows = {row.id: row for row in (*unit_rows(net), *net.active("xward"))}
    in_phases = any("phase" in bus for bus in result["buses"])  # then only controllable elements have moved
    shares = {} if in_phases else bus_shares(net)
    voltage = {bus["id"]: bus["vm_pu"] for bus in result["buses"]}
    changes: defaultdict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for unit in result["generators"]:
        if in_phases and unit["id"].startswith(("asymmetric_sgen.", "ext_grid.")):
            continue
        row = rows.get(unit["id"])
        if row is None or (row.inner_bus if row.table == "xward" else str(row.whole("bus"))) != unit["bus"]:
            raise InputError(
                f"{net.origin}: the result's generator {unit['id']!r} at bus {unit['bus']} is not in service there. "
                "Apply the result to the net that was solved."
            )
        power = complex(unit["p_kw"], unit["q_kvar"])
        for column, value in _cells(row, power, voltage.get(unit["bus"], 1.0), shares.get(row.whole("bus"))):
            row.number(column, 0.0 if column in row.cells else None)
            changes[row.table, column][row.index] = value
    if in_phases and (fixed := result.get("inputs", {}).get("options", {}).get("source_voltage")):
        changes["ext_grid", "vm_pu"] = {row.index: fixed for row in net.active("ext_grid")}
    for row, column, value in _positions(net, result):
        changes[row.table, column][row.index] = value
    for (table, column), values in changes.items():
        net.write(table, column, values)


def _positions(net: Net, result: Mapping[str, Any]) -> Iterator[tuple[NetRow, str, float]]:
    for key, field, tables, column in (
        ("taps", "tap", ("trafo", "trafo3w"), "tap_pos"),
        ("capacitors", "steps_on", ("shunt",), "step"),
    ):
        rows = {row.id: row for row in net.active(*tables) if row.cells.get(column) is not None}
        for device in result.get(key, ()):
            if device["id"] not in rows or device[field] % 1:
                raise InputError(
                    f"{net.origin}: the result sets {device['id']!r}, which has no such {column} there. "
                    "Apply the result to the net that was solved."
                )
            yield rows[device["id"]], column, device[field]


def _cells(row: NetRow, injected_kva: complex, vm_pu: float, shares: Shares | None) -> Iterator[tuple[str, float]]:
    if row.table in ("ext_grid", "gen", "xward"):
        yield "vm_pu", vm_pu
    if row.table == "xward" or is_source(row) or not is_controllable(row):
        return
    if shares and row.table in DEPENDENT_UNITS:
        injected_kva = shares.setpoint(injected_kva, SIGNS[row.table] * power_of(row), vm_pu)
    if not (scaling := row.number("scaling", 1.0)):  # no set-point would get through
        yield "scaling", (scaling := 1.0)
    power = SIGNS[row.table] * injected_kva / 1e3 / scaling
    yield "p_mw", power.real
    if row.table != "gen":
        yield "q_mvar", power.imag
