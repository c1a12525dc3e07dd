"""Made-up days with batteries, and IPOPT on the general model's equations for them."""

import math
import random
import time
from dataclasses import replace

import casadi
import numpy as np
from scipy import sparse

from agent.grid.elements import Battery, Generator
from sim_host.feeders.synthetic import study_feeder


def with_batteries(feeder, buses):
    kw = 0.3 * sum(bus.p_kw for bus in feeder.buses) / len(buses)
    units = (Generator(f"b{bus}", bus, battery=Battery(kw, 3 * kw, kw, 0.95, 2.0)) for bus in buses)
    return replace(feeder, generators=(feeder.generators[0]._replace(cost_per_mw2h=0), *units))


def battery_feeder(size, batteries):
    feeder = study_feeder(size)
    return with_batteries(feeder, random.Random(1).sample([bus.id for bus in feeder.buses[1:]], batteries))


def write_day(path, periods):
    hours = [24 * n / periods for n in range(periods)]
    rows = (
        f"{int(h)}:{round(h % 1 * 60):02},{0.7 - 0.25 * math.cos(h / 3.8):.3f},{60 - 35 * math.cos(h / 1.9):.2f}\n"
        for h in hours
    )
    path.write_text("time,load,price\n" + "".join(rows))
    return path


def ipopt(feeder, horizon):
    """The seconds, the iterations and the cost. Building the model is not counted."""
    buses, lines, units, battery = feeder.buses, feeder.lines, feeder.generators, feeder.generators[1].battery
    n, m, count, periods = len(buses), len(lines), len(units) - 1, len(horizon.times)
    index = {bus.id: k for k, bus in enumerate(buses)}

    def picks(names):
        places = (range(len(names)), [index[name] for name in names])
        return sparse.csc_matrix((np.ones(len(names)), places), shape=(len(names), n))

    load = np.array([complex(bus.p_kw, bus.q_kvar) for bus in buses])
    kva = np.abs(load).sum()
    load = np.outer(load / kva, [period.load for period in horizon.conditions])
    z = np.array([complex(line.r_ohm, line.x_ohm) * kva / (1e3 * line.kv**2) for line in lines])
    drop = casadi.DM(picks([line.from_bus for line in lines]) - picks([line.to_bus for line in lines]))
    at_source, at_battery = (casadi.DM(picks([unit.bus for unit in own])).T for own in (units[:1], units[1:]))
    r, x = (casadi.DM(sparse.diags(part, format="csc")) for part in (z.real, z.imag))

    sizes = {"e": n, "f": n, "i_re": m, "i_im": m, "p": 1, "q": 1, "charge": count, "discharge": count, "kwh": count}
    e, f, i_re, i_im, p, q, charge, discharge, energy = unknowns = [
        casadi.MX.sym(name, rows, periods) for name, rows in sizes.items()
    ]
    out_re, out_im = drop.T @ i_re, drop.T @ i_im
    before = casadi.horzcat(np.full(count, battery.start_kwh / kva), energy[:, :-1])
    laws = casadi.veccat(
        e * out_re + f * out_im + load.real - at_source @ p - at_battery @ (discharge - charge),
        f * out_re - e * out_im + load.imag - at_source @ q,
        drop @ e - r @ i_re + x @ i_im,
        drop @ f - r @ i_im - x @ i_re,
        energy - before - horizon.hours * (battery.efficiency * charge - discharge / battery.efficiency),
    )
    cost = p @ casadi.DM(horizon.prices) + battery.cost_per_mwh * casadi.sum1(casadi.sum2(discharge))
    tariff = np.mean(horizon.prices)
    problem = {"x": casadi.veccat(*unknowns), "f": cost / tariff, "g": casadi.veccat(laws, (e * e + f * f)[1:, :])}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "mu_strategy": "adaptive", "bound_relax_factor": 0}
    solver = casadi.nlpsol("plan", "ipopt", problem, {"ipopt": options, "print_time": False})

    low, high, start = (
        {name: np.full((rows, periods), at) for name, rows in sizes.items()} for at in (-np.inf, np.inf, 0.0)
    )
    start["e"][:] = low["e"][0] = high["e"][0] = units[0].vm_pu
    low["f"][0] = high["f"][0] = 0.0
    for name, most in (("charge", battery.kw), ("discharge", battery.kw), ("kwh", battery.kwh)):
        low[name][:], high[name][:], start[name][:] = 0.0, most / kva, most / kva / 2
    low["kwh"][:, -1] = battery.start_kwh / kva
    lbx, ubx, x0 = (np.concatenate([part.ravel("F") for part in own.values()]) for own in (low, high, start))
    lbg, ubg = (
        np.concatenate([np.zeros(laws.numel()), np.tile([getattr(bus, key) ** 2 for bus in buses[1:]], periods)])
        for key in ("vm_min", "vm_max")
    )
    began = time.perf_counter()
    found = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    seconds, stats = time.perf_counter() - began, solver.stats()
    return seconds, stats["iter_count"], float(found["f"]) * tariff * horizon.hours * kva / 1e3
