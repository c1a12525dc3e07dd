"""Feeders, commands and daemons for the tests."""

import json
import math
import random
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

from agent.grid.elements import Bus, Generator, Line
from sim_host import Feeder, load_feeder
from sim_host.model.validate import validate
from sim_host.powerflow import power_flow
from sim_host.results.judging import judge
from sim_host.results.result import as_result

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
INF = math.inf
SOURCE = Generator("grid", "1", -INF, INF, -INF, INF, INF, 0.04, 20.0, vm_pu=1.03, source=True)


def seeds(quick, slow):
    """So many for the quick suite, and so many more for the slow one."""
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, quick + slow))]


def host(*arguments, timeout=300, **options):
    command = [BIN / "opf-host", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)


def host_json(*arguments, code=0, **options):
    done = host(*arguments, "--json", **options)
    assert done.returncode == code, done.stderr + done.stdout[:500]
    return json.loads(done.stdout)


def refusal(*arguments, **options):
    done = host(*arguments, **options)
    assert (done.returncode, done.stdout) == (2, "")
    assert "Traceback" not in done.stderr
    return done.stderr


def checked_result(feeder, settings, answers):
    return as_result(judge(feeder, settings, answers))


def column(result, key="vm_pu"):
    return [bus[key] for bus in result["buses"]]


def free_ports(count):
    """Below the ephemeral range, so that no other test's socket takes one while its daemon is down."""
    ports = []
    for port in random.SystemRandom().sample(range(15000, 32000), 200):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            try:
                sock.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.append(port)
        if len(ports) == count:
            return ports
    raise AssertionError("no free ports")


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def with_generators(name="case22", count=4, limit_first_line=False):
    """A built-in feeder with generators whose optimum is inside their ranges."""
    feeder = load_feeder(name)
    dice, load = random.Random(1), sum(bus.p_kw for bus in feeder.buses)
    units = [
        Generator(f"dg{k}", bus.id, 0, 0.2 * load, -0.1 * load, 0.1 * load, INF, 15e3 / load, dice.uniform(17, 20))
        for k, bus in enumerate(dice.sample(feeder.buses[1:], count))
    ]
    first = feeder.lines[0]._replace(max_kva=0.7 * load) if limit_first_line else feeder.lines[0]
    return replace(feeder, generators=(*feeder.generators, *units), lines=(first, *feeder.lines[1:]))


