"""The parts of a problem that only some methods model."""

from math import inf

from agent.grid.area import Area
from agent.grid.elements import depends_on_voltage
from agent.grid.topology import islands


def special_feature(area: Area, objective: str) -> str:
    """The first that the area has, in words that fit after "has no"; empty if there is none."""
    if area.horizon:
        return "plans over several periods"
    sources = [unit for unit in area.generators if unit.source]
    if sources and (area.source is None or (len(sources) > 1 and len(sources) > len(islands(area)))):
        return "second source on one grid"
    for bus in area.buses:
        if depends_on_voltage(bus):
            return f"voltage-dependent load on a balanced grid, as at bus {bus.id}"
        if bus.max_unbalance < inf and bus.phases:
            return f"limit on voltage unbalance, as at bus {bus.id}"
    for line in area.lines:
        if line.angle_min_deg > -inf or line.angle_max_deg < inf:
            return f"limit on an angle difference, as on line {line.id}"
    for unit in area.generators:
        if unit.kvar_per_kw is not None:
            return f"constant power factor, as at generator {unit.id}"
        if unit.q_min_points or unit.q_max_points:
            return f"capability curve, as at generator {unit.id}"
        if objective == "cost" and (unit.p_cost_points or unit.q_cost_points):
            return f"piecewise-linear cost, as at generator {unit.id}"
        if objective == "cost" and (unit.cost_per_mvar2h or unit.cost_per_mvarh):
            return f"cost of reactive power, as at generator {unit.id}"
    return ""
