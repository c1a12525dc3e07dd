"""Incremental-cost consensus for grids with loops, after Pourbabak, Alsafasfeh and Su: one exchange a round.

`updates.py` states the problem, and docs/consensus.md lists the departures from their paper.
"""

from itertools import cycle
from math import hypot, inf, sqrt
from typing import NamedTuple

from agent.algorithms.common.mesh_survey import MeshScale, survey
from agent.algorithms.consensus.tables import Buses, ConsensusMesh, Lines, Units, build_tables, end_flows
from agent.algorithms.consensus.updates import DIVERGED, set_prices, start, update
from agent.grid.area import Area
from agent.runtime.kernels import kernel
from agent.runtime.method import Finding, Links, Method, Outcome, most_severe
from agent.runtime.settings import Settings

TOLERANCE = 1e-6  # on a typical line's flow
MAX_ROUNDS = 200_000
# A stage is a stretch of rounds with the same step sizes. These four were tuned on MATPOWER's cases.
RESTART_WINDOWS = 10  # windows between restarts from the mean
STAGE_RESTARTS = 6  # restarts in the first stage
GROWTH = 2  # each change of step sizes lengthens the stages by one part in this many
PROGRESS = 0.5  # a stage that does not shrink the residual by this factor moves all buses to the next STEP_SCALES
MESSAGE = ("price_p", "price_q", "v", "angle", "worst")


class StepScales(NamedTuple):
    """The likely moves."""

    price: float  # of an incremental cost, in price bases
    ohm: float  # of a multiplier of Ohm's law, in units of price / z
    voltage: float  # of a voltage, in drops across a typical line


# The paper has none of these constants: all were tuned on MATPOWER's cases, and convergence is not proved.
STEP_SCALES = (  # tried in turn, while progress is poor
    StepScales(price=0.4, ohm=0.3, voltage=2.0),  # for most grids
    StepScales(price=2.0, ohm=1.0, voltage=1.0),  # for a limit with a high price
    StepScales(price=0.3, ohm=0.1, voltage=10.0),  # these two are for voltages that start far off
    StepScales(price=0.1, ohm=0.01, voltage=100.0),
)
PENALTY_GAIN = 2.0  # on every rho; with exact bounds on the coupling, the iteration is stable up to 8/3
LIMIT_PENALTY = 2.0  # rho_limit, in likely moves of a price
Z_FLOOR = 0.03  # typical impedances, added to a line's own so that a switch has a finite weight
R_CURVATURE = 4.0  # of L in a flow, for each p.u. of r: twice that of the real loss at a price of 1
X_CURVATURE = 0.2  # likewise of x: that of the reactive loss at a price of 0.1


