"""Methods side by side, against a central solve."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agent.algorithms import BUILT_IN, find_method
from agent.algorithms.suitability import loop_in
from agent.errors import InputError
from agent.grid.topology import islands
from agent.runtime.method import Method
from agent.runtime.settings import Settings
from sim_host.execution.events import Progress, as_progress
from sim_host.execution.runner import Runner
from sim_host.execution.suitability import method_for
from sim_host.feeders import Feeder
from sim_host.model.partition import choose_areas
from sim_host.results.result import FORMAT, Result, as_result
from sim_host.studies.ipopt import Central, solve_central

DATAGRAM_OVERHEAD = 100  # bytes: a typical header and MAC, and the Ethernet, IP and UDP headers
CUTS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8)  # shares of a run's iterations at which its error is taken
COUNTING = (
    "Methods are ranked by messages per link, both ways together, since some have an agent on every bus and others "
    "one for each area. An area's agent solves its whole area between messages."
)

Cut = tuple[Mapping[str, Hashable], float]  # each bus's area, and the links that each cut line stands for


def compare(
    feeder: Feeder,
    objective: str,
    names: Sequence[str],
    progress: Progress,
    curves: bool = False,
    areas: int | str | None = None,
) -> Result:
    """With no `names`, every built-in method that suits the feeder and the objective.

    With `curves`, each is run again, cut short at several points, to find its error on the way.
    """
    methods: dict[str, Method] = {}
    skipped: dict[str, InputError] = {}
    for name in names or BUILT_IN:
        try:
            methods[name] = method_for(feeder, Settings(name, objective))
        except InputError as error:
            skipped[name] = error
    looped = bool(loop_in(feeder.whole))
    if not names and not looped:
        for name in [name for name, method in methods.items() if method.meshed and not method.special_features]:
            skipped[name] = InputError(f"{name} is slow on radial feeders. Name it in --algorithms to run it.")
            del methods[name]
    if skipped and (names or not methods):
        raise next(iter(skipped.values()))
    partition = choose_areas(feeder, areas)
    progress("IPOPT")
    central = solve_central(feeder, objective)
    rows = []
    for name, method in methods.items():
        settings = Settings(name, objective)
        cut = (partition, 1.0) if method.by_area else _sample_cut(feeder, uneven=looped and method.special_features)
        rows.append(row := _row(feeder, cut, settings, central, progress))
        if curves:
            row["curve"] = _curve(feeder, cut, settings, central, row, progress) if central.solved else []
    return Result(
        format=FORMAT,
        feeder=feeder.name,
        objective=objective,
        central={
            "status": "converged"
            if central.solved
            else "infeasible"
            if "Infeasible" in central.message
            else "not_converged",
            "message": central.message,
            "value": central.value if central.solved else None,
            "iterations": central.iterations,
            "seconds": central.seconds,
        },
        methods=rows,
        notes=[*feeder.notes, *feeder.opf_notes],
        skipped=[{"algorithm": name, "message": str(error)} for name, error in skipped.items()],
    )


def on_rack(run: Result) -> dict[str, Any]:
    """What a method's row gains from a run on real daemons."""
    sizes = [agent["bytes_sent"] + agent["bytes_received"] for agent in run.agents]
    mean = sum(sizes) / len(sizes) if sizes else None
    return {"rack_status": run.status, "rack_message": run.message, "rack_seconds": run.seconds, "rack_bytes": mean}


def ranked(result: Result) -> list[dict[str, Any]]:
    """The rows to show: IPOPT, then the methods by their messages per link, those with no valid answer last."""
    methods = sorted(result.methods, key=lambda row: (row["status"] != "converged", row["messages_per_link"] or 0))
    return [{"algorithm": "IPOPT (central)", **result.central}, *methods]


def _row(feeder: Feeder, cut: Cut, settings: Settings, central: Central, progress: Progress) -> dict[str, Any]:
    labels, lines_per_link = cut
    solution = Runner(feeder, settings, partition=labels, publish=as_progress(progress)).once()
    answers, areas, result = solution.answers, solution.answers.areas, as_result(solution)
    reached: Any = (result.check or {}).get("value")  # of its set-points, even where they are not a valid answer
    judged = central.solved and reached is not None
    messages = round(answers.messages * lines_per_link)
    size = messages * DATAGRAM_OVERHEAD + round(8 * answers.values * lines_per_link)
    links = round(sum(len(area.ports) for area in areas) / 2 * lines_per_link)
    return {
        **{key: result[key] for key in ("algorithm", "status", "message", "value", "iterations", "seconds")},
        "error": (reached - central.value) / max(abs(central.value), 1e-9) if judged else None,
        "voltage_error_pu": float(np.abs([b["vm_pu"] for b in result.buses] - central.vm_pu).max()) if judged else None,
        "messages": messages,
        "bytes": size,
        "agents": len(areas) if find_method(settings.algorithm).by_area else len(feeder.buses),
        "links": links,
        "messages_per_link": messages / links if links else None,
        "bytes_per_link": size / links if links else None,
        "history": result.history,
    }


def _curve(
    feeder: Feeder,
    cut: Cut,
    settings: Settings,
    central: Central,
    whole: dict[str, Any],
    progress: Progress,
) -> list[dict[str, Any]]:
    """The errors that a user who stopped early would really have. A run repeats exactly, so all lie on one path."""
    limits = sorted({round(share * whole["iterations"]) for share in CUTS} - {0, whole["iterations"]})
    rows = [_row(feeder, cut, replace(settings, max_iterations=limit), central, progress) for limit in limits]
    by_messages = {row["messages"]: row for row in rows if row["messages"] < whole["messages"]}
    return [
        {key: row[key] for key in ("iterations", "messages", "error", "voltage_error_pu", "messages_per_link")}
        for row in (*by_messages.values(), whole)
        if row["error"] is not None
    ]


def _sample_cut(feeder: Feeder, uneven: bool) -> Cut:
    """For a method with an agent on every bus. Unless links carry `uneven` amounts, cutting off one bus is enough."""
    grids = [island for island in islands(feeder) if len(island) > 1]
    if len(grids) != 1 or uneven:  # several grids may take different numbers of rounds
        return {bus.id: bus.id for bus in feeder.buses}, 1.0
    links, last = {frozenset((line.from_bus, line.to_bus)) for line in feeder.lines}, grids[0][-1]
    return {last: "apart"}, len(links) / sum(last in link for link in links)
