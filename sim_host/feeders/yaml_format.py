"""Our own feeder format, described in docs/feeders.md and docs/taps.md: its reader, with overlays, and its writer."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

from agent.errors import InputError
from agent.formats.document import REQUIRED, Document, Section, dump
from agent.formats.grid_schema import grid_document, read_grid
from agent.formats.row_schema import leg_entry, read_leg, read_numbers
from agent.grid.conditions import with_load
from agent.grid.elements import LOWEST_TAP, MOST_TAP, Bus, Line
from sim_host.model.feeder import Feeder, NoCosts, OwnOutput
from sim_host.model.stepped import MOST_STEPS, SECTION_KEYS, ByPosition, Capacitor, TapChanger, switched
from sim_host.model.validate import concave_cost

FORMAT = 1
_NO_COSTS = "nothing controllable has a cost"  # in format 1, a `cost_problem` that starts so is a `NoCosts`

LoadBase: TypeAlias = Callable[[str, bool, bool, bool], Feeder]  # from the key 'base', and those of _HOW_TO_READ
_HOW_TO_READ = ("ampacities", "balanced", "three_phase")
_LISTS = ("notes", "opf_notes", "plan_notes", "sun_scaled")  # of text, which `convert` carries over
_RANGE = ("tap_min", "tap_max", "tap_steps")
_RATIOS = (LOWEST_TAP, MOST_TAP)
_NO_BASE = Feeder("", (), (), ())


def read_yaml(path: Path, load_base: LoadBase) -> Feeder:
    """The feeder, not yet validated. `load_base` loads what the `base` key names."""
    document = Document.load(path, kind="feeder", formats=(FORMAT,))
    root = document.root
    base = _base(root, load_base)
    lists: dict[str, Any] = {key: tuple(root.texts(key)) if key in root else getattr(base, key) for key in _LISTS}
    feeder = replace(
        read_feeder(root, path, path.stem, base),
        held_state="\n".join(root.texts("held_state")) if "held_state" in root else base.held_state,
        own_outputs=(*base.own_outputs, *map(_own_output, root.sections("own_outputs"))),
        **lists,
    )
    document.finish()
    return feeder


def read_feeder(root: Section, path: Path, unnamed: str, base: Feeder = _NO_BASE) -> Feeder:
    """The base, changed by the keys that a YAML file and a set of tables share."""
    # A concave cost may have been mended here; validation finds it again if not.
    cost_problem = root.text("cost_problem", _stated_cost_problem(base))
    line_rows: dict[str, Section] = {}
    bus_rows, lines, generators = read_grid(root, (_without_plain_banks(base), base.lines, base.generators), line_rows)
    buses = {bus.id: bus for bus in bus_rows}
    taps = tuple(_tap_changers(root, base, {line.id: line for line in lines}, line_rows))
    banks = tuple(_capacitors(root, base, buses))
    return Feeder(
        root.text("name", unnamed),
        tuple(buses.values()),
        lines,
        generators,
        origin=str(path),
        credit=root.text("credit", base.credit),
        cost_problem=NoCosts(cost_problem) if cost_problem.startswith(_NO_COSTS) else cost_problem,
        opf_problem=base.opf_problem,
        taps=taps,
        capacitors=banks,
    )


def to_yaml(feeder: Feeder) -> str:
    """A file that stands alone and reads back as the same feeder, apart from its `origin`."""
    head = {
        "format": FORMAT,
        "name": feeder.name,
        "credit": feeder.credit or None,
        "held_state": feeder.held_state.splitlines() or None,
        "cost_problem": _stated_cost_problem(feeder) or None,
        **{key: list(map(str, getattr(feeder, key))) or None for key in _LISTS},
    }
    outputs = [own._asdict() | {"legs": list(map(leg_entry, own.legs))} for own in feeder.own_outputs]
    return dump(head | _equipment_document(feeder) | {"own_outputs": outputs or None})


def _own_output(row: Section) -> OwnOutput:
    power, legs = (row.number("p_kw"), row.number("q_kvar")), tuple(map(read_leg, row.sections("legs")))
    if not all(leg.kv > 0 for leg in legs):
        row.problem("each leg needs a kv above 0.", "legs")
    return OwnOutput(row.text("id"), row.text("bus"), *power, legs, row.flag("replaced", False))


def _base(root: Section, load_base: LoadBase) -> Feeder:
    if "base" not in root:
        if "load_scale" in root:
            root.problem("'load_scale' scales the loads of a base. Add 'base', or remove it.", "load_scale")
        for key in _HOW_TO_READ:
            if key in root:
                root.problem(f"'{key}' says how to read a base. Add 'base', or remove it.", key)
        return _NO_BASE
    name = root.text("base")
    if not name:
        raise InputError(f"{root.place('base')}: 'base' must name one file or case, such as `base: case141`.")
    try:
        base = load_base(name, *(root.flag(key, False) for key in _HOW_TO_READ))
    except InputError as error:
        raise InputError(f"{root.place('base')}: the base {name!r} cannot be used:", *error.problems) from None
    scale = root.number("load_scale", 1.0, minimum=0.0)
    return replace(base, buses=tuple(with_load(bus, scale) for bus in base.buses))


def _stated_cost_problem(feeder: Feeder) -> str:
    """The problem, unless it can be told from the figures themselves."""
    return "" if feeder.cost_problem == concave_cost(feeder) else feeder.cost_problem


def _equipment_document(feeder: Feeder) -> dict[str, Any]:
    """The grid, with its tap changers and capacitors. `dump` leaves out what is None."""
    document = grid_document(_without_plain_banks(feeder), feeder.lines, feeder.generators)
    plain = {changer.lines[0]: changer for changer in feeder.taps if changer.plain}
    for row in document.get("lines", ()):
        if row["id"] in plain:
            row |= {key: getattr(plain[row["id"]], key) for key in _RANGE}
    changers = [
        changer._asdict() | {"bus": changer.bus or None, "sections": list(chain(*changer.sections)) or None}
        for changer in feeder.taps
        if not changer.plain
    ]
    banks = [
        bank._asdict()
        | {"shunts": list(chain(*bank.shunts)) or None}
        | ({"step_kvar": None, "steps_in_shunt": bank.steps_on} if bank.shunts else {})
        for bank in feeder.capacitors
    ]
    return document | {"tap_changers": changers or None, "capacitors": banks or None}


def _without_plain_banks(feeder: Feeder) -> tuple[Bus, ...]:
    """A file's buses leave out the banks that have a `step_kvar`."""
    buses = {bus.id: bus for bus in feeder.buses}
    for bank in feeder.capacitors:
        if not bank.shunts and bank.bus in buses:
            buses[bank.bus] = switched(buses[bank.bus], bank, 0)
    return tuple(buses.values())


