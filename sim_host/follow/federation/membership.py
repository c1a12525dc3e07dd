"""The `helics` section of a scenario: where the broker is, and which key is which quantity. See docs/helics.md."""

import contextlib
import os
from collections.abc import Mapping
from math import sqrt
from typing import NamedTuple
from urllib.parse import urlsplit

from agent.formats.document import Section, did_you_mean
from agent.grid.elements import Generator, voltage_places, widest_kw
from agent.protocol.peer import Address
from sim_host.follow.federation.topics import PUBLISHED, SUBSCRIBED, Measurand, Topic
from sim_host.model.feeder import Feeder

BROKER_VARIABLE = "HELICS_BROKER_ADDRESS"  # HELICS's own
LEAST_SUBSTEPS = 20  # that fit into a step, for all of its runs


class Membership(NamedTuple):
    place: str  # in the scenario
    broker: Address
    name: str  # of our federate
    start_s: float  # the federation's time at the profile's first row
    settle_s: float  # of the federation's time, that the plant gets to respond
    connect_s: float  # of the wall's time, for the broker to appear
    wait_s: float | None  # of the wall's time, for the other federates
    subscriptions: tuple[Topic, ...]
    publications: tuple[Topic, ...]


def read_membership(section: Section, feeder: Feeder, step_s: float) -> Membership:
    subjects = _Subjects(feeder)
    rows = {key: section.sections(key) for key in ("subscribe", "publish")}
    for key in (key for key in rows if not rows[key]):
        section.problem(f"'helics' has no rows under '{key}', so there is no loop to close. Add them.", key)
    subscriptions = subjects.topics(rows["subscribe"], SUBSCRIBED)
    publications = subjects.topics(rows["publish"], PUBLISHED)
    subjects.check_setpoints(section, publications)
    longest = step_s / LEAST_SUBSTEPS
    return Membership(
        section.place(),
        _broker(section),
        section.text("name", "edge-opf"),
        section.number("start_s", 0.0, 0, 1e9),
        section.number("settle_s", min(1.0, longest), 1e-6, longest),
        section.number("connect_s", 10.0, 0.1, 86_400),
        section.number("wait_s", None, 0.1, 1e9),
        subscriptions,
        publications,
    )


def _broker(section: Section) -> Address:
    text = section.text("broker", os.environ.get(BROKER_VARIABLE, ""))
    with contextlib.suppress(ValueError):
        parts = urlsplit("//" + text.removeprefix("tcp://"))
        if parts.hostname and parts.port and not parts.path and parts.hostname.encode("idna"):
            return Address(parts.hostname, parts.port)
    given = f"is {text[:60]!r}" if text else f"is missing, and {BROKER_VARIABLE} is not set"
    section.problem(f"'broker' {given}. Give its host and port, such as 127.0.0.1:23404.", "broker")
    return Address("", 0)


class _Subjects:
    """The feeder's buses and generators, and what the rows so far have said of them."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._buses = {bus.id: bus for bus in feeder.buses}
        self._units = {unit.id: unit for unit in feeder.generators if not unit.source}
        self._places = {place.id: place for place in voltage_places(feeder.buses, ()) if place.is_service}
        self._given: dict[tuple[str, ...], dict[int | None, int]] = {}  # the line of each phase's row

    def topics(self, rows: list[Section], quantities: Mapping[str, Measurand]) -> tuple[Topic, ...]:
        return tuple(topic for row in rows if (topic := self._topic(row, quantities)))

    def check_setpoints(self, section: Section, publications: tuple[Topic, ...]) -> None:
        """The agents must not count on a power that nothing is told of."""
        for name in dict.fromkeys(topic.subject for topic in publications):
            for part in _free_parts(self._units[name]):
                if ("setpoint", name, part) not in self._given:
                    section.problem(f"only half of {name!r}'s set-point is published. Add setpoint_{part}.", "publish")

    def _topic(self, row: Section, quantities: Mapping[str, Measurand]) -> Topic | None:
        incoming = quantities is SUBSCRIBED
        key, quantity = row.text("key"), row.choice("quantity", quantities, "")
        if not quantity:
            if "quantity" not in row:
                row.problem(f"'quantity' is missing. Choose from {', '.join(quantities)}.")
            for other in row.keys():  # noqa: SIM118 (a Section is no mapping)
                row.text(other, "")
            return None
        owner = quantities[quantity].owner
        subject, unit = row.text(owner) if owner else "", row.text("unit", "") if incoming else row.text("unit")
        element = row.integer("index", None, 0, 1e9) if incoming else None
        phase = row.integer("phase", None, 1, 3) if incoming and quantity != "charge" else None
        volts = row.number("base_volts", None, 1, 2e6) if quantity == "voltage" else None
        topic = Topic(key, quantity, subject, row.place(), unit, element, row.number("scale", 1.0))
        if owner and owner not in row:
            return None
        try:
            topic = self._located(topic, phase, volts)
            self._claim(topic, phase, row.line)
            if unit:
                topic.sized(unit, is_complex=incoming)
        except ValueError as error:
            row.problem(f"{key!r} {error}" + "." * (not str(error).endswith("?")))
            return None
        return topic

    def _located(self, topic: Topic, phase: int | None, volts: float | None) -> Topic:
        """With its node and its base, where it has them."""
        owner, name = topic.measurand.owner, topic.subject
        known = self._buses if owner == "bus" else self._units
        if not topic.scale:
            raise ValueError("has a 'scale' of 0. Remove it")
        if owner and name not in known:
            mend = did_you_mean(name, known) or " Correct the name"
            aside = " other than a source" if owner == "generator" else ""
            raise ValueError(f"is for {name!r}, and {self._feeder.name} has no such {owner}{aside}.{mend}")
        if topic.quantity == "charge":
            if (battery := self._units[name].battery) is None:
                raise ValueError(f"is the charge of {name!r}, which is no battery. Remove the row")
            return topic._replace(base=battery.kwh)
        if topic.quantity != "voltage":
            return topic
        if self._feeder.three_phase != (phase is not None):
            mend = "has phases. Give its 'phase'" if phase is None else "is balanced. Remove 'phase'"
            raise ValueError(f"is a voltage, and the feeder {mend}")
        if (place := self._places.get(name if phase is None else f"{name}.{phase}")) is None:
            raise ValueError(f"is for phase {phase}, and bus {name!r} serves nobody on that. Correct it")
        nominal = 1e3 * self._buses[name].kv * (1.0 if phase is None else place.service_base / sqrt(3))
        return topic._replace(subject=place.id, base=volts or nominal)

    def _claim(self, topic: Topic, phase: int | None, line: int) -> None:
        """Rows for single phases add up. Any other two for one thing contradict each other."""
        claims: list[tuple[str, ...]] = [(topic.measurand.whole, topic.subject, part) for part in topic.parts]
        claims += [(topic.key,)] if topic.quantity in PUBLISHED else []
        for claim in claims:
            lines = self._given.setdefault(claim, {})
            for other, earlier in lines.items():
                if phase is None or other in (None, phase):
                    raise ValueError(f"repeats what line {earlier} gives. Keep one")
            lines[phase] = line


def _free_parts(unit: Generator) -> list[str]:
    low, high = widest_kw(unit)
    has_free_q = unit.q_min_kvar < unit.q_max_kvar and unit.kvar_per_kw is None
    is_fixed = low == high or (unit.p_min_kw == unit.p_max_kw and not (unit.solar or unit.battery))
    return ["p"] * (not is_fixed) + ["q"] * has_free_q
