"""The Pis, links, devices and units of a testbed as rows, which the page and the metrics both show."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from math import isfinite
from typing import Any

from agent.protocol.channel import Traffic
from agent.protocol.packet import HOST
from sim_host.execution.placement import Placement
from sim_host.results.result import Entry
from sim_host.results.solution import VALID
from sim_host.testbed.diagnosis import diagnose
from sim_host.watch.poller import PolledPi


@dataclass
class RackState:
    """Rows have the keys of `status --json`, and the name of their `pi`. A silent Pi has only a row of its own."""

    pis: list[Entry] = field(default_factory=list)
    links: list[Entry] = field(default_factory=list)
    devices: list[Entry] = field(default_factory=list)
    units: list[Entry] = field(default_factory=list)
    meters: list[Entry] = field(default_factory=list)  # one for each bus or node whose voltage is read
    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def rack_state(placement: Placement, polled: Sequence[PolledPi], at_host: bool, now: float) -> RackState | None:
    """None until each Pi has answered or been given up on."""
    respondents = [pi.said for pi in polled if pi.said]
    if len(respondents) < len(polled):
        return None
    found = diagnose(placement, respondents, at_host)
    state = RackState(remarks=found["notes"])
    for row, pi, said in zip(found["pis"], polled, respondents, strict=True):
        answer, last = said.answer, row["last"]
        silent_s = now - pi.heard_at
        state.pis.append(
            {key: row[key] for key in row.keys() - {"links", "devices", "setpoints"}}
            | {"up": bool(answer), "heard_s_ago": silent_s if isfinite(silent_s) else None}
            | {"progress": answer.get("progress")}
        )
        state.problems += (f"{row['title']}: {problem}" for problem in row["problems"])
        if last and last["status"] not in VALID:
            state.problems.append(f"{row['title']}: its last run ended as {last['status']}")
        state.remarks += (f"{row['title']}: {remark}" for remark in row["remarks"])
        state.links += _links(row, answer.get("traffic", ()))
        state.devices += (device | {"pi": row["name"]} for device in row["devices"] or ())
        state.units += _units(row)
        state.meters += _meters(row)
    return state


def _links(pi: Entry, traffic: Sequence[Sequence[Any]]) -> Iterator[Entry]:
    """Those that it has now. Older daemons count no traffic."""
    counted = {(bus, far): asdict(Traffic(*counts)) for bus, far, *counts in traffic}
    rows = list(pi["links"] or ())
    if (pi["name"], HOST) in counted:
        unprobed = {"state": "not probed", "rtt_ms": None, "loss": None, "problem": "", "to_host": True}
        rows.append({"bus": pi["name"], "neighbour": HOST, "encrypted": pi["encrypted"]} | unprobed)
    for link in rows:
        yield link | {"pi": pi["name"], "traffic": counted.get((link["bus"], link["neighbour"]))}


def _units(pi: Entry) -> Iterator[Entry]:
    """Each generator's set-point as last computed, or as its device holds it, beside its measured output."""
    unknown = {"output_kw": None, "output_kvar": None, "following": None}
    units = {unit["id"]: unit | unknown | {"state": "computed"} for unit in pi["setpoints"]}
    held: dict[str, Entry] = {}
    for device in pi["devices"] or ():
        if setpoint := device["setpoint"]:  # P and Q may be on two devices
            known = {key: value for key, value in held.get(device["generator"], {}).items() if value is not None}
            held[device["generator"]] = unknown | setpoint | known | {"id": device["generator"]}
    for unit in (units | held).values():
        yield unit | {"pi": pi["name"]}


def _meters(pi: Entry) -> Iterator[Entry]:
    shown = {place: vm for device in pi["devices"] or () for place, vm in device.get("voltages", {}).items()}
    for place, vm in shown.items():
        verdict = {"ignored": place in pi["ignored_meters"], "violation": place in pi["violations"]}
        yield {"pi": pi["name"], "place": place, "vm_pu": vm} | verdict
