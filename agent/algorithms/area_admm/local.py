"""One area's cone problem, their (12) and (38): its share of the objective, plus rho/2 |x - w|^2 at each boundary.

The constraints are the paper's (25) to (30), and x is (P, Q, v). Its 2x2 semidefinite block (27) is the cone
P^2 + Q^2 <= v l, so a cone solver is enough.

The child owns the line between two areas, so P and Q enter that line, and v is the parent bus's. Each line's P, Q and
l are in units of its own size, which keeps a house's cone as well scaled as the trunk's.
"""

from math import hypot, inf, sqrt
from typing import NamedTuple

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from agent.algorithms.area_admm.survey import AreaScale
from agent.algorithms.common.generators import UnitRow
from agent.algorithms.common.line_limits import CHILD_POWER, CURRENT, Terminal, limit_row
from agent.algorithms.common.radial import Tree
from agent.algorithms.common.relaxation import wasted_power
from agent.runtime.method import Outcome

Array = NDArray[np.float64]
Terms = list[tuple[int, float]]  # variable, coefficient

# Ours, not found by a search.
PRECISION, LEAST_PRECISION = 1e-10, 1e-7  # a solve that stalls is good enough if it got as far as the second
DER_LOSS_WEIGHT = 0.02  # `der` alone is blind to current, and would leave the cones slack for no gain
ENDINGS = {"AlmostSolved": "Solved", "AlmostPrimalInfeasible": "PrimalInfeasible", "DualInfeasible": "unbounded"}


class Affine(NamedTuple):
    """The constant less the terms, which must be zero, not be negative, or be one coordinate of a cone."""

    terms: Terms
    constant: float = 0.0


class Power(NamedTuple):
    p: int  # variables
    q: int
    mva: float  # their unit


