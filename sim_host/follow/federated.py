"""A HELICS federation as the plant. Nothing here, nor in the daemons, counts the wall's seconds as the plant's."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import replace

from agent.devices.config import Control
from agent.devices.delivery import ReadBack
from agent.devices.schema import LONGEST_TIMER
from agent.errors import InputError, import_extra
from agent.grid.conditions import Conditions, Readings, Restriction, under
from agent.grid.elements import Generator, voltage_places
from sim_host.execution.placement import Testbed
from sim_host.execution.transport import Job
from sim_host.execution.udp.local_daemons import Loopback
from sim_host.follow.day import FEDERATION, DayHead, PlantState, Step
from sim_host.follow.devices.servers import KINDS
from sim_host.follow.federation.federate import joined
from sim_host.follow.federation.measured import Measurements, basis, measurements
from sim_host.follow.federation.membership import Membership
from sim_host.follow.scenario import Scenario
from sim_host.follow.staged import DEVICE_PATIENCE, PATIENCE, StagedPlant, edge_network, staged_head
from sim_host.follow.staging import Staging
from sim_host.follow.units import ON_ITS_OWN, Setpoint, available_kw
from sim_host.results.solution import Solution

MOST_FAILED_PERIODS = 1000  # that a daemon allows
RESPONSE_S = 0.01  # the least that a daemon allows; a unit has had its time on the federation's clock


@contextlib.contextmanager
def federated_plant(
    staging: Staging, scenario: Scenario, membership: Membership, steps: int | None
) -> Iterator["FederatedPlant"]:
    import_extra("helics", "helics", "A scenario with a 'helics' section")
    commanded = {topic.subject for topic in membership.publications}
    for edge in staging.edges:
        if edge.traits or edge.device not in KINDS:  # their delays are in the wall's seconds
            raise InputError(
                f"{membership.place}: in a federation, edge bus {edge.bus!r} can have no 'traits', "
                f"and its 'device' must be one of {', '.join(KINDS)}. Change it."
            )
        if edge.generator and edge.generator not in commanded:
            raise InputError(
                f"{membership.place}: the daemon of bus {edge.bus!r} commands {edge.generator!r}, "
                "whose set-point is not published. Add it under 'publish'."
            )
    head = staged_head(staging, scenario, FEDERATION, steps)._replace(basis=basis(membership, scenario.feeder))
    with edge_network(staging, scenario) as lan:
        yield FederatedPlant(head, staging, scenario, lan, membership)


class FederatedPlant(StagedPlant):
    """The federation gets `settle_s` to show each step's conditions, and as long to respond to each run.

    The host counts the failed steps, and publishes the fallbacks. The daemons' own timers run on the wall's clock, so
    they are made as long as can be, and a server's set-point is passed on only as a run leaves it.
    """

    def __init__(
        self, head: DayHead, staging: Staging, scenario: Scenario, lan: Loopback, membership: Membership
    ) -> None:
        super().__init__(head, staging, scenario, lan, _patient_control(head.step_s))
        self._membership = membership
        self._commanded = dict.fromkeys(topic.subject for topic in membership.publications)
        self._published: dict[str, Setpoint] = {}
        self._misses = 0  # failed steps in a row
        at_once = self._control._replace(response_s=0.0)
        self._read_backs = {
            name: ReadBack(self._units[name], at_once, self._units[name].solar) for name in self._commanded
        }
        self._places = voltage_places(scenario.feeder.buses, scenario.feeder.generators)
        self._measured = Measurements()

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[Testbed]:
        """The first step's values are taken now, so that a wrong key or unit is refused before anything is begun."""
        async with joined(self._membership) as self._federate:
            await self._begin(0)
            self._measured.require_plausible_voltages(self._membership)
            async with self._serving(self._shown, self._commanded) as testbed:
                self._uncommanded = list(testbed.left_alone(self.head.settings))  # `pose` holds them
                yield replace(testbed, applied_elsewhere=[*self._commanded, *self._uncommanded])

    async def advance(self, number: int) -> None:
        if number:
            await self._begin(number)
        self._may_repeat = True

    def pose(self) -> Job:
        scenario, settings, now = self._scenario, self.head.settings, self._now
        self._show_readings(under(scenario.feeder, now).buses)
        self._astray, self._commands = self._not_following(), self._edge_commands()
        voltages = self._voltages() if settings.feedback else {}
        readings = Readings(now.in_figures(scenario.feeder), voltages, self._charge()).updated(self._beyond_command())
        horizon = scenario.ahead and scenario.ahead.at_step(self._number, now)
        return Job(replace(settings, timeout=max(settings.timeout, PATIENCE)), horizon=horizon, readings=readings)

    async def settle(self, solution: Solution) -> None:
        """A unit that does not follow keeps the set-point that it missed, since only that shows when it obeys again."""
        before, self._commands = self._commands, self._edge_commands()
        if solution.valid:
            outputs = solution.outputs()
            obeying = (name for name in self._commanded if name not in self._astray)
            await self._publish({name: (outputs[name].real, outputs[name].imag) for name in obeying} | self._commands)
        elif given_up := {name: command for name, command in self._commands.items() if command != before[name]}:
            await self._publish(given_up)  # a daemon does not keep a set-point that it knows to be unsafe

    def apply(self, solution: Solution) -> Mapping[str, float]:
        return self._voltages()

    async def observe(self, solution: Solution) -> Step | None:
        if solution.valid and self._may_repeat and self._not_following() != self._astray:
            self._may_repeat = False
            return None
        self._misses = 0 if solution.valid else self._misses + 1
        if self._misses == self._staging.failed_periods:
            await self._publish({name: self._staging.fallbacks[name] for name in self._commanded})

        measured, outputs, stored_kwh = self._measured, self._outputs(), dict(self._stored_kwh)
        flow = solution.points[0].check.flow if solution.valid else None
        state = PlantState.of(list(measured.voltages(self._places).items()))._replace(
            loss_kw=measured.get("loss", "", flow.loss_kw if flow else None),
            source_kw=measured.get("source", "", flow.source_kw if flow else None),
        )
        self._store(outputs)
        return Step(self._now, solution, state, self._unit_states(self._published, outputs), stored_kwh)

    async def _begin(self, number: int) -> None:
        """What the federation does not give is as the profile has it."""
        membership, feeder, row = self._membership, self._scenario.feeder, self._staging.profile.steps[number]
        due = max(membership.start_s + number * self.head.step_s, self._federate.time)
        await self._federate.exchange({}, due + membership.settle_s, begins_step=True)
        self._measured = measured = measurements(membership, self._federate, self._units)
        self._number, self._now = number, row.updated(measured.conditions(under(feeder, row).buses))
        for name, battery in self._batteries.items():
            self._stored_kwh[name] = battery.kwh * measured.get("charge", name, self._stored_kwh[name] / battery.kwh)
        await self._read_back()

    async def _publish(self, setpoints: Mapping[str, Setpoint]) -> None:
        membership, federate = self._membership, self._federate
        self._published |= setpoints
        rows = (topic for topic in membership.publications if topic.subject in setpoints)
        values = {row.key: numbers for row in rows if (numbers := row.written(*setpoints[row.subject]))}
        await federate.exchange(values, federate.time + membership.settle_s)
        self._measured = measurements(membership, federate, self._units)
        await self._read_back()

    async def _read_back(self) -> None:
        for name, read_back in self._read_backs.items():
            unit, time = self._units[name], self._federate.time
            read_back.expect(self._published.get(name, ON_ITS_OWN), time)
            read_back.observe(self._measured.power("output", name), available_kw(unit, self._now), time)
        if self._not_following():
            await asyncio.sleep(2 * RESPONSE_S)  # so that a daemon finds the same, however fast the federation is

    def _beyond_command(self) -> Readings:
        """The units that get no set-point, and those of the host's that do not follow, are held at their outputs."""
        outputs = {name: (power.real, power.imag) for name, power in self._outputs().items()}
        said = "generator {} is left to itself, because 'publish' has no set-point for it"
        named = {name: Restriction("no device", said.format(name)) for name in self._uncommanded if name in outputs}
        said = "generator {} does not follow its set-point: it gives {:z.4g} kW and {:z.4g} kvar"
        for name in sorted(self._astray - self._commands.keys()):
            named[name] = Restriction("astray", said.format(name, *outputs[name]))
        held = {name: outputs.get(name) for name in (*self._uncommanded, *named)}  # None keeps a source's own voltage
        return Readings(Conditions(held=held), outputs={name: outputs[name] for name in named}, restrictions=named)

    def _not_following(self) -> set[str]:
        return {name for name, read_back in self._read_backs.items() if read_back.astray}

    def _voltages(self) -> dict[str, float]:
        return self._show_voltages(self._measured.voltages(self._places))

    def _outputs(self) -> dict[str, complex]:
        return {name: self._shown(unit, self._published.get(name, ON_ITS_OWN)) for name, unit in self._units.items()}

    def _shown(self, unit: Generator, setpoint: Setpoint) -> complex:
        """Its measured output. No time has passed for a set-point not yet published, so that is taken on trust."""
        healthy, published = self._output(unit, setpoint), self._published.get(unit.id, ON_ITS_OWN)
        parts = zip((healthy.real, healthy.imag), self._measured.power("output", unit.id), strict=True)
        kw, kvar = (
            expected if measured is None or setpoint[axis] != published[axis] else measured
            for axis, (expected, measured) in enumerate(parts)
        )
        return complex(kw, kvar)


def _patient_control(step_s: float) -> Control:
    """A period is a step, as a battery's reserve is reckoned by it, unless that would make the timers short."""
    period_s = min(max(step_s, LONGEST_TIMER // (MOST_FAILED_PERIODS + 1)), LONGEST_TIMER // 2)
    failed_periods = min(int(LONGEST_TIMER // period_s) - 1, MOST_FAILED_PERIODS)
    return Control(True, period_s, failed_periods, timeout_s=DEVICE_PATIENCE, max_age_s=0.0, response_s=RESPONSE_S)
