"""Every option of a solve, declared once. The Python API's keywords and the commands' flags are made from these.

Those that travel to the agents are declared in `Settings`, and count as options of a job.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import Field, dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from agent.errors import InputError
from agent.protocol.peer import Impairment
from agent.runtime.settings import Flag, Settings
from sim_host.execution.events import Progress, Publish, as_progress
from sim_host.execution.udp.recorder import Watch
from sim_host.feeders import Feeder, load_feeder, load_feeder_beside
from sim_host.feeders.balanced import balanced
from sim_host.model.overrides import with_overrides, with_unbalance_limit
from sim_host.model.validate import validate_built

Options = TypeVar("Options")
FilePath = str | os.PathLike[str]
FeederLike = Feeder | FilePath | Mapping[str, Any]  # the last is a pandapower net
Buses = str | Iterable[str | int] | None

_problem, _method, _network, _output = (partial(Flag, panel) for panel in ("Problem", "Method", "Network", "Output"))


@dataclass(frozen=True, kw_only=True)
class FeederOptions:
    """Those that change what the file says."""

    source_voltage: Annotated[float | None, _problem("Fix every source's voltage at this value, in p.u.")] = None
    voltage_limits: Annotated[
        tuple[float, float] | None, _problem("Give all buses but the sources these limits, in p.u.", "LOW,HIGH", str)
    ] = None
    max_unbalance: Annotated[
        float | None, _problem("Limit each three-phase bus's voltage unbalance to this share, such as 0.02.", "SHARE")
    ] = None
    unlimited_source: Annotated[bool, _problem("Lift the sources' limits on P and Q.")] = False
    line_limits: Annotated[
        str,
        _problem("What line limits apply to: file (as in its own tool), current (in series) or power (at both ends)."),
    ] = "file"
    balanced: Annotated[bool, _problem("Use the balanced equivalent of a three-phase feeder.")] = False
    three_phase: Annotated[bool, _problem("Read a pandapower net phase by phase, as runpp_3ph does.")] = False
    ampacities: Annotated[bool, _problem("Treat the ampacities of an OpenDSS circuit as limits.")] = False

    def load(self, source: FeederLike) -> Feeder:
        if not isinstance(source, Feeder):
            feeder = load_feeder(
                source, ampacities=self.ampacities, balanced=self.balanced, three_phase=self.three_phase
            )
        elif self.ampacities:
            raise InputError("ampacities are read with the file. Pass ampacities=True to load_feeder instead.")
        elif self.three_phase and not (source.buses and source.three_phase):
            raise InputError("phases are read with the file. Pass three_phase=True to load_feeder instead.")
        else:
            feeder = balanced(validate_built(source)) if self.balanced else validate_built(source)
        feeder = with_overrides(
            feeder, self.source_voltage, self.voltage_limits, self.unlimited_source, self.line_limits
        )
        return feeder if self.max_unbalance is None else with_unbalance_limit(feeder, self.max_unbalance)


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    settings: Settings = Settings()  # noqa: RUF009 (immutable)
    taps: Annotated[bool, _problem("Also choose the regulators' taps and the capacitors' steps.")] = False
    areas: Annotated[
        int | str | None, _method("Cut the feeder into this many areas; all gives one for each bus.", "N", str)
    ] = None
    compiled: Annotated[
        bool | None,
        _method(
            "Compile the host's arithmetic, or not; by default, whichever ends sooner.",
            spelt="--compiled/--interpreted",
        ),
    ] = None
    drop: Annotated[float, _network("Lose this share of the datagrams between neighbours, from 0 to 1.")] = 0.0
    delay_ms: Annotated[float, _network("Delay each datagram between neighbours by this many milliseconds.")] = 0.0
    seed: Annotated[int, _network("Seed the random choice of which datagrams are lost.")] = 0
    out: Annotated[FilePath | None, _output("Save the result and its report in this folder.", "DIR", Path)] = None
    pcap: Annotated[FilePath | None, _output("Capture the UDP traffic in this file.", "FILE", Path)] = None
    progress: Progress | None = None  # is given a line of text about ten times a second
    monitor: Watch | None = None  # is given the latest datagrams as often

    @property
    def publish(self) -> Publish:
        return as_progress(self.progress)

    def impairment(self) -> Impairment | None:
        drop, delay_ms, seed = self.drop, self.delay_ms, self.seed
        if not 0 <= drop <= 1:
            raise InputError(f"--drop is {drop:g}. Give a probability from 0 to 1, such as 0.1 for 10%.")
        if not 0 <= delay_ms <= 10_000:
            raise InputError(f"--delay-ms is {delay_ms:g}. Give a delay from 0 to 10000.")
        if not 0 <= seed < 2**32:
            raise InputError(f"--seed is {seed}. Give a whole number from 0 to {2**32 - 1}.")
        return Impairment(float(drop), float(delay_ms), seed=int(seed)) if drop or delay_ms else None


@dataclass(frozen=True, kw_only=True)
class RunOptions(JobOptions, FeederOptions):
    feeder: Annotated[FeederLike | None, _problem("Solve this feeder, in place of the testbed's.", "FEEDER", str)] = (
        None
    )
    edge: Annotated[Buses, _network("Deal these buses (3,7,12) to the Pis in order.", "BUSES", str)] = None
    stand_in: Annotated[bool, _network("Carry on without a Pi that is silent; the status is then degraded.")] = False
    dry_run: Annotated[bool, _problem("Read the devices and solve, but write nothing to them.")] = False
    no_feedback: Annotated[bool, _problem("Do not correct the voltage limits by what the Pis' meters show.")] = False

    def read(self, name: str, testbed: Path) -> Feeder:
        """The feeder of a run on a testbed whose file names this one."""
        if self.feeder is not None:
            return self.load(self.feeder)
        return replace(self, ampacities=False).load(
            load_feeder_beside(name, testbed, self.ampacities, self.three_phase)
        )


@dataclass(frozen=True, kw_only=True)
class SolveOptions(JobOptions, FeederOptions):
    edge: Annotated[
        Buses,
        _network("Run these buses (14,22 or all) as daemons on loopback.", "BUSES", str),
    ] = None
    mpi: Annotated[bool, _network("Spread the areas over the ranks of mpiexec or srun.")] = False


def flag_of(field: Field[Any]) -> Flag | None:
    """An option without one is for Python alone."""
    return next((part for part in get_args(field.type) if isinstance(part, Flag)), None)


def declared(kind: Any) -> list[Field[Any]]:
    """The options of this kind, with the settings that users may choose in the place of `settings`."""
    chosen = [setting for setting in fields(Settings) if flag_of(setting)]
    return [option for field in fields(kind) for option in (chosen if field.name == "settings" else [field])]


def from_keywords(kind: type[Options], keywords: Mapping[str, Any]) -> Options:
    if unknown := keywords.keys() - {option.name for option in declared(kind)}:
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    travelling = {setting.name for setting in fields(Settings)}
    own = {name: value for name, value in keywords.items() if name not in travelling}
    own["settings"] = Settings(**{name: value for name, value in keywords.items() if name in travelling})
    return kind(**own)
