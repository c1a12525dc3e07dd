"""pandapower nets, from a file or a `net` object, and our set-points back into them."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agent.errors import InputError, capped
from agent.formats.document import some
from agent.grid.elements import Bus
from sim_host.feeders.pandapower import units
from sim_host.feeders.pandapower.branches import Groups, connect
from sim_host.feeders.pandapower.cgmes import convert_cgmes
from sim_host.feeders.pandapower.loads import fixed_loads, stepped_shunts, with_loads
from sim_host.feeders.pandapower.setpoints import apply_setpoints, setpoints_json
from sim_host.feeders.pandapower.sheets import SheetNet
from sim_host.feeders.pandapower.tables import LiveNet, Net, NetRow, Node, SavedNet, Voltages
from sim_host.feeders.pandapower.three_phase import in_three_phases
from sim_host.feeders.pandapower.transformers import star_losses, tap_changers, transformers
from sim_host.model.feeder import Feeder
from sim_host.model.notes import note, warn

if TYPE_CHECKING:  # openpyxl is slow to import
    from sim_host.feeders.tables.workbook import Workbook

__all__ = ["apply_setpoints", "from_net", "read_cgmes", "read_pandapower", "read_sheets", "setpoints_json"]

_OUT = "Take it out of service"
_REFUSED_TABLES = {
    "dcline": ("DC lines", "Replace it with an sgen at each end"),
    "svc": ("static var compensators", "Replace it with a gen of no active power"),
    "ssc": ("static synchronous compensators", "Replace it with a gen of no active power"),
    "tcsc": ("controlled series capacitors", "Replace it with an impedance"),
    **dict.fromkeys(("vsc", "b2b_vsc", "vsc_stacked", "vsc_bipolar"), ("AC/DC converters", _OUT)),
    **dict.fromkeys(("line_dc", "load_dc", "source_dc"), ("DC grids", _OUT)),
}
_STAR_LIMITS = (0.5, 1.5)  # p.u.; a star point is no real place, so these must not bind

# Each option that `set_user_pf_options` stored is applied, refused, or known to leave the answer as it is.
_APPLIED_OPTIONS = {
    *("f_hz", "sn_mva", "trafo_model", "calculate_voltage_angles", "switch_rx_ratio", "consider_line_temperature"),
    *("voltage_depend_loads", "neglect_open_switch_branches", "trafo3w_losses"),
}
_SOLVER_OPTIONS = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "max_iteration", "tolerance_mva", "numba"),
    *("lightsim2grid", "use_umfpack", "permc_spec", "recycle", "v_debug", "only_v_results", "check_connectivity"),
    *("trafo_loading", "copy_constraints_to_ppc", "delta", "delta_q", "tdpf_delay_s", "tdpf_update_r_theta"),
    "run_control",  # runpp heeds it only as an argument
}
_REFUSED_OPTIONS = ("distributed_slack", "tdpf", "enforce_p_lims", "enforce_q_lims")
_CHOICES = {"ac": (True,), "mode": ("pf",), "trafo_model": ("t", "pi")}


def read_pandapower(path: Path, three_phase: bool = False) -> Feeder:
    """The unvalidated feeder of a file that `pandapower.to_json` wrote."""
    return _to_feeder(SavedNet(path), path.stem, three_phase)


def read_sheets(workbook: "Workbook", three_phase: bool = False) -> Feeder:
    """Likewise, of one that `pandapower.to_excel` wrote."""
    return _to_feeder(SheetNet(workbook), workbook.path.stem, three_phase)


def read_cgmes(path: Path, three_phase: bool = False) -> Feeder:
    return _to_feeder(LiveNet(convert_cgmes(path), str(path)), path.resolve().stem, three_phase)


def from_net(net: Any, three_phase: bool = False) -> Feeder:
    """The unvalidated feeder of a pandapower net, which is left as it is."""
    return _to_feeder(LiveNet(net), "net", three_phase)


def _to_feeder(net: Net, unnamed: str, three_phase: bool) -> Feeder:
    if problems := capped(_refusals(net)):
        raise InputError(*problems)

    # What is in service.
    options, bus_rows = _applied_options(net), net.rows("bus")
    kv: dict[Node, float] = {row.index: row.positive("vn_kv") for row in bus_rows}
    inner = list(_inner_buses(net, kv))
    kv |= {bus.id: bus.kv for bus in inner}
    live: set[Node] = {*(row.index for row in bus_rows if row.in_service), *(bus.id for bus in inner)}
    branches, stubs = connect(net, kv, live, options, transformers(net, kv, options))
    stubs = [*star_losses(net, kv, options), *stubs, *(rest for branch in branches for rest in branch.left_over())]
    unit_rows = [row for row in units.unit_rows(net) if row.bus("bus", kv) in live]
    loads = [(row, power) for row, power in fixed_loads(net) if row.bus("bus", kv) in live]

    # Only what a source reaches is kept.
    islands = Groups()
    for branch in branches:
        islands.join(branch.start, branch.end)
    fed = {islands.find(row.whole("bus")) for row in unit_rows if units.is_source(row)}
    if not fed:
        raise InputError(f"{net.origin}: no ext_grid or slack gen is in service, so no bus has a supply. Add one.")
    supplied = {bus for bus in live if islands.find(bus) in fed}
    used = {row.whole("bus") for row in (*unit_rows, *(row for row, power in loads if power))}
    if cut_off := [str(bus) for bus in sorted(used - supplied)]:
        warn(
            f"{net.origin}: no supply reaches the load or generation at bus{'es' * (len(cut_off) > 1)} "
            f"{some(cut_off, 8)}; it is left out, as pandapower leaves it."
        )
    unit_rows = [row for row in unit_rows if row.whole("bus") in supplied]
    branches = [branch for branch in branches if branch.start in supplied]
    _warn_controllers(net)

    # The buses, with the limits of whatever holds their voltage. Inner ones come last.
    held: defaultdict[int, list[NetRow]] = defaultdict(list)
    for row in unit_rows:
        if units.holds_voltage(row):
            held[row.whole("bus")].append(row)
    buses: dict[Node, Bus] = {}
    for row in bus_rows:
        if row.index in supplied:
            low, high = _limits(row, held[row.index])
            buses[row.index] = Bus(str(row.index), kv[row.index], vm_min=low, vm_max=high)
    buses.update((bus.id, bus) for bus in inner if bus.id in supplied)

    costs, cost_problem = units.costs_of(net, unit_rows)
    angles = options.flag("calculate_voltage_angles")
    name = net.entries.get("name")
    feeder = Feeder(
        name=(" ".join(name.split()) if isinstance(name, str) else "") or unnamed,
        buses=tuple(with_loads(net, kv, buses, loads, stubs, unit_rows)),
        lines=tuple(branch.line(kv[branch.end]) for branch in branches),
        generators=(
            *(units.generator(row, costs.get(row.id, []), angles) for row in unit_rows),
            *(units.ward_generator(row) for row in net.active("xward") if row.inner_bus in supplied),
        ),
        origin=net.origin,
        cost_problem=cost_problem,
        opf_problem=units.opf_problem(unit_rows),
        taps=tuple(tap_changers(net, kv, options, {branch.id for branch in branches})),
        capacitors=tuple(stepped_shunts(net, kv, supplied)),
        plan_notes=tuple(units.storage_notes(unit_rows)),
        sun_scaled=tuple(row.id for row in units.photovoltaic(unit_rows) if not units.is_source(row)),
    )
    if three_phase:
        return in_three_phases(net, feeder, kv, live, options)
    _warn_of_sums([row for row, _ in loads if row.table.startswith("asymmetric") and row.whole("bus") in supplied])
    return feeder


def _warn_of_sums(rows: list[NetRow]) -> None:
    uneven = [row for row in rows if len(set(units.phase_powers(row))) > 1]
    if uneven:
        warn(
            f"{rows[0].origin}: the unequal phases of {some([row.id for row in uneven])} are summed, as by runpp, so "
            "the worst phase's voltage may lie far from the result's. To keep them, use --three-phase."
        )
    if sgens := [row.id for row in rows if row.table == "asymmetric_sgen"]:
        note(f"{rows[0].origin}: without --three-phase, {some(sgens)} counts as a negative load, which `load` scales.")


def _inner_buses(net: Net, kv: Voltages) -> Iterator[Bus]:
    for row in net.active("trafo3w"):
        yield Bus(row.inner_bus, kv[row.bus("hv_bus", kv)], vm_min=_STAR_LIMITS[0], vm_max=_STAR_LIMITS[1])
    for row in net.active("xward"):
        yield Bus(row.inner_bus, kv[row.bus("bus", kv)], vm_min=row.number("vm_pu"), vm_max=row.number("vm_pu"))


def _warn_controllers(net: Net) -> None:
    if count := len(net.active("controller")):
        warn(
            f"{net.origin}: its {count} controller{'s are' if count > 1 else ' is'} ignored, as by a plain runpp. "
            "To start from where they settle, call runpp(net, run_control=True) first."
        )


def _refusals(net: Net) -> Iterator[str]:
    for table, (what, mend) in _REFUSED_TABLES.items():
        yield from (row.say(f"{what} are not modelled. {mend}.") for row in net.active(table))
    for row in net.active("trafo", "trafo3w"):
        if row.flag("tap_dependent_impedance") and not row.flag("tap_dependency_table"):
            yield row.say(
                "the splines of tap_dependent_impedance are not modelled. Enter the present step's values, or use a "
                "trafo_characteristic_table, and set it to False."
            )
    options = net.options()
    for option, value in options.cells.items():
        if (option in _REFUSED_OPTIONS and value) or (option in _CHOICES and value not in _CHOICES[option]):
            yield options.say(
                f"the power flow option {option}={value!r:.40} is not modelled. Remove it from user_pf_options."
            )


def _limits(bus: NetRow, holders: list[NetRow]) -> tuple[float, float]:
    """As in `runopp`, an external grid or gen that is not controllable fixes its bus's voltage."""
    usual = Bus("", 0.0)
    low, high = bus.number("min_vm_pu", usual.vm_min), bus.number("max_vm_pu", usual.vm_max)
    for row in holders:
        if not units.is_controllable(row):
            return row.number("vm_pu"), row.number("vm_pu")
        low, high = max(low, row.number("min_vm_pu", low)), min(high, row.number("max_vm_pu", high))
    return low, high


def _applied_options(net: Net) -> NetRow:
    """With `calculate_voltage_angles` settled as True or False."""
    options = net.options()
    known = {*_APPLIED_OPTIONS, *_SOLVER_OPTIONS, *_REFUSED_OPTIONS, *_CHOICES}
    if unknown := sorted(map(str, options.cells.keys() - known)):
        warn(options.say(f"unknown entries of user_pf_options are ignored: {', '.join(unknown):.200}."))
    angles = options.cells.get("calculate_voltage_angles", True)  # a stored "auto" is true to runpp
    return options.changed(calculate_voltage_angles=bool(angles))
