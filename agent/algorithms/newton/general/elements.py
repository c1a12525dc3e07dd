"""Lines and transformers as two-ports in per unit, in batches of one shape.

Power is per unit on the feeder's base for all phases together, and voltage on the bus's kV (over sqrt(3) for a phase).
With I the current that an element delivers at its far end,

    (G5)  V_far = A V_near - Z I        and it draws        C V_near + D I        at its near end.

A balanced line has the impedance z, and the admittance y at each end. The voltages at the ends of that pi section are
n V_near and f V_far, where the factor at the `from_bus` is the tap's and the other is 1. With J as the series current,

    (G6)  J = I / conj(f) + y f V_far      f V_far = n V_near - z J      it draws conj(n) (J + y n V_near)

A three-phase element has an admittance matrix Y, over its near and its far nodes:

    (G7)  Z = Y_ff^-1      A = -Z Y_fn      C = Y_nn + Y_nf A      D = -Y_nf Z

Nothing is divided by an impedance after this, so a switch is as good as a line.
"""

from collections.abc import Iterator, Sequence
from math import inf
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from agent.algorithms.newton.general.terms import Array, square
from agent.grid.elements import Line

BALANCED_NODE = 1
LEAST_Z = 1e-9  # p.u.; a loop of ideal switches shares its current as if each had this
# A three-phase element may have this admittance inside it at its far end, and its opposite outside. The two cancel
# exactly, but a floating winding then has a finite Z, and a conductor that only a tie supplies has its own voltage.
ANCHOR = -1e-4j
FLOATING = 1e6  # the condition number from which an element needs that


class Span(NamedTuple):
    """What one two-port stands for: a balanced line, or all the three-phase elements between two buses."""

    lines: Sequence[Line]
    near: str
    far: str
    tie: bool = False  # the other end is in another area, and not on the tree

    @property
    def forward(self) -> bool:
        return self.near == self.lines[0].from_bus

    def nodes(self, bus: str) -> tuple[int, ...]:
        ends = [(p.from_nodes if line.from_bus == bus else p.to_nodes) for line in self.lines if (p := line.phases)]
        return tuple(sorted({node for nodes in ends for node in nodes})) or (BALANCED_NODE,)


class TwoPorts(NamedTuple):
    spans: Sequence[Span]
    A: Array
    Z: Array
    C: Array
    D: Array
    anchor: Array

    # Each of these is a linear form of (V_near, I), with a row for each conductor.
    @property
    def far_voltage(self) -> Array:
        return np.concatenate([self.A, -self.Z], axis=2)

    @property
    def near_current(self) -> Array:
        return np.concatenate([self.C, self.D], axis=2)

    @property
    def near_voltage(self) -> Array:
        k, m = self.D.shape[1:]
        return np.broadcast_to(np.eye(k, k + m), (len(self.A), k, k + m))

    @property
    def far_current(self) -> Array:
        """What the real element delivers."""
        k, m = self.D.shape[1:]
        return np.asarray(np.eye(m, k + m, k) + self.anchor[:, None, None] * self.far_voltage)


def balanced_ports(spans: Sequence[Span], mva: float) -> tuple[TwoPorts, Array]:
    """With the linear form of each line's series current."""
    lines = [span.lines[0] for span in spans]
    data = attrgetter("kv", "r_ohm", "x_ohm", "g_us", "b_us", "tap", "shift_deg")
    kv, r, x, g, b, tap, shift = np.array(list(map(data, lines)), dtype=float).reshape(-1, 7).T
    z, y = (r + 1j * x) * mva / kv**2, 0.5e-6 * (g + 1j * b) * kv**2 / mva
    z[np.abs(z) < LEAST_Z] = LEAST_Z * 1j
    inward = np.exp(-1j * np.radians(shift)) / tap
    forward = np.array([span.forward for span in spans], bool)
    n, f = np.where(forward, inward, 1), np.where(forward, 1, inward)
    # (G6), with J = on_voltage V_near + on_current I.
    A, Z = n / (f * (1 + z * y)), z / (np.abs(f) ** 2 * (1 + z * y))
    on_voltage, on_current = y * f * A, 1 / f.conj() - y * f * Z
    C, D = n.conj() * (on_voltage + y * n), n.conj() * on_current
    A, Z, C, D = (part[:, None, None] for part in (A, Z, C, D))
    return TwoPorts(spans, A, Z, C, D, anchor=0 * y), np.column_stack([on_voltage, on_current])


def three_phase_ports(spans: Sequence[Span], mva: float) -> Iterator[TwoPorts]:
    batches: dict[tuple[int, int], list[tuple[Span, Array]]] = {}
    for span in spans:
        nodes = span.nodes(span.near), span.nodes(span.far)
        whole = sum(admittance(line, span.near, *nodes, mva) for line in span.lines)
        batches.setdefault((len(nodes[0]), len(nodes[1])), []).append((span, np.asarray(whole)))
    for (k, m), batch in batches.items():
        members, Y = [span for span, _ in batch], np.array([matrix for _, matrix in batch])
        Y_nf, Y_fn, Y_ff = Y[:, :k, k:], Y[:, k:, :k], Y[:, k:, k:]
        sizes = np.linalg.svd(Y_ff, compute_uv=False)
        anchor = ANCHOR * ((sizes[:, 0] >= FLOATING * sizes[:, -1]) | [span.tie for span in members])
        Z = np.linalg.inv(Y_ff + anchor[:, None, None] * np.eye(m))  # (G7)
        A = -Z @ Y_fn
        C = Y[:, :k, :k] + Y_nf @ A
        yield TwoPorts(members, A, Z, C, -Y_nf @ Z, anchor)


def admittance(line: Line, near: str, near_nodes: tuple[int, ...], far_nodes: tuple[int, ...], mva: float) -> Array:
    """Over the near nodes and then the far ones."""
    assert line.phases is not None
    from_nodes, to_nodes, from_kv, g_s, b_s = line.phases
    if line.from_bus == near and (from_nodes, to_nodes, from_kv) == (near_nodes, far_nodes, line.kv):
        return square(g_s, b_s) * (line.kv**2 / (3 * mva))
    joins = np.zeros((len(from_nodes) + len(to_nodes), len(near_nodes) + len(far_nodes)))
    ends = [(line.from_bus, node, from_kv) for node in from_nodes] + [(line.to_bus, node, line.kv) for node in to_nodes]
    for row, (bus, node, kv) in enumerate(ends):
        joins[row, near_nodes.index(node) if bus == near else len(near_nodes) + far_nodes.index(node)] = kv
    return np.asarray(joins.T @ square(g_s, b_s) @ joins / (3 * mva))


def limited_currents(ports: TwoPorts, meshed: bool, mva: float) -> Iterator[tuple[int, Line, Array]]:
    """For each three-phase conductor with a limit: its element's number and line, and its current over that limit.

    A limit holds at the end further from the source. Where loops leave that open, it holds at the `to_bus`.
    """
    k = ports.D.shape[1]
    voltages = np.concatenate([ports.near_voltage, ports.far_voltage], axis=1)
    currents = np.concatenate([ports.near_current, ports.far_current], axis=1)
    for number, span in enumerate(ports.spans):
        for line in span.lines:
            if line.max_kva < inf:
                own = admittance(line, span.near, span.nodes(span.near), span.nodes(span.far), mva)
                forms = currents[number] if len(span.lines) == 1 else own @ voltages[number]
                for row in range(k) if meshed and line.to_bus == span.near else range(k, len(own)):
                    if own[row].any():
                        yield number, line, forms[row] * (3e3 * mva / line.max_kva)
