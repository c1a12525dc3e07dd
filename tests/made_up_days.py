"""Seeded OpenDSS circuits with a random mix of all that acts over a day, and OpenDSS as the judge of their plans."""

import random
import re

import numpy as np
import pytest

from tests.made_up_circuits import ZIP

LIMITS = (0.85, 1.15)  # p.u.; wide, so that every made-up day is feasible
BUSES = ("b1", "b2", "b3")
MOST_IDLE_KW = 4


def _values(dice, count, low, high):
    return " ".join(f"{dice.uniform(low, high):.3f}" for _ in range(count))


def _load_shape(dice, name, folder):
    """Its definition, and whether its figures are kW and not factors."""
    kind = dice.choice(["plain", "plain", "kvar", "actual", "actual kvar", "uneven", "short", "file", "mapped"])
    scale = 150 if "actual" in kind else 1
    mult = _values(dice, 24, 0.2 * scale, 1.2 * scale)
    text = f"npts=24 interval=1 mult=({mult})"
    if kind == "uneven":
        between = dice.choice(["avg", "edge"])
        text = f"npts=4 interval=0 hour=(0 5.5 14.2 24) mult=({_values(dice, 4, 0.2, 1.2)}) interpolation={between}"
    elif kind == "short":
        text = f"npts=4 interval={dice.choice([1, 2, 6])} mult=({_values(dice, 4, 0.2, 1.2)})"
    elif kind in ("file", "mapped"):
        (path := folder / f"{name}.csv").write_text("\n".join(mult.split()) + "\n")
        text = f"npts=24 interval=1 {'memorymapping=yes' * (kind == 'mapped')} mult=(file={path})"
    if "kvar" in kind:
        text += f" qmult=({_values(dice, 24, 0.1 * scale, 0.6 * scale)})"
    return f"New LoadShape.{name} {text}" + " useactual=yes" * ("actual" in kind)


def _loads(dice, folder):
    for number in range(dice.randint(2, 5)):
        bus, name = dice.choice(BUSES), f"d{number}"
        place = dice.choice(
            [
                f"phases=1 bus1={bus}.{dice.randint(1, 3)} kv=7.2",
                f"phases=1 bus1={bus}.1.2 conn=delta kv=12.47",
                f"bus1={bus} kv=12.47 conn={dice.choice(['wye', 'delta'])}",
            ]
        )
        model, status = dice.randint(1, 8), dice.choice(["variable"] * 4 + ["fixed", "exempt"])
        kw = dice.uniform(30, 200) * dice.choice([1] * 5 + [-1])
        text = f"New Load.{name} {place} kw={kw:.1f} pf=0.92 model={model} {ZIP * (model == 8)} status={status}"
        if number == 0 or dice.random() < 0.8:
            yield _load_shape(dice, name, folder)
            text += f" daily={name}"
        yield text


def _solar_unit(dice):
    sun = " ".join(f"{max(0, 1 - abs(hour - 12) / 6) * dice.uniform(0.6, 1):.3f}" for hour in range(24))
    yield f"New LoadShape.sun npts=24 interval=1 mult=({sun})"
    yield f"New TShape.heat npts=24 interval=1 temp=({_values(dice, 24, 10, 60)})"
    options = ["effcurve=inverter", "p-tcurve=warm tdaily=heat", "%pmpp=80", "%cutin=25 %cutout=25", "irradiance=0.8"]
    chosen = " ".join(option for option in options if dice.random() < 0.35)
    yield (
        f"New PVSystem.pv bus1={dice.choice(BUSES)} kv=12.47 pmpp=400 kva={dice.choice([300, 450])} daily=sun "
        f"vminpu=0.5 vmaxpu=1.5 {chosen}"
    )


def _storage(dice):
    options = [
        f"%effcharge={dice.randint(80, 100)} %effdischarge={dice.randint(80, 100)}",
        f"kva={dice.choice([120, 250])}",
        f"%kwrated={dice.randint(40, 90)}",
        f"%reserve={dice.choice([0, 35])}",
        "effcurve=inverter",
    ]
    chosen = " ".join(option for option in options if dice.random() < 0.4)
    return (
        f"New Storage.store bus1={dice.choice(BUSES)} kv=12.47 kwrated=200 kwhrated=700 vminpu=0.5 vmaxpu=1.5 "
        f"%stored={dice.randint(10, 90)} %idlingkw={dice.choice([0, 1, 2])} {chosen}"
    )