class LocalProblem:
    """Boundary values have one row for each port: P and Q in units of that line's size, and v in p.u."""

    def __init__(self, tree: Tree, scale: AreaScale, objective: str) -> None:
        self._tree, self._rows, self._base = tree, scale.rows, scale.objective_base
        self._linear: list[float] = []
        self._square: list[float] = []
        self._equal: list[Affine] = []
        self._within: list[Affine] = []
        self._cones: list[list[Affine]] = []
        self._v: dict[int, int] = {}  # the variables, by row; -1 is the bus above the area
        self._flow: dict[int, Power] = {}
        self._l: dict[int, int] = {}
        self._output: list[Power] = []  # by generator
        self._balance: dict[int, int] = {}  # by row: the equation whose multiplier is the price
        self._build(scale, objective)

        ports = [(self._flow[j], self._v[self._rows[j].parent]) for j in tree.row_of_port]
        shared = [k for flow, v in ports for k in (flow.p, flow.q, v)]
        self._shared = np.array(shared, dtype=int).reshape(-1, 3)
        # x - w has variables of its own: expanding the square would bury the objective under a large constant.
        self._offsets = slice(len(self._linear), None)
        self._targets = slice(len(self._equal), len(self._equal) + len(shared))
        self._equal += [Affine([(k, 1.0), (self._variable(square=1.0), -1.0)]) for k in shared]
        self._set_up()
        self._x: Array | None = None
        self._multipliers: list[float] = []

    def solve(self, w: Array, rho: Array) -> str:
        """Clarabel's status, or its stand-in from ENDINGS. Unless it is "Solved", the last solution stands."""
        self._constants[self._targets] = w.ravel()
        self._solver.update(b=self._constants)
        if not np.array_equal(self._curvature[self._offsets], rho.ravel()):
            self._curvature[self._offsets] = rho.ravel()
            self._solver.update(P=self._curvature)
        found = self._solver.solve()
        ending = ENDINGS.get(str(found.status), str(found.status))
        if ending == "Solved":
            self._x, self._multipliers = np.array(found.x), found.z
        return ending

    def boundary(self) -> Array | None:
        return None if self._x is None else self._x[self._shared]

    def source_kw(self) -> float:
        source = self._output[list(self._tree.units["source"]).index(1)]
        return 0.0 if self._x is None else float(self._x[source.p]) * source.mva * 1e3

    def waste(self) -> tuple[float, int]:
        """The MVA that slack cones waste in all, and the row that wastes most."""
        if self._x is None or not self._l:
            return 0.0, 0
        x, wasted = self._x.tolist(), {}
        for j, l in self._l.items():
            bus, flow = self._rows[j], self._flow[j]
            z, v = hypot(bus.r, bus.x) * bus.size**2, max(x[self._v[bus.parent]], 1e-9)
            wasted[j] = wasted_power(z, x[l], x[flow.p] ** 2 + x[flow.q] ** 2, v)
        return sum(wasted.values()), max(wasted, key=wasted.__getitem__)

    def outcome(self, priced: bool) -> Outcome:
        result, buses = Outcome("not_converged"), self._tree.row_of_bus
        if self._x is not None:
            x, outputs = self._x.tolist(), [self._output[k] for k in self._tree.row_of_unit]
            result.vm_pu = [sqrt(max(x[self._v[j]], 0.0)) for j in buses]
            result.p_kw = [x[output.p] * output.mva * 1e3 for output in outputs]
            result.q_kvar = [x[output.q] * output.mva * 1e3 for output in outputs]
            if priced:
                result.price = [-self._multipliers[self._balance[j]] * self._base / self._rows[j].size for j in buses]
        return result

    def _variable(self, low: float = -inf, high: float = inf, linear: float = 0.0, square: float = 0.0) -> int:
        """A new variable, whose term in the objective is square x^2 + linear x."""
        k = len(self._linear)
        self._linear.append(linear / self._base)
        self._square.append(2 * square / self._base)
        if low == high:
            self._equal.append(Affine([(k, 1.0)], low))
        else:
            for sign, bound in ((-1.0, -low), (1.0, high)):
                if bound < inf:
                    shrink = 1 / max(abs(bound), 1.0)  # a far bound must not loosen the solver's relative tests
                    self._within.append(Affine([(k, sign * shrink)], bound * shrink))
        return k

    def _build(self, scale: AreaScale, objective: str) -> None:
        loss, deviation = {"loss": 1.0, "der": DER_LOSS_WEIGHT}.get(objective, 0.0), float(objective == "voltage")
        inflows: dict[int, list[tuple[int, complex]]] = {}  # by row: variables, and the MVA that each brings the bus
        if self._tree.top_parent:
            self._v[-1] = self._variable()
        for j, bus in enumerate(self._rows):
            if not bus.source:
                flow = self._flow[j] = Power(self._variable(), self._variable(), bus.size)
                if j:
                    inflows[bus.parent] += [(flow.p, -flow.mva), (flow.q, -1j * flow.mva)]
            if bus.remote:
                continue
            self._v[j] = self._variable(bus.v_min, bus.v_max, loss * bus.g_loss - 2 * deviation, deviation)  # (29)
            inflows[j] = [(self._v[j], complex(-bus.g, bus.b))]
            if not bus.source:
                inflows[j] += self._add_line(j, loss)
            for unit in scale.units[bus.first_unit : bus.end_unit]:
                output = self._add_generator(unit, bus.size, objective)
                inflows[j] += [(output.p, output.mva), (output.q, 1j * output.mva)]
        for j, terms in inflows.items():  # (25)
            bus, self._balance[j] = self._rows[j], len(self._equal)
            self._equal.append(Affine([(k, mva.real / bus.size) for k, mva in terms], bus.pd / bus.size))
            self._equal.append(Affine([(k, mva.imag / bus.size) for k, mva in terms], bus.qd / bus.size))

    def _add_line(self, j: int, loss: float) -> list[tuple[int, complex]]:
        """Returns what it brings its bus."""
        bus, (p, q, mva) = self._rows[j], self._flow[j]
        r, x, v_i = bus.r * mva, bus.x * mva, self._v[bus.parent]
        inflow = [(p, complex(mva)), (q, 1j * mva)]
        drop = [(self._v[j], bus.ratio), (v_i, -1.0), (p, 2 * r), (q, 2 * x)]  # (26)
        if r or x or bus.first_limit < bus.end_limit:  # otherwise the current appears nowhere
            l = self._l[j] = self._variable(linear=loss * r * mva)  # (24)
            inflow.append((l, complex(-r * mva, -x * mva)))
            drop.append((l, -(r * r + x * x)))
            cone = [[(v_i, -1.0), (l, -1.0)], [(v_i, -1.0), (l, 1.0)], [(p, -2.0)], [(q, -2.0)]]  # (27)
            self._cones.append(list(map(Affine, cone)))
            for terminal in self._tree.terminals[bus.first_limit : bus.end_limit]:
                self._add_limit(terminal._replace(a=terminal.a * mva), complex(r, x), bus.ratio, l, p, q, v_i)
        self._equal.append(Affine(drop))
        return inflow

    def _add_limit(self, terminal: Terminal, z: complex, ratio: float, *variables: int) -> None:
        """`variables` are l, P, Q and v_i. An end's squared current is linear in them, and so is its power."""
        if terminal.applies_to == CURRENT:
            self._within.append(Affine(list(zip(variables, limit_row(terminal)[1:], strict=True)), 1.0))
            return
        a, b = terminal.a.conjugate(), terminal.b.conjugate()
        power = [0j, a, 1j * a, b]
        if terminal.applies_to == CHILD_POWER:
            power = [part / sqrt(ratio) for part in (-z * a, a - z * b, 1j * (a + z * b), b)]
        parts = [part.real for part in power], [part.imag for part in power]
        self._cones.append([Affine([], 1.0), *(Affine(list(zip(variables, part, strict=True))) for part in parts)])

    def _add_generator(self, unit: UnitRow, mva: float, objective: str) -> Power:
        linear, square = (unit.c, unit.a) if objective == "cost" else (0.0, 0.0)
        if objective == "der" and not unit.source:
            linear = -1.0
        p = self._variable(unit.p_min / mva, unit.p_max / mva, linear * mva, square * mva * mva)  # (30)
        q = self._variable(unit.q_min / mva, unit.q_max / mva)
        if unit.radius < inf:
            shrink = mva / max(unit.radius, mva)
            self._cones.append([Affine([], shrink * unit.radius / mva), Affine([(p, shrink)]), Affine([(q, shrink)])])
        self._output.append(output := Power(p, q, mva))
        return output

    def _set_up(self) -> None:
        rows = [*self._equal, *self._within, *(row for cone in self._cones for row in cone)]
        entries = [(value, n, k) for n, row in enumerate(rows) for k, value in row.terms if value]
        values, at_row, at_column = zip(*entries, strict=True)
        count = len(self._linear)
        self._constants, self._curvature = np.array([row.constant for row in rows]), np.array(self._square)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.presolve_enable = False  # it would forbid updates
        settings.direct_solve_method = "qdldl"  # one thread, so the same bits wherever the area runs
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = PRECISION
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = LEAST_PRECISION
        self._solver = clarabel.DefaultSolver(
            sparse.csc_matrix((self._curvature, np.arange(count), np.arange(count + 1)), shape=(count, count)),
            np.array(self._linear),
            sparse.csc_matrix((values, (at_row, at_column)), shape=(len(rows), count)),
            self._constants,
            [
                clarabel.ZeroConeT(len(self._equal)),
                clarabel.NonnegativeConeT(len(self._within)),
                *(clarabel.SecondOrderConeT(len(cone)) for cone in self._cones),
            ],
            settings,
        )
