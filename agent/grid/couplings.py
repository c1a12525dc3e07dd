"""Couplings: what ties a unit's outputs under different conditions together: a battery's energy, or an envelope."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import sqrt
from typing import NamedTuple, Protocol

from agent.grid.elements import Battery, Generator

ENERGY_TOLERANCE = 1e-5  # of a battery's kwh
ENVELOPE_TOLERANCE = 1e-9  # of the range between a customer's maxima


class Coupling(Protocol):
    """Each method is given the unit's kW under the first few conditions of its problem, or under all of them."""

    @property
    def unit(self) -> Generator: ...

    def breaches(self, p_kw: Sequence[float]) -> Iterator[str]:
        """In words, what these outputs break."""

    def cost(self, p_kw: Sequence[float]) -> float:
        """What they cost in all, beyond the unit's own cost."""


class StoredEnergy(NamedTuple):
    """A battery over the periods of a plan."""

    unit: Generator
    battery: Battery
    times: Sequence[str]  # of the periods, for messages
    hours: Sequence[float]  # the length of each

    def reach(self, effort: float = 1.0) -> list[float]:
        """The kWh at the end of each period, if it charges all the time at this share of its greatest rate."""
        least_kvar = max(self.unit.q_min_kvar, -self.unit.q_max_kvar, 0.0)
        most_kw = min(-self.battery.range_kw[0], sqrt(max(self.unit.kva**2 - least_kvar**2, 0.0)))
        return self.energies([-max(effort * most_kw, self.battery.idle_kw)] * len(self.hours))

    def energies(self, p_kw: Sequence[float]) -> list[float]:
        """The kWh at the end of each period. One net power makes each change, so going both ways at once shows."""
        gains = (self.battery.after(0.0, kw, hours) for kw, hours in zip(p_kw, self.hours, strict=False))
        return list(accumulate(gains, initial=self.battery.start_kwh))[1:]

    def breaches(self, p_kw: Sequence[float]) -> Iterator[str]:
        battery, energies = self.battery, self.energies(p_kw)
        slack = ENERGY_TOLERANCE * battery.kwh
        fullest = accumulate(energies, max, initial=battery.start_kwh)  # below its reserve, it may only gain
        for time, kwh, earlier in zip(self.times, energies, fullest, strict=False):
            if not min(battery.min_kwh, earlier) - slack <= kwh <= battery.kwh + slack:
                yield f"battery {self.unit.id} would hold {kwh:.6g} kWh at {time}"
        if len(energies) == len(self.times) and energies[-1] < battery.least_end_kwh - slack:
            yield f"battery {self.unit.id} would end with {energies[-1]:.6g} kWh, not {battery.least_end_kwh:g}"

    def cost(self, p_kw: Sequence[float]) -> float:
        discharged_kwh = sum(
            max(kw + self.battery.idle_kw, 0.0) * hours for kw, hours in zip(p_kw, self.hours, strict=False)
        )
        return self.battery.cost_per_mwh * discharged_kwh / 1e3


class Envelope(NamedTuple):
    """A customer's export and import limits, over the corners of an envelope. Its unit's range has their maxima."""

    unit: Generator
    positions: Sequence[float]  # as in `Corners`. The first is 1 and the second 0, so those outputs are the limits

    def breaches(self, p_kw: Sequence[float]) -> Iterator[str]:
        (exported, drawn, *_), slack = p_kw, ENVELOPE_TOLERANCE * (self.unit.p_max_kw - self.unit.p_min_kw)
        between = (abs(kw - t * exported - (1 - t) * drawn) for kw, t in zip(p_kw, self.positions, strict=True))
        if max(-exported, drawn, *between) > slack:
            yield f"the customer at bus {self.unit.bus} has no one pair of limits"

    def cost(self, p_kw: Sequence[float]) -> float:
        return 0.0


def sustained_range(battery: Battery, kwh: float, hours: float) -> tuple[float, float]:
    """The least and most kW that a battery which holds `kwh` can keep up for so long."""
    room_kwh, spare_kwh = max(battery.kwh - kwh, 0.0), max(kwh - battery.min_kwh, 0.0)
    (low, high), (charging, discharging) = battery.range_kw, battery.efficiencies
    filling_kw, emptying_kw = -room_kwh / (hours * charging), spare_kwh * discharging / hours
    return max(low, filling_kw - battery.idle_kw), min(high, emptying_kw - battery.idle_kw)
