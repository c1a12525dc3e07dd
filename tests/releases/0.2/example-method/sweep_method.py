"""A backward/forward sweep in which each inverter cancels the vars of the feeder below it.

It lowers losses but is not optimal. To stay short it ignores taps, shunts and parallel lines; on a feeder that has
them, the host's AC check fails the result.
"""

from math import sqrt

from agent import Area, Links, Method, Outcome, Settings, area_tree


async def solve(area: Area, links: Links, settings: Settings) -> Outcome:
    tree = area_tree(area)
    # The impedance of the line into each bus, in p.u. on 1 kVA.
    z = {bus.id: sum(complex(l.r_ohm, l.x_ohm) / l.kv**2 / 1e3 for l in lines[:1]) for bus, _, lines in tree}
    vm = {bus.id: area.source.vm_pu if area.source else 1.0 for bus in area.buses}
    output, flow = {}, {}  # kW + j kvar: of each generator, and into each bus's line
    while True:
        # Backward: what each bus draws, from the leaves up.
        draw = {bus.id: complex(bus.p_kw, bus.q_kvar) for bus in area.buses}
        for child, (kw, kvar) in zip(links.children, await links.gather(links.children), strict=True):
            draw[area.ports[child].bus] += complex(kw, kvar)
        for bus, parent, _ in reversed(tree):
            for unit in sorted((u for u in area.generators if u.bus == bus.id), key=lambda u: u.source):
                kw = draw[bus.id].real if unit.source else unit.p_kw
                room = sqrt(max(unit.kva**2 - kw**2, 0.0))
                kvar = min(max(draw[bus.id].imag, unit.q_min_kvar, -room), unit.q_max_kvar, room)
                output[unit.id] = complex(kw, kvar)
                draw[bus.id] -= output[unit.id]
            flow[bus.id] = draw[bus.id] + z[bus.id] * abs(draw[bus.id] / vm[bus.id]) ** 2
            if parent in draw:
                draw[parent] += flow[bus.id]

        # Forward: the voltages, from the source down.
        before = dict(vm)
        if links.parent is not None:
            links.send(links.parent, [flow[area.name].real, flow[area.name].imag])
            (vm[tree[0].parent],) = await links.receive(links.parent)
        for bus, parent, _ in tree:
            if parent is not None:
                vm[bus.id] = abs(vm[parent] - z[bus.id] * (flow[bus.id] / vm[parent]).conjugate())
        for child in links.children:
            links.send(child, [vm[area.ports[child].bus]])

        (change,) = await links.agree([max(abs(vm[bus.id] - before[bus.id]) for bus in area.buses)])
        if area.source:
            links.record(output[area.source.id].real, change)
        await links.end_round()
        settled = change < (settings.tolerance or 1e-9)
        if settled or links.round >= (settings.max_iterations or 100):
            return Outcome(
                "converged" if settled else "not_converged",
                links.round,
                vm_pu=[vm[bus.id] for bus in area.buses],
                p_kw=[output[unit.id].real for unit in area.generators],
                q_kvar=[output[unit.id].imag for unit in area.generators],
            )


SWEEP = Method(solve, objectives=("loss",), optimal=False)
