"""All that an endpoint has to tell its driver. Events wait in one queue, in the order in which they happened."""

from typing import NamedTuple

from agent.protocol.channel import Channel
from agent.protocol.packet import Packet
from agent.protocol.run import Run


class RunOpened(NamedTuple):
    """An agent has joined a run, and waits for `Agent.begin` with its readings."""

    run: Run


class RunEnded(NamedTuple):
    """An agent has the outcome of a run that no other has replaced."""

    run: Run


class PacketReceived(NamedTuple):
    """An authentic, new packet has come. Those on a line's link go to its agent, and not into the queue."""

    channel: Channel
    packet: Packet
    size: int  # bytes


class SessionBegan(NamedTuple):
    """The far end of a control or status link has answered a challenge."""

    channel: Channel
    restarted: bool  # it had answered before, as another process


class TimerFired:
    """The driver's own deadlines may be due. It asks again, with `Wire.wake`, for those that are not."""


class SetpointsConfirmed(NamedTuple):
    """A daemon's answer has passed its check, and may be written to devices."""

    setpoints: dict[str, tuple[float, float]]  # kW and kvar, by generator
    job: int | None  # that of the host that waits to hear of the write, if any


class PeriodMissed(NamedTuple):
    """A daemon's run or job has ended with no confirmed set-points for these generators."""

    generators: list[str]
    violation: int = 0  # as in the run's `Feedback`


class ProbeWanted:
    """`status` waits for `StatusLink.take_devices` with the state of a daemon's devices."""


Event = (
    RunOpened | RunEnded | PacketReceived | SessionBegan | TimerFired | SetpointsConfirmed | PeriodMissed | ProbeWanted
)
