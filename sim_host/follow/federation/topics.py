"""One value of a federation, and its conversion from and to our units.

HELICS converts only doubles, takes W, VA and var for each other, and reads a complex value as its magnitude. So it is
never asked to convert anything.
"""

from cmath import isfinite
from collections.abc import Sequence
from typing import NamedTuple

NEVER_PUBLISHED = 1e48  # HELICS's own mark is -1e49

# The kind of each unit, and its size in kW, kvar, kVA, V, kWh or p.u.
_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3}
UNITS = {prefix + kind: (kind, size) for kind in ("W", "var", "VA", "Wh") for prefix, size in _PREFIXES.items()}
UNITS |= {"V": ("V", 1.0), "kV": ("V", 1e3), "pu": ("pu", 1.0), "%": ("pu", 0.01)}
_SPELLINGS = {name.lower(): name for name in UNITS} | {"p.u.": "pu", "puv": "pu", "percent": "%"}


class Measurand(NamedTuple):
    """What the name of a quantity stands for."""

    whole: str  # the quantity that it is, or is a part of
    owner: str  # "bus", "generator", or empty for the feeder
    kinds: tuple[str, ...]  # of the units that a real number may have; with "VA" it must be complex


def _with_parts(whole: str, owner: str) -> dict[str, Measurand]:
    return {whole + part: Measurand(whole, owner, (kind,)) for part, kind in (("", "VA"), ("_p", "W"), ("_q", "var"))}


SUBSCRIBED = {
    **_with_parts("load", "bus"),
    "voltage": Measurand("voltage", "bus", ("V", "pu")),
    "available": Measurand("available", "generator", ("W",)),
    **_with_parts("output", "generator"),
    "charge": Measurand("charge", "generator", ("pu", "Wh")),
    "source_p": Measurand("source", "", ("W",)),
    "loss_p": Measurand("loss", "", ("W",)),
}
PUBLISHED = _with_parts("setpoint", "generator")


class Received(NamedTuple):
    """A publication's latest value."""

    type: str  # in HELICS's words
    unit: str
    numbers: Sequence[complex] | None  # None if it has not been published yet


class Topic(NamedTuple):
    """A row of `subscribe` or `publish`."""

    key: str
    quantity: str
    subject: str  # its bus or generator; for a voltage, its bus or node
    place: str  # in the scenario
    unit: str = ""
    element: int | None = None  # of a vector
    scale: float = 1.0
    base: float = 1.0  # the V or kWh of 1 p.u.

    @property
    def measurand(self) -> Measurand:
        return (SUBSCRIBED | PUBLISHED)[self.quantity]

    @property
    def parts(self) -> tuple[str, ...]:
        """Which of P and Q it gives. A value that is no power counts as a P."""
        return {"VA": ("p", "q"), "var": ("q",)}.get(self.measurand.kinds[0], ("p",))

    def sized(self, unit: str, is_complex: bool) -> float:
        """What one of this unit is in ours. Raises ValueError, with words that follow the key, for a wrong kind."""
        kinds = self.measurand.kinds
        if is_complex and kinds[0] in ("W", "var"):
            kinds = (*kinds, "VA")
        spelling = "" if unit.startswith("m") else _SPELLINGS.get(unit.lower(), "")  # a small m is milli
        kind, size = UNITS.get(spelling, ("", 0.0))
        if kind not in kinds:
            fitting = ", ".join(name for name, (own, _) in UNITS.items() if own in kinds)
            raise ValueError(f"is in {unit!r}, and {self.quantity!r} must be in one of {fitting}. Correct one of them")
        return size / self.base if kind in ("V", "Wh") else size

    def read(self, received: Received) -> dict[str, float]:
        """By part, in kW, kvar or p.u. Raises ValueError as `sized` does."""
        value, is_complex = self._chosen(received), "complex" in received.type
        if not (unit := received.unit or self.unit):
            raise ValueError("is published with no unit. Give its 'unit' here")
        if len(self.parts) == 2 and not is_complex:
            raise ValueError(f"is a real number, and {self.quantity!r} is complex. Use {self.quantity}_p or _q")
        value *= self.sized(unit, is_complex) * self.scale
        if self.quantity == "voltage":
            return {"p": abs(value)}
        return {part: value.imag if is_complex and part == "q" else value.real for part in self.parts}

    def written(self, kw: float | None, kvar: float | None) -> list[float] | None:
        """A real number, or the two parts of a complex one. None while the unit is on its own."""
        powers = [{"p": kw, "q": kvar}[part] for part in self.parts]
        known = [power * self.scale / self.sized(self.unit, False) for power in powers if power is not None]
        return known if len(known) == len(powers) else None

    def _chosen(self, received: Received) -> complex:
        numbers = received.numbers
        if numbers is None:
            raise ValueError("has no value yet. Have it published by then, or raise 'start_s' or 'settle_s'")
        if not numbers:
            raise ValueError(f"is of type {received.type!r} and holds no number. Publish a double, complex or vector")
        if self.element is None and len(numbers) > 1:
            raise ValueError(f"is a vector of {len(numbers)}. Choose one with 'index', which counts from 0")
        if (self.element or 0) >= len(numbers):
            raise ValueError(f"has {len(numbers)} values, and so no index {self.element}. It counts from 0")
        value = numbers[self.element or 0]
        if not isfinite(value) or abs(value) > NEVER_PUBLISHED:
            raise ValueError(f"is {value.real:g}, which is no measurement. Look at the federate that publishes it")
        return value