def _tap_changers(
    root: Section, base: Feeder, lines: Mapping[str, Line], line_rows: Mapping[str, Section]
) -> Iterator[TapChanger]:
    changers = {changer.id: changer for changer in base.taps}
    for name, changer in list(changers.items()):  # a line that the overlay restates is no longer the base's transformer
        rows = [line_rows[line] for line in changer.lines if line in line_rows]
        if not changer.plain and any(key in row for row in rows for key in (*SECTION_KEYS, "phases")):
            del changers[name]
    changers |= {changer.id: changer for changer in (_imported(row, lines) for row in root.sections("tap_changers"))}

    # A line's own row may give it a range of taps, or change the range that it has.
    owners = {line: changer for changer in changers.values() for line in changer.lines}
    for name, row in line_rows.items():
        if [key for key in _RANGE if key in row]:
            old = owners.get(name)
            changer = (old or TapChanger(name, (name,), 0, 0, 0, 1.0))._replace(**_range(row, old, *_RATIOS))
            changers[changer.id] = changer
            if changer.sections:
                row.problem(f"line {name!r} has its taps from pandapower. Change tap_min and tap_max in the net.")
            elif name in lines and lines[name].phases and not changer.bus:
                row.problem(f"line {name!r} is three-phase and has no regulator. Give it a RegControl in OpenDSS.")

    for changer in changers.values():
        if all(line in lines for line in changer.lines):
            yield changer._replace(tap=lines[changer.lines[0]].tap) if changer.plain else changer


def _range(row: Section, old: TapChanger | None, least: float, most: float) -> dict[str, Any]:
    low = row.number("tap_min", old.tap_min if old else REQUIRED, least, most)
    high = row.number("tap_max", old.tap_max if old else REQUIRED, least, most)
    steps = row.integer("tap_steps", old.tap_steps if old else REQUIRED, 1, MOST_STEPS)
    if low >= high > least and (old or ("tap_min" in row and "tap_max" in row)):
        row.problem(f"'tap_min' ({low:g}) must be below 'tap_max' ({high:g}). For a fixed ratio, give only 'tap'.")
    return {"tap_min": low, "tap_max": high, "tap_steps": steps}


