"""Our own feeder format, described in docs/feeders.md: its reader, with overlays, and its writer."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from agent.errors import InputError
from agent.formats.document import Document, Section, dump
from agent.formats.row_schema import leg_entry, read_leg
from agent.grid.elements import with_load
from sim_host.feeders.stepped_schema import equipment_document, read_equipment
from sim_host.model.feeder import Feeder, NoCosts, OwnOutput
from sim_host.model.validate import concave_cost

FORMAT = 1
_NO_COSTS = "nothing controllable has a cost"  # in format 1, a `cost_problem` that starts so is a `NoCosts`

LoadBase: TypeAlias = Callable[[str, bool, bool], Feeder]  # from the keys base, ampacities and balanced


def read_yaml(path: Path, load_base: LoadBase) -> Feeder:
    """The feeder, not yet validated. `load_base` loads what the `base` key names."""
    document = Document.load(path, kind="feeder", formats=(FORMAT,))
    root = document.root
    base = _base(document, load_base)
    grid = read_equipment(root, base)
    feeder = Feeder(
        name=root.text("name", path.stem),
        buses=grid.buses,
        lines=grid.lines,
        generators=grid.generators,
        taps=grid.taps,
        capacitors=grid.capacitors,
        origin=str(path),
        credit=root.text("credit", base.credit),
        # A concave cost may have been mended here; validation finds it again if not.
        cost_problem=read_cost_problem(root, _stated_cost_problem(base)),
        opf_problem=base.opf_problem,
        held_state="\n".join(root.texts("held_state")) if "held_state" in root else base.held_state,
        own_outputs=(*base.own_outputs, *map(_own_output, root.sections("own_outputs"))),
        opf_notes=tuple(root.texts("opf_notes")) if "opf_notes" in root else base.opf_notes,
    )
    document.finish()
    return feeder


def to_yaml(feeder: Feeder) -> str:
    """A file that stands alone and reads back as the same feeder, apart from its `origin`."""
    head = {
        "format": FORMAT,
        "name": feeder.name,
        "credit": feeder.credit or None,
        "held_state": feeder.held_state.splitlines() or None,
        "cost_problem": _stated_cost_problem(feeder) or None,
        "opf_notes": list(feeder.opf_notes) or None,
    }
    outputs = [own._asdict() | {"legs": list(map(leg_entry, own.legs))} for own in feeder.own_outputs]
    return dump(head | equipment_document(feeder) | {"own_outputs": outputs or None})


def read_cost_problem(root: Section, default: str = "") -> str:
    problem = root.text("cost_problem", default)
    return NoCosts(problem) if problem.startswith(_NO_COSTS) else problem


def _own_output(row: Section) -> OwnOutput:
    power, legs = (row.number("p_kw"), row.number("q_kvar")), tuple(map(read_leg, row.sections("legs")))
    if not all(leg.kv > 0 for leg in legs):
        row.problem("each leg needs a kv above 0.", "legs")
    return OwnOutput(row.text("id"), row.text("bus"), *power, legs, row.flag("replaced", False))


def _base(document: Document, load_base: LoadBase) -> Feeder:
    root = document.root
    if "base" not in root:
        if "load_scale" in root:
            root.problem("'load_scale' scales the loads of a base. Add 'base', or remove it.", "load_scale")
        for key in ("ampacities", "balanced"):
            if key in root:
                root.problem(f"'{key}' says how to read a base. Add 'base', or remove it.", key)
        return Feeder("", (), (), ())
    name = root.text("base")
    if not name:
        raise InputError(f"{root.place('base')}: 'base' must name one file or case, such as `base: case141`.")
    try:
        return _scaled(load_base(name, root.flag("ampacities", False), root.flag("balanced", False)), root)
    except InputError as error:
        raise InputError(f"{root.place('base')}: the base {name!r} cannot be used:", *error.problems) from None


def _scaled(base: Feeder, root: Section) -> Feeder:
    scale = root.number("load_scale", 1.0, minimum=0.0)
    buses = tuple(with_load(bus, scale) for bus in base.buses)
    return replace(base, buses=buses)


def _stated_cost_problem(feeder: Feeder) -> str:
    """The problem, unless it can be told from the figures themselves."""
    return "" if feeder.cost_problem == concave_cost(feeder) else feeder.cost_problem
