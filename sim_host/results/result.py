"""The result of a solve or a power flow: the same document in Python, on standard output and in `result.json`."""

import hashlib
import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, fields
from math import inf, isfinite
from typing import Any

import msgpack

from agent import __version__
from agent.grid.conditions import Conditions, Readings, under
from agent.grid.elements import place_ids, service_voltages, voltage_places
from agent.grid.horizon import Horizon
from agent.grid.phases import PHASES
from agent.grid.problem import stored_energy
from agent.grid.unbalance import unbalance_at, with_all_phases
from agent.memory import making_rows
from agent.protocol.channel import Traffic
from sim_host.model.feeder import Feeder
from sim_host.powerflow import Flow, power_flow
from sim_host.results import advice
from sim_host.results.ac_check import Check, objective_value
from sim_host.results.solution import DaemonUsage, Point, Solution

FORMAT = 1
PLAN_UNITS = {"cost": "in all", "loss": "kWh", "voltage": "p.u. hours", "der": "kWh"}  # of a plan's value
_PIECE = 1000  # rows that are encoded at a time

Entry = dict[str, Any]  # of a list in the document


class Result(dict[str, Any]):
    """A plain dictionary whose keys can also be read as attributes. docs/commands.md lists them."""

    def __getattr__(self, key: str) -> Any:
        try:
            return self[key]
        except KeyError:
            raise AttributeError(key) from None

    def __repr__(self) -> str:
        shown = ("status", "message", "algorithm", "objective", "value", "iterations", "source_kw", "loss_kw")
        return f"Result({', '.join(f'{key}={self[key]!r}' for key in shown if self.get(key) not in (None, ''))})"

    def to_json(self) -> str:
        return "".join(self._json_pieces())

    def _json_pieces(self) -> Iterator[str]:
        encode = json.JSONEncoder(allow_nan=False).encode
        yield "{"
        for number, (key, value) in enumerate(self.items()):
            yield f"{', ' if number else ''}{encode(key)}: "
            if isinstance(value, list) and len(value) > _PIECE:
                for first in range(0, len(value), _PIECE):
                    yield (", " if first else "[") + encode(value[first : first + _PIECE])[1:-1]
                yield "]"
            else:
                yield encode(value)
        yield "}"


def print_json(result: Result) -> None:
    """Piece by piece, since a large feeder's would add a quarter to the memory."""
    sys.stdout.writelines(result._json_pieces())
    print()


@making_rows()
def flow_result(feeder: Feeder, flow: Flow, seconds: float) -> Result:
    result = result_head(
        feeder, "converged" if flow.converged else "not_converged", flow.message, flow.iterations, seconds
    )
    result |= _no_tables() | {"notes": list(feeder.notes)}
    if flow.converged:
        result |= _tables(feeder, flow, flow.vm_pu.tolist(), [None] * len(flow.vm_pu))
        result["notes"] += advice.wrong_base(feeder, flow)
    return result


@making_rows()
def as_result(solution: Solution) -> Result:
    """That of a plan if the feeder has a whole horizon, and otherwise that of a single solve."""
    settings, answers, horizon = solution.settings, solution.answers, solution.feeder.horizon
    result = result_head(solution.feeder, solution.status, solution.message, solution.iterations, answers.seconds)
    result.update(algorithm=settings.algorithm, objective=settings.objective, value=solution.value)
    result["settings"] = {key: value for key, value in vars(settings).items() if key != "job"}
    result["settings"]["areas"] = len(answers.areas)
    result["notes"] = solution.notes
    result["agents"] = [agent_entry(daemon) for daemon in answers.daemons]
    result["history"] = [
        {"iteration": iteration, "source_kw": _finite(source_kw), "residual": _finite(residual)}
        for iteration, source_kw, residual in max((outcome.history for outcome in answers.outcomes), key=len)
    ]
    if horizon and not horizon.rolling:
        result.update(hours=horizon.hours, steps=_steps(solution, horizon))
    else:
        result |= _single_point(solution)

    # Only some runs on daemons have these.
    if solution.offsets is not None:
        result["feedback"] = {
            "voltages": metered_voltages(solution),
            "faults": [meter.message for meter in solution.ignored_meters],
            "runs": solution.runs,
            "iterations": solution.all_iterations,
        }
    if solution.delivery is not None:
        result["device_problems"] = [problem.message for problem in solution.delivery.problems]
        result["restrictions"] = restrictions(solution)
    if answers.stood_in_for:
        result["stood_in_for"] = list(answers.stood_in_for)
    return result


