"""Newton's method on the power balance of every bus, in polar voltages.

Where only the sources hold a voltage, a cheaper iteration is tried first. Its matrix is the network's own, so it is
factorised once for all the flows of a feeder.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sim_host.powerflow.low_impedance import low_impedance_equations
from sim_host.powerflow.network import LOW_IMPEDANCE_PU, Array, Network

TOLERANCE = 1e-11  # on the last step, in p.u. and radians; a mismatch would say little across a large impedance
MOST_ITERATIONS = 40
MOST_EQUATIONS = 4  # that are kept, each for one set of power bases
_LONGEST_STEP = 0.5  # as a fraction of a magnitude, or in radians
_REUSE = 0.1  # a factorised Jacobian is kept while each step is below this fraction of the one before
_SHRINK = 0.4  # the cheaper iteration goes on while each step is below this fraction of the one before


class State(NamedTuple):
    voltage: Array
    current: Array  # through each line's series impedance
    shortfall: Array  # power that each bus needs beyond its set-points; at a solution, only held buses need any
    mismatch: Array  # the size of the part of it that no generator will supply
    converged: bool = False


class _Equations:
    """Those that are linear: the admittances, and the laws of the low_z lines."""

    def __init__(self, network: Network) -> None:
        self.on_voltage, self.on_current = low_impedance_equations(network)
        self.admittance = network.gather @ sparse.diags(network.y, shape=(len(network.y),) * 2) @ network.drop
        self.admittance += sparse.diags(network.shunt)
        self._into_buses = network.gather[:, network.low_z]
        self.free = np.setdiff1d(np.arange(network.size + self.on_current.shape[0]), network.sources)

    @cached_property
    def factors(self) -> Any:
        """Of the currents at the buses and those laws, in the `free` voltages and currents. None if singular."""
        whole = sparse.bmat([[self.admittance, self._into_buses], [self.on_voltage, self.on_current]], format="csr")
        try:
            return splu(whole[self.free].tocsc()[:, self.free], diag_pivot_thresh=0.1, panel_size=1, relax=1)
        except RuntimeError:
            return None


class Newton:
    """The unknowns are angles, relative changes of magnitude, and the currents of the low_z lines."""

    def __init__(self, network: Network, held: Array) -> None:
        self.network = network
        self.iterations = 0
        if network.bases not in network.equations:
            if len(network.equations) == MOST_EQUATIONS:
                del network.equations[next(iter(network.equations))]  # the oldest
            network.equations[network.bases] = _Equations(network)
        self._linear: _Equations = network.equations[network.bases]
        self._only_sources_hold = held.sum() == len(network.sources)
        self._free_angle = np.ones(network.size, dtype=bool)
        self._free_angle[network.sources] = False
        self._free_magnitude = ~held
        # Equations and unknowns pair up: P with the angle, Q with the magnitude, a low_z line with its current.
        low_z = np.ones(network.low_z.sum(), dtype=bool)
        self._kept = np.flatnonzero(np.concatenate([self._free_angle, low_z, ~held, low_z]))

    def solve(self, voltage: Array) -> State:
        """The solution, or else the nearest that the iteration came to one."""
        size, low_z = self.network.size, self.network.low_z
        state = best = self._state(voltage, np.zeros(low_z.sum(), dtype=complex))
        if not self._kept.size:
            return state._replace(converged=True)
        if self._only_sources_hold and (found := self._by_currents(state)):
            return found
        factors, last = None, np.inf
        for iteration in range(MOST_ITERATIONS):
            self.iterations += 1
            current = state.current[low_z]
            error = np.concatenate([state.shortfall, self._low_z_errors(state.voltage, current)])
            length = np.inf
            if factors is not None and last < _REUSE:
                step, length = self._step(factors, error, current)
            if not length < max(_REUSE * last, TOLERANCE):
                try:
                    factors = splu(self._jacobian(state), diag_pivot_thresh=0.1, panel_size=2, relax=1)
                except RuntimeError:  # singular
                    break
                step, length = self._step(factors, error, current)
            if not np.isfinite(length):
                break
            step *= _LONGEST_STEP / abs(step[:size]).max(initial=_LONGEST_STEP)
            voltage = state.voltage * (1 + step[:size].imag) * np.exp(1j * step[:size].real)
            state, last = self._state(voltage, current + step[size:]), length
            if _is_solved(state, length):
                return state._replace(converged=True)
            if iteration == 0 or np.linalg.norm(state.mismatch) < np.linalg.norm(best.mismatch):
                best = state
        return best

    def _by_currents(self, state: State) -> State | None:
        """Each step meets the currents that the loads drew at the last voltages. None unless that settles quickly."""
        linear, size = self._linear, self.network.size
        step = np.zeros(size + linear.on_current.shape[0], complex)
        current, last = state.current[self.network.low_z], 1.0
        for iteration in range(MOST_ITERATIONS if linear.factors else 0):
            missing = (state.shortfall / state.voltage).conj()
            error = np.concatenate([missing, self._low_z_errors(state.voltage, current)])
            step[linear.free] = linear.factors.solve(-error[linear.free])
            current, length = current + step[size:], abs(step[:size]).max()
            state = self._state(state.voltage + step[:size], current)
            if _is_solved(state, length):
                self.iterations += iteration + 1
                return state._replace(converged=True)
            if not length < _SHRINK * last:
                break
            last = length
        return None

    def _low_z_errors(self, voltage: Array, current: Array) -> Array:
        return self._linear.on_voltage @ voltage + self._linear.on_current @ current if current.size else current

    def _state(self, voltage: Array, stiff_current: Array) -> State:
        network = self.network
        current = network.y * (network.drop @ voltage)  # line by line: the admittance matrix would lose digits
        current[network.low_z] = stiff_current
        drawn = network.gather @ current + network.shunt * voltage
        shortfall = voltage * drawn.conj() - network.injection_at(abs(voltage))
        mismatch = np.hypot(shortfall.real * self._free_angle, shortfall.imag * self._free_magnitude)
        return State(voltage, current, shortfall, mismatch)

    def _step(self, factors: Any, error: Array, current: Array) -> tuple[Array, float]:
        """The step (angle + j magnitude for each bus, then currents) and its length."""
        parts = np.zeros(2 * len(error))
        parts[self._kept] = factors.solve(-np.concatenate([error.real, error.imag])[self._kept])
        step = parts[: len(error)] + 1j * parts[len(error) :]
        size = self.network.size
        # Currents carry the rounding of the voltages times the admittances nearby, so they count for less.
        of_currents = abs(step[size:]).max(initial=0) / (100 * abs(current).max(initial=1))
        return step, float(np.maximum(abs(step[:size]).max(), of_currents))

    def _jacobian(self, state: State) -> Any:
        voltage = sparse.diags(state.voltage)
        vm = abs(state.voltage)
        own = sparse.diags(state.shortfall + self.network.injection_at(vm))
        loads = sparse.diags(self.network.current_load * vm + 2 * self.network.impedance_load * vm**2)
        others = voltage @ (self._linear.admittance @ voltage).conj()
        by_current = voltage @ self.network.gather[:, self.network.low_z].conj()
        by_voltage = self._linear.on_voltage @ voltage
        slopes = sparse.bmat(
            [
                [1j * (own - others), by_current, own + others + loads, -1j * by_current],
                [1j * by_voltage, self._linear.on_current, by_voltage, 1j * self._linear.on_current],
            ],
            format="csr",
        )
        jacobian = sparse.vstack([slopes.real, slopes.imag], format="csr")[self._kept].tocsc()[:, self._kept]
        jacobian.eliminate_zeros()
        return jacobian


def _is_solved(state: State, last_step: float) -> bool:
    return bool(last_step < TOLERANCE and state.mismatch.max() < 1e-8 * abs(state.current).max(initial=1))


def starts(network: Network, held_vm: Array, source_va: Array, given: Array | None) -> Iterator[Array]:
    """Voltages to try, the likeliest first. `held_vm` is NaN where the voltage is free; `source_va` is in radians."""
    held = ~np.isnan(held_vm)
    at_source = np.zeros(network.size, dtype=complex)
    at_source[network.sources] = np.log(held_vm[network.sources]) + 1j * source_va
    no_load = at_source[network.root] + network.log_gain
    guesses = [(np.exp(no_load.real), no_load.imag)]
    if len(network.z) > network.size - network.islands or held.sum() > network.islands:
        guesses.insert(0, _linear_flow(network, held_vm, no_load))
    if given is not None:
        angles = np.angle(given) if np.iscomplexobj(given) else guesses[0][1].copy()
        angles[network.sources] = source_va
        guesses.insert(0, (abs(given), angles))
    for vm, va in guesses:
        yield np.where(held, held_vm, vm) * np.exp(1j * va)


def _linear_flow(network: Network, held_vm: Array, no_load: Array) -> tuple[Array, Array]:
    """For loops and held voltages: angles from a DC power flow, and magnitudes interpolated between those held."""
    held = ~np.isnan(held_vm)
    at_bus = sparse.identity(network.size, format="csr")
    across = at_bus[network.start] - at_bus[network.end]
    weight = 1 / np.maximum(abs(network.z), LOW_IMPEDANCE_PU / 100)
    laplacian = (across.T @ sparse.diags(weight) @ across).tocsr()
    gap = np.log(np.exp(across @ no_load) / network.ratio)  # across each impedance; zero on the lines of the tree
    pull = -(across.T @ (weight * gap))

    def settle(free: Array, push: Array) -> Array:
        change = np.zeros(network.size)
        if free.any():
            change[free] = splu(laplacian[free][:, free].tocsc()).solve(push[free])
        return change

    lift = np.where(held, np.log(held_vm) - no_load.real, 0)
    vm = np.exp(no_load.real + lift + settle(~held, pull.real - laplacian @ lift))

    # A small surplus of generation is there to cover losses. Sent to the source, it could turn a weak link too far.
    power = network.injection.real - network.shunt.real
    demand = np.maximum(network.load.real, 0)
    surplus, whole = np.bincount(network.island, power), np.bincount(network.island, demand)
    share = np.clip(np.divide(surplus, whole, out=np.zeros_like(whole), where=whole > 0), 0, 0.1)
    free = np.ones(network.size, dtype=bool)
    free[network.sources] = False
    return vm, no_load.imag + settle(free, pull.imag + power - share[network.island] * demand)
