"""The limits that bind, with what each costs the objective."""

from collections.abc import Sequence

from agent.grid.area import Area
from agent.grid.elements import place_ids
from agent.runtime.method import Outcome
from sim_host.results.ac_check import Check, Reached


def binding_limits(check: Check, objective: str, areas: Sequence[Area], outcomes: Sequence[Outcome]) -> list[Reached]:
    """The AC check says which limits are reached, and the agents' multipliers give their prices."""
    keys: dict[tuple[str, str], set[str]] = {}  # of the limits that are reached, by their kind and id
    for limit in check.reached:
        keys.setdefault((limit.kind, limit.id), set()).add(limit.limit)

    gains: dict[tuple[str, str], dict[str, float]] = {}  # likewise, and then by key
    for area, outcome in zip(areas, outcomes, strict=True):
        if (marginals := outcome.marginals) is None or not keys:
            continue
        for name, rise in zip(place_ids(area.buses), marginals.vm, strict=True):
            if ("voltage", name) in keys:
                gains["voltage", name] = {"vm_min": -rise, "vm_max": rise}
        gains |= {("unbalance", name): {"max_unbalance": gain} for name, gain in marginals.unbalance.items()}
        for name, gain in marginals.lines.items():
            gains.setdefault(("line", name), {}).update(max_kva=gain)
        for name, rise in marginals.angles.items():
            gains.setdefault(("line", name), {}).update(angle_min_deg=-rise, angle_max_deg=rise)
        powers, rises = map(complex, outcome.p_kw, outcome.q_kvar), map(complex, marginals.p, marginals.q)
        for unit, power, both in zip(area.generators, powers, rises, strict=True):
            if (subject := ("source" if unit.source else "generator", unit.id)) in keys:
                fixed = unit.p_min_kw == unit.p_max_kw, unit.q_min_kvar == unit.q_max_kvar
                gains[subject] = _unit_prices(keys[subject], fixed, power, both)

    scale = 0.5 / max(check.value, 1e-12) if objective == "voltage" else 1.0  # the agents minimise its square

    def priced(limit: Reached) -> Reached:
        gain = gains.get((limit.kind, limit.id), {}).get(limit.limit)
        return limit if gain is None else limit._replace(price=max(0.0, scale * gain))

    return list(map(priced, check.reached))


def _unit_prices(keys: set[str], fixed: tuple[bool, bool], power: complex, gain: complex) -> dict[str, float]:
    """Share out the gain from more P and Q (its real and imaginary parts) among the limits that are reached."""
    circle = 0.0
    if "kva" in keys and power:
        outward = power / abs(power)
        p_held = fixed[0] or bool(keys & {"p_min_kw", "p_max_kw"})
        q_held = fixed[1] or bool(keys & {"q_min_kvar", "q_max_kvar"})
        # More kVA is of use only along a direction that no other limit holds.
        free = complex(0.0 if p_held else outward.real, 0.0 if q_held else outward.imag)
        if abs(free) > 1e-6:
            circle = max((gain * free.conjugate()).real / abs(free) ** 2, 0.0)
        gain -= circle * outward
    return {
        "kva": circle,
        "p_min_kw": -gain.real,
        "p_max_kw": gain.real,
        "q_min_kvar": -gain.imag,
        "q_max_kvar": gain.imag,
    }
