"""Whether a method suits a grid and the settings. The host asks for the whole feeder, and each agent for its area."""

import re

from agent.algorithms.common.radial import as_branch
from agent.errors import InputError
from agent.grid.area import Area
from agent.grid.features import special_feature
from agent.grid.topology import find_loop, is_forest, parallel_sets
from agent.runtime.method import Method
from agent.runtime.settings import Settings


def objection(method: Method, settings: Settings, area: Area) -> str:
    """Why the method cannot be run here, with the mend; empty if it can."""
    name = settings.algorithm
    if area.three_phase and not method.three_phase:
        return f"{name} is for balanced feeders, and this one has phases. Use --balanced, newton or enapp."
    if settings.objective not in method.objectives:
        choices = " or ".join(method.objectives)
        return f"{name} has no {settings.objective} objective. Use --objective {choices}, or --algorithm newton."
    if settings.stop == "paper" and not method.paper_stop:
        return f"{name} has only its own stopping test. Leave out --stop, or change --tolerance."
    if settings.damping is not None and not method.damped:
        return f"{name} has no damping. Leave out --damping, which is for enapp."
    if settings.step is not None and not method.stepped:
        return f"{name} has no step size to set. Leave out --step, which is for pds."
    if not method.meshed and (loop := loop_in(area)):
        return f"{loop}, and {name} is for radial feeders. Use --algorithm newton, or open a line of that loop."
    if not method.special_features and (feature := special_feature(area, settings.objective)):
        return f"{name} has no {feature}. Use --algorithm newton."
    return method.objection(area, settings) if method.objection else ""


def as_keys(message: str) -> str:
    """The same words for settings that come from a file, not from options."""
    message = message.replace("--balanced", "an overlay with `balanced: true`")
    return re.sub(r"--(damping|step)\b", r"\1", re.sub(r"--(objective|algorithm) ", r"\1: ", message))


def loop_in(area: Area) -> str:
    """A loop that runs inside the area or closes at one of its ports, in words; empty if there is none."""
    if is_forest(area):
        return ""
    for port in area.ports:
        if port.role == "tie":
            return f"the line from bus {port.bus} to bus {port.neighbour} closes a loop"
    if loop := find_loop(area):
        return f"buses {' - '.join(loop if len(loop) <= 30 else [*loop[:15], '...', *loop[-15:]])} form a loop"
    try:
        for (parent, _), lines in parallel_sets(area).items():
            if len(lines) > 1 and not area.three_phase:
                as_branch(lines, parent)
    except InputError as error:
        return str(error)
    return ""
