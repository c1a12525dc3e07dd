"""The result of `envelopes`, and its table in CSIP-AUS's names."""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import floor
from statistics import fmean, geometric_mean

from agent.grid.horizon import EQUAL, TOTAL
from agent.grid.topology import islands
from sim_host.model.feeder import Feeder
from sim_host.operating_envelopes.rounds import Allotment, described
from sim_host.operating_envelopes.search import BROKEN, MOST_LISTED, Breach, Position
from sim_host.operating_envelopes.study import Allotments, Brief
from sim_host.results.ac_check import Reached
from sim_host.results.result import Entry, Result, agent_entry, result_head
from sim_host.results.solution import DaemonUsage

WAYS = ("export", "import")


def envelopes_result(feeder: Feeder, brief: Brief, found: Allotments, seconds: float) -> Result:
    periods = found.periods
    failed = [period for period in periods if period.status != "converged"]
    status, message = "converged", ""
    if failed:
        first = next((period for period in failed if period.status == "unreachable"), failed[0])
        status, message = first.status, f"at {first.time}, {first.message}" if brief.step_s else first.message
        message += f". {len(failed)} of {len(brief.periods)} periods have no envelopes" * (len(failed) > 1)
    result = result_head(feeder, status, message, sum(period.iterations for period in periods), seconds)
    result.update(algorithm="newton", rule=brief.rule, hosting_capacity=brief.hosting, step_seconds=brief.step_s)
    result["notes"] = [*feeder.notes, *feeder.opf_notes, *_notes(feeder, brief, found)]

    steps = [_step(brief, found, number) for number in range(len(periods))]
    result["envelopes"] = (
        [] if failed else [_least(rows) for rows in zip(*(s["envelopes"] for s in steps), strict=True)]
    )
    result["value"] = None if failed else _value(brief, result.envelopes)
    result["fairness"] = None if failed or brief.hosting else _fairness(result.envelopes)
    narrowest = next((step for step in steps if found.two_point and step["time"] == found.two_point.time), steps[0])
    result |= {key: narrowest[key] for key in ("binding", "corners")}
    result["unbalance"] = max((step["unbalance"] for step in steps if step["unbalance"] is not None), default=None)
    result["search"] = _search(brief, periods)
    result["two_point"] = found.two_point and _two_point(brief, found.two_point)
    runs = [daemons for period in (*periods, *filter(None, [found.two_point])) for daemons in period.usage if daemons]
    result["agents"] = [agent_entry(reduce(DaemonUsage.plus, own)) for own in _by_daemon(runs)]
    return Result(result, steps=steps if brief.step_s else [])


def csip_rows(result: Result) -> list[Entry]:
    """Whole watts, rounded down. A period with no envelopes has no rows."""
    steps = result.steps or [{"time": None, "envelopes": result.envelopes}]
    return [
        ({"time": step["time"], "duration": round(result.step_seconds)} if result.steps else {})
        | {"bus": row["bus"], "opModExpLimW": _watts(row["export_kw"]), "opModImpLimW": _watts(row["import_kw"])}
        for step in steps
        for row in step["envelopes"]
    ]


def _watts(kw: float) -> int:
    return floor(round(1e3 * kw, 6))


def _spelt(position: Position) -> str:
    return "".join({1.0: "e", 0.0: "i"}.get(place, "-") for place in position)


def _step(brief: Brief, found: Allotments, number: int) -> Entry:
    period = found.periods[number]
    rows = _rows(brief, period) if period.status == "converged" else []
    for row, stops in zip(rows, found.stops[number] if brief.hosting else (), strict=False):
        row |= {f"{way}_stopped_by": _stop(row, way, limit) for way, limit in zip(WAYS, stops, strict=True)}
    binding = [limit._asdict() | {"corner": corner} for corner, limit in period.binding] if rows else []
    step: Entry = {"time": period.time, "status": period.status, "message": period.message, "envelopes": rows}
    step |= {"value": _value(brief, rows) if rows else None, "iterations": period.iterations, "rounds": period.rounds}
    return step | {"binding": binding, "corners": list(map(_spelt, period.corners)), "unbalance": period.unbalance}


