"""The closed loop, step by step: measure, solve, write, and see what the plant makes of it."""

import asyncio
import contextlib
import itertools
import os
import signal
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from agent.errors import InputError
from agent.grid.conditions import AS_FILED
from agent.runtime.settings import Settings
from sim_host.execution.events import Compiling, Progress, Publish, StepEnded, Waiting, as_progress, ignore, to_all
from sim_host.execution.placement import listening_address
from sim_host.execution.runner import Runner
from sim_host.execution.transport import Purpose
from sim_host.execution.udp.lan import RealLan
from sim_host.follow.federated import federated_plant
from sim_host.follow.federation.federate import FederationError
from sim_host.follow.plant import Plant
from sim_host.follow.rack import RackPlant, load_rack
from sim_host.follow.record import Record
from sim_host.follow.simulated import simulated_plant
from sim_host.follow.staging import load_staging
from sim_host.model.notes import gathered_notes
from sim_host.results.advice import on_problem
from sim_host.results.result import Result
from sim_host.watch.news import news_for_watchers

if TYPE_CHECKING:
    from sim_host.watch.live import LivePage


async def close_loop(plant: Plant, record: Record, publish: Publish = ignore, page: "LivePage | None" = None) -> None:
    """Until the plant's last step, or until cancelled."""
    planned = plant.head.planned
    async with plant.connected() as testbed:
        if page is not None:
            page.show(testbed, plant.head.name)
            publish = to_all(publish, page.publish)
        runner = Runner(testbed, plant.head.settings, plant.daemons, plant.partition, publish)
        record.begin()  # not before, so that a refusal leaves an earlier day's files alone
        async with runner:
            for number in itertools.islice(itertools.count(), planned):
                await plant.advance(number)
                step = None
                while step is None:
                    step = await plant.observe(await runner.control(plant.pose(), plant.apply, plant.settle))
                record.add(step)
                time, state = step.conditions.time, step.state
                publish(StepEnded(number + 1, planned, time, step.solution.status, state.vm_range, state.voltages))


def follow(
    scenario: str | os.PathLike[str] | None = None,
    *,
    testbed: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    real_time: bool = False,
    cold: bool = False,
    feedback: bool = True,
    dry_run: bool = False,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    page: "LivePage | None" = None,
) -> Result:
    """What `opf-host follow` does. Ctrl-C and SIGTERM give the steps so far, with the status `interrupted`."""

    def as_asked(settings: Settings) -> Settings:
        return replace(settings, warm=not cold, feedback=feedback and settings.feedback)

    async def until_stopped(plant: Plant, record: Record) -> None:
        task = asyncio.current_task()
        assert task is not None
        with contextlib.suppress(RuntimeError):  # on Windows, and off the main thread
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        publish = to_all(as_progress(progress, Compiling, Waiting, StepEnded), news_for_watchers(testbed))
        await close_loop(plant, record, publish, page)

    if steps is not None and steps < 1:
        raise InputError(f"--steps is {steps}. Give 1 or more.")
    if dry_run and testbed is None:
        raise InputError("--dry-run spares the devices of a testbed, and a simulated plant has none. Add --testbed.")
    with contextlib.ExitStack() as stack:
        plant: Plant
        notes = stack.enter_context(gathered_notes())
        if testbed is not None:
            bed, loaded = load_rack(Path(testbed), None if scenario is None else Path(scenario))
            assert bed.host is not None
            lan = stack.enter_context(RealLan(listening_address(bed.host)))
            plant = RackPlant(
                bed,
                replace(loaded, settings=as_asked(loaded.settings)),
                lan,
                steps,
                Purpose.DRY_RUN if dry_run else Purpose.CONTROL,
            )
        elif scenario is not None:
            staging, loaded = load_staging(Path(scenario))
            loaded = replace(loaded, settings=as_asked(loaded.settings))
            if loaded.membership is None:
                plant = stack.enter_context(simulated_plant(staging, loaded, steps, real_time))
            elif real_time:
                raise InputError(f"{scenario}: a federation keeps its own clock. Leave out --real-time.")
            else:
                plant = stack.enter_context(federated_plant(staging, loaded, loaded.membership, steps))
        else:
            raise InputError("there is nothing to follow. Give a scenario file, or --testbed, or both.")
        steps_ahead = loaded.profile.steps if loaded.profile else (AS_FILED,)
        notes += on_problem(loaded.feeder, loaded.settings, steps_ahead)
        record = Record(plant.head._replace(notes=list(dict.fromkeys(notes))), None if out is None else Path(out))
        loss = ""
        try:
            with contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
                plant.daemons.drive(until_stopped(plant, record))
        except FederationError as error:
            if not record.has_begun:
                raise
            loss = str(error)
        finally:
            result = record.finish(loss)
    return result
