"""What a federation shows at one time, in our units, and what is left to the model."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from agent.devices.delivery import Measured, size_of
from agent.grid.conditions import Conditions
from agent.grid.elements import Bus, Generator, VoltagePlace, voltage_places
from sim_host.follow.federation.federate import Federate, FederationError
from sim_host.follow.federation.membership import Membership
from sim_host.follow.federation.topics import Topic
from sim_host.model.feeder import Feeder

Default = TypeVar("Default")

FIRST_VOLTAGES = (0.7, 1.4)  # p.u.; a base that is wrong by the root of 3 falls outside
MOST_RATINGS = 10.0  # a unit's power beyond so many times its size is in a wrong unit
CHARGE_SLACK = 0.01  # beyond empty or full


class Measurements:
    def __init__(self) -> None:
        self._values: dict[tuple[str, str, str], float] = {}  # by whole quantity, subject and part

    def add(self, topic: Topic, parts: Mapping[str, float]) -> None:
        for part, value in parts.items():
            key = topic.measurand.whole, topic.subject, part
            self._values[key] = self._values.get(key, 0.0) + value

    def get(self, whole: str, subject: str, default: Default, part: str = "p") -> float | Default:
        return self._values.get((whole, subject, part), default)

    def power(self, whole: str, subject: str) -> Measured:
        return self.get(whole, subject, None), self.get(whole, subject, None, "q")

    def voltages(self, places: Iterable[VoltagePlace]) -> dict[VoltagePlace, float]:
        return {place: vm for place in places if (vm := self.get("voltage", place.id, None)) is not None}

    def conditions(self, buses: Iterable[Bus]) -> Conditions:
        """The loads and the available power. Where half of a load is not given, it is that of `buses`."""
        loads = {
            bus.id: (self.get("load", bus.id, bus.p_kw), self.get("load", bus.id, bus.q_kvar, "q"))
            for bus in buses
            if self.power("load", bus.id) != (None, None)
        }
        available = {name: kw for (whole, name, _), kw in self._values.items() if whole == "available"}
        return Conditions(loads=loads, available=available)

    def require_plausible_voltages(self, membership: Membership) -> None:
        """At the start only. Later, a wild voltage is the plant's own doing, or a meter's."""
        low, high = FIRST_VOLTAGES
        problems = [
            f"{topic.place}: {topic.key!r} starts at {vm:.4g} p.u., with 1 p.u. as {topic.base:.6g} V. "
            "Correct its 'unit' or its 'base_volts'."
            for topic in membership.subscriptions
            if topic.quantity == "voltage" and not low < (vm := self.get("voltage", topic.subject, 0.0)) < high
        ]
        if problems:
            raise FederationError(*problems)


def measurements(membership: Membership, federate: Federate, units: Mapping[str, Generator]) -> Measurements:
    found, problems = Measurements(), []
    for topic in membership.subscriptions:
        try:
            parts = topic.read(federate.received[topic.key])
            if topic.measurand.owner == "generator":
                _require_plausible(topic, max(parts.values(), key=abs), units[topic.subject])
            found.add(topic, parts)
        except ValueError as error:
            problems.append(f"{topic.place}: at {federate.time:.10g} s, {topic.key!r} {error}.")
    if problems:
        raise FederationError(*problems)
    return found


def _require_plausible(topic: Topic, value: float, unit: Generator) -> None:
    size = size_of(unit)
    if topic.quantity == "charge":
        if not -CHARGE_SLACK <= value <= 1 + CHARGE_SLACK:
            raise ValueError(f"gives {unit.id!r} a charge of {100 * value:.4g}%. Correct its 'unit'")
    elif size and abs(value) > MOST_RATINGS * size:
        raise ValueError(f"gives {value:.4g} kW or kvar for {unit.id!r}, of {size:.4g} kVA. Correct its 'unit'")
    elif topic.quantity == "available" and value < -size / MOST_RATINGS:
        raise ValueError(f"gives {unit.id!r} an available power of {value:.4g} kW. Add `scale: -1`")


def basis(membership: Membership, feeder: Feeder) -> str:
    """In words, which of a day's figures are measured and which are modelled."""
    units = [unit for unit in feeder.generators if not unit.source]
    places = [place.id for place in voltage_places(feeder.buses, ()) if place.is_service]
    wholes = (
        ("voltage", "voltages", places),
        ("load", "loads", [bus.id for bus in feeder.buses if bus.p_kw or bus.q_kvar]),
        ("available", "available powers", [unit.id for unit in units if unit.solar]),
        ("output", "outputs", [unit.id for unit in units]),
        ("charge", "charges", [unit.id for unit in units if unit.battery]),
        ("loss", "the loss", [""]),
        ("source", "the source's power", [""]),
    )
    measured, modelled = [], []
    for whole, words, subjects in wholes:
        given = {topic.subject for topic in membership.subscriptions if topic.measurand.whole == whole}
        if given:
            measured.append(words if subjects == [""] else f"{len(given)} of {len({*subjects, *given})} {words}")
        if whole != "voltage" and not given.issuperset(subjects):
            modelled.append(words if subjects == [""] else f"the other {words}" if given else f"the {words}")
    said = f"Measured in the federation: {', '.join(measured)}. Only measured voltages are held against the limits."
    return f"{said} From the profile or the model: {', '.join(modelled)}." if modelled else said
