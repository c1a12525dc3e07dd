"""The AC power flow of a three-phase feeder: Newton's method on the current balance of every node."""

from collections.abc import Mapping
from math import inf

import numpy as np
from scipy import sparse

from agent.grid.topology import limited_ends
from sim_host.model.feeder import Feeder
from sim_host.powerflow.conductors import Array, Conductors, solve
from sim_host.powerflow.network import Flow, no_flow, require_known, total

MAX_ITERATIONS = 40
TOLERANCE = 1e-10  # p.u., on a step
ROUNDING = 1e-7  # steps this small that no longer shrink are rounding error
LONGEST_STEP = 0.3


def three_phase_flow(
    feeder: Feeder, setpoints: Mapping[str, complex] | None = None, start: Array | None = None
) -> Flow:
    """`setpoints` are kW + j kvar by generator id; any left out keep their own. Voltages are given node by node."""
    given = setpoints or {}
    require_known(given, {unit.id for unit in feeder.generators}, "generator")
    power = [0j if g.source else complex(given.get(g.id, complex(g.p_kw, g.q_kvar))) for g in feeder.generators]
    for unit, kva in zip(feeder.generators, power, strict=True):
        if not np.isfinite(kva):
            return no_flow(feeder, f"The set-point of generator {unit.id} at bus {unit.bus} is not finite.")
    with np.errstate(all="ignore"):  # a diverging iteration ends as a message, not as warnings
        grid = Conductors(feeder, power, {unit.id for unit in feeder.generators} - given.keys())
        try:
            iterations, converged = 0, False
            if start is not None:
                voltage, iterations, converged = _newton(grid, start * grid.base)
            if not converged:
                voltage, more, converged = _newton(grid, grid.linear_voltage(1.0))
                iterations += more
        except RuntimeError:
            return no_flow(feeder, "The power flow's equations are singular. Check that every node is supplied.")
        if converged:
            return _flow(feeder, grid, voltage, power, iterations)
        missing = abs(grid.mismatch(voltage) * voltage)
    bus, node = grid.nodes[int(np.argmax(missing))]
    message = (
        f"The power flow found no solution. At its last step, node {bus}.{node} was {missing.max():.4g} kVA out of "
        "balance. The grid may be unable to carry this power: check its loads and set-points."
    )
    return no_flow(feeder, message, iterations)


def _newton(grid: Conductors, voltage: Array) -> tuple[Array, int, bool]:
    last = inf
    for iteration in range(1, MAX_ITERATIONS + 1):
        step = newton_step(grid, voltage)
        size = float(abs(step / grid.base).max())
        if not np.isfinite(size):
            break
        voltage = voltage + step * (LONGEST_STEP / max(size, LONGEST_STEP))
        if size < TOLERANCE or last / 2 < size < ROUNDING:
            return voltage, iteration, True
        last = size
    return voltage, iteration, False


def newton_step(grid: Conductors, voltage: Array) -> Array:
    """A leg's current depends on its voltage and on the conjugate of it, so the system is solved in real parts."""
    across = grid.across @ voltage
    power, slope = grid.leg_power(across)
    plain = grid.y + grid.across.T @ sparse.diags_array(np.conj(slope) / (2 * abs(across) ** 2)) @ grid.across
    mirrored = grid.across.T @ sparse.diags_array(np.conj((slope / 2 - power) / across**2)) @ grid.across
    both, difference = plain + mirrored, plain - mirrored
    jacobian = sparse.block_array([[both.real, -difference.imag], [both.imag, difference.real]], format="csr")
    mismatch = grid.mismatch(voltage)
    step = solve(jacobian, -np.concatenate((mismatch.real, mismatch.imag)), np.tile(grid.base, 2))
    return step[: grid.size] + 1j * step[grid.size :]


def _flow(feeder: Feeder, grid: Conductors, voltage: Array, power: list[complex], iterations: int) -> Flow:
    generation = np.array(power, dtype=complex)
    drawn = grid.leg_power(grid.across @ voltage)[0]
    for k, legs in grid.own_legs.items():
        if abs(drawn[legs].sum() + power[k]) > 1e-12 * abs(power[k]):  # so that a set-point is not shown rounded
            generation[k] = -drawn[legs].sum()
    sources = np.flatnonzero([unit.source for unit in feeder.generators])
    np.add.at(generation, sources[grid.sources.owner], (voltage * np.conj(grid.drawn(voltage)))[grid.sources.node])
    supplied = generation[sources].sum()

    lines, limited = grid.lines, limited_ends(feeder)
    current = lines.currents(voltage)
    counted = np.array([grid.nodes[n][0] == limited[k] for n, k in zip(lines.node, lines.owner, strict=True)], bool)
    line_kva = np.zeros(len(feeder.lines))
    np.maximum.at(line_kva, lines.owner, 3 * grid.base[lines.node] * abs(current) * counted)
    into = voltage[lines.node] * np.conj(current)
    ends = [(len(p.from_nodes), len(p.to_nodes)) for line in feeder.lines if (p := line.phases)]
    at_from = np.repeat(np.tile([1.0, 0.0], len(ends)), np.array(ends, dtype=int).ravel())
    return Flow(
        converged=True,
        message="",
        iterations=iterations,
        vm_pu=abs(voltage) / grid.base,
        va_deg=np.degrees(np.angle(voltage)),
        generation=generation,
        line_kva=line_kva,
        from_kva=total(lines.owner, into * at_from, len(ends)),
        line_loss_kw=total(lines.owner, into, len(ends)).real,
        loss_kw=float(into.real.sum()),
        source_kw=float(supplied.real),
        source_kvar=float(supplied.imag),
    )
