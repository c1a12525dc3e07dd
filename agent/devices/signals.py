"""What a Modbus register and a point in a frame have in common: a quantity, held as a scaled number."""

from collections.abc import Mapping, Sequence
from math import ceil, inf
from typing import Protocol

from agent.devices.config import Control
from agent.devices.keys import Problems
from agent.devices.quantities import WRITTEN
from agent.grid.conditions import Ranges


class Signal(Protocol):
    """The quantity is sign * scale * the number that is held."""

    @property
    def quantity(self) -> str: ...
    @property
    def scale(self) -> float: ...
    @property
    def sign(self) -> int: ...
    @property
    def minimum(self) -> float | None: ...
    @property
    def maximum(self) -> float | None: ...
    @property
    def integers(self) -> tuple[float, float] | None:
        """The least and the most that its type can be given. None for a float."""


def signal_problems(signal: Signal) -> Problems:
    if signal.quantity in (*WRITTEN, "heartbeat") and (signal.minimum, signal.maximum) != (None, None):
        yield "", f"'minimum' and 'maximum' bound a measurement, not '{signal.quantity}'. Remove them."
    if signal.minimum is not None and signal.maximum is not None and signal.minimum > signal.maximum:
        yield "minimum", "'minimum' is above 'maximum'. Swap them."


def timer_problems(signals: Sequence[Signal], control: Control, label: str) -> Problems:
    for signal in signals:
        if signal.quantity == "revert_s" and control.write and not _can_time(signal, control.revert_s):
            yield "", f"{label}: 'revert_s' cannot hold {control.revert_s} s. Mend its type or scale."


def _can_time(signal: Signal, seconds: int) -> bool:
    """Whether it can be a timer of this length. Rounding matters only to a count of less than ten."""
    if signal.integers is None:
        return True
    (lowest, highest), count = signal.integers, seconds / (signal.sign * signal.scale)
    return lowest <= count <= highest and (count == round(count) or count >= 10)


def shortest_timer_s(signals: Sequence[Signal]) -> int:
    return max((ceil(signal.scale) for signal in signals if signal.quantity == "revert_s"), default=1)


def range_of(signal: Signal) -> tuple[float, float]:
    """The least and the most of its quantity that it can be given."""
    if signal.integers is None:
        return -inf, inf
    lowest, highest = sorted(signal.sign * signal.scale * count for count in signal.integers)
    return lowest, highest


def setpoint_ranges(signals: Sequence[Signal]) -> Ranges:
    ranges: Mapping[str, tuple[float, float]] = {signal.quantity: range_of(signal) for signal in signals}
    return Ranges(*ranges.get("p_kw", (-inf, inf)), *ranges.get("q_kvar", (-inf, inf)))


def stated_bounds(signals: Sequence[Signal], quantity: str, lowest: float, highest: float) -> tuple[float, float]:
    """Of a plausible reading, given the usual ones."""
    for signal in signals:
        if signal.quantity == quantity:
            lowest = lowest if signal.minimum is None else signal.minimum
            highest = highest if signal.maximum is None else signal.maximum
    return lowest, highest
