"""The judge: the whole AC problem given to IPOPT, in rectangular voltages and currents.

It shares neither the model nor any arithmetic with the agents, and it accepts loops. All is in p.u. of the total load.
The unknowns are each bus's voltage V = e + jf, each line's series current I, and each generator's p + jq:

    V_from / tap - V_to = z I                                           along each line
    V conj(the currents that leave) + shunt |V|^2 + load = sum(p + jq)  at each bus
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from agent.errors import InputError, import_extra
from agent.grid.elements import Bus, capability_lines, depends_on_voltage, segments
from agent.runtime.settings import Settings
from sim_host.model.feeder import Feeder
from sim_host.powerflow import power_flow

Array = NDArray[np.float64]
Symbols = Any  # a CasADi expression
Constraint = tuple[Symbols, Any, Any]  # with its lower and upper bounds
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0, "max_iter": 500}


@dataclass(frozen=True)
class Central:
    solved: bool
    message: str
    value: float
    iterations: int
    seconds: float  # in IPOPT, without building the model
    vm_pu: Array
    price: Array  # per MWh, for the cost objective
    generation: NDArray[np.complex128]  # kW + j kvar
    va_deg: Array


def solve_central(feeder: Feeder, objective: str) -> Central:
    ca = import_extra("casadi", "ipopt", "A central solve")
    if feeder.three_phase:
        raise InputError(f"{feeder.origin}: the central solve is for balanced feeders. Add --balanced.")
    feeder = feeder.as_run(Settings(objective=objective))
    model = _CentralModel(ca, feeder, objective)
    rows, lows, highs = zip(*model.equations(), *model.line_limits(), *model.generator_rules(), strict=True)
    goal, scale = model.goal(objective)
    problem = {"x": model.x, "f": goal / scale, "g": ca.densify(ca.vertcat(*rows))}
    n, g, kva, units = len(feeder.buses), len(feeder.generators), model.kva, feeder.generators
    solver = ca.nlpsol("opf", "ipopt", problem, {"ipopt": _OPTIONS, "print_time": False, "expand": n <= 3000})

    # Of the unknowns, only p and q have bounds of their own. They come last.
    volts, free = _first_voltages(feeder), np.full(model.x.numel() - 2 * g, np.inf)
    began = time.perf_counter()
    found = solver(
        x0=np.concatenate([volts.real, volts.imag, np.zeros(model.x.numel() - 2 * n)]),
        lbx=np.concatenate([-free, _column(units, "p_min_kw") / kva, _column(units, "q_min_kvar") / kva]),
        ubx=np.concatenate([free, _column(units, "p_max_kw") / kva, _column(units, "q_max_kvar") / kva]),
        lbg=np.concatenate([np.broadcast_to(low, row.numel()) for row, low in zip(rows, lows, strict=True)]),
        ubg=np.concatenate([np.broadcast_to(high, row.numel()) for row, high in zip(rows, highs, strict=True)]),
    )
    seconds, stats = time.perf_counter() - began, solver.stats()

    answer, value = np.array(found["x"]).ravel(), float(found["f"]) * scale
    e, f = answer[:n], answer[n : 2 * n]
    return Central(
        solved=bool(stats["success"]),
        message=stats["return_status"],
        value=sqrt(max(value, 0.0)) if objective == "voltage" else -value if objective == "der" else value,
        iterations=stats["iter_count"],
        seconds=seconds,
        vm_pu=np.hypot(e, f),
        price=np.array(found["lam_g"]).ravel()[:n] * scale / (kva / 1e3),
        generation=kva * (answer[-2 * g : -g] + 1j * answer[-g:]),
        va_deg=np.degrees(np.arctan2(f, e)),
    )


class _CentralModel:
    def __init__(self, ca: Any, feeder: Feeder, objective: str) -> None:
        self.ca = ca
        buses, lines, units = self.buses, self.lines, self.units = feeder.buses, feeder.lines, feeder.generators
        self.index = {bus.id: k for k, bus in enumerate(buses)}
        self.load = _column(buses, "p_kw") + 1j * _column(buses, "q_kvar")
        self.kva = float(np.abs(self.load).sum()) or 1e3

        # A line is a tap, then a series impedance with half of its shunt on either side.
        ohm = _column(lines, "kv") ** 2 * 1e3 / self.kva
        self.z = (_column(lines, "r_ohm") + 1j * _column(lines, "x_ohm")) / ohm
        self.half = (_column(lines, "g_us") + 1j * _column(lines, "b_us")) * 0.5e-6 * ohm
        self.tap = _column(lines, "tap") * np.exp(1j * np.radians(_column(lines, "shift_deg")))
        self.start, self.end = self._picks(lines, "from_bus"), self._picks(lines, "to_bus")
        self.line_shunt = self.start.T @ (self.half / np.abs(self.tap) ** 2) + self.end.T @ self.half

        # Piecewise-linear costs are keyed by their place in p, then q. `money` is the cost that counts as 1.
        every = [unit.p_cost_points for unit in units] + [unit.q_cost_points for unit in units]
        self.curves = {k: np.array(segments(one)) for k, one in enumerate(every) if one and objective == "cost"}
        self.quadratic = np.concatenate([_column(units, "cost_per_mw2h"), _column(units, "cost_per_mvar2h")])
        self.linear = np.concatenate([_column(units, "cost_per_mwh"), _column(units, "cost_per_mvarh")])
        slopes = [1e3 * abs(curve[:, 0]).max() for curve in self.curves.values()]
        self.money = self.kva / 1e3 * max([np.max(abs(self.linear) + self.quadratic), *slopes]) or 1.0

        # The unknowns. Each piecewise-linear cost is one of them, `paid`.
        edges = np.cumsum([0, *[len(buses)] * 2, *[len(lines)] * 2, len(self.curves), *[len(units)] * 2]).tolist()
        self.x = ca.MX.sym("x", edges[-1])
        self.e, self.f, self.i_re, self.i_im, self.paid, self.p, self.q = ca.vertsplit(self.x, edges)
        self.pq = ca.vertcat(self.p, self.q)
        self.v2 = self.e * self.e + self.f * self.f
        self.i2 = self.i_re * self.i_re + self.i_im * self.i_im

    def equations(self) -> Iterator[Constraint]:
        """With the buses' limits and the inverters' ratings. The first rows' multipliers are the prices."""
        ca, buses, e, f, v2, kva = self.ca, self.buses, self.e, self.f, self.v2, self.kva
        square = (len(self.lines),) * 2
        drop = sparse.diags(1 / self.tap, shape=square) @ self.start - self.end

        # The balance of P and of Q at each bus.
        drawn = [ca.DM(self.load.real), ca.DM(self.load.imag)]
        if any(map(depends_on_voltage, buses)):
            for k, of in enumerate(("kw", "kvar")):
                current, impedance = _column(buses, f"current_{of}"), _column(buses, f"impedance_{of}")
                drawn[k] += current * (ca.sqrt(v2) - 1) + impedance * (v2 - 1)
        shunt = self.line_shunt + (_column(buses, "shunt_kw") + 1j * _column(buses, "shunt_kvar")) / kva
        out_re, out_im = self._times(drop.conj().T, self.i_re, self.i_im)
        supply = ca.DM(sparse.csc_matrix(self._picks(self.units, "bus").T))
        yield e * out_re + f * out_im + shunt.real * v2 + drawn[0] / kva - supply @ self.p, 0, 0
        yield f * out_re - e * out_im - shunt.imag * v2 + drawn[1] / kva - supply @ self.q, 0, 0

        # Ohm's law, and each source's angle.
        dv_re, dv_im = self._times(drop, e, f)
        zi_re, zi_im = self._times(sparse.diags(self.z, shape=square), self.i_re, self.i_im)
        sources = [unit for unit in self.units if unit.source]
        slack, angle = [self.index[unit.bus] for unit in sources], np.radians(_column(sources, "va_deg"))
        yield ca.vertcat(dv_re - zi_re, dv_im - zi_im, f[slack] * np.cos(angle) - e[slack] * np.sin(angle)), 0, 0

        yield v2, _column(buses, "vm_min") ** 2, _column(buses, "vm_max") ** 2
        ratings = _column(self.units, "kva") / kva
        rated = np.flatnonzero(np.isfinite(ratings)).tolist()
        yield (self.p * self.p + self.q * self.q)[rated, 0], -np.inf, ratings[rated] ** 2

    def line_limits(self) -> Iterator[Constraint]:
        ca, lines, e, f = self.ca, self.lines, self.e, self.f
        kinds = np.array([line.limit_kind if line.max_kva < np.inf else "" for line in lines], dtype=object)
        for kind in sorted(set(kinds) - {""}):
            rows = np.flatnonzero(kinds == kind).tolist()
            most = (_column(lines, "max_kva")[rows] / self.kva) ** 2
            if kind == "current":
                yield self.i2[rows, 0], -np.inf, most
                continue
            # The other kinds hold at both ends, where the shunt's current joins the series one.
            ends = (self.start[rows], 1.0, self.tap[rows]), (self.end[rows], -1.0, np.ones(len(rows)))
            for at, sign, ratio in ends:
                shunt_re, shunt_im = self._times(sparse.diags(sign * self.half[rows] / ratio) @ at, e, f)
                size = (self.i_re[rows, 0] + shunt_re) ** 2 + (self.i_im[rows, 0] + shunt_im) ** 2
                size /= ca.DM(np.abs(ratio) ** 2)
                yield size * (ca.DM(at) @ self.v2) if kind == "power" else size, -np.inf, most

        # The angle across a line.
        low, high, shift = (np.radians(_column(lines, key)) for key in ("angle_min_deg", "angle_max_deg", "shift_deg"))
        if rows := np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist():
            e1, f1 = self._times(sparse.diags(1 / self.tap[rows]) @ self.start[rows], e, f)
            e2, f2 = self._times(self.end[rows], e, f)
            yield ca.atan2(f1 * e2 - e1 * f2, e1 * e2 + f1 * f2) + shift[rows], low[rows], high[rows]

    def generator_rules(self) -> Iterator[Constraint]:
        """Capability curves, fixed power factors, and that a piecewise-linear cost lies above each of its segments."""
        for k, unit in enumerate(self.units):
            for side, slope, kvar in capability_lines(unit):
                yield side * (self.q[k] - slope * self.p[k]), -np.inf, side * kvar / self.kva
            if unit.kvar_per_kw is not None:
                yield self.q[k] - unit.kvar_per_kw * self.p[k], 0, 0
        for number, (k, curve) in enumerate(self.curves.items()):
            slopes = self.ca.DM(curve[:, 0] * self.kva / self.money)
            yield self.paid[number] - slopes * self.pq[k], curve[:, 1] / self.money, np.inf

    def goal(self, objective: str) -> tuple[Symbols, float]:
        """What is minimised, and its usual size."""
        ca, kva = self.ca, self.kva
        if objective == "cost":
            mw, fixed = self.pq * (kva / 1e3), _column(self.units, "cost_per_hour").sum()
            return ca.dot(self.quadratic * mw + self.linear, mw) + self.money * ca.sum1(self.paid) + fixed, self.money
        if objective == "loss":
            lossy = self.line_shunt.real + _column(self.buses, "shunt_loss_kw") / kva
            return kva * (ca.dot(ca.DM(self.z.real), self.i2) + ca.dot(ca.DM(lossy), self.v2)), kva / 100
        if objective == "voltage":
            return ca.sumsqr(self.v2 - 1), 0.01
        return -kva * ca.dot(ca.DM(1.0 - _column(self.units, "source")), self.p), kva

    def _picks(self, rows: Sequence[Any], name: str) -> Any:
        """The matrix that picks, for each row, the value of the bus that this field names."""
        where = [self.index[getattr(row, name)] for row in rows]
        return sparse.csc_matrix((np.ones(len(rows)), (range(len(rows)), where)), shape=(len(rows), len(self.buses)))

    def _times(self, matrix: Any, re: Symbols, im: Symbols) -> tuple[Symbols, Symbols]:
        """A complex matrix times a complex vector, as real and imaginary parts."""
        a, b = (self.ca.DM(sparse.csc_matrix(part)) for part in (matrix.real, matrix.imag))
        return a @ re - b @ im, a @ im + b @ re


def _column(rows: Sequence[Any], name: str) -> Array:
    return np.array([getattr(row, name) for row in rows], dtype=float)


def _first_voltages(feeder: Feeder) -> NDArray[np.complex128]:
    """A power flow's, chiefly for its angles, which phase shifts turn far from zero."""
    flow = power_flow(feeder)
    if not flow.converged:
        idle = tuple(Bus(bus.id, bus.kv) for bus in feeder.buses)
        flow = power_flow(replace(feeder, buses=idle), {unit.id: 0j for unit in feeder.generators})
    if not flow.converged:
        return np.ones(len(feeder.buses), dtype=complex)
    return np.asarray(flow.vm_pu * np.exp(1j * np.radians(flow.va_deg)))
