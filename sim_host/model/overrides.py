"""The options that override a file, applied to a feeder."""

from collections.abc import Iterable
from math import inf
from numbers import Real
from typing import Any

from agent.errors import InputError
from agent.grid.conditions import Conditions, under
from agent.grid.elements import LOWEST_VM, MOST_VM, Bus
from agent.grid.fields import fields_of
from agent.grid.unbalance import with_all_phases
from sim_host.model.feeder import Feeder
from sim_host.model.validate import amended

LINE_LIMITS = ("file", "current", "power")


def with_overrides(
    feeder: Feeder,
    source_voltage: float | None = None,
    voltage_limits: tuple[float, float] | None = None,
    unlimited_source: bool = False,
    line_limits: str = "file",
) -> Feeder:
    """Fix every source of a valid feeder at `source_voltage`, and give `voltage_limits` to all other buses (in p.u.).

    `line_limits` says what every line's limit applies to, unless that is left to the file.
    """
    problems = []
    if line_limits not in LINE_LIMITS:
        problems.append(f"--line-limits is {line_limits!r:.40}. Use one of {', '.join(LINE_LIMITS)}.")
    elif line_limits == "power" and feeder.three_phase:
        problems.append("--line-limits power is for balanced feeders. Add --balanced, or leave it out.")
    numbers: list[object] = [] if source_voltage is None else [source_voltage]
    if voltage_limits is not None:
        numbers += voltage_limits if isinstance(voltage_limits, Iterable) else [voltage_limits, None]
    if not all(isinstance(number, Real) for number in numbers):
        raise InputError("source_voltage is a number and voltage_limits a pair of them, such as 1.05 and (0.9, 1.1).")
    if source_voltage is not None and not LOWEST_VM <= source_voltage <= MOST_VM:
        problems.append(
            f"--source-voltage must be from {LOWEST_VM:g} to {MOST_VM:g} per unit, such as 1.05, "
            f"not {source_voltage:g}."
        )
    if voltage_limits is not None and not (
        len(voltage_limits) == 2
        and 0 <= voltage_limits[0] < voltage_limits[1]
        and LOWEST_VM <= voltage_limits[1] <= MOST_VM
    ):
        problems.append(
            f"--voltage-limits must be a lower and a higher voltage, at most {MOST_VM:g} per unit, such as 0.9,1.1, "
            f"not {','.join(f'{limit:g}' for limit in voltage_limits)}."
        )
    if problems:
        raise InputError(*problems)

    fed = {generator.bus for generator in feeder.generators if generator.source}
    options = dict(feeder.options)
    if source_voltage is not None:
        fixed = options["source_voltage"] = float(source_voltage)
        feeder = under(feeder, Conditions(source_vm={unit.id: fixed for unit in feeder.generators if unit.source}))
    buses, lines, generators = feeder.buses, feeder.lines, feeder.generators
    if unlimited_source:
        options["unlimited_source"] = True
        free: dict[str, Any] = {"p_min_kw": -inf, "p_max_kw": inf, "q_min_kvar": -inf, "q_max_kvar": inf, "kva": inf}
        free |= {"q_min_points": (), "q_max_points": ()}
        generators = tuple(unit._replace(**free) if unit.source else unit for unit in generators)
    if voltage_limits is not None:
        low, high = options["voltage_limits"] = list(map(float, voltage_limits))
        buses = tuple(bus if bus.id in fed else bus._replace(vm_min=low, vm_max=high) for bus in buses)
    if line_limits != "file":
        options["line_limits"] = line_limits
        lines = tuple(line._replace(limit_kind=line_limits) if line.max_kva < inf else line for line in lines)
    return amended(feeder, buses=buses, lines=lines, generators=generators, options=options)


def with_unbalance_limit(feeder: Feeder, share: float) -> Feeder:
    """At every bus that has all three phases."""
    (declared,) = (field for field in fields_of(Bus) if field.name == "max_unbalance")
    if not isinstance(share, Real):
        raise InputError("max_unbalance is a number, such as 0.02.")
    if problem := declared.problem(share):
        raise InputError(problem.replace("max_unbalance", "--max-unbalance"))
    if not (limited := {bus.id for bus, _ in with_all_phases(feeder.buses)}):
        raise InputError(
            f"--max-unbalance needs buses with three phases, and {feeder.name} is read with none. Leave it out, or "
            "read the file phase by phase: without --balanced, or a pandapower net with --three-phase."
        )
    buses = tuple(bus._replace(max_unbalance=float(share)) if bus.id in limited else bus for bus in feeder.buses)
    return amended(feeder, buses=buses, options={**feeder.options, "max_unbalance": float(share)})