def restrictions(solution: Solution) -> list[Entry]:
    return [{"id": name, **why._asdict()} for name, why in solution.answers.readings.restrictions.items()]


def metered_voltages(solution: Solution) -> list[Entry]:
    offsets, voltages = solution.offsets, solution.answers.readings.voltages
    return [{"id": name, "vm_pu": vm, "offset": offsets[name]} for name, vm in voltages.items()] if offsets else []


def before(feeder: Feeder, result: Result) -> Result:
    """The power flow with the file's own set-points and a run's readings, with the run's objective as its `value`."""
    taken = result.get("readings", {})
    loads = {row["bus"]: (row["p_kw"], row["q_kvar"]) for row in taken.get("loads", ())}
    available = {row["id"]: row["p_kw"] for row in taken.get("available", ())}
    feeder = under(feeder, Conditions(loads=loads, available=available))
    flow = power_flow(feeder)
    plain = flow_result(feeder, flow, 0.0)
    plain["value"] = objective_value(feeder, result.objective, flow) if flow.converged else None
    return plain


def served(buses: Iterable[Mapping[str, Any]]) -> list[Entry]:
    """The rows of a result's `buses` that have a service voltage, each with its `service_pu`."""
    rows = ({"service_pu": row["vm_pu"] if row.get("phase", 1) in PHASES else None, **row} for row in buses)
    return [row for row in rows if row["service_pu"] is not None]


def inputs_of(feeder: Feeder) -> dict[str, Any]:
    tables, packer = (feeder.buses, feeder.lines, feeder.generators), msgpack.Packer(default=float)
    model = hashlib.sha256(packer.pack_array_header(len(tables)))
    for rows in tables:  # as one msgpack array of three, but never all in memory
        model.update(packer.pack_array_header(len(rows)))
        for first in range(0, len(rows), _PIECE):
            model.update(b"".join(map(packer.pack, rows[first : first + _PIECE])))
    return {"feeder": feeder.origin, "sha256": model.hexdigest(), "options": dict(feeder.options)}


def result_head(feeder: Feeder, status: str, message: str, iterations: int, seconds: float) -> Result:
    result = Result(format=FORMAT, feeder=feeder.name, status=status, message=message, iterations=iterations)
    result.update(seconds=seconds, notes=[], version=__version__, inputs=inputs_of(feeder))
    return result


def _single_point(solution: Solution) -> Entry:
    keys: Entry = _no_tables() | {"check": None, "binding": [], "readings": _readings(solution.answers.readings)}
    for point in solution.points:
        keys.update(check=_check(point.check), binding=[limit._asdict() for limit in point.binding])
        if point.check.flow.converged:
            keys |= _tables(point.feeder, point.check.flow, point.vm_pu, point.prices)
    return keys


def _check(check: Check) -> Entry:
    found = {"voltage_error_pu": check.voltage_error_pu, "value": check.value} if check.flow.converged else {}
    return {"passed": not check.problems, "problems": [problem.message for problem in check.problems], **found}


def _readings(readings: Readings) -> Entry:
    measured = readings.conditions
    keys = {
        "loads": [{"bus": bus, "p_kw": kw, "q_kvar": kvar} for bus, (kw, kvar) in measured.loads.items()],
        "available": [{"id": name, "p_kw": kw} for name, kw in measured.available.items()],
    }
    if readings.charge:
        keys["charge"] = [{"id": name, "soc_percent": 100 * share} for name, share in readings.charge.items()]
    return keys


