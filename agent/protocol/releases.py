"""All that differs for a daemon or a host of an earlier release. A link learns the far end's release from its hello.

Earlier releases will never change, so the orders of fields and the words that this module relies on are fixed.
"""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from itertools import chain
from math import inf
from typing import Any

from agent.algorithms.suitability import loop_in
from agent.grid.area import Area
from agent.grid.features import special_feature
from agent.grid.horizon import Horizon
from agent.grid.topology import Grid
from agent.protocol.packet import BY_NAME, CAN_ENCRYPT, CHECKS
from agent.protocol.peer import KEY_BYTES, Fault, FaultKind
from agent.runtime.method import Ability
from agent.runtime.settings import Schedule, Settings

UPGRADE = "deploy again to upgrade it"
NO_HAND_OVER = (
    f"has the config of another experiment, and its release 0.1 cannot take a new one from the host; {UPGRADE}"
)
# The first field that came after release 0.1 in a `Bus`, a `Line`, a `Generator`, a `BusPhases` and a `Control`, and
# after 0.2 in a `Battery`.
_FIRST_LATER_FIELDS = ("current_kw", "limit_kind", "cost_per_mvar2h", "offsets", "curves", "charge_kw")
_FIRST_LATER_SETTING = "step"
_SALT_BYTES = 16
_METER_FAULT = re.compile(r"the voltage meter at bus (.*) (?:is not being read|is stuck at .*|shows .*)", re.DOTALL)


class Release(IntEnum):
    """Each value is the flags of that release's hellos."""

    V0_1 = 0
    V0_2 = CHECKS
    CURRENT = CHECKS | BY_NAME | CAN_ENCRYPT

    @classmethod
    def of(cls, flags: int) -> "Release":
        return max(release for release in cls if flags & release == release)

    def can(self, ability: Ability) -> bool:
        return self >= _SINCE[ability]

    @property
    def encrypts(self) -> bool:
        return self >= Release.CURRENT


_SINCE = dict.fromkeys((Ability.MAIN_LINE, Ability.GENERAL_MODEL, Ability.CHECK, Ability.HAND_OVER), Release.V0_2)
_SINCE |= dict.fromkeys((Ability.JUDGE_METERS, Ability.LEAVE_ALONE, Ability.REPORT_UNPROBED), Release.CURRENT)


def cannot_encrypt(release: Release) -> str:
    """In words that follow a daemon's name."""
    number = "0.1" if release is Release.V0_1 else "0.2"
    return f"runs release {number}, which cannot encrypt as 'encryption: true' demands"


def why_too_old(
    release: Release, feeder: Area, settings: Settings, stale: bool, own: Grid, periods: Horizon | None
) -> str:
    """Why a daemon cannot serve its share of a job, in words that follow its name; empty if it can."""
    too_old = f"which is too old for this run; {UPGRADE}"
    if release is Release.V0_1:
        general = settings.algorithm == "newton" and (loop_in(feeder) or special_feature(feeder, settings.objective))
        if general or settings.feedback:
            return f"runs release 0.1, {too_old}"
        if stale:
            return NO_HAND_OVER
    if release is Release.V0_2 and _is_beyond_0_2(own, periods):
        return f"runs release 0.2, {too_old}"
    return ""


def _is_beyond_0_2(own: Grid, periods: Horizon | None) -> bool:
    """Whether its share has something that such a daemon would refuse, or silently take otherwise."""
    batteries = [unit.battery for unit in own.generators if unit.battery]
    if (
        any(bus.phases and (bus.phases.service_to or bus.max_unbalance < inf) for bus in own.buses)
        or any(unit.q_min_points or unit.q_max_points for unit in own.generators)
        or any(len(by_position(battery)) > battery._fields.index("charge_kw") for battery in batteries)
    ):
        return True
    return periods is not None and (
        "conditions" in periods.to_wire()
        or periods.corners is not None
        or any(battery.start_kwh < battery.min_kwh for battery in batteries)
        or any(unit.source and unit.p_cost_points and periods.prices for unit in own.generators)
    )


def by_position(value: Any) -> Any:
    """What their digests cover: each row as a list, which ends with the last of its later fields that is in use."""
    fields = getattr(value, "_fields", ())
    if first := next((name for name in _FIRST_LATER_FIELDS if name in fields), None):
        end = len(fields)
        while end > fields.index(first) and value[end - 1] == value._field_defaults[fields[end - 1]]:
            end -= 1
        value = value[:end]
    if isinstance(value, list | tuple):
        return [by_position(item) for item in value]
    return value + 0.0 if isinstance(value, int | float) else value


def link_rows(neighbours: Iterable[Iterable[Any]], schedule: Schedule | None, host: Iterable[Any] | None) -> list[Any]:
    """The rows of a host link's digest between the grid's and the devices'.

    A later setting is there only if it is set, and has no name, so these releases confuse some schedules.
    """
    rows = [list(chain(*neighbour)) for neighbour in neighbours]
    if schedule:
        values = list(vars(schedule.settings).values())
        later = list(vars(schedule.settings)).index(_FIRST_LATER_SETTING)
        rows.append([schedule.period_s, *values[:later], *filter(None, values[later:])])
    return [*rows, host or ()]


def handover_for(
    release: Release, message: dict[str, Any], host_key: bytes, random: Callable[[int], int]
) -> dict[str, Any]:
    """A hand-over as that release takes it. Release 0.2 gets it in the clear, so each key is hidden by a pad."""
    if release.encrypts:
        return message
    nonce = random(8 * _SALT_BYTES).to_bytes(_SALT_BYTES)
    return message | {"nonce": nonce, "keys": _padded(message["keys"], host_key, nonce)}


def current_handover(release: Release, message: dict[str, Any], host_key: bytes) -> dict[str, Any]:
    """A hand-over as today's host would give it."""
    return message if release.encrypts else message | {"keys": _padded(message["keys"], host_key, message["nonce"])}


def _padded(keys: Iterable[tuple[str, str, bytes]], host_key: bytes, nonce: bytes) -> list[tuple[str, str, bytes]]:
    """Its own inverse."""
    rows = []
    for ours, far, key in keys:
        names = f"{ours}\0{far}".encode()
        pad = hashlib.blake2b(names, key=host_key, salt=nonce, person=b"handover", digest_size=KEY_BYTES).digest()
        rows.append((ours, far, bytes(a ^ b for a, b in zip(key, pad, strict=True))))
    return rows


def current_report(release: Release, report: dict[str, Any]) -> dict[str, Any]:
    """A daemon's report of a run as today's would give it. Release 0.2 names a faulty meter only in its message."""
    if release is Release.CURRENT or not report.get("feedback"):
        return report
    _, _, messages = report["feedback"]
    return report | {"faulty_meters": [found[1] if (found := _METER_FAULT.match(text)) else "" for text in messages]}


def faults_in(release: Release, summary: Mapping[str, Any]) -> dict[str, Fault]:
    """By the far end of each link that a daemon's summary blames. Earlier releases give only the words."""
    faults = summary.get("faults", ())
    kinds = summary.get("fault_kinds", ())
    if release is not Release.CURRENT:
        kinds = [FaultKind.UNRESOLVED if text.endswith("does not resolve") else FaultKind.STALE for _, text in faults]
    return {far: Fault(kind, text) for (far, text), kind in zip(faults, kinds, strict=False)}
