"""Holds what the Pis said against the testbed file, and decides what is a problem and what only a remark."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from agent import __version__
from agent.daemon.config import AgentConfig
from agent.daemon.host_link import ENCRYPTION_DROPPED
from agent.devices.config import UNPROTECTED
from agent.grid.elements import voltage_places
from agent.grid.limits import measured_excess, voltage_breach
from agent.protocol.peer import Fault, FaultKind
from agent.protocol.releases import faults_in
from sim_host.execution.placement import Pi, Placement
from sim_host.testbed.inquiry import Respondent

SILENT = "it does not answer"
CHECK_IT = "check its power, network, service and keys"
_FAILED_SETPOINTS = {
    "fallback": "is held at its fallback",
    "curves": "follows the volt-var and volt-watt curves",
    "write failed": "cannot be written",
    "overridden": "has lost its set-point",
}
_FAILED_LINKS = {
    "down": "is down: nothing comes from {address}",
    "one-way": "works one way only: packets come from {address}, but ours do not get there",
    "lossy": "loses {loss:.0%} of its round trips",
    "stale": "has ends that disagree about their lines",
}


class Trouble(NamedTuple):
    problem: str
    mend: str = ""


class _Member(NamedTuple):
    pi: Pi
    config: AgentConfig  # as the testbed file has it
    said: Respondent


def diagnose(placement: Placement, respondents: Sequence[Respondent], at_host: bool = True) -> dict[str, Any]:
    """The `pis` and `notes` of `status --json`. `at_host` is false on a machine without the file's `host` address."""
    testbed = placement.testbed
    members = [_Member(*three) for three in zip(testbed.pis, placement.daemons, respondents, strict=True)]
    at = {str(member.pi.address): member for member in members}
    blamed = (faults_in(pi.channel.release, pi.answer) for pi in respondents)
    told = {bus: _with_mend(fault) for faults in blamed for bus, fault in faults.items()}
    for link in (link for pi in respondents for link in pi.answer.get("links", ())):
        if link["seen_at"]:
            told[link["neighbour"]] = _moved(link["address"], link["seen_at"])
    cut_off = not at_host and all(pi.channel.peer_boot is None for pi in respondents)
    silence = Trouble(f"{SILENT} this machine") if cut_off else Trouble(SILENT, CHECK_IT)
    notes = []
    if not at_host:
        so = "It hears no Pi, so it may be off their network. Ask from the host" if cut_off else "To run, use the host"
        notes.append(f"This machine is not {testbed.host}, the testbed's 'host'. {so}, or correct 'host' and deploy.")

    rows = []
    for member in members:
        pi, _, said = member
        answer = said.answer
        links = [
            link | {"encrypted": link.get("encrypted", False), "problem": _link_problem(link, member, at)}
            for link in answer.get("links", ())
        ]
        troubles = [
            *(_own_troubles(placement, member) if answer else [_why_silent(member, told) or silence]),
            *(Trouble(problem) for device in answer.get("devices", ()) for problem in _device_problems(device)),
            *_plant_troubles(placement, member),
            *(Trouble(link["problem"]) for link in links if link["problem"]),
        ]
        rows.append(
            {
                "bus": pi.buses[0] if pi.buses else None,
                "name": pi.id,
                "title": pi.title,
                "buses": list(pi.buses),
                "address": str(pi.address),
                "reachable": bool(answer) or said.channel.peer_boot is not None,
                "problem": troubles[0].problem if troubles else "",
                "problems": ["; ".join(filter(None, trouble)) for trouble in troubles],
                "remarks": list(_remarks(member, faulty=bool(troubles))) if answer else [],
                "rtt_ms": said.rtt_ms,
                "encrypted": said.channel.encrypted if answer else None,  # its host link is as its status link
                **{key: answer.get(key) for key in ("version", "running", "runs", "last", "packets", "peak_rss_mib")},
                "setpoints": [{"id": name, "p_kw": p, "q_kvar": q} for name, p, q in answer.get("setpoints", ())],
                "ignored_meters": list(answer.get("ignored_meters", ())),
                "violations": list(_violations(placement, member)),
                "devices": answer.get("devices"),
                "links": links if "links" in answer else None,
            }
        )
    return {"pis": rows, "notes": notes}


def _with_mend(fault: Fault) -> Trouble:
    return Trouble(fault.message, CHECK_IT if fault.kind == FaultKind.UNRESOLVED else "deploy again")


def _moved(address: str, seen_at: str) -> Trouble:
    return Trouble(f"it is not at {address}: its packets come from {seen_at}", "correct its address")


def _why_silent(member: _Member, told: dict[str, Trouble]) -> Trouble | None:
    pi, _, said = member
    if said.channel.peer_boot is None and (seen_at := said.channel.seen_at or said.overheard.seen_at):
        return _moved(str(pi.address), seen_at)
    if fault := said.channel.fault or said.overheard.fault:
        return _with_mend(fault)
    return next((told[bus] for bus in pi.buses if bus in told), None)


