"""`solve`, `run` and `flow`: what the commands of the same names do, for Python."""

import contextlib
import os
import socket
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from agent.algorithms import find_method
from agent.algorithms.tree import tree_of
from agent.area import Area
from agent.document import did_you_mean
from agent.errors import InputError
from agent.method import Method
from agent.protocol.link import Impairment
from agent.settings import Settings
from agent.udp import open_socket
from sim_host.compiler import choose_machine, run_at_best_speed
from sim_host.feeders import Feeder, load_feeder
from sim_host.feeders.overrides import with_overrides
from sim_host.feeders.topology import find_loop
from sim_host.outputs import Outputs
from sim_host.powerflow import power_flow
from sim_host.result import Result, flow_result, solve_result
from sim_host.testbed.local import loopback_testbed
from sim_host.testbed.placement import Plan, cut_feeder, listening_address, make_plan
from sim_host.testbed.runs import Progress, run_blocking, run_on_udp
from sim_host.testbed.testbed_file import load_testbed
from sim_host.traffic.recorder import Recorder, Watch

FilePath = str | os.PathLike[str]
_USUAL = Settings()


def solve(
    feeder: Feeder | FilePath,
    *,
    algorithm: str = _USUAL.algorithm,
    objective: str = _USUAL.objective,
    edge: str | Iterable[str | int] | None = None,
    exchange: str = _USUAL.exchange,
    drop: float = 0.0,
    delay_ms: float = 0.0,
    seed: int = 0,
    source_voltage: float | None = None,
    voltage_limits: tuple[float, float] | None = None,
    unlimited_source: bool = False,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    stop: str = _USUAL.stop,
    pace_ms: float = 0.0,
    timeout: float = _USUAL.timeout,
    compiled: bool | None = None,
    pcap: FilePath | None = None,
    out: FilePath | None = None,
    progress: Progress | None = None,
    monitor: Watch | None = None,
) -> Result:
    """Solve an optimal power flow on this machine. The options are those of `opf-host solve`.

    Bad input raises `InputError`. A run without a valid answer is a result too: look at its `status`.
    `monitor` is given the run's latest datagrams about ten times a second.
    """
    settings = Settings(algorithm, objective, tolerance, max_iterations, stop, exchange, pace_ms, timeout)
    impairment = _impairment(drop, delay_ms, seed)
    model = with_overrides(as_feeder(feeder), source_voltage, voltage_limits, unlimited_source)
    method = method_for(model, settings)
    on_edge = _edge_buses(model, edge)
    if not on_edge and (pcap or monitor or impairment):
        option = "--pcap" if pcap else "--monitor" if monitor else "--drop or --delay-ms"
        raise InputError(f"{option} needs UDP links. Put some buses on daemons with --edge.")
    outputs = Outputs(out, pcap, capturing=bool(on_edge))
    if on_edge:
        with contextlib.ExitStack() as stack:
            testbed, sock, daemon_sockets = loopback_testbed(model, [(bus,) for bus in on_edge], stack)
            plan = make_plan(testbed)
            return _on_udp(
                plan, method, settings, sock, impairment, compiled, outputs, progress, monitor, daemon_sockets
            )
    areas = cut_feeder(model, {})
    _lay_out(model, areas, method)
    answers = run_at_best_speed(areas, method, settings, compiled, progress or _quiet)
    return outputs.write(model, solve_result(model, settings, answers))


def run(
    testbed: FilePath,
    *,
    algorithm: str = _USUAL.algorithm,
    objective: str = _USUAL.objective,
    exchange: str = _USUAL.exchange,
    drop: float = 0.0,
    delay_ms: float = 0.0,
    seed: int = 0,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    stop: str = _USUAL.stop,
    pace_ms: float = 0.0,
    timeout: float = _USUAL.timeout,
    compiled: bool | None = None,
    pcap: FilePath | None = None,
    out: FilePath | None = None,
    progress: Progress | None = None,
    monitor: Watch | None = None,
) -> Result:
    """Solve with the daemons that a testbed file lists, running its other buses here. See `solve`."""
    settings = Settings(algorithm, objective, tolerance, max_iterations, stop, exchange, pace_ms, timeout)
    impairment = _impairment(drop, delay_ms, seed)
    bed = load_testbed(Path(testbed))
    if bed.host is None:
        raise InputError(f"{testbed}: `run` needs this machine's address as 'host'. Add it, and deploy again.")
    method = method_for(bed.feeder, settings)
    outputs = Outputs(out, pcap, capturing=True)
    with open_socket(listening_address(bed.host)) as sock:
        return _on_udp(make_plan(bed), method, settings, sock, impairment, compiled, outputs, progress, monitor)


