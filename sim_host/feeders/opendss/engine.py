"""A private OpenDSS engine that holds the user's circuit, solved and with its controls at rest."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from math import isclose, sqrt
from pathlib import Path
from typing import Any, NamedTuple

from agent.errors import InputError, import_extra
from agent.formats.document import some
from sim_host.feeders.opendss.controls import CONTROLS_OFF, STATIC
from sim_host.feeders.opendss.elements import CONTROLS, KNOWN, UNITS, WHOLE_MATRIX, WINDINGS, elements, kind_of, listed
from sim_host.feeders.opendss.script import CONTROLS_UNSETTLED, Script, faults, said

_CONTROL_ROUNDS = 200
_PERMISSIONS = ("AllowChangeDir", "AllowEditor", "AllowDOScmd", "AllowForms")
_LOCK = threading.Lock()


class Settled(NamedTuple):
    dss: Any
    commands: list[str]  # that bring the user's own OpenDSS from the end of the script to this state
    warnings: list[str]


@contextmanager
def settled_circuit(path: Path) -> Iterator[Settled]:
    shared = import_extra("opendssdirect", "opendss", f"{path}: reading an OpenDSS file")
    with _LOCK, tempfile.TemporaryDirectory() as scratch:
        # Permissions belong to the whole process, so the user's own session gets them back.
        before = {name: getattr(shared.Basic, name)() for name in _PERMISSIONS}
        for name in _PERMISSIONS:
            getattr(shared.Basic, name)(False)
        dss = _context(shared)
        try:
            dss.Basic.DataPath(scratch)
            dss.Text.Command("set DefaultBaseFrequency=60")
            script = Script(dss, Path(scratch))
            script.run(path)
            if problems := list(_unmodelled(dss)):
                raise InputError(*(f"{path}: {problem}" for problem in problems))
            settled = Settled(dss, [], script.warnings)
            _as_snapshot(settled, script)
            _disable_idle(settled, script)
            _settle(settled, path)
            yield settled
        except dss.DSSException as error:
            raise InputError(f"{path}: OpenDSS cannot solve the circuit: {said(error)}. Correct it.") from None
        finally:
            dss.Basic.ClearAll()
            for name, allowed in before.items():
                getattr(shared.Basic, name)(allowed)


@cache
def _context(shared: Any) -> Any:
    """One for all reads, because OpenDSSDirect.py never frees a context."""
    return shared.NewContext()


def _as_snapshot(settled: Settled, script: Script) -> None:
    dss, commands, warnings = settled
    if script.mode:
        dss.Text.Command("get basefrequency")
        undo = [f"Set Frequency={dss.Text.Result()}"]
        undo += (f"Disable {name}" for name in sorted(faults(dss) - script.snapshot_faults))
        undo += (command for own in script.undo_switching.values() for command in own)
        for command in undo:
            dss.Text.Command(command)
        commands += ("Set Mode=Snapshot", *undo)
        if dss.Solution.ControlMode() != CONTROLS_OFF:  # in a snapshot, no time passes for a control's delay
            dss.Solution.ControlMode(STATIC)
        warnings.append(
            f"the script ends in {script.mode} mode, but we solve one moment: its last snapshot, "
            "without load shapes. For another moment, end with `Set Mode=Snapshot LoadMult=...`."
        )
    elif script.skipped_solve and any(elements(dss, (*CONTROLS, "storage"))):
        warnings.append(
            f"a Solve outside snapshot mode is skipped ({script.skipped_solve}), so controls and storage start from "
            "where they were before it."
        )
    if dss.Settings.CktModel():
        warnings.append("CktModel=Positive triples the powers that OpenDSS reports. Ours are for the phases as given.")


def _disable_idle(settled: Settled, script: Script) -> None:
    """Faults that wait for their time, and loads and units whose own terminal is open, which OpenDSS may still feed."""
    dss, element, idle = settled.dss, settled.dss.CktElement, []
    if dss.Solution.ControlMode() <= STATIC:
        idle = [name for name in elements(dss, ("fault",)) if float(dss.Properties.Value("ontime")) > 0]
    for name in sorted(name for name in script.switched if kind_of(name) in ("load", *UNITS)):
        dss.Circuit.SetActiveElement(name)
        if element.Enabled() and all(element.IsOpen(1, k + 1) for k in range(element.NumPhases())):
            idle.append(name)
    for name in idle:
        dss.Text.Command(f"Disable {name}")
        settled.commands.append(f"Disable {name}")


def _settle(settled: Settled, path: Path) -> None:
    dss, commands, warnings = settled
    rounds = max(_CONTROL_ROUNDS, dss.Solution.MaxControlIterations())
    dss.Text.Command(f"set tolerance=1e-10 maxiterations=1000 maxcontroliter={rounds}")
    try:
        _solve_supplied(settled, path)
    except dss.DSSException as error:
        if error.args[0] != CONTROLS_UNSETTLED:
            raise
        warnings.append(
            f"the controls do not settle in {rounds} rounds, so they are held where they stopped. "
            "Widen their bands, or Set ControlMode=OFF."
        )
        _hold_controls(dss, path)
    if bases := _fill_bases(dss):
        _hold_controls(dss, path)
        commands += ("MakeBusList", *(_base_command(bus, kv) for bus, kv in bases.items()))
        warnings.append(
            f"the script gives no voltage base to bus {some([f'{bus} ({kv:.4g} kV)' for bus, kv in bases.items()])}, "
            "so each has the nearest rated one. To choose, end with `Set VoltageBases=[...]` and `CalcVoltageBases`."
        )


def _hold_controls(dss: Any, path: Path) -> None:
    """Solve with the controls where they are."""
    mode = dss.Solution.ControlMode()
    dss.Solution.ControlMode(CONTROLS_OFF)
    solve(dss, path)
    dss.Solution.ControlMode(mode)


def _solve_supplied(settled: Settled, path: Path) -> None:
    """A unit that no source reaches can keep OpenDSS from converging, so it is then switched off."""
    dss = settled.dss
    try:
        solve(dss, path)
    except InputError:
        buses = {name: dss.CktElement.BusNames()[0] for name in elements(dss, UNITS)}
        for name in buses:
            dss.Text.Command(f"Disable {name}")
        dss.Solution.SolveDirect()
        dead = [name for name, bus in buses.items() if dss.Circuit.SetActiveBus(bus) < 0 or not any(dss.Bus.Voltages())]
        if not dead:
            raise
        for name in buses.keys() - dead:
            dss.Text.Command(f"Enable {name}")
        solve(dss, path)
        settled.commands.extend(f"Disable {name}" for name in dead)
        settled.warnings.append(unsupplied(dead))


def unsupplied(names: list[str]) -> str:
    return f"what no source reaches is left out: {some(names)}."


def solve(dss: Any, path: Path) -> None:
    """A winding that nothing grounds can keep OpenDSS from converging, so it is then grounded for the solve."""
    if _converges(dss):
        return
    windings = elements(dss, ("transformer",))
    bare = [name for name in windings if not float(dss.Properties.Value("ppm_antifloat"))]
    for name in bare:
        dss.Text.Command(f"edit {name} ppm_antifloat=1")
    if not (bare and _converges(dss)):
        raise InputError(f"{path}: OpenDSS's own power flow does not converge. Check the loads and impedances.")
    for name in bare:
        dss.Text.Command(f"edit {name} ppm_antifloat=0")
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, False)


def _converges(dss: Any) -> bool:
    """Switches of tiny impedance can put 1e-10 below the rounding error, so looser ones follow, down to the usual."""
    for tolerance in (1e-10, 1e-8, 1e-6, 1e-4):
        dss.Solution.Convergence(tolerance)
        dss.Text.Command("solve")
        if dss.Solution.Converged():
            return True
    return False


def _unmodelled(dss: Any) -> Iterator[str]:
    if not dss.Basic.NumCircuits():
        yield "it defines no circuit. Give the master file, which has `New Circuit`."
        return
    for name in dss.Circuit.AllElementNames():
        if kind_of(name := name.lower()) not in KNOWN:
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                yield f"{name}: this kind of element cannot be modelled. Remove it, or add `Disable {name}`."


def _fill_bases(dss: Any) -> dict[str, float]:
    """Give each live bus that lacks a voltage base the nearest rated one. Return those, in kV from line to line.

    OpenDSS needs them only for its reports. The circuit must be solved before, and again afterwards if there are any.
    """
    given, missing = {}, []
    for index, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        if kv := dss.Bus.kVBase():
            given[bus] = kv * sqrt(3)
        elif any(dss.Bus.Voltages()):
            missing.append(bus)
    if not missing:
        return {}

    # The levels to choose from: the bases that are given, and the ratings of sources and windings.
    rated: list[tuple[bool, float]] = []
    for name in elements(dss, ("vsource", *WINDINGS)):
        single = dss.CktElement.NumPhases() == 1
        for kv in map(float, listed(dss.Properties.Value("basekv" if name.startswith("vsource.") else "kvs"))):
            rated += [(single, kv), (single, kv * sqrt(3))] if single else [(single, kv)]
    levels = sorted(set(given.values()))
    for _, kv in sorted(rated, key=lambda rating: rating[0]):  # three-phase ratings are the rounder figures
        if not any(isclose(kv, level, rel_tol=0.02) for level in levels):
            levels.append(kv)

    # OpenDSS chooses for every bus, so the given bases are put back.
    dss.Settings.VoltageBases(levels)
    dss.Text.Command("CalcVoltageBases")
    for bus, kv in given.items():
        dss.Text.Command(_base_command(bus, kv))
    found = {}
    for bus in missing:
        dss.Circuit.SetActiveBus(bus)
        found[bus.lower()] = dss.Bus.kVBase() * sqrt(3)
    return found


def _base_command(bus: str, kv: float) -> str:
    return f'SetkVBase bus="{bus}" kVLL={kv:.15g}'
