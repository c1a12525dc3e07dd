"""The keys of a channel and of its points, and where those lie in its two frames."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from agent.devices.config import Device
from agent.devices.frames.layouts import LAYOUTS, NUMBERS, Slot
from agent.devices.keys import Problems
from agent.devices.quantities import POWERS, QUANTITIES, WRITTEN
from agent.devices.signals import range_of, signal_problems
from agent.formats.addresses import parse_address
from agent.protocol.peer import Address

SPARES = ("spare_in", "spare_out")  # places that hold no quantity, but have a type or a value of their own


@dataclass(frozen=True)
class FramePoint:
    quantity: Annotated[str, (*QUANTITIES, *SPARES)]
    index: Annotated[int, 0, 4095]  # counts values from 0, in the frame of its direction
    type: Annotated[str | None, NUMBERS] = None  # by default the channel's
    byte_order: Literal["big", "little"] | None = None
    scale: Annotated[float, 1e-12, 1e12] = 1.0  # the quantity is sign * scale * the value in the frame
    sign: Literal[1, -1] = 1
    minimum: float | None = None  # of a plausible reading
    maximum: float | None = None
    first: Annotated[float | None, -1e30, 1e30] = None  # sent until it is written; by default the fallback

    @property
    def is_sent(self) -> bool:
        return self.quantity in (*WRITTEN, "spare_out")

    @property
    def integers(self) -> tuple[float, float] | None:
        number = NUMBERS[self.type or "float64"]
        return (number.lowest, number.highest) if number.is_integer else None

    def check(self) -> Problems:
        yield from signal_problems(self)
        if self.first is not None and self.quantity not in (*POWERS, "spare_out"):
            yield "first", f"only 'p_kw', 'q_kvar' and 'spare_out' have a 'first', not '{self.quantity}'. Remove it."

    def holds(self, value: float) -> bool:
        lowest, highest = range_of(self)
        return lowest <= value <= highest


@dataclass(frozen=True, kw_only=True)
class ChannelKeys(Device):
    """Entries of one Pi that have the same `address` are on one channel, and must agree in these keys."""

    layout: Annotated[str, LAYOUTS]
    protocol: Literal["udp", "tcp"] = "udp"
    listen: str = ""  # our own address. Over TCP it is given only if the simulator is the client
    from_port: Annotated[int | None, 0, 65535] = None  # that it sends from, if not its `address`'s; 0 is any
    values_in: Annotated[int | None, 1, 4096] = None  # in each frame that comes
    values_out: Annotated[int | None, 1, 4096] = None  # in each that is sent; by default up to the last point
    type: Annotated[str | None, NUMBERS] = None  # of the values that have none of their own
    byte_order: Literal["big", "little"] | None = None
    device_id: Annotated[int, 0, 32767] = 1  # in the header of `opal`
    resend_s: Annotated[float, 0.02, 60] = 0.1
    frame_age_s: Annotated[float, 0, 3600] = 0.0  # of a frame that serves; if there is none, the next is awaited

    @property
    def simulator(self) -> Address:
        return parse_address(self.address)

    @property
    def host(self) -> str:
        return self.simulator.host

    @property
    def listens_at(self) -> Address | None:
        return parse_address(self.listen, wildcard=True) if self.listen else None

    @property
    def usual_type(self) -> str:
        return self.type or LAYOUTS[self.layout].types[0]

    def slots(self, points: Iterable[FramePoint], sent: bool) -> list[Slot]:
        """Of the frame of one direction, by index. `points` are those of all the channel's devices."""
        listed = {point.index: point for point in points if point.is_sent == sent}
        usual_order = self.byte_order or LAYOUTS[self.layout].byte_order
        slots: list[Slot] = []
        for index in range((self.values_out if sent else self.values_in) or max(listed, default=-1) + 1):
            point = listed.get(index, FramePoint("spare_in", index))
            number = NUMBERS[point.type or self.usual_type]
            slots.append(Slot(slots[-1].end if slots else 0, number, point.byte_order or usual_order))
        return slots

    def place_problems(self, points: Sequence[FramePoint], sent: bool) -> Iterator[str]:
        """Of the frame of one direction. Entries may share a heartbeat or a spare."""
        way, listed = "out" if sent else "in", dict[int, FramePoint]()
        for point in (point for point in points if point.is_sent == sent):
            other = listed.setdefault(point.index, point)
            if other is not point and not (other == point and point.quantity in ("heartbeat", *SPARES)):
                yield f"'{other.quantity}' and '{point.quantity}' both have index {point.index}. Correct one."
        gaps = [index for index in range(len(self.slots(points, sent))) if index not in listed]
        if gaps and self.layout == "raw" and self.type is None:
            yield (
                f"nothing gives the type of value {gaps[0]} of the frame that {'is sent' if sent else 'comes'}. "
                f"List it as `{{quantity: spare_{way}, index: {gaps[0]}, type: ...}}`, or give the device a 'type'."
            )
