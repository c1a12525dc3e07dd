"""What OpenDSS's controls have moved, and the regulators and capacitors that they can move."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sim_host.feeders.opendss.branches import flat, read_branch
from sim_host.feeders.opendss.elements import (
    INVERTER_CONTROLS,
    SWITCHING,
    WHOLE_MATRIX,
    bus_names,
    elements,
    kind_of,
    listed,
)
from sim_host.model.feeder import Feeder
from sim_host.model.stepped import MOST_STEPS, Capacitor, TapChanger
from sim_host.model.validate import amended

CONTROLS_OFF, STATIC = -1, 0


def controlled_inverters(dss: Any) -> dict[str, bool]:
    """Those under an InvControl or ExpControl, and for each whether the control sets more than its kvar.

    Such a control leaves a mode in the inverter that no command clears.
    """
    found: dict[str, bool] = {}
    inverters = list(elements(dss, ("pvsystem", "storage")))
    for control in elements(dss, INVERTER_CONTROLS):
        text = dss.Properties.Value
        plain = kind_of(control) == "invcontrol" and text("mode").lower() == "voltvar" and not text("combimode")
        for name in listed(text("derlist")) or inverters:
            name = name if "." in name else f"pvsystem.{name}"
            found[name] = found.get(name, False) or not plain
    return {name: found[name] for name in inverters if name in found}


def held_state(dss: Any) -> str:
    """Commands that put everything that a control can move where it is now."""
    commands, switched = ["Set ControlMode=OFF"], []
    for name in elements(dss, ("regcontrol", "capacitor", *SWITCHING)):
        kind = kind_of(name)
        if kind == "regcontrol":
            target = dss.Properties.Value("transformer").lower()
            winding = dss.Properties.Value("tapwinding")
            owner = "transformer" if dss.Circuit.SetActiveElement(f"transformer.{target}") >= 0 else "autotrans"
            dss.Text.Command(f"edit {owner}.{target} wdg={winding}")
            dss.Text.Command(f"? {owner}.{target}.tap")
            commands.append(f"Edit {owner}.{target} wdg={winding} tap={float(dss.Text.Result()):.12g}")
        elif kind == "capacitor":
            commands.append(f"Edit {name} states={dss.Properties.Value('states')}")
            switched.append(name)
        else:
            switched.append(dss.Properties.Value("switchedobj").lower())
    for name in dict.fromkeys(filter(None, switched)):
        commands += switch_state(dss, name)
    return "\n".join(commands)


def switch_state(dss: Any, name: str) -> list[str]:
    """Commands that open and close the element's conductors as they are now."""
    dss.Circuit.SetActiveElement(name)
    element, commands = dss.CktElement, []
    for terminal in range(1, element.NumTerminals() + 1):
        commands.append(f"Close {name} {terminal}")
        opened = (k for k in range(1, element.NumConductors() + 1) if element.IsOpen(terminal, k))
        commands += (f"Open {name} {terminal} {k}" for k in opened)
    return commands


def with_stepped(feeder: Feeder, dss: Any) -> Feeder:
    """This switches the engine's capacitors, so it comes after all else has been read."""
    text, windings, frozen = dss.Properties.Value, {}, []
    for _ in elements(dss, ("regcontrol",)):
        if int(text("maxtapchange")):
            windings[text("transformer").lower()] = int(text("tapwinding"))
        else:
            frozen.append(text("transformer").lower())
    fixed = tuple(f"transformer.{name}" for name in frozen if name not in windings)
    taps = tuple(_regulators(dss, feeder, windings))
    return amended(feeder, taps=taps, fixed_taps=fixed, capacitors=tuple(_capacitors(dss, feeder)))


def switching_commands(name: str, steps: int, steps_on: int) -> list[str]:
    """A CapControl opens the terminal of a bank that it turns off."""
    return [f"Close {name} 1", f"Edit {name} states=[{' '.join('01'[k < steps_on] for k in range(steps))}]"]


def _regulators(dss: Any, feeder: Feeder, windings: Mapping[str, int]) -> Iterator[TapChanger]:
    """`windings` has the tapped one of each transformer."""
    for target, winding in windings.items():
        name, own = f"transformer.{target}", dss.Transformers
        if dss.Circuit.SetActiveElement(name) < 0:  # an AutoTrans, whose tap is no plain ratio at one bus
            continue
        buses = bus_names(dss)
        bus = buses[winding - 1]
        parts = {name, *(f"{name}.{a}-{b}" for b in range(len(buses) + 1) for a in range(b))}
        lines = tuple(line.id for line in feeder.lines if line.id in parts and bus in (line.from_bus, line.to_bus))
        own.Name(target)
        own.Wdg(winding)
        if lines and buses.count(bus) == 1 and 0.1 <= own.MinTap() < own.MaxTap() and 0 < own.NumTaps() <= MOST_STEPS:
            yield TapChanger(name, lines, own.MinTap(), own.MaxTap(), own.NumTaps(), own.Tap(), bus)


def _capacitors(dss: Any, feeder: Feeder) -> Iterator[Capacitor]:
    text = dss.Properties.Value
    targets = {text("capacitor").lower().removeprefix("capacitor.") for _ in elements(dss, ("capcontrol",))}
    nodes = {bus.id: bus.phases.nodes for bus in feeder.buses if bus.phases}
    for name in [name for name in elements(dss, ("capacitor",)) if name.partition(".")[2] in targets]:
        dss.Circuit.SetActiveElement(name)
        bus, *others = set(bus_names(dss))
        steps = len(listed(text("states")))
        if others or bus not in nodes or steps > MOST_STEPS:
            continue
        present, shunts = _shunt(dss, name, nodes[bus]), []
        for steps_on in range(steps + 1):
            for command in switching_commands(name, steps, steps_on):
                dss.Text.Command(command)
            dss.Solution.BuildYMatrix(WHOLE_MATRIX, False)
            shunts.append(_shunt(dss, name, nodes[bus]))
        # None matches if the steps are not on in their order, or if only some phases are.
        if matches := [k for k, shunt in enumerate(shunts) if np.allclose(shunt, present, rtol=1e-9, atol=1e-10)]:
            yield Capacitor(name, bus, 0.0, steps, matches[0], tuple(shunts))


def _shunt(dss: Any, name: str, nodes: tuple[int, ...]) -> tuple[float, ...]:
    branch = read_branch(dss, name, ampacities=False)
    joins = np.array([[own == node for node in nodes] for _, own in branch.nodes], float).reshape(-1, len(nodes))
    g_s, b_s = flat(joins.T @ branch.y @ joins)
    return (*g_s, *b_s)