def _imported(row: Section, lines: Mapping[str, Line]) -> TapChanger:
    """What `convert` writes for a tap changer of OpenDSS or pandapower."""
    bus, own = row.text("bus", ""), tuple(row.texts("lines"))
    bounds = _RATIOS if bus else (-1e6, 1e6)
    changer = TapChanger(row.text("id"), own, tap=row.number("tap", REQUIRED, *bounds), **_range(row, None, *bounds))
    found = [lines[name] for name in own if name in lines]
    if not own or any(bus not in ((line.from_bus, line.to_bus) if line.phases else ("",)) for line in found):
        row.problem("a tap changer needs its 'lines' and, only if they are three-phase, the 'bus' at their tapped end.")
    sections = () if bus else _by_position(row, "sections", changer.tap_steps + 1, len(SECTION_KEYS))
    if any(not LOWEST_TAP <= section[SECTION_KEYS.index("tap")] <= MOST_TAP for section in sections):
        row.problem("each ratio in 'sections' must be from 0.1 to 10. Convert the feeder again.", "sections")
    return changer._replace(bus=bus, sections=sections)


def _capacitors(root: Section, base: Feeder, buses: dict[str, Bus]) -> Iterator[Capacitor]:
    """Their steps that are on are added to `buses`."""
    banks = {bank.id: bank if bank.shunts else bank._replace(steps_on=0) for bank in base.capacitors}
    wanted = {bank.id: bank.steps_on for bank in base.capacitors}
    seen, removed = set(), set()
    for row in root.sections("capacitors"):
        name = row.text("id")
        if name in seen or not name.isprintable():
            row.problem(f"capacitor {name!r} {'is given twice' if name in seen else 'is not printable'}. Rename it.")
        seen.add(name)
        bank = banks[name] = _capacitor(row, name, banks.get(name), buses)
        wanted[name] = row.integer("steps_on", int(wanted.get(name, 0)), minimum=0)
        if wanted[name] > bank.steps and ("steps" in row or bank.steps > 1 or "step_kvar" not in row):
            row.problem(f"capacitor {name!r} has {bank.steps} steps, so {wanted[name]} cannot be on. Correct one.")
        if not row.flag("in_service", True):
            removed.add(name)
    for name, bank in banks.items():
        if bank.bus in buses and buses[bank.bus].kv > 0:
            steps_on = 0 if name in removed else min(wanted[name], bank.steps)
            buses[bank.bus] = switched(buses[bank.bus], bank, steps_on)
            if name not in removed:
                yield bank._replace(steps_on=steps_on)


def _capacitor(row: Section, name: str, old: Capacitor | None, buses: Mapping[str, Bus]) -> Capacitor:
    """Its `steps_on` are those that its bus's shunt holds already."""
    if old and old.shunts:  # OpenDSS's or pandapower's, of which an overlay may change only the steps that are on
        return old
    bus = row.text("bus", old.bus if old else REQUIRED)
    if bus and bus not in buses and row.flag("in_service", True):
        row.problem(f"capacitor {name!r}: there is no bus {bus!r} in service. Correct the name.", "bus")
    steps = row.integer("steps", old.steps if old else REQUIRED, 1, MOST_STEPS)
    if "shunts" not in row.keys():  # noqa: SIM118 (`in` would offer the key in messages)
        return Capacitor(name, bus, row.number("step_kvar", old.step_kvar if old else REQUIRED, -1e7, 1e7), steps)
    phases = buses[bus].phases if bus in buses else None
    shunts = _by_position(row, "shunts", steps + 1, 2 * len(phases.nodes) ** 2 if phases else 2)
    return Capacitor(name, bus, 0.0, steps, row.integer("steps_in_shunt", 0, 0, steps), shunts)


def _by_position(row: Section, key: str, count: int, width: int) -> ByPosition:
    numbers = read_numbers(row, key)
    if len(numbers) != count * width:
        row.problem(f"'{key}' must hold {width} numbers for each of {count} positions. Convert the feeder again.", key)
        return ()
    return tuple(numbers[at : at + width] for at in range(0, len(numbers), width))
