"""A deterministic network on a virtual clock, on which the real daemons and the real host run.

Nothing here reads the machine's clock or an unseeded random number, so a seed replays a run exactly.
"""

import asyncio
import random
from collections import Counter
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

from agent.daemon.service import Daemon
from agent.daemon.udp import Carrier, Handler, Tap
from agent.protocol.channel import Channel
from agent.protocol.endpoint import Endpoint
from agent.protocol.events import RunEnded
from agent.protocol.peer import Address
from agent.protocol.run import Run
from sim_host.execution.placement import Testbed, place
from sim_host.execution.simulation.devices import PowerFlowPlant
from sim_host.execution.simulation.medium import ComputeTime, LinkQuality, Medium, Processor
from sim_host.execution.simulation.virtual_time import VirtualClock, VirtualLoop
from sim_host.execution.transport import Value
from sim_host.execution.udp.lan import Lan

TIMER_LAG = 1e-6  # seconds; real timers are a little late too
ONLOOKER = Address("onlooker", 1)  # from where `status` is asked; its clock is the simulator's own


@dataclass(frozen=True)
class Faults:
    """Probabilities are per datagram. All faults stop at `until`, in virtual seconds."""

    loss: float = 0.0
    duplication: float = 0.0
    corruption: float = 0.0
    delay: float = 0.001  # seconds, the mean of an exponential, so packets also overtake each other
    straggling: float = 0.0  # a copy turns up seconds later, perhaps after a restart
    partitions: int = 0  # each cuts one direction between two processes, or all that reaches or leaves one
    restarts: int = 0
    longest_outage: float = 3.0  # seconds, of a partition or of a daemon that is down
    until: float = 0.0

    @classmethod
    def drawn(cls, dice: random.Random) -> "Faults":
        """Each kind is often left out, so that one fault does not always hide another."""

        def often(value: float) -> float:
            return value * dice.random() if dice.random() < 0.6 else 0.0

        return cls(
            loss=dice.choice([0.0, 0.02, 0.1, 0.3, 0.5]),
            duplication=often(0.3),
            corruption=often(0.05),
            delay=10 ** dice.uniform(-3.5, -1.3),
            straggling=often(0.05),
            partitions=round(often(4)),
            restarts=round(often(4)),
            longest_outage=dice.choice([0.05, 1.0, 5.0]),
            until=10 ** dice.uniform(-0.5, 1.5),
        )