def agent_entry(daemon: DaemonUsage) -> Entry:
    links = [{"bus": bus, "neighbour": far, **asdict(traffic)} for bus, far, traffic in daemon.links]
    totals = {field.name: sum(link[field.name] for link in links) for field in fields(Traffic)}
    return {**daemon._asdict(), **totals, "links": links}


def _steps(solution: Solution, horizon: Horizon) -> list[Entry]:
    steps = [_step(conditions, point) for conditions, point in zip(horizon.conditions, solution.points, strict=False)]
    for number, unit in enumerate(solution.feeder.generators):
        if unit.battery:
            rows = [step["generators"][number] for step in steps]
            energies = stored_energy(unit, unit.battery, horizon).energies([row["p_kw"] for row in rows])
            for step, row, kwh in zip(steps, rows, energies, strict=True):
                step["batteries"].append({"id": unit.id, "p_kw": row["p_kw"], "q_kvar": row["q_kvar"], "kwh": kwh})
    return steps


def _step(conditions: Conditions, point: Point) -> Entry:
    tables = _tables(point.feeder, point.check.flow, point.vm_pu, point.prices)
    del tables["lines"]
    volts = [bus["vm_pu"] for bus in tables["buses"] if bus.get("phase", 1) in PHASES]
    step = {"time": conditions.time, "load": conditions.load, "sun": conditions.sun, "price": conditions.price}
    step |= {"value": point.check.value, "vm_min": min(volts), "vm_max": max(volts)}
    service = [bus["service_pu"] for bus in served(tables["buses"])] or volts
    return step | {"service_min": min(service), "service_max": max(service), "batteries": []} | tables


def _no_tables() -> Entry:
    return {"source_kw": None, "source_kvar": None, "loss_kw": None, "buses": [], "generators": [], "lines": []}


def _tables(feeder: Feeder, flow: Flow, vm_pu: Sequence[float], prices: Sequence[float | None]) -> Entry:
    keys: Entry = {"source_kw": flow.source_kw, "source_kvar": flow.source_kvar, "loss_kw": flow.loss_kw}
    keys = {key: float(total) for key, total in keys.items()}
    states = zip(place_ids(feeder.buses), vm_pu, flow.va_deg.tolist(), prices, strict=True)
    keys["buses"] = [{"id": name, "vm_pu": vm, "va_deg": va, "price": price} for name, vm, va, price in states]
    if feeder.three_phase:
        service = service_voltages(feeder.buses, vm_pu, flow.va_deg.tolist())
        vms, angles = flow.vm_pu.tolist(), flow.va_deg.tolist()
        unbalance = {bus.id: unbalance_at(places, vms, angles) for bus, places in with_all_phases(feeder.buses)}
        keys["unbalance"] = max(unbalance.values(), default=None)
        for row, place, vm in zip(keys["buses"], voltage_places(feeder.buses, ()), service, strict=True):
            row.update(bus=place.bus, phase=place.phase, service_pu=None, service_to=None)
            row.update({"service_pu": vm, "service_to": place.service_to} if place.is_service else {})
            row["unbalance"] = unbalance.get(place.bus)
    keys["generators"] = [
        {"id": unit.id, "bus": unit.bus, "p_kw": value.real, "q_kvar": value.imag, "source": unit.source}
        for unit, value in zip(feeder.generators, flow.generation.tolist(), strict=True)
    ]
    columns = (flow.from_kva.real, flow.from_kva.imag, flow.line_loss_kw, flow.line_kva)
    flows = zip(feeder.lines, *(column.astype(float).data for column in columns), strict=True)  # with no lists between
    keys["lines"] = [
        {
            "id": line.id,
            "from": line.from_bus,
            "to": line.to_bus,
            "p_kw": kw,
            "q_kvar": kvar,
            "loss_kw": loss_kw,
            "loading": kva / line.max_kva if line.max_kva < inf else None,
        }
        for line, kw, kvar, loss_kw, kva in flows
    ]
    return keys


def _finite(value: float) -> float | None:
    return value if isfinite(value) else None
