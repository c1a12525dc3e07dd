"""A private OpenDSS engine that holds the user's circuit, solved and with its controls at rest."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from agent.errors import InputError, import_extra
from agent.formats.document import some
from sim_host.feeders.opendss.bases import base_command, fill_bases
from sim_host.feeders.opendss.controls import CONTROLS_OFF, STATIC
from sim_host.feeders.opendss.elements import CONTROLS, KNOWN, UNITS, WHOLE_MATRIX, elements, kind_of
from sim_host.feeders.opendss.script import CONTROLS_UNSETTLED, LateFrequency, Script, faults, said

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
            script = _run(dss, path, Path(scratch))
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


def _run(dss: Any, path: Path, scratch: Path) -> Script:
    """OpenDSS keeps its default frequency between runs, so a script that sets it too late works from its second."""
    dss.Text.Command("set DefaultBaseFrequency=60")
    script = Script(dss, scratch)
    try:
        script.run(path)
    except LateFrequency as late:
        hertz, place = late.args
        dss.Basic.ClearAll()
        dss.Text.Command(f"set DefaultBaseFrequency={hertz}")
        script = Script(dss, scratch, is_rerun=True)
        script.run(path)
        script.warnings.append(
            f"DefaultBaseFrequency is set after New Circuit ({place}). We take {hertz:g} Hz for the whole circuit, as "
            "OpenDSS does from its second run on. Move that line up."
        )
    return script


def _as_snapshot(settled: Settled, script: Script) -> None:
    dss, commands, warnings = settled
    if script.mode:
        dss.Text.Command("get basefrequency")
        undo = [f"Set Frequency={dss.Text.Result()}"]
        undo += (f"Disable {name}" for name in sorted(faults(dss) - script.snapshot_faults))
        undo += _undo_fault_study(settled, script)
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


def _undo_fault_study(settled: Settled, script: Script) -> list[str]:
    """Commands that bring back the loads, units and capacitors which the script switched off for one."""
    dss, before = settled.dss, script.in_service
    is_study = script.mode.startswith(("f", "mf", "di", "dy")) or faults(dss) - script.snapshot_faults
    if before is None or not is_study:
        return []
    is_loaded = any(elements(dss, ("load",))) and dss.Solution.LoadMult()
    if is_loaded and not script.has_snapshot:  # nothing tells the study's edits from those that build the circuit
        return []
    still_on = set(elements(dss))
    off = [name for name in before.elements if name not in still_on]
    settled.warnings.append(
        f"its fault study is left out, so {f'{some(off)} and ' if off else ''}the load multiplier are as before it."
    )
    return [before.multipliers, *(f"Enable {name}" for name in off)]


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
    bases = fill_bases(dss)  # first, since OpenDSS judges convergence by them
    try:
        _solve_supplied(settled, path)
    except dss.DSSException as error:
        if error.args[0] != CONTROLS_UNSETTLED:
            raise
        warnings.append(
            f"the controls do not settle in {rounds} rounds, so they are held where they stopped. "
            "Widen their bands, or Set ControlMode=OFF."
        )
        hold_controls(dss, path)
    if bases:
        commands += ("MakeBusList", *(base_command(bus, kv) for bus, kv in bases.items()))
        warnings.append(
            f"the script gives no voltage base to bus {some([f'{bus} ({kv:.4g} kV)' for bus, kv in bases.items()])}, "
            "so each has the nearest rated one. To choose, end with `Set VoltageBases=[...]` and `CalcVoltageBases`."
        )


def hold_controls(dss: Any, path: Path) -> None:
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


def solve(dss: Any, place: Path | str) -> None:
    """A winding that nothing grounds can keep OpenDSS from converging, so it is then grounded for the solve."""
    if _converges(dss):
        return
    windings = elements(dss, ("transformer",))
    bare = [name for name in windings if not float(dss.Properties.Value("ppm_antifloat"))]
    for name in bare:
        dss.Text.Command(f"edit {name} ppm_antifloat=1")
    if not (bare and _converges(dss)):
        raise InputError(f"{place}: OpenDSS's own power flow does not converge. Check the loads and impedances.")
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
