"""A day in closed loop: its steps as typed records, and the result that they add up to."""

from collections.abc import Mapping, Sequence
from math import inf
from statistics import fmean
from typing import Any, NamedTuple

from agent.grid.conditions import Conditions
from agent.grid.elements import VoltagePlace
from agent.grid.limits import VOLTAGE_TOLERANCE
from agent.runtime.settings import Settings
from sim_host.model.feeder import Feeder
from sim_host.results.result import Entry, Result, metered_voltages, restrictions
from sim_host.results.solution import VALID, Delivery, Solution

FORMAT = 1
OUTSIDE = "outside"  # the `plant` of a day on a testbed, which is known only by its meters
FEDERATION = "HELICS"
METERED = (OUTSIDE, FEDERATION)  # the plants that live each step once, so that there is nothing to compare with

# Each is in the result's `totals` once for each side, behind that side's prefix.
TOTALS = (
    ("vm_min", "lowest voltage (p.u.)", ".4f"),
    ("vm_max", "highest voltage (p.u.)", ".4f"),
    ("steps_outside_limits", "steps outside the limits", ","),
    ("loss_kwh", "loss (kWh)", "z,.1f"),
    ("solar_kwh", "solar energy (kWh)", "z,.1f"),
    ("curtailed_kwh", "curtailed (kWh)", "z,.1f"),
)
BILL = ("bill", "bill at the source", "z,.2f")  # only of a day with prices


class DayHead(NamedTuple):
    """What a day's record and its report know besides the steps."""

    name: str
    model: str  # the name of the agents' feeder
    feeder: Feeder  # whose limits count
    plant: str  # its kind
    settings: Settings
    step_s: float
    planned: int | None  # steps; None is until stopped
    on_daemons: frozenset[str]  # generators
    notes: Sequence[str] = ()  # on the files
    basis: str = ""  # of a federation: what is measured, and what is modelled

    def to_json(self) -> Entry:
        head = {"format": FORMAT, "scenario": self.name, "feeder": self.model, "plant": self.plant}
        method = {key: getattr(self.settings, key) for key in ("algorithm", "objective", "warm", "feedback")}
        head |= {"basis": self.basis} if self.basis else {}
        return head | method | {"step_seconds": self.step_s, "notes": list(self.notes)}


class PlantState(NamedTuple):
    """A figure is None where it is not known, and all are if a simulated plant has no solution."""

    vm_min: float | None = None
    vm_max: float | None = None
    violation_pu: float | None = None  # how far the worst voltage is beyond its limits
    loss_kw: float | None = None
    source_kw: float | None = None
    voltages: Mapping[str, float] = {}  # the service voltages in p.u., by bus or node

    @classmethod
    def of(cls, places: Sequence[tuple[VoltagePlace, float]]) -> "PlantState":
        """Neutrals, and the nodes of a three-phase source, have no limits and are left out."""
        if not places:
            return cls()
        limited = [(place, float(vm)) for place, vm in places if place.vm_max < inf] or places
        volts = [vm for _, vm in limited]
        violation = max(max(place.vm_min - vm, vm - place.vm_max, 0.0) for place, vm in limited)
        return cls(min(volts), max(volts), violation, voltages={place.id: float(vm) for place, vm in places})

    @property
    def vm_range(self) -> tuple[float, float] | None:
        return None if self.vm_min is None or self.vm_max is None else (self.vm_min, self.vm_max)

    def to_json(self, prefix: str = "") -> Entry:
        return {prefix + key: value for key, value in self._asdict().items() if key != "voltages"}


class UnitState(NamedTuple):
    """A generator in one step. A figure is None where it is not known, or where no set-point is in force."""

    id: str
    bus: str
    available_kw: float | None  # of a solar unit
    set_kw: float | None
    set_kvar: float | None
    p_kw: float | None
    q_kvar: float | None


class Alternatives(NamedTuple):
    """A simulated plant can live a step three times."""

    uncontrolled: PlantState
    on_curves: PlantState  # of IEEE 1547, with no agents
    curtailed_on_curves_kw: float | None


