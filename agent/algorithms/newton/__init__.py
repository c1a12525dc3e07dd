"""A primal-dual interior-point method on the exact AC model, solved along the feeder.

An iteration is two round trips: bids go up, steps come down, the room for the steps goes up, and their lengths come
down. The idea of solving the Newton system by message passing on a tree is from Pakazad, Hansson, Andersen and Nielsen.
"""

from agent.algorithms.newton import balanced
from agent.algorithms.newton.bounds import ALONG, POINT, UNIT_BOUNDS, Bound, NewtonUnit, sum_along
from agent.algorithms.newton.diagnosis import collapse, worst_excesses
from agent.algorithms.newton.steering import Along, Order, Point, Steering
from agent.algorithms.sweeps import LOSS, VOLTAGE, Sweeps
from agent.area import Area
from agent.method import Links, Method, Outcome
from agent.settings import Settings

TOLERANCE = 1e-9  # on the residuals, and on the gap relative to the objective
MAX_ITERATIONS = 500


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    machine = links.machine
    sweeps = Sweeps(area, links, settings.objective, balanced.NewtonRow, NewtonUnit)
    rows = sweeps.rows
    limits = machine.table(Bound, balanced.BUS_BOUNDS * len(rows), {})
    tables = (rows, sweeps.units, limits, machine.table(Bound, UNIT_BOUNDS * len(sweeps.units), {}))
    start, eliminate, substitute = map(machine.prepare, (balanced.start, balanced.eliminate, balanced.substitute))
    scale = await sweeps.survey()
    steering = Steering(settings.tolerance or TOLERANCE, 1e-6 if sweeps.objective in (LOSS, VOLTAGE) else 1e-3)
    order, share = Order.OPTIMISE, 1.0

    while order < Order.SOLVED:
        elastic = order != Order.OPTIMISE
        share *= 0.5 if order == Order.LIGHTEN else 1.0
        on_loss = float(sweeps.objective == LOSS)
        on_voltage = (sweeps.objective == VOLTAGE) / scale.buses
        goal = (0.0, 1e-6, 0.0, share) if elastic else (1.0, on_loss, on_voltage, share)
        mu = 0.15 / scale.buses
        await sweeps.from_children(balanced.FLOWS)
        start(*tables, 0.0 if elastic else scale.price, share, mu, elastic)
        sweeps.send_up(balanced.FLOWS)
        steering.restart(*sweeps.top(("pairs",)))
        move = (0.0, 0.0, mu)

        while True:
            await sweeps.from_children(balanced.BID + POINT)
            eliminate(*tables, move, goal)
            sweeps.send_up(balanced.BID + POINT)
            if sweeps.at_source:
                order = steering.judge(Point(*sweeps.top(POINT)))
                links.record(sweeps.source_kw(), steering.residual())
                if order < Order.SOLVED and links.round >= (settings.max_iterations or MAX_ITERATIONS):
                    order = Order.STALLED
            order = Order(int((await sweeps.from_parent(balanced.STEP, (order,)))[0]))
            if order == Order.STEP:
                substitute(*tables, move[2])
            sweeps.send_down(balanced.STEP, (order,))
            if order != Order.STEP:
                break
            await sweeps.from_children(ALONG)
            machine.prepare(sum_along)(rows)
            sweeps.send_up(ALONG)
            primal, dual, mu = await links.announce(
                steering.move(Along(*sweeps.top(ALONG))) if sweeps.at_source else ()
            )
            move = (primal, dual, mu)
            await links.end_round()

    if order == Order.SOLVED:
        return sweeps.outcome("converged", links.round)
    if order == Order.INFEASIBLE:
        return sweeps.outcome("infeasible", links.round, findings=worst_excesses(area, sweeps))
    if order == Order.OVERLOADED:
        return Outcome("infeasible", links.round, findings=[collapse(sweeps, share)])
    return sweeps.outcome("not_converged", links.round, f"newton did not settle in {links.round} iterations")


NEWTON = Method(solve, seconds_per_bus=4e-4)