def _rows(brief: Brief, period: Allotment) -> list[Entry]:
    return [
        {"bus": customer.bus, "export_kw": export_kw, "import_kw": import_kw} | customer._asdict()
        for customer, export_kw, import_kw in zip(brief.customers, period.export_kw, period.import_kw, strict=True)
    ]


def _stop(row: Entry, way: str, limit: Reached | None) -> str:
    if row[f"{way}_kw"] == row[f"max_{way}_kw"]:
        return f"its max_{way}_kw"
    if limit is None:
        return "voltage collapse"
    return f"{limit.limit} of {'bus' if limit.kind in ('voltage', 'unbalance') else limit.kind} {limit.id}"


def _least(rows: Sequence[Entry]) -> Entry:
    """One customer's limits that are safe in every period."""
    least = dict(rows[0])
    for way in WAYS:
        tightest = min(rows, key=lambda row: row[f"{way}_kw"])
        least |= {key: value for key, value in tightest.items() if key.startswith(way)}
    return least


def _limits(rows: Sequence[Entry]) -> list[float]:
    return [row[f"{way}_kw"] for row in rows for way in WAYS if row[f"max_{way}_kw"]]


def _value(brief: Brief, rows: Sequence[Entry]) -> float:
    """kW: the sum of the limits under `total`, and otherwise their geometric mean."""
    limits = _limits(rows)
    return sum(limits) if brief.rule == TOTAL else geometric_mean(limits) if all(limits) else 0.0


def _fairness(rows: Sequence[Entry]) -> Entry:
    """Of the shares of their maxima that the customers get. Jain's index is 1 if all are equal."""
    found: Entry = {}
    for way in WAYS:
        shares = [row[f"{way}_kw"] / row[f"max_{way}_kw"] for row in rows if row[f"max_{way}_kw"]]
        squares = fmean([share**2 for share in shares] or [0.0])
        found[way] = None
        if squares:
            found[way] = {"least_share": min(shares), "most_share": max(shares), "jain": fmean(shares) ** 2 / squares}
    return found


def _search(brief: Brief, periods: Sequence[Allotment]) -> Entry:
    exhaustive = brief.hosting or len(brief.customers) <= MOST_LISTED
    first = "every corner" if exhaustive else "the corners that the limits' slopes point to, at random corners"
    excesses = [breach.excess for period in periods if period.status == "converged" for breach in period.worst]
    return {
        "method": f"AC power flows at {first}, at random points inside, and uphill from the worst of those",
        "exhaustive": exhaustive,
        "rounds": sum(period.rounds for period in periods),
        "corners": max(len(period.corners) for period in periods),
        "flows": sum(period.flows for period in periods),
        "worst_excess": max(excesses, default=None),
    }


def _two_point(brief: Brief, usual: Allotment) -> Entry | None:
    if usual.status != "converged":
        return None
    rows = _rows(brief, usual)
    broken = [_breach(breach) for breach in usual.worst if breach.excess > BROKEN]
    return {"time": usual.time, "value": _value(brief, rows), "envelopes": rows, "broken": broken}


def _breach(breach: Breach) -> Entry:
    limit = breach.limit
    keys = limit._asdict() | {"reaches": limit.reading(breach.excess)} if limit else {"kind": "collapse"}
    return keys | {"corner": _spelt(breach.position), "message": described(breach)}


def _by_daemon(runs: Sequence[Sequence[DaemonUsage]]) -> list[list[DaemonUsage]]:
    own: dict[str, list[DaemonUsage]] = {}
    for usage in (usage for daemons in runs for usage in daemons):
        own.setdefault(usage.name, []).append(usage)
    return list(own.values())


def _notes(feeder: Feeder, brief: Brief, found: Allotments) -> Iterator[str]:
    if brief.hosting:
        yield "Each limit holds only while all other listed buses are at 0 kW, so they cannot be used together."
    if brief.step_s:
        yield "A customer's overall limits are its least of all periods. Those of each period are under 'steps'."
    if brief.rule == EQUAL and len(islands(feeder)) > 1:
        yield "The file holds several feeders, and under the rule `equal` each has shares of its own."
    stops = [limit for period in found.stops for pair in period for limit in pair if limit]
    reached = [*(limit for period in found.periods for _, limit in period.binding), *stops]
    if any(limit.kind == "source" for limit in reached):
        yield "A limit of the source holds the customers back. To lift it, add --unlimited-source."
