"""IEEE 1547's curves, and a daemon that follows them on its own meter."""

import asyncio
from dataclasses import replace
from math import hypot, nan
from types import SimpleNamespace

import opender
import pytest

from agent.devices.config import Control
from agent.devices.curves import STEP_S, on_curves, toward_curves
from agent.devices.supervisor import Supervisor
from agent.grid.elements import Bus, Generator
from sim_host.follow.devices.servers import start_server

UNIT = Generator("pv", "farm", 0, 100, -100, 100, 100, solar=True)


@pytest.mark.parametrize(
    ("vm", "kw", "kvar"),
    [(0.9, 80, 44), (0.95, 80, 22), (1.0, 80, 0), (1.05, 80, -22), (1.08, 50, -44), (1.1, 0, -44), (1.2, 0, -44)],
)
def test_category_b(vm, kw, kvar):
    assert on_curves(UNIT, 80, vm) == pytest.approx((kw, kvar), abs=1e-9)


def test_vars_come_first_and_within_the_units_range():
    assert hypot(*on_curves(UNIT, 100, 1.05)) == pytest.approx(100)
    assert on_curves(UNIT._replace(q_min_kvar=-5), 50, 1.05) == (50, -5)


def open_der(available_kw):
    """A function from a voltage to its kW and kvar a tenth of a second later, for 400 kW on 450 kVA."""
    nameplate = {"NP_VA_MAX": 450e3, "NP_P_MAX": 400e3, "NP_Q_MAX_INJ": 198e3, "NP_Q_MAX_ABS": 198e3}
    nameplate["NP_Q_CAPABILITY_LOW_P"] = "SAME"  # as in a feeder's file, where the range of Q does not depend on P
    der = opender.DER_PV(**nameplate, QV_MODE_ENABLE=True, PV_MODE_ENABLE=True)

    def run(vm):
        der.update_der_input(v_pu=vm, f=60, p_dc_kw=available_kw)
        der.run()
        return der.p_out_kw, der.q_out_kvar

    return run


LARGE = Generator("pv", "farm", 0, 400, -198, 198, 450, solar=True)


@pytest.mark.parametrize("available_kw", [150, 400])
def test_the_curves_are_openders(available_kw):
    for vm in (0.9 + 0.005 * k for k in range(40)):
        assert on_curves(LARGE, available_kw, vm) == pytest.approx(open_der(available_kw)(vm), abs=0.01), vm


@pytest.mark.parametrize(("before", "after"), [(1.0, 1.08), (1.09, 1.03), (1.0, 0.93)])
def test_the_response_to_a_step_is_openders(before, after, monkeypatch):
    monkeypatch.setattr(opender.DER, "t_s", 0.1)
    theirs, ours = open_der(400), on_curves(LARGE, 400, before)
    theirs(before)
    for _ in range(20):
        ours = toward_curves(LARGE, ours, 400, after, STEP_S)
        assert ours == pytest.approx([theirs(after) for _ in range(10)][-1], abs=4)  # 1% of the rating


@pytest.mark.parametrize(("rise_pu", "meter_lags"), [(0.25, False), (0.14, True)])
def test_it_settles_where_the_unit_alone_moves_the_voltage_by_far(rise_pu, meter_lags):
    history = [(0.0, 0.0)] * 2
    for _ in range(300):
        kw, kvar = history[-1 - meter_lags]
        vm = 1.03 + rise_pu * (kw + 0.5 * kvar) / 400
        history.append(toward_curves(LARGE, history[-1], 400, vm, STEP_S))
    assert history[-1] == pytest.approx(on_curves(LARGE, 400, vm), abs=0.1)
    assert 1.06 < vm < 1.1


async def test_it_settles_on_a_weak_feeder_and_gives_way_to_the_fallback_and_to_a_run(monkeypatch):
    monkeypatch.setattr("agent.devices.curves.RESPONSE_S", (0.1, 0.05))  # as its steps are 100 times shorter
    server = await start_server("sunspec704", "farm", UNIT)
    devices = [replace(device, fallback_kw=7) for device in server.devices]
    control = Control(write=True, period_s=0.01, failed_periods=100, curves=True)
    supervisor = Supervisor(
        SimpleNamespace(buses=[Bus("farm", 11)], generators=[UNIT], devices=devices, control=control)
    )

    def voltage():
        kw, kvar = server.command()
        return 1.03 + 1e-3 * (kw or 0) + 5e-4 * (kvar or 0)  # whole steps would swing for ever

    async def until(wanted, measured=voltage):
        async with asyncio.timeout(20):
            while server.command() != pytest.approx(wanted(), abs=0.1):
                server.set_voltages({None: measured()})
                await asyncio.sleep(0.002)
        return (await supervisor.probe())[-1]["setpoint"]["state"]

    try:
        server.set_voltages({None: voltage()})
        for _ in range(control.failed_periods):
            await supervisor.miss(["pv"], "cut off")
        await until(lambda: on_curves(UNIT, 100, voltage()))
        assert supervisor._outputs[0].on_curves
        assert await until(lambda: (7, 0), lambda: nan) == "fallback"
        server.set_voltages({None: 1.07})
        assert (await supervisor.write({"pv": (90, 10)})).problems == []
        await asyncio.sleep(0.1)
        assert server.command() == pytest.approx((90, 10), abs=0.1)
    finally:
        await supervisor.close()
        await server.close()
