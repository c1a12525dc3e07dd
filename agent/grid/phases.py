"""What a three-phase feeder adds to the rows of `grid`: conductors, and what hangs between them.

A node is one conductor at a bus, numbered as in OpenDSS: 1 to 3 are phases, higher ones neutrals, and 0 is ground.
A node's voltage base is its bus's kV / sqrt(3). Matrices are flat, row by row.
"""

from typing import NamedTuple

PHASES = (1, 2, 3)  # only these nodes have voltage limits and count in the voltage objective
MOST_NODES = 24  # at one bus; a pole with four circuits and their neutrals has 17


class Term(NamedTuple):
    """Of a load's law: from `u_from` up to the next larger one, the load is the sum of that group's terms."""

    u_from: float  # u is the voltage across the load over its rated voltage; the first group starts at 0
    exponent: float
    p: float  # adds p * u^exponent times the leg's p_kw
    q: float


CONSTANT_POWER = (Term(0.0, 0.0, 1.0, 1.0),)


class Leg(NamedTuple):
    """A load between two nodes. A wye load has one to its neutral or to ground for each phase."""

    a: int
    b: int
    kv: float  # rated, across the leg
    p_kw: float
    q_kvar: float
    law: tuple[Term, ...] = CONSTANT_POWER  # in rising order of u_from


class BusPhases(NamedTuple):
    """The `Bus` then holds the sums of the legs' kW and kvar, and no shunt of its own."""

    nodes: tuple[int, ...]
    legs: tuple[Leg, ...] = ()
    g_s: tuple[float, ...] = ()  # shunt admittance over `nodes`, in siemens; empty if none. Its power is no loss
    b_s: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()  # p.u. by which feedback lowers each node's limits for one run; in no file
    # For each node, the one against which its limits hold: a neutral, another phase, 0 for ground, or itself if it can
    # serve nobody and so has none. Empty if all are 0.
    service_to: tuple[int, ...] = ()


def is_phase(bus: BusPhases, node: int) -> bool:
    """One of nodes 1 to 3, unless it serves nobody, as when a script gives its neutral such a number."""
    return node in PHASES and (node, node) not in zip(bus.nodes, bus.service_to, strict=False)


class LinePhases(NamedTuple):
    """Any element between two buses. The `Line` then gives only its ends, `kv` and `max_kva`.

    `max_kva` is sqrt(3) * kV * amps, and limits the current in each conductor at the end further from the source,
    or at `to_bus` on an island with a loop or several sources.
    """

    from_nodes: tuple[int, ...]
    to_nodes: tuple[int, ...]
    from_kv: float
    g_s: tuple[float, ...]  # admittance over from_nodes + to_nodes, in siemens, for currents into the element
    b_s: tuple[float, ...]


class UnitPhases(NamedTuple):
    """A generator's power is shared equally by its legs, whatever the voltage.

    A source is instead a fixed voltage from ground behind an impedance, on each leg's first node. Its power is taken
    at the bus, so that impedance adds no loss, and its bus has no voltage limits.
    """

    legs: tuple[tuple[int, int], ...]
    vm_share: tuple[float, ...] = ()  # a source's magnitudes, as multiples of the generator's vm_pu
    va_deg: tuple[float, ...] = ()  # its angles
    r_ohm: tuple[float, ...] = ()  # its impedance matrix
    x_ohm: tuple[float, ...] = ()
