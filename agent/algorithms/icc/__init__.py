"""Pourbabak, Alsafasfeh and Su's incremental-cost consensus, with its nested loops, as a baseline.

Numbers in brackets are their equations, and docs/consensus.md lists the corrections. Line and var limits are not
enforced: their (29) cannot relieve a line, and they assume that vars never run out. The AC check reports a breach.

Each inner loop runs in whole windows. In a window the extremes of its error reach every bus, so all decide alike.
"""

from collections.abc import Iterator
from math import inf

from agent.algorithms.common.generators import unit_ranges
from agent.algorithms.common.mesh_survey import survey
from agent.algorithms.icc import updates
from agent.algorithms.icc.updates import IccMesh, build_tables, fixed_kvar, set_flat_start
from agent.grid.area import Area
from agent.grid.elements import Line, curtailable
from agent.runtime.kernels import clip
from agent.runtime.method import Links, Method, Outcome
from agent.runtime.settings import Settings

TOLERANCE = 5e-6  # of the load: half of what the AC check lets a source pass its limit by
MAX_ROUNDS = 1_000_000
MAX_OUTER_ITERATIONS = 1000  # as many as a history holds
AVERAGING_SHARE = 0.25  # of the tolerance, for the averaging's own error, which the test of the mismatch must exceed
SET_POINT_TOLERANCE = 1e-5  # p.u.; a tenth of the AC check's, on the last change that (26) made
ROUGH = 0.1  # relative error of the two means that only set the step and the tolerances
LEAST_LOAD = 1e-3  # p.u.; the mean load of a grid that has none
NEAR_BALANCE = 0.1  # of the load; with a larger mismatch for the source to take up, (9) may have no solution


def is_plain_dispatch(area: Area) -> bool:
    """Whether its lines are only links for messages, as in the paper's first study."""
    return bool(area.lines) and not any(map(_has_impedance, area.lines))


def objection(area: Area, settings: Settings) -> str:
    """What its equations cannot model. Each rule looks at one bus, so agents and the host refuse alike."""
    mend = "or use --algorithm consensus"
    for unit in curtailable(area.generators) if settings.curtails else area.generators:
        p_min, p_max, *_ = unit_ranges(unit)
        if p_min < p_max and unit.cost_per_mw2h <= 0:
            return (
                f"generator {unit.id} has no positive quadratic cost, by which icc divides to find its output. "
                f"Give it a cost_per_mw2h, fix its output, {mend}."
            )
    ideal = {bus: line for line in area.lines if not _has_impedance(line) for bus in (line.from_bus, line.to_bus)}
    for bus, part in _needs_power_flow(area) if ideal else ():
        if bus in ideal:
            return (
                f"line {ideal[bus].id} has no impedance, but icc needs a power flow for {part}, and that takes "
                f"every line's admittance. Give the line an impedance, {mend}."
            )
    return ""


def _has_impedance(line: Line) -> bool:
    return bool(line.r_ohm or line.x_ohm)


def _needs_power_flow(area: Area) -> Iterator[tuple[str, str]]:
    """The parts that a plain dispatch lacks, each with its bus."""
    for line in area.lines:
        if _has_impedance(line) or line.g_us or line.b_us or line.tap != 1 or line.shift_deg:
            yield from ((bus, f"line {line.id}") for bus in (line.from_bus, line.to_bus))
    for bus in area.buses:
        if bus.q_kvar or bus.shunt_kw or bus.shunt_kvar:
            yield bus.id, f"the vars or the shunt at bus {bus.id}"
    for unit in area.generators:
        if fixed_kvar(unit):
            yield unit.bus, f"the vars of generator {unit.id}"


class _GiveUpError(Exception):
    """Raised by all buses in the same round."""


