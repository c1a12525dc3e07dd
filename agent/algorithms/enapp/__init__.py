"""Sadnan and Dubey's equivalent network approximation: each area solves its own exact problem, all at once.

An area sees the feeder above it as a fixed voltage and each area below as a fixed load, and those are all that
neighbours exchange. No price crosses a boundary, so no area acts for the good of another, and the result is not
quite the optimum. The child owns the line between two areas.

There is no Lagrangian, only a fixed-point iteration on the boundary values Y = (`draws`, `voltage`). In the paper's
numbers, each area solves (11), (12) or (13), for loss, der or voltage, with Y held by (11c) to (11e). Then

    Y = (new Y + alpha Y) / (1 + alpha)        (9)

until no value changes by more than the tolerance (10). We measure that change before the damping.
"""

from math import hypot, inf

from agent.algorithms.common.tree_messages import up_and_down
from agent.algorithms.enapp.equivalents import Equivalents
from agent.grid.area import Area
from agent.runtime.method import Finding, Links, Method, Outcome, Values, explain
from agent.runtime.settings import Settings

# The paper's.
PAPER_TOLERANCE, DER_DAMPING = 1e-3, 2.33  # the latter is its alpha for `der`; the other objectives do better with none
# Ours. The feeders that they were chosen on are not recorded; the tolerance leaves room for the AC check.
TOLERANCE = 4e-5  # on the undamped change at a boundary: p.u. for voltage, and of the feeder's load for power
LONG_CHAIN = 5  # areas; what is left unsettled adds up along a chain, so the tolerance shrinks on a longer one
MAX_ITERATIONS, MORE_PER_AREA = 300, 10  # the latter for each area between the source and the furthest leaf
LOCAL_SHARE, LOCAL_TOLERANCE = 1e-3, 1e-8  # an area is solved to this share of the tolerance, and at least this well
REUSE_RATIO = 100  # an area's solution stands while its boundary has moved this many times less than the tolerance
LEAST_DECAY, MOST_DAMPING = 0.5, 12.0  # alpha rises, up to the latter, unless each window shrinks the change so much


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    equivalents = _equivalents(area, links)
    # The survey: each subtree's load in kVA, depth in areas and lossless draw go up; the feeder's and a voltage return.
    below = await links.gather(links.children)
    draws: list[Values] = [draw for _, _, *draw in below]
    kva = sum(hypot(bus.p_kw, bus.q_kvar) for bus in area.buses) + sum(load for load, *_ in below)
    depth = 1 + max((deep for _, deep, *_ in below), default=0.0)

    def pass_on(answer: Values) -> list[Values]:
        kva, depth, *voltage = answer
        return [[kva, depth, *theirs] for theirs in equivalents.first_voltages(voltage)]

    totals = [kva, depth, *(() if links.parent is None else equivalents.first_draw(draws))]
    kva, depth, *voltage = await up_and_down(links, totals, pass_on)
    alpha = settings.damping if settings.damping is not None else DER_DAMPING * (settings.objective == "der")
    usual = PAPER_TOLERANCE if settings.stop == "paper" else TOLERANCE / max(1, depth / LONG_CHAIN)
    tolerance, most = settings.tolerance or usual, settings.max_iterations or MAX_ITERATIONS + MORE_PER_AREA * depth
    precision = None if area.three_phase else min(LOCAL_SHARE * tolerance, LOCAL_TOLERANCE)
    local = Settings("newton", settings.objective, tolerance=precision)
    ports = links.children if links.parent is None else [*links.children, links.parent]
    moved, window = inf, 2 * int(depth) + 4  # a window is long enough for news to cross the feeder and return
    changes: list[float] = []

    while True:
        if moved > tolerance / REUSE_RATIO:
            (outcome, draw, voltages), moved = equivalents.solve(voltage, draws, local), 0.0  # their Algorithm 2
        for port, values in zip(ports, [*voltages, draw], strict=False):
            links.send(port, values)
        heard = await links.gather(ports)
        change = 0.0
        for number, (new, old) in enumerate(zip(heard, [*draws, voltage], strict=False)):
            if new:
                scale = (kva or 1.0) if number < len(draws) else 1.0
                change = max(change, *(abs(a - b) / scale for a, b in zip(new, old, strict=True)))
                heard[number] = [(a + alpha * b) / (1 + alpha) for a, b in zip(new, old, strict=True)]  # (9)
            else:  # that area has no power flow this time
                heard[number] = old
        draws, voltage = heard[: len(draws)], list(heard[-1]) if links.parent is not None else []
        moved += change
        change, troubled = await links.agree([change, float(outcome.status != "converged")])
        if area.source is not None and outcome.p_kw:
            links.record(outcome.p_kw[area.generators.index(area.source)], change)
        await links.end_round()
        changes.append(change)
        if len(changes) == 2 * window:
            if settings.damping is None and max(changes[window:]) > LEAST_DECAY * max(changes[:window]):
                alpha = min(2 * alpha + 1, MOST_DAMPING)  # it oscillates; every area sees the same changes
            del changes[:window]
        if change <= tolerance or links.round >= most:  # (10)
            break

    result = Outcome("not_converged", links.round, vm_pu=outcome.vm_pu, p_kw=outcome.p_kw, q_kvar=outcome.q_kvar)
    result.va_deg = outcome.va_deg
    if change > tolerance:
        result.message = f"the boundaries did not settle in {links.round} iterations; try more --damping, or newton"
    elif not troubled:
        result.status = "converged"
    if outcome.status != "converged":
        said = "cannot meet its limits alone, and enapp asks no other for help (newton does)"
        severity = max((finding.severity for finding in outcome.findings), default=0.0)
        message = f"the area of bus {area.name} {said}: {explain([outcome])}"
        result.findings = [Finding("area", area.name, message, severity)]
    return result


def _equivalents(area: Area, links: Links) -> Equivalents:
    if not area.three_phase:
        return Equivalents(area, links)
    from agent.algorithms.enapp.three_phase import ThreePhaseEquivalents  # only it needs numpy

    return ThreePhaseEquivalents(area, links)


ENAPP = Method(
    solve,
    ("loss", "voltage", "der"),
    by_area=True,
    three_phase=True,
    paper_stop=True,
    damped=True,
    optimal=False,
    seconds_per_bus=3e-3,
)