class Step(NamedTuple):
    conditions: Conditions
    solution: Solution
    state: PlantState
    units: Sequence[UnitState]
    stored_kwh: Mapping[str, float | None]  # in each battery that is planned
    alternatives: Alternatives | None = None
    events: Sequence[str] = ()

    def to_json(self) -> Entry:
        now, solution, failed = self.conditions, self.solution, self.solution.failed_plan
        step: Entry = {"time": now.time, "status": solution.status, "message": solution.message}
        step.update(iterations=solution.iterations, seconds=solution.answers.seconds, value=solution.value)
        step.update(runs=solution.runs, all_iterations=solution.all_iterations)
        step.update(load=now.load, sun=1.0 if now.sun is None else now.sun)

        # What went wrong.
        step["stood_in_for"] = list(solution.answers.stood_in_for)
        step["device_problems"] = [problem.message for problem in (solution.delivery or Delivery()).problems]
        step["restrictions"] = restrictions(solution)
        step["meter_faults"] = [meter.message for meter in solution.ignored_meters]
        step["ignored_meters"] = [meter.subject for meter in solution.ignored_meters]
        why = failed and failed.message.partition("\n")[0]
        step["plan_problem"] = f"the plan has no answer, so steps are solved alone: {why}" if failed else ""

        # The plant.
        step |= ({} if now.price is None else {"price": now.price}) | self.state.to_json()
        if other := self.alternatives:
            step |= other.uncontrolled.to_json("uncontrolled_") | other.on_curves.to_json("curves_")
            step["curves_curtailed_kw"] = other.curtailed_on_curves_kw
        else:
            step["voltages"] = metered_voltages(solution)
        solar = [(unit.available_kw, unit.p_kw or 0.0) for unit in self.units if unit.available_kw is not None]
        known = other is not None or solution.valid
        step["available_kw"] = sum((available for available, _ in solar), 0.0) if known else None
        step["curtailed_kw"] = sum((available - given for available, given in solar), 0.0) if known else None
        step["generators"] = [
            unit._asdict() | ({"kwh": self.stored_kwh[unit.id]} if unit.id in self.stored_kwh else {})
            for unit in self.units
        ]
        return step | {"events": list(self.events)}


def day_result(head: DayHead, steps: list[Entry], seconds: float, loss: str = "") -> Result:
    """Of the steps so far. `loss` says how the plant was lost, if it was."""
    planned = head.planned
    failed = [step for step in steps if step["status"] not in VALID]
    degraded = [step for step in steps if step["status"] == "degraded"]
    status, message = "converged", ""
    if loss:
        status, message = "unreachable", f"stopped after {len(steps)} of {planned} steps: {loss}"
    elif planned is None:
        status, message = "interrupted", f"stopped after {len(steps)} steps"
    elif len(steps) < planned:
        status, message = "interrupted", f"stopped after {len(steps)} of {planned} steps"
    elif failed:
        status, first = "not_converged", failed[0]
        message = f"{len(failed)} of {planned} steps failed, the first at {first['time']}: {first['message']}"
    elif degraded:
        status, first = "degraded", degraded[0]
        message = f"in {len(degraded)} of {planned} steps, the first at {first['time']}, {first['message']}"
    iterations = [step["all_iterations"] for step in steps if step["status"] in VALID]
    result = Result(head.to_json(), status=status, message=message, seconds=seconds)
    result["mean_iterations"] = fmean(iterations) if iterations else None
    totals = {side + key: value for side in sides(head.plant) for key, value in _totals(head, steps, side).items()}
    return Result(result, totals=totals, steps=steps)


def totals_in(result: Mapping[str, Any]) -> tuple[tuple[str, str, str], ...]:
    return (*TOTALS, BILL) if BILL[0] in result["totals"] else TOTALS


def sides(plant: str) -> dict[str, str]:
    """The ways of control that are compared, by their prefixes."""
    return {"": "agents"} if plant in METERED else {"uncontrolled_": "no control", "curves_": "IEEE 1547", "": "agents"}


def steps_outside(steps: Sequence[Entry], plant: str, side: str = "") -> list[Entry]:
    """A simulated plant with no voltages has collapsed, and an outside one has merely not been measured."""
    key = side + "violation_pu"
    return [step for step in steps if (plant not in METERED if step[key] is None else step[key] > VOLTAGE_TOLERANCE)]


def _totals(head: DayHead, steps: Sequence[Entry], side: str) -> dict[str, float | None]:
    def known(key: str) -> list[float]:
        return [step[key] for step in steps if step.get(key) is not None]

    hours = head.step_s / 3600
    curtailed = hours * sum(known(side + "curtailed_kw"))
    found = {
        "vm_min": min(known(side + "vm_min"), default=None),
        "vm_max": max(known(side + "vm_max"), default=None),
        "steps_outside_limits": len(steps_outside(steps, head.plant, side)),
        "loss_kwh": hours * sum(known(side + "loss_kw")),
        "solar_kwh": hours * sum(known("available_kw")) - curtailed,
        "curtailed_kwh": curtailed,
    }
    if steps and "price" in steps[0]:
        found["bill"] = hours * sum(step["price"] * (step[side + "source_kw"] or 0.0) for step in steps) / 1e3
    return found
