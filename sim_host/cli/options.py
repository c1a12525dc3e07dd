"""The arguments that several commands share. Those of a solve are declared in `sim_host.options`."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import Field
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option

from agent.algorithms import BUILT_IN
from agent.errors import InputError
from agent.runtime.settings import Flag
from sim_host.options import FeederOptions, SolveOptions, declared, flag_of, from_keywords

Command = Callable[..., None]

FeederName = Annotated[
    str, Argument(metavar="FEEDER", help="A feeder file, a folder of CSV tables, or a case name such as case141.")
]
TestbedPath = Annotated[Path, Argument(metavar="TESTBED.yaml", help="The file that says which buses run on which Pi.")]
Rack = Annotated[
    Path | None, Option("--testbed", metavar="TESTBED.yaml", help="Use this testbed's Pis.", rich_help_panel="Network")
]
Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.", rich_help_panel="Output")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Save the results in this folder.", rich_help_panel="Output")]
Monitor = Annotated[
    bool, Option("--monitor", help="Show the UDP traffic live, on standard error.", rich_help_panel="Output")
]


def names(kind: Any) -> list[str]:
    return [option.name for option in declared(kind)]


FEEDER = names(FeederOptions)
NETWORK = ("edge", "drop", "delay_ms", "seed", "timeout", "areas")


def as_keywords(options: SolveOptions, wanted: Iterable[str]) -> dict[str, Any]:
    """For a function of the Python API."""
    values = vars(options.settings) | vars(options)
    return {name: values[name] for name in wanted}


def takes(*wanted: str, kind: Any = SolveOptions) -> Callable[[Command], Command]:
    """Give a command a flag for each of these options. It receives them together, as its `options`."""
    flags = [
        _parameter(option, flag) for option in declared(kind) if option.name in wanted and (flag := flag_of(option))
    ]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def call(**given: Any) -> None:
            chosen = {flag.name: given.pop(flag.name) for flag in flags}
            limits = _limits(chosen.pop("voltage_limits", None))
            command(**given, options=from_keywords(kind, chosen | {"voltage_limits": limits}))

        own = [p.replace(kind=p.KEYWORD_ONLY) for p in inspect.signature(command).parameters.values()]
        parameters = [each for p in own for each in (flags if p.name == "options" else [p])]
        call.__dict__["__signature__"] = inspect.Signature(parameters)
        call.__annotations__ = {p.name: p.annotation for p in parameters}
        return call

    return decorate


def _parameter(field: Field[Any], flag: Flag) -> inspect.Parameter:
    spelt, text = flag.spelt or f"--{field.name.replace('_', '-')}", flag.help.format(methods=", ".join(BUILT_IN))
    option = Option(spelt, help=text, metavar=flag.metavar, rich_help_panel=flag.panel)
    annotation = Annotated[flag.typed_as | None if flag.typed_as else get_args(field.type)[0], option]  # type: ignore[valid-type]
    return inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation)


def _limits(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--voltage-limits is {text!r}. Give two voltages in p.u., such as 0.9,1.1.") from None
    return low, high
