"""The general model's unknowns and multipliers in the user's units."""

from math import degrees, sqrt

import numpy as np

from agent.algorithms.common.scaling import Scale
from agent.algorithms.newton import diagnosis
from agent.algorithms.newton.general.network import StampedArea
from agent.algorithms.newton.general.terms import MULTIPLIER, Array, phasors
from agent.grid.elements import service_voltages
from agent.grid.limits import limit_name
from agent.runtime.method import Finding, Marginals, Outcome

LEAST_V = 0.01  # a neutral's squared voltage is too small to divide by


def operating_point(network: StampedArea, x: Array, scale: Scale, priced: bool) -> Outcome:
    area, wiring, kva = network.area, network.wiring, 1e3 * scale.mva
    V, prices = phasors(x, wiring.voltages), phasors(x, wiring.voltages + MULTIPLIER)
    if area.three_phase:  # those of a current become those of a load to ground
        prices = prices * V.conj() / np.maximum(np.abs(V) ** 2, LEAST_V)
    p_kw, q_kvar = (kva * x[network.generators.at]).T.tolist()
    outcome = Outcome(
        "not_converged", vm_pu=np.abs(V).tolist(), p_kw=p_kw, q_kvar=q_kvar, va_deg=np.angle(V, deg=True).tolist()
    )
    outcome.price = (scale.tariff * prices.real).tolist() if priced else []
    flows: dict[str, tuple[complex, complex]] = {}
    for ports, own, far, through in wiring.batches:
        entering = (ports.near_current @ phasors(x, own)[:, :, None])[:, :, 0] * kva
        leaving = -(phasors(x, through) + ports.anchor[:, None] * phasors(x, far)) * kva
        for k, span in enumerate(ports.spans):
            if wiring.on_tree(span):
                continue  # the check finds the flows on the tree itself
            if area.three_phase:
                for bus, other, currents in ((span.near, span.far, entering[k]), (span.far, span.near, leaving[k])):
                    outcome.currents[bus, other] = dict(zip(span.nodes(bus), currents.tolist(), strict=True))
            else:
                powers = phasors(x, (own[k, 0], far[k, 0])) * np.conj((entering[k, 0], leaving[k, 0]))
                near, beyond = powers.tolist()
                flows[span.lines[0].id] = (near, beyond) if span.forward else (beyond, near)
    outcome.flows = [flows.get(line.id, (0j, 0j)) for line in area.lines] if flows else []
    for unit in area.generators:
        if unit.source and unit.phases:
            given = (-kva * phasors(x, network.source_currents[unit.id])).tolist()
            outcome.currents[unit.bus, unit.id] = dict(zip((a for a, _ in unit.phases.legs), given, strict=True))
    return outcome


def marginals(network: StampedArea, x: Array, net: Array, mva: float) -> Marginals:
    """`net` are the rows' multipliers, in the unit of the user's objective."""
    lines: dict[str, float] = {}
    for rows, own in network.line_rows:
        for line, y in zip(own, net[rows].tolist(), strict=True):
            lines[line.id] = lines.get(line.id, 0.0) + 2 * y / line.max_kva
    angles = {
        line.id: y
        for rows, own in network.angle_rows
        for line, y in zip(own, np.radians(net[rows]).tolist(), strict=True)
    }
    vm = 2 * np.abs(phasors(x, network.wiring.voltages)) * net[network.voltage_rows]
    vm[network.wiring.across] = 2 * np.sqrt(network.wiring.service.evaluate(x).value) * net[network.service_rows]
    p, q = (network.generators.multipliers(x, net) / (1e3 * mva)).T.tolist()
    pressed = zip(network.wiring.balanced_buses, net[network.unbalance_rows].tolist(), strict=True)
    return Marginals(vm.tolist(), p, q, lines, angles, {bus.id: 2 * y / bus.max_unbalance for bus, y in pressed})


def weakest(network: StampedArea, x: Array, no_load: Array) -> diagnosis.Weakest:
    """`no_load` is NaN at the nodes that do not count."""
    wiring = network.wiring
    departure = np.nan_to_num(np.abs(np.log(np.abs(wiring.service_phasors(x)) ** 2 / no_load)))
    bus = wiring.places[int(np.argmax(departure))].bus
    nodes = [slot for (at, _), slot in wiring.node.items() if at == bus]
    delivered = 0.0
    for ports, _, far, through in wiring.batches:
        from_above = np.array([wiring.above.get(bus) == span.near for span in ports.spans], bool)
        fed = np.isin(far, nodes) & from_above[:, None]
        delivered += float((phasors(x, far) * phasors(x, through).conj()).real[fed].sum())
    return diagnosis.Weakest(float(departure.max()), bus, delivered < 0)


def excesses(network: StampedArea, values: Array, outcome: Outcome, mva: float) -> list[Finding]:
    """`values` are those of the limits' rows."""
    service = service_voltages(network.area.buses, outcome.vm_pu, outcome.va_deg)
    findings = [
        diagnosis.voltage_excess(place.id, vm, place.vm_min, place.vm_max)
        for place, vm in zip(network.wiring.places, service, strict=True)
    ]
    for rows, lines in network.line_rows:
        for line, squared in zip(lines, values[rows].tolist(), strict=True):
            findings.append(diagnosis.line_excess(line.id, limit_name(line), sqrt(squared)))
    for bus, squared in zip(network.wiring.balanced_buses, values[network.unbalance_rows].tolist(), strict=True):
        findings.append(diagnosis.unbalance_excess(bus, sqrt(squared) * bus.max_unbalance))
    for rows, lines in network.angle_rows:
        for line, angle in zip(lines, values[rows].tolist(), strict=True):
            findings.append(diagnosis.angle_excess(line, degrees(angle) + line.shift_deg))
    for unit, p_kw, q_kvar in zip(network.area.generators, outcome.p_kw, outcome.q_kvar, strict=True):
        if unit.source:
            findings.append(diagnosis.source_excess(unit, p_kw, q_kvar, 1e3 * mva))
    return diagnosis.worst_of_each_kind(findings)
