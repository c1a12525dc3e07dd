"""An AC power flow for radial and meshed grids. It shares no arithmetic with the agents, so it can judge them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from agent.errors import InputError
from agent.grid.elements import service_voltages
from agent.grid.layouts import Layouts
from sim_host.model.feeder import Feeder
from sim_host.powerflow.low_impedance import ShortCircuit
from sim_host.powerflow.network import Array, Flow, Network, column, network_of, no_flow, require_known
from sim_host.powerflow.newton import Newton, State, starts
from sim_host.powerflow.three_phase import three_phase_flow

__all__ = ["Flow", "power_flow", "service_pu"]


class _NoSolution(Exception):
    """The set-points cannot be met, as is plain before any iteration."""


def power_flow(
    feeder: Feeder,
    setpoints: Mapping[str, complex] | None = None,
    source_vm: Mapping[str, float] | None = None,
    start: ArrayLike | None = None,
    layouts: Layouts | None = None,
) -> Flow:
    """Solve for the voltages, to about 1e-10 p.u.

    Without `setpoints`, generators inject their own `p_kw` and `q_kvar`, and those with a `vm_pu` hold it whatever
    vars that takes. With them (kW + j kvar by generator id; any left out keep their own), only the sources hold a
    voltage. `source_vm` sets that voltage by the source's bus id. Every source holds its own angle too. `start` gives
    voltages to try first, in p.u. for each bus or node: complex ones, or on a balanced feeder just magnitudes.
    `layouts` serve many flows of one feeder.
    """
    generators = feeder.generators
    given, source_vm = setpoints or {}, source_vm or {}
    require_known(given, {generator.id for generator in generators}, "generator")
    require_known(source_vm, {generator.bus for generator in generators if generator.source}, "source at bus")
    start = _usable(start, feeder)
    if feeder.three_phase:
        return three_phase_flow(feeder, setpoints, start if start is not None and np.iscomplexobj(start) else None)
    power = np.array([given.get(g.id, complex(g.p_kw, g.q_kvar)) for g in generators], dtype=complex)
    targets = {k: g.vm_pu for k, g in enumerate(generators) if setpoints is None and g.vm_pu is not None}
    targets |= {
        k: source_vm.get(g.bus, 1.0 if g.vm_pu is None else g.vm_pu) for k, g in enumerate(generators) if g.source
    }
    with np.errstate(all="ignore"):  # a diverging iteration ends as a message, not as warnings
        try:
            _check_numbers(feeder, power, targets)
            network = network_of(feeder, power, layouts or Layouts())
            held_vm, holders = _held_voltages(feeder, network, targets)
            newton = Newton(network, ~np.isnan(held_vm))
        except _NoSolution as problem:
            return no_flow(feeder, str(problem))
        except ShortCircuit as short:
            return no_flow(
                feeder,
                f"Line {feeder.lines[short.line].id} closes a loop that has no impedance and whose taps or phase "
                "shifts do not cancel. Give the transformers an impedance.",
            )
        source_va = np.radians(column(generators, "va_deg")[network.is_source])
        attempts = []
        for voltage in starts(network, held_vm, source_va, start):
            attempts.append(newton.solve(voltage))
            if attempts[-1].converged:
                break
        state = min(attempts, key=lambda state: (not state.converged, state.mismatch.max(initial=0)))
        generation = _generation(feeder, network, state, power, holders)
        return _flow(feeder, network, state, generation, newton.iterations)


def service_pu(feeder: Feeder, flow: Flow) -> Array:
    """The voltages that have the limits, in the order of `flow.vm_pu`."""
    if not feeder.three_phase:
        return flow.vm_pu
    return np.array(service_voltages(feeder.buses, flow.vm_pu.tolist(), flow.va_deg.tolist()))


def _usable(start: ArrayLike | None, feeder: Feeder) -> Array | None:
    if start is None:
        return None
    voltage = np.asarray(start, dtype=complex if np.iscomplexobj(start) else float)
    size = sum(len(bus.phases.nodes) if bus.phases else 1 for bus in feeder.buses)
    if voltage.shape != (size,):
        places = "nodes" if feeder.three_phase else "buses"
        raise InputError(f"The start has {voltage.size} voltages for {size} {places}. Give one for each.")
    return voltage if np.isfinite(voltage).all() and (feeder.three_phase or voltage.all()) else None


def _check_numbers(feeder: Feeder, power: Array, targets: dict[int, float]) -> None:
    for k, (generator, finite) in enumerate(zip(feeder.generators, np.isfinite(power).tolist(), strict=True)):
        if not (generator.source or finite):
            raise _NoSolution(f"The set-point of generator {generator.id} at bus {generator.bus} is not finite.")
        if not 0 < targets.get(k, 1.0) < np.inf:
            raise _NoSolution(f"Generator {generator.id} cannot hold bus {generator.bus} at {targets[k]:g} p.u.")


def _held_voltages(feeder: Feeder, network: Network, targets: dict[int, float]) -> tuple[Array, Array]:
    """The magnitude held at each bus (NaN if none), and the generators that hold them.

    Buses joined without impedance have one voltage between them, so only one of them holds it: the source's, or
    else the last generator's. Where generators on one bus disagree the last wins too, as in MATPOWER.
    """
    node = network.node
    leader = {node[network.generator_bus[k]]: k for k in sorted(targets, key=lambda k: network.is_source[k])}
    held_vm = np.full(network.size, np.nan)
    holders = []
    for k, vm in targets.items():
        bus = network.generator_bus[k]
        lead = leader[node[bus]]
        if network.generator_bus[lead] == bus:
            held_vm[bus] = targets[lead]
            if k == lead or not network.is_source[lead]:
                holders.append(k)
        elif abs(vm - targets[lead]) > 1e-9 or node[bus] in network.tapped:
            raise _NoSolution(
                f"Buses {feeder.generators[k].bus} and {feeder.generators[lead].bus} are joined without impedance, so "
                f"they cannot each hold a voltage ({vm:g} and {targets[lead]:g} p.u.). Let only one of them hold it."
            )
    return held_vm, np.array(holders, dtype=np.intp)


def _generation(feeder: Feeder, network: Network, state: State, power: Array, holders: Array) -> Array:
    """Generators that hold one bus each go the same fraction along their var ranges, or share equally if they can't."""
    needed = state.shortfall * network.base_kva
    generation = np.where(network.is_source, needed[network.generator_bus], power)
    holders = holders[~network.is_source[holders]]
    if not holders.size:
        return generation
    bus = network.generator_bus[holders]

    def at_bus(amounts: Array) -> Array:
        return np.asarray(np.bincount(bus, amounts, network.size)[bus])

    low = column(feeder.generators, "q_min_kvar")[holders]
    width = column(feeder.generators, "q_max_kvar")[holders] - low
    kvar = needed.imag[bus] + at_bus(power.imag[holders])
    count = at_bus(np.ones(len(holders)))
    by_range = (count > 1) & np.isfinite(at_bus(width)) & (at_bus(width) > 0)
    generation.imag[holders] = np.where(by_range, low + (kvar - at_bus(low)) * width / at_bus(width), kvar / count)
    return generation