class Simulator(Lan):
    def __init__(
        self,
        testbed: Testbed,
        faults: Faults,
        seed: int,
        plant: PowerFlowPlant | None = None,
        quality: LinkQuality | None = None,
        compute: ComputeTime | None = None,
    ) -> None:
        """It starts a daemon for each of the testbed's Pis. Any devices of theirs are those of the `plant`.

        A `quality` decides each datagram's fate in place of the `faults`. Without `compute`, work takes no time.
        """
        super().__init__()
        self.testbed, self.faults = testbed, faults
        self.daemons: dict[Address, Daemon] = {}  # those that are running
        self.ended: list[tuple[float, Run]] = []  # each area's runs, with the times at which they ended
        self.happened: Counter[str] = Counter()
        self.trace = 0  # a digest of every datagram and its time, to show that two runs were the same
        self._dice = random.Random(seed)
        self.clock, self.random = VirtualClock(), self._dice.getrandbits
        self._medium, self._compute = quality and Medium(quality, self._dice), compute or ComputeTime()
        self._unpowered = plant.unpowered if plant else set()
        self._configs = {pi.address: config for pi, config in zip(testbed.pis, place(testbed).daemons, strict=True)}
        self._carriers: dict[Address, _VirtualCarrier] = {}
        self._serving: dict[Address, asyncio.Task[None]] = {}
        self._cuts: list[tuple[float, float, Address | None, Address | None]] = []

        self._runner = self._stack.enter_context(asyncio.Runner(loop_factory=VirtualLoop))
        self._loop = self._runner.get_loop()
        self._errors: list[BaseException] = []  # that no task was there to raise
        self._loop.set_exception_handler(lambda _, context: self._errors.append(context["exception"]))
        self._stack.callback(self._power_off)
        self._schedule_faults()

    @property
    def now(self) -> float:
        return self._loop.time()

    def connect(self, endpoint: Endpoint, handle: Handler, tap: Tap | None) -> Carrier:
        assert self.testbed.host is not None
        return self.attach(self.testbed.host, endpoint, handle, tap)

    def drive(self, work: Coroutine[Any, Any, Value]) -> Value:
        try:
            return self._runner.run(work)
        finally:
            if self._errors:
                raise self._errors[0]

    def run(self, until: float) -> None:
        self.drive(asyncio.sleep(until - self.now))

    def at(self, when: float, action: Callable[[], object]) -> None:
        if when < inf:
            self._loop.call_at(when, action)

    def cut(self, source: Address | None, destination: Address | None, start: float, end: float) -> None:
        """Drop what goes this way for a while. None stands for every process."""
        self._cuts.append((start, end, source, destination))

    def restart(self, address: Address, when: float, downtime: float) -> None:
        """Kill a daemon outright, and start a new one later, or never if `downtime` is infinite."""
        self.at(when, partial(self._kill, address))
        self.at(when + downtime + TIMER_LAG, partial(self._boot, address))

    def _schedule_faults(self) -> None:
        dice, faults, daemons = self._dice, self.faults, list(self._configs)
        everyone = [*daemons, self.testbed.host, None]

        def outage() -> tuple[float, float]:
            start = faults.until * dice.random() ** 2  # early, when the run is most likely to be going
            return start, min(dice.uniform(0, faults.longest_outage), faults.until - start)

        for address in daemons:
            _, late = outage()
            self.at(late, partial(self._boot, address))
        for _ in range(faults.restarts):
            self.restart(dice.choice(daemons), *outage())
        for _ in range(faults.partitions):
            (source, destination), (start, length) = dice.sample(everyone, 2), outage()
            self.cut(source, destination, start, start + length)

    def _boot(self, address: Address) -> None:
        if address in self._configs and address not in self.daemons:
            self._unpowered.discard(str(address))
            daemon = Daemon(self._configs[address], partial(self.attach, address), self.random, lambda: (0.0, 0.0))
            self.daemons[address], self._serving[address] = daemon, self._loop.create_task(daemon.serve())

    def _kill(self, address: Address) -> None:
        """As a power cut would. The daemon still tries to tidy up, but reaches neither the network nor its devices."""
        if self.daemons.pop(address, None) is not None:
            self.happened["restart"] += 1
            self._unpowered.add(str(address))
            del self._carriers[address]
            if not (serving := self._serving.pop(address)).cancel():
                serving.result()  # it had failed

    def _power_off(self) -> None:
        self._configs = {}
        for address in list(self.daemons):
            self._kill(address)

    def attach(self, address: Address, endpoint: Endpoint, handle: Handler, _: Tap | None) -> Carrier:
        """Put a process on the network, in place of any other at this address."""
        processor = Processor(self._compute.host_ms if address == self.testbed.host else self._compute.pi_ms)

        def flush(carrier: _VirtualCarrier, reply_to: Address | None) -> None:
            if self._carriers.get(address) is not carrier:  # its process is gone
                return
            for event in endpoint.pop_events(carrier.now()):
                if isinstance(event, RunEnded):
                    self.ended.append((self.now, event.run))
                handle(event, carrier.now())
            leaving = endpoint.datagrams()
            processor.charge(endpoint, leaving, partial(send, leaving, reply_to))
            carrier.set_timer()

        def send(leaving: list[tuple[Channel, bytes]], reply_to: Address | None) -> None:
            for channel, datagram in leaving:
                if destination := channel.peer.address or reply_to:
                    self._transmit(address, destination, datagram)

        clock_start = 0.0 if address == ONLOOKER else self._dice.uniform(0, 1000)
        self._carriers[address] = _VirtualCarrier(endpoint, flush, clock_start, processor)
        return self._carriers[address]

    def _transmit(self, source: Address, destination: Address, datagram: bytes) -> None:
        dice, now = self._dice, self.now
        faults = self.faults if now < self.faults.until else Faults(delay=self.faults.delay)
        self.trace = hash((self.trace, now, int.from_bytes(datagram[:24])))  # up to the counter
        self.happened["sent"] += 1

        def strikes(name: str, probability: float) -> bool:
            struck = dice.random() < probability
            self.happened[name] += struck
            return struck

        if any(
            start <= now < end and a in (None, source) and b in (None, destination) for start, end, a, b in self._cuts
        ):
            self.happened["partition"] += 1
            return
        if self._medium is not None:
            if (arrival := self._medium.arrival(source, destination, len(datagram), now)) is not None:
                self.at(arrival, partial(self._arrive, source, destination, datagram))
            return
        delays = [] if strikes("loss", faults.loss) else [dice.expovariate(1 / faults.delay)]
        if strikes("duplication", faults.duplication):
            delays.append(dice.expovariate(1 / faults.delay))
        if strikes("straggling", faults.straggling):
            delays.append(dice.uniform(0, 2 * faults.longest_outage))
        if strikes("corruption", faults.corruption):
            damaged = bytearray(datagram)
            damaged[dice.randrange(len(damaged))] ^= 1 << dice.randrange(8)
            datagram = bytes(damaged[: dice.choice([len(damaged), dice.randrange(len(damaged))])])
        for delay in delays:
            self.at(now + delay, lambda: self._arrive(source, destination, datagram))

    def _arrive(self, source: Address, address: Address, datagram: bytes) -> None:
        if (carrier := self._carriers.get(address)) is not None:
            carrier.processor.when_free(partial(carrier.receive, datagram, source))


class _VirtualCarrier:
    """One process's place on the network."""

    def __init__(
        self,
        endpoint: Endpoint,
        flush: Callable[["_VirtualCarrier", Address | None], None],
        clock_start: float,
        processor: Processor,
    ) -> None:
        """Each process's monotonic clock starts somewhere else."""
        self.endpoint, self._flush, self._clock_start = endpoint, flush, clock_start
        self.processor = processor
        self.resolved: dict[Address | None, Any] = {}
        self.started = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._due = inf

    def now(self) -> float:
        return self._loop.time() + self._clock_start

    async def serve(self) -> None:
        self.flush()
        self.started.set()
        try:
            await self._loop.create_future()
        finally:
            self._flush = lambda *_: None

    def receive(self, datagram: bytes, source: Address) -> None:
        self.endpoint.receive(datagram, self.now())
        self.flush(source)

    def flush(self, reply_to: Address | None = None) -> None:
        """`reply_to` serves a link with no address."""
        self._flush(self, reply_to)

    def set_timer(self) -> None:
        due = max(self.endpoint.wire.wake_at - self._clock_start + TIMER_LAG, self._loop.time())
        if due < self._due:
            self._due = due
            self._loop.call_at(due, self.processor.when_free, partial(self._fire, due))

    def _fire(self, due: float) -> None:
        if due == self._due:
            self._due = inf
            self.endpoint.on_timer(self.now())
            self.flush()
