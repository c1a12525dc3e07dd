"""OpenDSS's load models as laws of the voltage."""

from collections.abc import Mapping
from functools import lru_cache
from math import sqrt
from typing import Any

from agent.errors import InputError
from agent.grid.phases import Leg, Term
from sim_host.feeders.opendss.elements import node_kv, terminal_kva

ADMITTANCE = 2  # the LoadModel that makes every load and unit an impedance
IMPEDANCE = (Term(0.0, 2.0, 1.0, 1.0),)

Piece = tuple[float, float, float]  # exponent, p, q


def node_pairs(nodes: list[int], phases: int, delta: bool) -> tuple[tuple[int, int], ...]:
    return tuple((nodes[k], nodes[(k + 1) % len(nodes)] if delta else nodes[-1]) for k in range(phases))


def load_legs(dss: Any, name: str) -> tuple[list[Leg], bool]:
    """Of the active load, and whether its law had to be scaled to OpenDSS's own power at the solved voltages."""
    load, element = dss.Loads, dss.CktElement
    load.Name(name.partition(".")[2])
    nodes, phases, delta, model = element.NodeOrder(), element.NumPhases(), load.IsDelta(), int(load.Model())
    kv = load.kV() / (1.0 if delta or phases == 1 else sqrt(3))
    if not kv > 0:
        raise InputError(f"kV is {kv:g}. Give its rated voltage.")
    scale = dss.Solution.LoadMult() if load.Status() == 0 else 1.0
    shape = tuple(load.ZipV()) if model == 8 else (load.CVRwatts(), load.CVRvars()) if model == 4 else ()
    law = _law(model, float(dss.Properties.Value("vlowpu")), load.Vminpu(), load.Vmaxpu(), shape, scale)
    law = IMPEDANCE if dss.Solution.LoadModel() == ADMITTANCE else law
    kw, kvar = load.kW() * scale / phases, load.kvar() * (1.0 if model in (6, 7) else scale) / phases
    legs = [Leg(a, b, kv, kw, kvar, law) for a, b in node_pairs(nodes, phases, delta) if a != b]

    # The law is held against what OpenDSS has it draw.
    at = node_kv(dss)
    ours, theirs = sum((leg_kva(leg, at) for leg in legs), 0j), complex(terminal_kva(dss).sum())
    grows = bool(dss.Solution.Year())  # OpenDSS tells a load's growth only through its power
    differs = abs(ours - theirs) > 1e-4 * phases * abs(complex(kw, kvar)) + 1e-6
    if differs or grows:
        p, q = (got / due if due else 1.0 for got, due in ((theirs.real, ours.real), (theirs.imag, ours.imag)))
        legs = [leg._replace(p_kw=p * kw, q_kvar=q * kvar) for leg in legs]
    return legs, differs and not grows


def leg_kva(leg: Leg, at: Mapping[int, complex]) -> complex:
    """What it draws, given its nodes' voltages in kV."""
    u = abs(at.get(leg.a, 0) - at.get(leg.b, 0)) / leg.kv
    start = max(term.u_from for term in leg.law if term.u_from <= u)
    return sum((complex(t.p * leg.p_kw, t.q * leg.q_kvar) * u**t.exponent for t in leg.law if t.u_from == start), 0j)


@lru_cache(maxsize=256)
def _law(model: int, low: float, least: float, most: float, shape: tuple[float, ...], scale: float) -> tuple[Term, ...]:
    """Four bands: an impedance up to `low`, a bridge to `least`, the model itself up to `most`, then an impedance."""
    if model == 2:
        return IMPEDANCE
    if not 1 <= model <= 8 or not 0 <= least <= most or most <= 0:
        raise InputError(f"model={model} with Vminpu={least:g} and Vmaxpu={most:g} cannot be modelled. Correct them.")
    bottom: list[Piece] = [(2.0, 1.0, scale if model in (6, 7) else 1.0)]
    inside: list[Piece]
    if model in (6, 7):  # their vars ignore the load multiplier, except in the lowest band
        below = [(2.0, least**-2 if least else 0.0, 1.0)]
        inside = [(0.0, 1.0, 1.0)] if model == 6 else [(0.0, 1.0, 0.0), (2.0, 0.0, 1.0)]
        above = [(2.0, most**-2, 1.0)]
    else:
        if model == 8:
            outside = inside = [(2.0 - k, shape[k], shape[k + 3]) for k in range(3)]
        else:
            outside = inside = [(1.0 if model == 5 else 0.0, 1.0, 1.0)]
        if model in (3, 4):
            watts, vars_ = shape or (0.0, 2.0)
            inside = [(watts, 1.0, 0.0), (vars_, 0.0, 1.0)]
        above = [(2.0, p * most ** (e - 2), q * most ** (e - 2)) for e, p, q in outside]
        below = []
        for e, p, q in outside if least > low else ():
            slope = (least ** (e - 1) - low) / (least - low)  # of the current, which is linear in the voltage here
            below += [(1.0, p * low * (1 - slope), q * low * (1 - slope)), (2.0, p * slope, q * slope)]

    # Like powers of u are added up within each band.
    cutoff = max(low, shape[6]) if model == 8 else low
    bands = [(0.0, bottom), (low, [(2.0, 0.0, 0.0)]), (cutoff, below), (max(cutoff, least), inside)]
    terms = []
    for start, pieces in dict([*bands, (max(cutoff, most), above)]).items():  # an empty band gives way to the next
        for exponent in sorted({e for e, _, _ in pieces}):
            alike = [piece for piece in pieces if piece[0] == exponent]
            terms.append(Term(start, exponent, sum(p for _, p, _ in alike), sum(q for _, _, q in alike)))
    return tuple(terms)