def _flow(feeder: Feeder, network: Network, state: State, generation: Array, iterations: int) -> Flow:
    vm: Array = abs(state.voltage)
    line_base = network.base_kva[network.end]
    inner, far = state.voltage[network.start] / network.ratio, state.voltage[network.end]  # around the pi section
    series, charging = state.current * line_base, network.half_shunt_kva
    entering, leaving = series + charging * inner, series - charging * far
    loss = network.z.real * abs(state.current) ** 2 * line_base + charging.real * (abs(inner) ** 2 + abs(far) ** 2)
    limited = np.select(
        [network.limits_end_current, network.limits_power],
        [
            np.maximum(abs(entering / network.ratio), abs(leaving)),
            np.maximum(abs(entering * inner), abs(leaving * far)),
        ],
        abs(series),
    )
    supplied = generation[network.is_source].sum()
    message = ""
    if not state.converged:
        worst, lowest = np.argmax(state.mismatch), np.argmin(vm)
        message = (
            f"The power flow found no solution. At its nearest, bus {feeder.buses[worst].id} was "
            f"{state.mismatch[worst] * network.base_kva[worst]:.4g} kVA out of balance, and the lowest voltage was "
            f"{vm[lowest]:.3f} p.u. at bus {feeder.buses[lowest].id}. The grid may be unable to carry this power: "
            "check the units of its loads and impedances."
        )
    return Flow(
        converged=state.converged,
        message=message,
        iterations=iterations,
        vm_pu=vm,
        va_deg=np.degrees(np.angle(state.voltage)),
        generation=generation,
        line_kva=limited,
        from_kva=inner * entering.conj(),
        line_loss_kw=loss,
        loss_kw=float(loss.sum() + network.shunt_loss_kw @ vm**2),
        source_kw=float(supplied.real),
        source_kvar=float(supplied.imag),
    )
