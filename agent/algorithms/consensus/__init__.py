"""Incremental-cost consensus for grids with loops, after Pourbabak, Alsafasfeh and Su: one exchange a round.

`updates.py` states the problem, and docs/consensus.md lists the departures from their paper.
"""

from itertools import cycle
from math import hypot, inf

from agent.algorithms.common.mesh_survey import MeshScale, survey
from agent.algorithms.consensus.step_sizes import STEP_SCALES, set_steps
from agent.algorithms.consensus.tables import ConsensusMesh, build_tables, end_flows
from agent.algorithms.consensus.updates import DIVERGED, start, update
from agent.grid.area import Area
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