@kernel
def set_steps(buses: Buses, lines: Lines, units: Units, typical_z: float, scales: StepScales) -> None:
    """The steps tau and penalties rho, by diagonal preconditioning from local data; then the prices, which need rho.

    A variable's step is its likely move over the summed weights of the equations that it is in. An equation's penalty
    is its multiplier's likely move over the summed moves of its variables. A flow's likely move is 1, the power base.
    """
    price, v_move = scales.price, scales.voltage * typical_z
    for j in range(len(buses)):
        buses[j].degree = buses[j].ohm_coupling = buses[j].balance_coupling = 0.0
    for k in range(len(lines)):
        line = lines[k]
        z = sqrt(line.r * line.r + line.x * line.x)
        line.weight = 1.0 / sqrt(typical_z * (z + Z_FLOOR * typical_z))
        weight = scales.ohm * line.weight
        line.tau = 1.0 / (price * (2.0 + z * weight) + R_CURVATURE * abs(line.r) + X_CURVATURE * abs(line.x))
        line.rho_limit = LIMIT_PENALTY * price
        line.rho = PENALTY_GAIN * price * weight / (z + v_move * (1.0 + 1.0 / line.tap))
        for j in (line.start, line.end):
            buses[j].degree += 1.0
            buses[j].ohm_coupling += weight * max(1.0, 1.0 / line.tap)
            buses[j].balance_coupling += 1.0 + v_move
    for k in range(len(units)):
        unit = units[k]
        unit.tau_p = 1.0 / (price + 2.0 * abs(unit.a))
        unit.tau_q = unit.tau_p if unit.radius < inf else 1.0 / price  # a circle needs equal steps
        if unit.p_min < unit.p_max or unit.q_min < unit.q_max:
            buses[unit.bus].balance_coupling += 1.0
    for j in range(len(buses)):
        bus = buses[j]
        shunt = 2.0 * (abs(bus.g) + abs(bus.b))
        bus.tau_v = v_move / (price * max(bus.ohm_coupling + bus.degree + shunt, 1.0) + 2.0 * v_move * abs(bus.g))
        bus.tau_angle = v_move / (price * max(bus.ohm_coupling, 1.0))
        bus.rho = PENALTY_GAIN * price / max(bus.balance_coupling + v_move * shunt, 1.0)
    set_prices(buses, lines, units)


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    (mesh, limits), backend = build_tables(area, links), links.backend
    tables = mesh.buses, mesh.lines, mesh.units
    scale = await survey(mesh)
    step_scales, resize_steps = cycle(STEP_SCALES), backend.prepare(set_steps)
    backend.prepare(start)(*tables, limits, scale.mva)
    resize_steps(*tables, scale.typical_z, next(step_scales))
    exchange, step = mesh.exchanger(mesh.buses, MESSAGE), backend.prepare(update)
    tolerance, most_rounds = settings.tolerance or TOLERANCE, settings.max_iterations or MAX_ROUNDS
    source = backend.fields(mesh.units, area.generators.index(area.source), ("p",)) if area.source else None

    # Within a window the largest residual reaches every bus, so all decide alike and none has to be told.
    window = scale.window
    period, first = RESTART_WINDOWS * window, links.round
    worst = stage_began = inf
    stage = stage_ends = STAGE_RESTARTS * period
    diverged = False
    while links.round < most_rounds and worst > tolerance and not diverged:
        await exchange()
        done = links.round - first
        heard = step(*tables, limits, done % window == 0, 0 if done % period else period)
        if done % window or done == window:
            continue
        worst, diverged = heard, heard >= DIVERGED
        if source is not None and not diverged:
            links.record(source.read()[0] * scale.mva * 1e3, worst)
        if done == stage_ends:
            if worst > PROGRESS * stage_began:
                resize_steps(*tables, scale.typical_z, next(step_scales))
                stage += stage // period // GROWTH * period  # a change raises the residual for a while
            stage_began, stage_ends = worst, done + stage

    status = "converged" if worst <= tolerance else "not_converged"
    p_kw, q_kvar = ([x * scale.mva * 1e3 for x in mesh.of_units(name)] for name in "pq")
    price = [x * scale.price_base for x in mesh.of_buses("lam_p")]
    outcome = Outcome(status, links.round, "", mesh.of_buses("v"), price, p_kw, q_kvar)
    outcome.flows = end_flows(mesh, scale.mva)
    if status != "converged":
        outcome.findings = _obstacles(mesh, scale, inf if diverged else tolerance)
        outcome.message = (
            "The incremental costs grew without bound, so the limits probably cannot all be met"
            if diverged
            else f"The buses did not agree in {links.round} rounds. Check the limits, or raise --max-iterations"
        )
    return outcome


def _obstacles(mesh: ConsensusMesh, scale: MeshScale, tolerance: float) -> list[Finding]:
    """The largest mismatch here beyond `tolerance`, and the line and voltage limits with the highest prices."""
    area, found = mesh.area, []
    for line, price in zip(area.lines, mesh.of_lines("limit_price"), strict=True):
        if price > 0:
            found.append(
                Finding("line", line.id, f"Line {line.id} is held at its limit of {line.max_kva:g} kVA", price)
            )
    columns = map(mesh.of_buses, ("v", "grad_v", "mismatch_p", "mismatch_q"))
    for bus, v, grad_v, p, q in zip(area.buses, *columns, strict=True):
        if hypot(p, q) > tolerance:
            kva = hypot(p, q) * scale.mva * 1e3
            found.append(Finding("balance", bus.id, f"Bus {bus.id} is out of balance by {kva:.3g} kVA", kva))
        if bus.vm_min < bus.vm_max and v == (bus.vm_min if grad_v > 0 else bus.vm_max):
            held = f"Bus {bus.id} is held at its voltage limit of {v:g} p.u"
            found.append(Finding("voltage", bus.id, held, abs(grad_v)))
    return most_severe(found)


CONSENSUS = Method(solve, objectives=("cost",), meshed=True, seconds_per_bus=5e-2)
