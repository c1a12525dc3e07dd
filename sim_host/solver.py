"""`Solver`: many solves of one feeder in Python, as for a year of hours or a Monte Carlo study."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from math import isfinite
from numbers import Real
from typing import Any

from agent.errors import InputError
from agent.formats.document import did_you_mean
from sim_host.execution.in_memory import InMemory
from sim_host.execution.runner import Runner
from sim_host.execution.suitability import partition_for
from sim_host.execution.transport import Job
from sim_host.model.conditions import ALL, VARIABLES, conditions_from, names_of
from sim_host.options import FeederLike, SolveOptions, from_keywords
from sim_host.results.result import Result, as_result

ByName = Mapping[str, float]
_NOT_HERE = ("edge", "mpi", "taps", "out", "pcap", "monitor", "drop", "delay_ms")


class Solver:
    """It reads, lays out and compiles once. Each solve has its own AC check, and starts from the last answer.

    The keywords are those of `solve` for the problem and the method. `warm=False` starts each solve afresh.
    """

    def __init__(self, feeder: FeederLike, *, warm: bool = True, **options: Any) -> None:
        if unwanted := [name for name in _NOT_HERE if options.get(name)]:
            raise InputError(f"a Solver runs in memory and saves nothing. Leave out {unwanted[0]}, or use solve.")
        chosen = from_keywords(SolveOptions, options)
        model, settings = chosen.load(feeder), replace(chosen.settings, warm=warm)
        self._transport = InMemory(chosen.compiled is not False, lasting=True)
        partition = partition_for(model, settings, chosen.areas)
        self._runner = Runner(model, settings, self._transport, partition, chosen.publish)
        self._names = cache(lambda subject: set(names_of(model, subject)))

    def solve(
        self,
        *,
        load: float | ByName = 1.0,
        sun: float | ByName = 1.0,
        price: float | ByName | None = None,
        load_kw: ByName | None = None,
        load_kvar: ByName | None = None,
        available_kw: ByName | None = None,
        source_voltage: float | ByName | None = None,
    ) -> Result:
        """As a profile's row. `load` and `sun` are factors on the file's loads and on its solar units' peaks.

        A mapping gives values by bus, by phase (`"675.2"`) or by unit. What it leaves out stays as in the file.
        """
        given = {"load": load, "load_kw": load_kw, "load_kvar": load_kvar, "sun": sun, "available_kw": available_kw}
        given |= {"price": price, "source_voltage": source_voltage}
        values = {key: self._checked(key, value) for key, value in given.items() if value is not None}
        job = Job(self._runner.settings, conditions_from(self._runner.feeder, values))
        return as_result(self._transport.drive(self._runner.run(job)))

    def _checked(self, key: str, given: Any) -> dict[str, float]:
        subject, least, most, mend, common = VARIABLES[key]
        by_name = hasattr(given, "items")  # a pandas Series too
        if not (by_name or common):
            raise InputError(f"{key} is {given!r:.40}. Give a mapping from the name of each {subject} to its value.")
        values = {}
        for name, value in given.items() if by_name else [(ALL, given)]:
            if by_name and str(name) not in self._names(subject):
                hint = did_you_mean(str(name), sorted(self._names(subject))[:5000])
                raise InputError(f"{key} names {name!r:.80}, which is no {subject} of the feeder.{hint} Correct it.")
            if not (isinstance(value, Real) and isfinite(value) and least <= float(value) <= most):
                raise InputError(f"{key} has {value!r:.40}. {mend}")
            values[str(name)] = float(value)
        return values