def random_feeder(seed, most_buses=40, plain=False):
    """A feasible radial feeder with everything that the model allows; `plain` leaves out what slows pds."""
    dice = random.Random(seed)
    buses, lines, units = [], [], []
    scale, tariff = 10 ** dice.uniform(0, 3), 10 ** dice.uniform(-1, 3)  # kW at a bus; per MWh
    for island in range(1 if dice.random() < 0.85 else 2):
        size, kv, names = dice.randint(2, most_buses), dice.choice([0.4, 11.0, 33.0]), []
        total = size * scale
        ohm = dice.uniform(0.01, 0.08) * kv**2 * 1e3 / total / math.sqrt(size)
        for k in range(size):
            name = f"{'ab'[island]}{k}"
            p = scale * dice.uniform(0, 2) * (dice.random() < 0.85 or k == 1)
            shunt = scale * (dice.random() < 0.1)
            buses.append(Bus(name, kv, p, p * dice.uniform(-0.1, 0.6), 0.1 * shunt, shunt * dice.uniform(-0.3, 1)))
            if k:
                ends = [names[max(0, k - 1 - int(dice.expovariate(0.4)))], name]
                dice.shuffle(ends)
                z = ohm * 10 ** dice.uniform(-1, 0.5) * (plain or dice.random() > 0.07)
                line = Line(f"l{name}", *ends, kv, z * dice.uniform(0.2, 1), z * dice.uniform(0.2, 1.5))
                if dice.random() < 0.08:
                    line = line._replace(tap=dice.uniform(0.97, 1.03), shift_deg=dice.choice([0, 30, 150]))
                if dice.random() < 0.15:
                    line = line._replace(b_us=100 * scale / kv**2 * dice.random(), g_us=5 * scale / kv**2)
                lines.append(line)
                if z and dice.random() < 0.07:
                    lines.append(line._replace(id=f"p{name}", r_ohm=2 * line.r_ohm))
            names.append(name)
        quadratic = tariff * 1e3 / total
        source = SOURCE._replace(id=f"grid{island}", bus=names[0], vm_pu=dice.uniform(0.99, 1.05))
        units.append(source._replace(cost_per_mwh=tariff, cost_per_mw2h=quadratic * dice.choice([0, 0.05])))
        for k in range(dice.randint(1, 2 + size // 3)):
            top = total * 10 ** dice.uniform(-1.5, -0.5 if plain else 0.2)
            ranges = dice.choice(
                [
                    (0, top, -top / 2, top / 2, INF),
                    (0, top, 0, 0, INF),
                    (0, top, -top, top, top * dice.uniform(0.7, 1.2)),
                    (top / 4, top / 4, -top, top, top / 3),
                    (-top / 4, 0, 0, 0, INF),
                ]
            )
            costs = (quadratic * dice.choice([1, 3] if plain else [0, 0.3, 3]), tariff * dice.uniform(0.6, 1.4))
            units.append(Generator(f"g{island}.{k}", dice.choice(names), *ranges, *costs, p_kw=max(ranges[0], 0)))
    feeder = Feeder(f"random{seed}", tuple(buses), tuple(lines), tuple(units))
    return validate(_with_limits_around_a_flow(feeder, dice, plain))


def random_mesh(seed, most_buses=25):
    """A feasible balanced grid with loops; some have switches in them, a second source, or MATPOWER's other costs."""
    dice, feeder = random.Random(f"mesh {seed}"), random_feeder(seed, most_buses, plain=True)
    lines = [line._replace(shift_deg=0) for line in feeder.lines]
    own = [bus for bus in feeder.buses if bus.id[0] == "a"]
    for k in range(dice.randint(1, 4)):
        a, b = dice.sample(own, 2)
        like = dice.choice([line for line in lines if line.from_bus[0] == "a"])
        lines.append(Line(f"tie{k}", a.id, b.id, a.kv, 2 * like.r_ohm, 2 * like.x_ohm))
    if dice.random() < 0.2:
        lines[0] = lines[0]._replace(r_ohm=0, x_ohm=0, tap=1) if lines[1].id[0] != "p" else lines[0]
    units = list(feeder.generators)
    for k, unit in enumerate(units):
        top, price = unit.p_max_kw, unit.cost_per_mwh / 1e3
        if not unit.source and 0 == unit.p_min_kw < top and dice.random() < 0.15:
            points = ((0, 0), (top / 2, 0.4 * top * price), (top, top * price))
            units[k] = unit._replace(cost_per_mwh=0, cost_per_mw2h=0, p_cost_points=points)
        elif not unit.source and dice.random() < 0.15:
            units[k] = unit._replace(cost_per_mvar2h=unit.cost_per_mw2h)
    shorted = not lines[0].r_ohm and {lines[0].from_bus, lines[0].to_bus} == {units[0].bus, own[-1].id}
    if dice.random() < 0.25 and not shorted:  # two sources across a closed switch have no power flow
        units.append(units[0]._replace(id="other", bus=own[-1].id, va_deg=dice.uniform(-0.3, 0.3)))
    feeder = replace(feeder, lines=tuple(lines), generators=tuple(units))
    return validate(_with_limits_around_a_flow(feeder, dice, plain=False))


def _with_limits_around_a_flow(feeder, dice, plain):
    """Limits that one known operating point meets, some of them narrowly."""
    point = {u.id: complex(u.p_min_kw + 0.3 * (u.p_max_kw - u.p_min_kw)) for u in feeder.generators if not u.source}
    flow = power_flow(feeder, point)
    assert flow.converged
    margin = 0.1 if plain else dice.choice([0.002, 0.01, 0.05])
    low, high = float(flow.vm_pu.min()) - margin, float(flow.vm_pu.max()) + margin
    ranges, units = {}, list(feeder.generators)
    for k, unit in enumerate(units):
        if unit.source:
            ranges[unit.bus] = (low, high) if not plain and dice.random() < 0.25 else (unit.vm_pu, unit.vm_pu)
            power = complex(flow.generation[k])
            if not plain and dice.random() < 0.3:
                room = abs(power) * dice.uniform(0.05, 0.5)
                units[k] = unit._replace(p_min_kw=power.real - room, p_max_kw=power.real + room)
                units[k] = units[k]._replace(q_min_kvar=power.imag - room, q_max_kvar=power.imag + room)
    buses = [Bus(*bus[:6], *ranges.get(bus.id, (low, high))) for bus in feeder.buses]
    lines = [
        line._replace(max_kva=float(kva) * dice.uniform(1.05, 2)) if kva > 1e-3 and dice.random() < 0.15 else line
        for line, kva in zip(feeder.lines, flow.line_kva * (not plain), strict=True)
    ]
    return replace(feeder, buses=tuple(buses), lines=tuple(lines), generators=tuple(units))