class _InnerLoops:
    def __init__(self, mesh: IccMesh, window: int, most_rounds: int) -> None:
        self.mesh, self.window, self.most_rounds = mesh, window, most_rounds
        self.prepare, self.tables = mesh.links.backend.prepare, (mesh.buses, mesh.lines)
        self.swap_estimates = mesh.exchanger(mesh.buses, updates.ESTIMATES)
        self.swap_voltages = mesh.exchanger(mesh.buses, updates.VOLTAGES)

    async def average(self, spread: float = 0.0, relative: float = 0.0) -> tuple[float, float]:
        """Repeat (14) until the estimates are that close. Returns their middle and the last change of a set-point."""
        self.prepare(updates.begin_averaging)(*self.tables)
        step = self.prepare(updates.average)
        while True:
            for left in reversed(range(self.window)):
                self._check_rounds("averaging", "Raise")
                await self.swap_estimates()
                highest, lowest, v_change = step(*self.tables, left == 0)
            if highest - lowest <= spread + relative * highest:
                return (highest + lowest) / 2, v_change

    async def power_flow(self, tolerance: float) -> None:
        self.prepare(updates.begin_power_flow)(*self.tables)
        step, worst = self.prepare(updates.jacobi_step), inf
        while worst > tolerance:
            for left in reversed(range(self.window)):
                self._check_rounds("power flow", "Check the loads, or raise")
                await self.swap_voltages()
                worst = step(*self.tables, left == 0)
            if worst >= updates.DIVERGED:
                raise _GiveUpError("The power flow of icc diverged. Check the loads, or use --algorithm consensus")

    def _check_rounds(self, loop: str, mend: str) -> None:
        if (rounds := self.mesh.links.round) >= self.most_rounds:
            raise _GiveUpError(f"The {loop} loop had not settled after {rounds} rounds. {mend} --max-iterations")


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    mesh, prepare = build_tables(area, links), links.backend.prepare
    scale = await survey(mesh)
    set_flat_start(mesh, scale.mva)
    loops = _InnerLoops(mesh, scale.window, settings.max_iterations or MAX_ROUNDS)
    tolerance, plain, kva = settings.tolerance or TOLERANCE, is_plain_dispatch(area), scale.mva * 1e3
    outcome, rho = Outcome("converged"), 1.0
    try:
        prepare(updates.estimate_load)(mesh.buses)
        load = max((await loops.average(relative=ROUGH))[0], LEAST_LOAD)
        prepare(updates.estimate_slope)(mesh.buses, mesh.units)
        slope, _ = await loops.average(relative=ROUGH)
        rho = 1 / (slope or 1.0)  # the paper gives no value; this is half the largest that is sure to be stable

        lam, with_power_flow = 1.0, False
        for iteration in range(MAX_OUTER_ITERATIONS if slope else 2):  # with no choice, one power flow says it all
            prepare(updates.dispatch)(mesh.buses, mesh.units, iteration == 0)  # (15)
            if with_power_flow:
                await loops.power_flow(tolerance * load)  # (9), (30)
                prepare(updates.move_set_points)(mesh.buses)  # (26)
            prepare(updates.add_mismatch)(mesh.buses, rho)  # (16)
            mean, v_change = await loops.average(spread=AVERAGING_SHARE * tolerance * load * rho)  # (14)
            shortfall, lam = (mean - lam) / (rho * load), mean  # by (25), the error of (6) as a share of the load
            if area.source:
                links.record(mesh.of_units("p")[area.generators.index(area.source)] * kva, abs(shortfall))
            if (plain or with_power_flow) and abs(shortfall) <= tolerance and v_change <= SET_POINT_TOLERANCE:
                break
            with_power_flow |= not plain and (abs(shortfall) <= NEAR_BALANCE or not slope)
        else:
            raise _GiveUpError(_unsettled(shortfall, tolerance, iteration + 1))
    except _GiveUpError as error:
        outcome = Outcome("not_converged", message=str(error))

    outcome.iterations, outcome.vm_pu = links.round, mesh.of_buses("v")
    outcome.price = [value * scale.price_base for value in mesh.of_buses("lam")]
    outcome.p_kw, outcome.q_kvar = [p * kva for p in mesh.of_units("p")], _kvar(mesh, kva)
    if plain:  # the averaging moved rho times each bus's mismatch to the others, and power goes the opposite way
        outcome.flows = [(complex(-x * kva / rho), complex(x * kva / rho)) for x in mesh.of_lines("carried")]
    else:
        ends = zip(*map(mesh.of_lines, ("p_start", "q_start", "p_end", "q_end")), strict=True)
        outcome.flows = mesh.with_charging([(complex(p, q) * kva, complex(r, s) * kva) for p, q, r, s in ends])
    return outcome


def _unsettled(shortfall: float, tolerance: float, iterations: int) -> str:
    if abs(shortfall) <= tolerance:
        return f"The voltage set-points still moved after {iterations} outer iterations. Check the voltage limits"
    return (
        f"Generation was still {'below' if shortfall > 0 else 'above'} demand by about {100 * abs(shortfall):.2g}% of "
        f"the load after {iterations} outer iterations. Check the generators' ranges, or use --algorithm consensus"
    )


def _kvar(mesh: IccMesh, kva: float) -> list[float]:
    """Generators that hold a bus's voltage fill their ranges in turn, and the last takes any excess."""
    columns = zip(*map(mesh.of_buses, ("q_out", "qd", "q_gen")), strict=True)
    needed = {bus.id: (out + qd - given) * kva for bus, (out, qd, given) in zip(mesh.area.buses, columns, strict=True)}
    units, kvar = mesh.area.generators, [q * kva for q in mesh.of_units("q")]
    holders = [(k, unit) for k, unit in enumerate(units) if unit.vm_pu is not None]
    last = {unit.bus: k for k, unit in holders}
    for k, unit in holders:
        wanted = kvar[k] + needed[unit.bus]
        kvar[k] = wanted if k == last[unit.bus] else clip(wanted, unit.q_min_kvar, unit.q_max_kvar)
        needed[unit.bus] = wanted - kvar[k]
    return kvar


ICC = Method(solve, objectives=("cost",), meshed=True, optimal=False, seconds_per_bus=0.5, objection=objection)
