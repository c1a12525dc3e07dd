"""`opf-host status`."""

import contextlib
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer

from agent.daemon.event_loop import run_loop
from agent.devices.quantities import MEASURED
from agent.protocol.peer import OUTCOMES
from sim_host.cli import options as o
from sim_host.cli.display import WIDTH, shortened, table
from sim_host.execution.placement import Placement, place
from sim_host.results.result import FORMAT, Result
from sim_host.testbed.file import load_testbed
from sim_host.testbed.status import ask_status

WATCH_PAUSE = 1.0  # seconds between inquiries
Row = dict[str, Any]


def status(
    testbed: o.TestbedPath,
    timeout: Annotated[float, typer.Option(min=0.1, max=3600, help="Wait this many seconds for the Pis.")] = 3.0,
    watch: Annotated[bool, typer.Option("--watch", help="Keep asking until Ctrl-C.")] = False,
    as_json: o.Json = False,
) -> None:
    """Show the state of each Pi, its devices and its links."""
    placement = place(load_testbed(testbed))
    if watch:
        raise typer.Exit(_watch(placement, timeout, as_json))
    found = Result(format=FORMAT, **run_loop(ask_status(placement, timeout)))
    print(found.to_json() if as_json else _describe(found))
    raise typer.Exit(_exit_code(found))


def _exit_code(found: Row) -> int:
    return int(any(pi["problem"] for pi in found["pis"]))


def _watch(placement: Placement, timeout: float, as_json: bool) -> int:
    """Returns the exit code of the last state shown."""
    code = 130  # interrupted before any
    with contextlib.suppress(KeyboardInterrupt), _screen(live=sys.stdout.isatty() and not as_json) as show:
        while True:
            found = Result(format=FORMAT, **run_loop(ask_status(placement, timeout, overhear=False)))
            code, faulty = _exit_code(found), sum(bool(pi["problem"]) for pi in found.pis)
            heading = f"{time.strftime('%H:%M:%S')}  Pis with a problem: {faulty} of {len(found.pis)}; Ctrl-C ends this"
            show(found.to_json() if as_json else f"{heading}\n\n{_describe(found)}\n")
            time.sleep(WATCH_PAUSE)
    return code


@contextlib.contextmanager
def _screen(live: bool) -> Iterator[Callable[[str], None]]:
    if not live:
        yield lambda text: print(text, flush=True)
        return
    from rich.live import Live
    from rich.text import Text

    with Live(Text("asking"), auto_refresh=False) as screen:
        yield lambda text: screen.update(Text(text), refresh=True)


def _describe(found: Row) -> str:
    pis = found["pis"]
    notes = [f"{pi['title']}: {text}" for key in ("problems", "remarks") for pi in pis for text in pi[key]]
    fold = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False).fill
    devices = [(pi["name"], device) for pi in pis for device in pi["devices"] or ()]
    health = [_device_row(name, device) for name, device in devices]
    in_force = [_setpoint_row(name, device) for name, device in devices if device["setpoint"]]
    counted = [_counts_row(name, device) for name, device in devices if device.get("counts")]
    links = [(pi["name"], link) for pi in pis for link in pi["links"] or ()]
    link_rows = [_link_row(*pair) for pair in sorted(links, key=lambda pair: not pair[1]["problem"])]
    units = [(u["id"], pi["name"], f"{u['p_kw']:z.2f}", f"{u['q_kvar']:z.2f}") for pi in pis for u in pi["setpoints"]]
    counts = [(pi["name"], *(f"{pi['packets'][name]:,}" for name in OUTCOMES)) for pi in pis if pi["packets"]]
    parts = [
        table(("Pi", "address", "state", "version", "RTT ms", "last result"), [*map(_pi_row, pis)], (0, 1, 2, 3, 5)),
        "\n".join(map(fold, [*found["notes"], *notes])),
        health and table(("device", "Pi", "health", "readings"), health, left=(0, 1, 2, 3)),
        in_force and table(("set-point in force", "Pi", "kW", "kvar", "why", "written"), in_force, left=(0, 1, 4)),
        counted and table(("counted by device", "Pi", "counts"), counted, left=(0, 1, 2)),
        link_rows and shortened(("link", "Pi", "state", "RTT ms", "loss", "payloads"), link_rows, left=(0, 1, 2, 5)),
        units and shortened(("last computed", "Pi", "kW", "kvar"), units, left=(0, 1)),
        counts and table(("packets of Pi", *(name.replace("_", " ") for name in OUTCOMES)), counts),
    ]
    return "\n\n".join(part for part in parts if isinstance(part, str) and part)


def _shown(value: float | None, layout: str) -> str:
    return "-" if value is None else layout.format(value)


def _pi_row(pi: Row) -> tuple[str, ...]:
    if pi["problem"]:
        state = "faulty" if pi["reachable"] else "unreachable"
    else:
        state = "running" if pi["running"] else "idle"
    last = "{algorithm} {status}, {age_s:.0f} s ago".format(**pi["last"]) if pi["last"] else "-"
    return pi["name"], pi["address"], state, pi["version"] or "-", _shown(pi["rtt_ms"], "{:.1f}"), last


def _reading(quantity: str, value: float) -> str:
    """A newer daemon may read a quantity that this host does not know."""
    shown = f"{value:z.2f}"
    return MEASURED[quantity].caption.format(shown) if quantity in MEASURED else f"{quantity} {shown}"


def _device_row(name: str, device: Row) -> tuple[str, ...]:
    readings = [_reading(quantity, value) for quantity, value in device["readings"].items()]
    readings += [f"bus {place} at {vm:.4f} p.u." for place, vm in device.get("voltages", {}).items()]
    setpoint = device["setpoint"] or {}
    gives = (("output_kw", "kW"), ("output_kvar", "kvar"))
    readings += [f"gives {setpoint[key]:z.2f} {unit}" for key, unit in gives if setpoint.get(key) is not None]
    health = device["health"] + "\nunprotected" * device.get("unprotected", False)
    return device["device"].replace(" device ", " ", 1), name, health, "\n".join(readings) or "-"


def _counts_row(name: str, device: Row) -> tuple[str, ...]:
    """Those that are still zero are left out."""
    counts = [f"{count:,} {what.replace('_', ' ')}" for what, count in device["counts"].items() if count]
    return device["device"].replace(" device ", " ", 1), name, "\n".join(counts) or "-"


def _setpoint_row(name: str, device: Row) -> tuple[str, ...]:
    setpoint = device["setpoint"]
    powers = (_shown(setpoint[key], "{:z.2f}") for key in ("p_kw", "q_kvar"))
    state = setpoint["state"]
    if state == "commanded":  # which says only that the registers hold it
        state = {True: "following", False: "not following", None: "written"}[setpoint.get("following")]
    return device["generator"], name, *powers, state, _shown(setpoint["age_s"], "{:.0f} s ago")


def _link_row(name: str, link: Row) -> tuple[str, ...]:
    ends = f"{link['bus']} to {link['neighbour']}"
    probed = _shown(link["rtt_ms"], "{:.1f}"), _shown(link["loss"], "{:.0%}")
    return ends, name, link["state"], *probed, "encrypted" if link["encrypted"] else "in the clear"