def circuit_with_shapes(seed, folder):
    """The script. Shapes that it reads from files are written into the folder."""
    dice = random.Random(f"day {seed}")
    script = [
        "Clear",
        "New Circuit.c basekv=12.47 pu=1.02 bus1=b0 r1=0.1 x1=0.5 r0=0.1 x0=0.5",
        "New XYCurve.inverter npts=3 xarray=(0.1 0.4 1) yarray=(0.93 0.96 0.97)",
        "New XYCurve.warm npts=3 xarray=(0 25 75) yarray=(1.1 1 0.8)",
        f"New PriceShape.tariff npts=24 interval=1 price=({_values(dice, 24, 10, 120)})",
        "Set PriceCurve=tariff",
    ]
    for number, bus in enumerate(BUSES):
        start, length = f"b{dice.randint(0, number)}", dice.uniform(1, 5)
        script.append(f"New Line.{bus} bus1={start} bus2={bus} r1=0.3 x1=0.45 r0=0.7 x0=1.4 length={length:.2f}")
    script += _loads(dice, folder)
    if dice.random() < 0.7:
        script += _solar_unit(dice)
    if dice.random() < 0.7:
        script.append(_storage(dice))
    if dice.random() < 0.3:
        script.append(f"New LoadShape.heat_led npts=24 interval=1 mult=({_values(dice, 24, 0, 1)})")
        script.append(f"New Generator.set bus1={dice.choice(BUSES)} kv=12.47 kw=150 daily=heat_led vminpu=0.5")
    if dice.random() < 0.3:
        script.append(f"New LoadShape.upstream npts=24 interval=1 mult=({_values(dice, 24, 0.98, 1.03)})")
        script.append("Vsource.source.daily=upstream")
    if dice.random() < 0.4:
        script.append(f"Set LoadMult={dice.uniform(0.5, 1.3):.2f}")
    return "\n".join([*script, "Set VoltageBases=[12.47]", "CalcVoltageBases", ""])


def _start_the_day(dss, script):
    dss.Text.Commands(f"{script}Solve\nSet Mode=Daily Number=1 Stepsize=1h Tolerance=1e-9 MaxIterations=200")


def _output_kw(dss, name):
    dss.Circuit.SetActiveElement(name)
    return -dss.CktElement.TotalPowers()[0]


def _is_near_idle(kw):
    return -MOST_IDLE_KW - 0.001 < kw < 0.001


def _declared_slack_kwh(result, steps):
    """By how much the result's notes say that OpenDSS's stored energy may differ, after these steps."""
    notes, powers = " ".join(result["notes"]), [step["batteries"][0]["p_kw"] for step in steps]
    slack = 0.02
    if by_curve := re.search(r"by ([\d.]+)% of the energy that it moves", notes):
        slack += (float(by_curve[1]) + 0.05) / 100 * sum(map(abs, powers)) / 0.8
    if by_idling := re.search(r"up to ([\d.]+) kWh more", notes):
        slack += 1.01 * float(by_idling[1]) * sum(map(_is_near_idle, powers))
    return slack


def _stand_ins(dss, script, steps):
    """Checks what each unit has to give. Returns the commands that put a Generator of constant power in its place."""
    _start_the_day(dss, script)
    names = [unit["id"] for unit in steps[0]["generators"] if unit["id"].startswith(("pvsystem.", "generator."))]
    for step in steps:
        dss.Solution.Solve()
        for unit in (unit for unit in step["generators"] if unit["id"] in names):
            # At a positive price all is used, but for a little that makes room for vars.
            available_kw = _output_kw(dss, unit["id"])
            assert 0.98 * available_kw - 0.05 <= unit["p_kw"] <= max(available_kw, 0) + 0.01, step["time"]
    commands = {}
    for name in names:
        dss.Circuit.SetActiveElement(name)
        place = " ".join(f"{key}={dss.Properties.Value(key)}" for key in ("phases", "bus1", "kv", "conn"))
        law = "status=fixed vminpu=0.1 vmaxpu=5"
        commands[name] = f"Disable {name}\nNew Generator.for_{name.replace('.', '_')} {place} kw=0 {law}\n"
    return commands


def assert_opendss_bears_out(dss, script, result):
    """Period by period: what the units have to give, every node's voltage, the source's power and the stored energy."""
    assert result["status"] == "converged", result["message"]
    steps = result["steps"]
    stand_ins = _stand_ins(dss, script, steps)
    _start_the_day(dss, script + "".join(stand_ins.values()))
    for number, step in enumerate(steps, 1):
        for unit in (unit for unit in step["generators"] if unit["id"] in stand_ins):
            power = f"kw={unit['p_kw']!r} kvar={unit['q_kvar']!r}"
            dss.Text.Command(f"Edit Generator.for_{unit['id'].replace('.', '_')} {power}")
        for battery in step["batteries"]:
            dss.Circuit.SetActiveElement("storage.store")
            idle_kw = float(dss.Properties.Value("%idlingkw")) * float(dss.Properties.Value("kwrated")) / 100
            is_idle = abs(battery["p_kw"] + idle_kw) < 1e-3  # which OpenDSS is told by kW=0
            power = f"kw={0 if is_idle else battery['p_kw']!r} kvar={battery['q_kvar']!r}"
            dss.Text.Command(f"Edit Storage.store dispmode=external {power}")
        dss.Solution.Solve()
        assert dss.Solution.Converged()

        # OpenDSS idles a battery that is asked for less than its idling loss, or that a declared slack has exhausted.
        missed_kw = 0.0
        for battery in step["batteries"]:
            slack = _declared_slack_kwh(result, steps[:number])
            missed_kw = abs(_output_kw(dss, "storage.store") - battery["p_kw"])
            assert float(dss.Properties.Value("kwhstored")) == pytest.approx(battery["kwh"], abs=slack), step["time"]
            assert missed_kw <= 0.01 + (MOST_IDLE_KW if _is_near_idle(battery["p_kw"]) else 0) + slack, step["time"]
        theirs = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        gaps = np.array([bus["vm_pu"] - theirs[bus["id"]] for bus in step["buses"]])
        assert abs(gaps).max() < 1e-5 + 1e-4 * missed_kw, step["time"]
        assert step["source_kw"] == pytest.approx(_output_kw(dss, "vsource.source"), abs=0.02 + 1.1 * missed_kw)