def flow(feeder: Feeder | FilePath, *, source_voltage: float | None = None, out: FilePath | None = None) -> Result:
    """A plain AC power flow with the feeder's own set-points."""
    model = with_overrides(as_feeder(feeder), source_voltage)
    outputs = Outputs(out, None, capturing=False)
    began = time.monotonic()
    solved = power_flow(model)
    return outputs.write(model, flow_result(model, solved, time.monotonic() - began))


def method_for(feeder: Feeder, settings: Settings) -> Method:
    """The method that the settings name, once it is known to suit this feeder."""
    method, name, origin = find_method(settings.algorithm), settings.algorithm, feeder.origin or feeder.name
    if feeder.opf_problem:
        raise InputError(feeder.opf_problem)
    if settings.objective not in method.objectives:
        choices = " or ".join(method.objectives)
        raise InputError(f"{name} has no {settings.objective} objective. Use --objective {choices}, or newton.")
    if settings.stop == "paper" and not method.paper_stop:
        raise InputError(f"{name} has only its own stopping test. Leave out --stop, or change --tolerance.")
    if not method.meshed and (loop := find_loop(feeder)):
        shown = " - ".join(loop if len(loop) <= 30 else [*loop[:15], "...", *loop[-15:]])
        raise InputError(
            f"{origin}: buses {shown} form a loop, and {name} is for radial feeders. Open one of those lines."
        )
    if settings.objective == "cost":
        if feeder.cost_problem:
            raise InputError(
                f"{origin}: {feeder.cost_problem.rstrip('.')}. Other objectives, such as loss, need no costs."
            )
        if not any(unit.cost_per_mwh or unit.cost_per_mw2h for unit in feeder.generators):
            raise InputError(f"{origin}: nothing has a cost. Give the source a cost_per_mwh, or use --objective loss.")
    return method


def _on_udp(
    plan: Plan,
    method: Method,
    settings: Settings,
    sock: socket.socket,
    impairment: Impairment | None,
    compiled: bool | None,
    outputs: Outputs,
    progress: Progress | None,
    monitor: Watch | None,
    daemon_sockets: Sequence[socket.socket] = (),
) -> Result:
    feeder = plan.testbed.feeder
    _lay_out(feeder, plan.areas, method)
    machine = choose_machine(plan.host_areas, method, settings, compiled, progress or _quiet)
    recorder = outputs.recorder
    if monitor is not None:
        recorder = recorder or Recorder(keep=False)
        recorder.watch = monitor
    answers = run_blocking(
        run_on_udp(plan, settings, sock, machine, impairment, recorder, progress or _quiet, daemon_sockets)
    )
    return outputs.write(feeder, solve_result(feeder, settings, answers))


def _lay_out(feeder: Feeder, areas: Sequence[Area], method: Method) -> None:
    """Before the run, so that what a radial method cannot model is bad input and not a failed run."""
    try:
        for area in () if method.meshed else areas:
            tree_of(area)
    except InputError as error:
        raise InputError(f"{feeder.origin or feeder.name}: {error}.") from None


def as_feeder(feeder: Feeder | FilePath) -> Feeder:
    return feeder if isinstance(feeder, Feeder) else load_feeder(feeder)


def _edge_buses(feeder: Feeder, edge: str | Iterable[str | int] | None) -> list[str]:
    if edge is None:
        return []
    known = {bus.id: None for bus in feeder.buses}
    if edge == "all":
        return list(known)
    wanted = [str(bus).strip() for bus in (str(edge).split(",") if isinstance(edge, str | int) else edge)]
    missing = [bus for bus in wanted if bus and bus not in known]
    if missing:
        raise InputError(
            *(f"--edge: {feeder.name} has no bus {bus!r}.{did_you_mean(bus, list(known)[:5000])}" for bus in missing)
        )
    return list(dict.fromkeys(filter(None, wanted)))


def _impairment(drop: float, delay_ms: float, seed: int) -> Impairment | None:
    if not 0 <= drop <= 1:
        raise InputError(f"--drop is {drop:g}. Give a probability from 0 to 1, such as 0.1 for 10%.")
    if not 0 <= delay_ms <= 10_000:
        raise InputError(f"--delay-ms is {delay_ms:g}. Give a delay from 0 to 10000.")
    if not 0 <= seed < 2**32:
        raise InputError(f"--seed is {seed}. Give a whole number from 0 to {2**32 - 1}.")
    return Impairment(float(drop), float(delay_ms), 0.0, int(seed)) if drop or delay_ms else None


def _quiet(text: str) -> None:
    """The progress of a caller who wants none."""
