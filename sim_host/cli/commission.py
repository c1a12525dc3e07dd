"""`opf-host commission`."""

import asyncio
import signal
import textwrap
from collections import Counter
from collections.abc import Coroutine
from typing import Annotated, Any

import typer

from agent.daemon.event_loop import on_stop_signal, run_loop
from sim_host.cli import options as o
from sim_host.cli.display import WIDTH
from sim_host.results.result import FORMAT, Result
from sim_host.testbed.commissioning import commission_devices
from sim_host.testbed.commissioning.equipment import DeviceFinding
from sim_host.testbed.file import load_testbed

INDENT = " " * 9  # under a finding's text


def commission(
    testbed: o.TestbedPath,
    nudge: Annotated[bool, typer.Option("--nudge", help="Also move each unit a little, and put it back.")] = False,
    on_pi: Annotated[str, typer.Option(metavar="NAME", help="This machine is that Pi: check its devices.")] = "",
    as_json: o.Json = False,
) -> None:
    """Check new meters and inverters against the feeder and testbed files."""
    findings: list[DeviceFinding] = []

    def report(finding: DeviceFinding) -> None:
        if not as_json:
            is_first = not findings or findings[-1].device != finding.device
            print(f"{finding.device}\n" * is_first + _describe(finding), flush=True)
        findings.append(finding)

    listed = load_testbed(testbed, with_secret=False)  # it talks to no daemon
    finished = run_loop(_unless_stopped(commission_devices(listed, report, nudge, on_pi)))
    counts = Counter(finding.verdict for finding in findings)
    if as_json:
        print(Result(format=FORMAT, finished=finished, findings=[each._asdict() for each in findings]).to_json())
    else:
        ending = "Interrupted." if not finished else "" if nudge else "Nothing was written."
        print(f"\nok: {counts['ok']}, notes: {counts['note']}, faults: {counts['fault']}. {ending}".rstrip())
    raise typer.Exit(int(counts["fault"] > 0) if finished else 130)


async def _unless_stopped(work: Coroutine[Any, Any, None]) -> bool:
    """A signal only cancels the work, however often it comes, so that a nudged unit is always put back."""
    task = asyncio.create_task(work)
    on_stop_signal(task.cancel)
    if hasattr(signal, "SIGHUP"):  # as when an ssh session drops
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, task.cancel)
    try:
        await task
    except asyncio.CancelledError:
        return False
    return True


def _describe(finding: DeviceFinding) -> str:
    def fold(text: str, first: str) -> str:
        return textwrap.fill(text, WIDTH, initial_indent=first, subsequent_indent=INDENT, break_on_hyphens=False)

    verdict = "FAULT" if finding.verdict == "fault" else finding.verdict
    line = fold(f"{finding.check}: {finding.text}", f"  {verdict}".ljust(len(INDENT)))
    return f"{line}\n{fold(finding.mend, INDENT)}" if finding.mend else line
