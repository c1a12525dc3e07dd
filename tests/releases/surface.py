"""Prints today's public names and commands as JSON. It starts `opf-host`, so it wants a process of its own."""

import inspect
import json
import runpy
import sys
from argparse import SUPPRESS
from pathlib import Path
from unittest.mock import patch

import typer

import agent
import sim_host
from agent.cli import parser
from sim_host.traffic.summary import analyse

# The documented attributes, other than a record's fields.
ATTRIBUTES = {
    "Area": "name source",
    "Links": "agree announce children end_round gather memory parent receive record round send",
    "Result": "to_json",
    "Solver": "solve",
}


def plain(default):
    if default is None or isinstance(default, bool | int | float | str | tuple | Path):
        return repr(str(default) if isinstance(default, Path) else default)
    return "(made)"


def signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in's
        return []
    return [
        {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else plain(p.default)}
        for p in parameters
    ]


def describe(thing):
    if not callable(thing):
        return {}
    found = {"parameters": signature(thing), "awaited": inspect.iscoroutinefunction(thing)}
    if inspect.isclass(thing):
        sample = agent.Links(agent.Area((), (), ())) if thing is agent.Links else thing
        fields = {*getattr(thing, "_fields", ()), *getattr(thing, "__dataclass_fields__", ())}
        names = [p["name"] for p in found["parameters"] if p["name"] in fields]
        found["bases"] = [base.__name__ for base in thing.__mro__ if base.__module__ == "builtins"]
        found["attributes"] = {name: {} for name in names} | {
            name: describe(getattr(sample, name))
            for name in ATTRIBUTES.get(thing.__name__, "").split()
            if hasattr(sample, name)
        }
    return found


def agent_commands():
    def usage(action):
        default = False if action.default == SUPPRESS else action.default
        values = 1 if action.nargs is None else action.nargs
        return {"required": action.required, "default": plain(default), "values": values, "repeatable": False}

    (group,) = (action for action in parser()._actions if action.choices)
    return {
        f"opf-agent {name}".strip(): {
            "arguments": [usage(a) for a in command._actions if not (a.option_strings or a.choices)],
            "flags": {flag: usage(a) for a in command._actions if a.help != SUPPRESS for flag in a.option_strings},
        }
        for name, command in {"": parser(), **group.choices}.items()
    }


def commands(program):
    """Those of the app that the installed script calls, wherever that app lives."""
    with patch.object(typer.Typer, "__call__", autospec=True, return_value=0) as call, patch.object(sys, "exit"):
        runpy.run_path(str(Path(sys.executable).with_name(program)), run_name="__main__")
    group = typer.main.get_command(call.call_args.args[0])
    found = {}
    for name, command in {"": group, **group.commands}.items():
        arguments, flags = [], {}
        for p in command.params:
            usage = {"required": p.required, "default": plain(p.default), "values": p.nargs}
            if p.param_type_name == "argument":
                arguments.append(usage)
            elif not p.hidden:
                usage |= {"values": 0 if p.is_flag else p.nargs, "repeatable": p.multiple}
                flags |= dict.fromkeys([*p.opts, *p.secondary_opts], usage)
        found[f"{program} {name}".strip()] = {"arguments": arguments, "flags": flags}
    return found


if __name__ == "__main__":
    names = {
        f"{home.__name__}.{name}": describe(getattr(home, name)) for home in (sim_host, agent) for name in home.__all__
    }
    names["sim_host.traffic.summary.analyse"] = describe(analyse)
    print(json.dumps({"names": names, "commands": agent_commands() | commands("opf-host")}))
