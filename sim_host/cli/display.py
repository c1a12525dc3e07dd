"""Results and progress for a terminal. Users' names are printed as they are, never as markup."""

import contextlib
import sys
import textwrap
from collections.abc import Iterator, Sequence
from heapq import nsmallest
from itertools import zip_longest
from typing import Any, NoReturn

import typer

from agent.algorithms import find_method
from sim_host.execution.events import Progress
from sim_host.model.notes import Warned
from sim_host.results.result import Result, print_json, served
from sim_host.results.solution import VALID

MOST_ROWS = 12
WIDTH = 80
UNITS = {"cost": "per hour", "loss": "kW", "voltage": "p.u.", "der": "kW"}


@contextlib.contextmanager
def progress_line() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        with contextlib.redirect_stdout(sys.stderr):  # as `Live` does: a method's `print` must not spoil --json
            yield None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(Text("starting"), console=Console(stderr=True), transient=True, auto_refresh=False) as live:
        yield lambda text: live.update(Text(text, no_wrap=True), refresh=True)


def table(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Columns are aligned to the right, but for those in `left`. A cell may have several lines.

    To fit WIDTH, the headings are folded. If that is not enough, the columns that are left over go into another
    table below, which repeats the first column. No cell is ever cut.
    """
    body = [line for row in rows for line in zip_longest(*(cell.split("\n") for cell in row), fillvalue="")]

    def lay_out(titles: Sequence[Sequence[str]], chosen: Sequence[int]) -> list[str]:
        heading = list(zip_longest(*(titles[n][::-1] for n in chosen), fillvalue=""))[::-1] if titles else []
        lines = [*heading, *([line[n] for n in chosen] for line in body)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return [
            "  ".join(
                cell.ljust(width) if n in left else cell.rjust(width)
                for n, cell, width in zip(chosen, line, widths, strict=True)
            ).rstrip()
            for line in lines
        ]

    def fits(lines: Sequence[str]) -> bool:
        return all(len(line) <= WIDTH for line in lines)

    columns = range(len(header or rows[0]))
    whole = lay_out([[title] for title in header], columns)
    if fits(whole) or not header:
        return "\n".join(whole)
    folded = [
        textwrap.wrap(title, max([*(len(line[n]) for line in body), *map(len, title.split()), 1]))
        for n, title in enumerate(header)
    ]
    blocks = [[0]]
    for n in columns[1:]:
        if len(blocks[-1]) > 1 and not fits(lay_out(folded, [*blocks[-1], n])):
            blocks.append([0])
        blocks[-1].append(n)
    return "\n\n".join("\n".join(lay_out(folded, block)) for block in blocks)


def finish(result: Result, as_json: bool) -> NoReturn:
    if as_json:
        print_json(result)
    else:
        print(describe(result))
    raise typer.Exit(0 if result.status in VALID else 1)


def describe(result: Result) -> str:
    how = result.get("algorithm", "power flow")
    parts = [f"{result.feeder}: {result.status} ({how}, {result.iterations} iterations, {result.seconds:.2f} s)"]
    if result.message:
        parts.append(result.message)
    if result.status in VALID:
        parts += ["", table((), _totals(result), left=(0, 1))]
        if units := [unit for unit in result.generators if not unit["source"]]:
            rows = [(u["id"], u["bus"], f"{u['p_kw']:z.2f}", f"{u['q_kvar']:z.2f}") for u in units[: 2 * MOST_ROWS]]
            parts += ["", shortened(("generator", "bus", "kW", "kvar"), rows, (0, 1), len(units))]
        for key, field, header in (("taps", "tap", "tap changer"), ("capacitors", "steps_on", "capacitor")):
            if moved := [(row["id"], f"{row[field]:g}", f"{row['was']:g}") for row in result.get(key, ())]:
                parts += ["", table((header, field.replace("_", " "), "was"), moved)]
        if binding := result.get("binding"):
            parts += ["", _binding_table(binding, UNITS[result.objective])]
    elif (value := (result.get("check") or {}).get("value")) is not None:
        why = "the agents did not converge" if result.check["passed"] else "these set-points fail the AC check"
        parts += ["", f"{result.objective}  {value:.8g} {UNITS[result.objective]} (not valid: {why})"]
    parts += (f"\n{note}" for note in notes_to_show(result))
    warnings = [unit["message"] for unit in result.get("restrictions", ()) if unit["message"] not in result.message]
    warnings += [*result.get("device_problems", ()), *result.get("feedback", {}).get("faults", ())]
    parts += (textwrap.fill(f"warning: {text}", WIDTH, break_on_hyphens=False) for text in dict.fromkeys(warnings))
    if result.get("agents"):
        parts += ["", agents_table(result.agents, result.seconds)]
    return "\n".join(parts)


def notes_to_show(result: Result) -> list[str]:
    """Wrapped, and without those that the terminal has shown as warnings."""
    return [textwrap.fill(note, 80, break_on_hyphens=False) for note in result.notes if not isinstance(note, Warned)]


def agents_table(agents: Sequence[dict[str, Any]], seconds: float) -> str:
    header = ("agent", "packets out", "in", "bytes out", "in", "Mbit/s out", "in", "CPU s", "MiB")
    rows = [
        (
            agent["bus"],
            *(f"{agent[key]:,}" for key in ("packets_sent", "packets_received", "bytes_sent", "bytes_received")),
            *(f"{8e-6 * agent[key] / max(seconds, 1e-9):.3f}" for key in ("bytes_sent", "bytes_received")),
            f"{agent['cpu_seconds']:.2f}",
            f"{agent['peak_rss_mib']:.0f}",
        )
        for agent in agents
    ]
    return shortened(header, rows)


def shortened(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[int] = (0,), count: int = 0) -> str:
    """`count` is that of all rows, if only the first are given."""
    if (count := count or len(rows)) <= 2 * MOST_ROWS:
        return table(header, rows, left)
    return f"{table(header, rows[:MOST_ROWS], left)}\n... and {count - MOST_ROWS} more; --json has them all"


def _binding_table(binding: Sequence[dict[str, Any]], unit: str) -> str:
    """The grid's limits come before the many of the generators."""
    rows = [
        (
            f"{'bus' if row['kind'] in ('voltage', 'unbalance') else row['kind']} {row['id']}",
            f"{row['limit']} {row['at']:.6g}",
            "-" if row["price"] is None else f"{row['price']:.4g} {unit} for each {row['unit']}",
        )
        for row in nsmallest(
            2 * MOST_ROWS, binding, key=lambda row: (row["kind"] == "generator", -(row["price"] or 0.0))
        )
    ]
    return shortened(("at its limit", "limit", "gain from easing it"), rows, (0, 1, 2), len(binding))


def _totals(result: Result) -> list[tuple[str, str]]:
    rows = []
    if result.get("value") is not None:
        rows.append((result.objective, f"{result.value:.8g} {UNITS[result.objective]}"))
    rows.append(("source", f"{result.source_kw:z.2f} kW, {result.source_kvar:z.2f} kvar"))
    if result.get("objective") != "loss":
        rows.append(("loss", f"{result.loss_kw:z.3f} kW"))
    shown = served(result.buses) if "phase" in result.buses[0] else result.buses
    voltage = "service_pu" if shown is not result.buses else "vm_pu"
    for name, key, digits, unit in (("voltages", voltage, 4, "p.u."), ("prices", "price", 2, "per MWh")):
        if buses := [bus for bus in shown if bus[key] is not None]:
            ends = (pick(buses, key=lambda bus, key=key: bus[key]) for pick in (min, max))  # type: ignore[misc]
            rows.append((name, " to ".join(f"{bus[key]:z.{digits}f} (bus {bus['id']})" for bus in ends) + f" {unit}"))
    if result.get("unbalance") is not None:
        worst = next(bus["bus"] for bus in result.buses if bus["unbalance"] == result.unbalance)
        rows.append(("unbalance", f"{result.unbalance:.2%} at most (bus {worst})"))
    if limited := [line for line in result.lines if line["loading"] is not None]:
        fullest = max(limited, key=lambda line: line["loading"])
        rows.append(("loading", f"{fullest['loading']:.1%} at most (line {fullest['id']})"))
    if (search := result.get("tap_search")) and search["continuous_gain"] is not None:
        gain = f"{search['continuous_gain']:.3g} {UNITS[result.objective]}"
        rows.append(("taps", f"{search['trials']} trials in {search['seconds']:.1f} s; stepless would gain {gain}"))
    if result.get("check"):
        rows.append(("AC check", f"passed: limits met, voltages agree to {result.check['voltage_error_pu']:.0e} p.u."))
    if "algorithm" in result and not find_method(result.algorithm).optimal:
        rows.append(("note", f"{result.algorithm} may stop short of the optimum; `opf-host compare` shows by how much"))
    return rows