def _own_troubles(placement: Placement, member: _Member) -> Iterator[Trouble]:
    _, config, said = member
    if fault := said.channel.fault:
        yield _with_mend(fault)
    elif not said.complete:
        yield Trouble("it stopped answering before it had reported on its links and devices", "ask again")
    elif said.channel.disagrees and "links" in said.answer:
        if said.answer["devices_digest"] != config.devices_digest():
            yield Trouble("its devices are not those of the testbed file", "deploy again")
        if said.answer.get("encryption") and not config.encryption:
            yield Trouble(ENCRYPTION_DROPPED, "put that back, or deploy again")
        if placement.testbed.schedule:
            yield Trouble("it has a stale config, which scheduled runs use", "deploy again")
        elif (installed := said.answer["host"]) != str(config.host or ""):
            yield Trouble(f"its host is {installed or 'none'}, not {config.host or 'none'}", "deploy again")


def _violations(placement: Placement, member: _Member) -> dict[str, str]:
    """The limits that its meters, if they are believed, show to be broken. By bus or node."""
    answer, config = member.said.answer, member.config
    ignored = answer.get("ignored_meters", {})
    shown = {place: vm for device in answer.get("devices", ()) for place, vm in device.get("voltages", {}).items()}
    noise = placement.testbed.feedback.get("meter_noise", 0.0)
    return {
        place.id: f"by its meter, {voltage_breach(place.id, shown[place.id], place.vm_min, place.vm_max)}"
        for place in voltage_places(config.buses, config.generators)
        if place.id in shown.keys() - ignored and measured_excess(shown[place.id], place.vm_min, place.vm_max, noise)
    }


def _plant_troubles(placement: Placement, member: _Member) -> Iterator[Trouble]:
    """What its meters show, and why they or its runs are not acted on."""
    answer = member.said.answer
    ignored = answer.get("ignored_meters", {})
    yield from map(Trouble, _violations(placement, member).values())
    yield from (Trouble(why, "check that meter and its nominal_volts") for why in ignored.values())
    if (answer.get("last") or {}).get("withheld"):
        mend = "to write them all the same, set 'write_half_checked' in 'control'"
        yield Trouble("its set-points are not written, because the agents could check only their limits", mend)


def _remarks(member: _Member, faulty: bool) -> Iterator[str]:
    said, answer = member.said, member.said.answer
    if answer.get("version") != __version__:
        yield f"it runs {answer.get('version')} and this host {__version__}; deploy again"
    if said.complete and "links" not in answer:
        yield "its daemon is too old to report on its links and devices; deploy again"
    if not said.channel.encrypted:
        why = "its release cannot encrypt" if member.config.keys else "authentication is off"
        yield f"all its links are in the clear, because {why}"
    if said.channel.disagrees and not faulty:
        yield "its installed config differs from the testbed file, so the host hands it its part for each run"
    if said.channel.seen_at:
        yield f"its packets come from {said.channel.seen_at}, not from {member.pi.address}"
    for device in answer.get("devices", ()):
        if device.get("unprotected"):
            yield f"{device['device']} is {UNPROTECTED}"
        if error := device.get("voltage_error"):
            yield f"{device['device']} has a voltage that is left out: {error}"
    if answer.get("last") and answer["last"]["message"]:
        yield f"last run: {answer['last']['message']}"


def _device_problems(device: dict[str, Any]) -> Iterator[str]:
    if device["health"] != "ok":
        yield f"{device['device']} {'is down' if device['health'] == 'down' else 'reads badly'}: {device['error']}"
    if (setpoint := device["setpoint"]) and (failure := _FAILED_SETPOINTS.get(setpoint["state"])):
        yield f"generator {device['generator']} {failure}: {setpoint['reason']}"
    elif setpoint and setpoint.get("fault"):
        yield setpoint["fault"]


def _link_problem(link: dict[str, Any], ours: _Member, at: dict[str, _Member]) -> str:
    far = at.get(link["address"])
    if link["to_host"] or link["state"] not in _FAILED_LINKS or far is None or not _is_needed(link, ours, far):
        return ""
    how = f"fails: {link['cause']}" if link["cause"] else _FAILED_LINKS[link["state"]].format(**link)
    return f"the link from bus {link['bus']} to {link['neighbour']} {how}"


def _is_needed(link: dict[str, Any], ours: _Member, far: _Member) -> bool:
    """Whether both ends should be serving this link now. A silent Pi is named itself, and not through its links."""
    ends, answers = (link["bus"], link["neighbour"]), (ours.said.answer, far.said.answer)
    if not far.said.answer:
        return False
    if any(answer.get("handed") for answer in answers):
        return bool(answers[0].get("job") == answers[1].get("job"))
    if not (ours.said.channel.disagrees or far.said.channel.disagrees):
        return True
    listed = any(n.port[:2] == ends and n.address == far.pi.address for n in ours.config.neighbours)
    installed_there = not far.said.channel.disagrees or any(
        (back["neighbour"], back["bus"], back["address"]) == (*ends, str(ours.pi.address))
        for back in far.said.answer.get("links", ())
    )
    return listed and installed_there and link["state"] != "stale"  # a hand-over brings the lines up to date
