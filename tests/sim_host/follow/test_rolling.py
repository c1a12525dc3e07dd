"""`follow` with a rolling horizon, against hand calculations and the plan of the whole day."""

import json
from asyncio import to_thread
from dataclasses import replace
from datetime import datetime

import pytest

from agent.devices.config import Control
from agent.devices.schema import devices_document
from sim_host import InputError, load_feeder, plan
from sim_host.feeders.profile import read_profile
from sim_host.follow.devices.servers import start_server
from sim_host.follow.loop import follow
from sim_host.follow.scenario import Lookahead
from tests.reports import report
from tests.support import ROOT, free_ports, host, host_json

PAIR = """format: 1
kv: 11
sources: [{bus: 1, vm_pu: 1.03}]
buses: [{id: 1}, {id: 2, p_kw: 100}]
lines: [{from: 1, to: 2, r_ohm: OHM, x_ohm: OHM}]
batteries: [{id: b, bus: 2, kw: 50, kwh: 80, start_kwh: 20, efficiency: 0.9}]
"""


def rows(prices, loads=None):
    pairs = zip(prices, loads or [1] * len(prices), strict=True)
    return "time,load,price\n" + "".join(f"{hour}:00,{load},{price}\n" for hour, (price, load) in enumerate(pairs))


@pytest.fixture
def day(tmp_path):
    def write(profile, more="", forecast=None, ohm=0, hours=24):
        (tmp_path / "feeder.yaml").write_text(PAIR.replace("OHM", str(ohm)))
        (tmp_path / "day.csv").write_text(profile)
        (tmp_path / "guess.csv").write_text(forecast or profile)
        head = f"format: 1\nfeeder: feeder.yaml\nprofile: day.csv\nhorizon: {{hours: {hours}, forecast: guess.csv}}\n"
        (tmp_path / "s.yaml").write_text(head + more)
        return tmp_path / "s.yaml"

    return write


def battery(result, key):
    return [step["generators"][0][key] for step in result["steps"]]


def test_with_a_true_forecast_the_day_costs_what_its_plan_does(day, tmp_path):
    result = follow(day(rows([30, 10, 90, 20, 70], [1, 0.5, 1.2, 1, 0.8]), ohm=30), feedback=False)
    whole = plan(tmp_path / "feeder.yaml", tmp_path / "day.csv")
    assert result.totals["bill"] == pytest.approx(whole.value, rel=1e-6)
    assert battery(result, "kwh") == pytest.approx([step["batteries"][0]["kwh"] for step in whole.steps], abs=1e-3)
    cold = follow(tmp_path / "s.yaml", feedback=False, cold=True)
    assert result.mean_iterations < 0.85 * cold.mean_iterations


def test_a_wrong_forecast_is_mended_at_the_next_step(day):
    """It charges for a peak that never comes. At the true price of 5 it then adds only what it can sell at 12."""
    result = follow(day(rows([10, 5, 12]), forecast=rows([10, 100, 12])))
    assert battery(result, "p_kw") == pytest.approx([-50, -(50 / 0.9 - 45) / 0.9, 50], abs=1e-3)
    assert battery(result, "kwh") == pytest.approx([65, 20 + 50 / 0.9, 20], abs=1e-3)


@pytest.mark.parametrize("device", [None, "modbus", pytest.param("sunspec704", marks=pytest.mark.slow)])
def test_the_charge_is_measured_and_not_reckoned(day, tmp_path, device):
    """The true battery keeps 80%, so it has 60 kWh, not 65. The agents take 90% of 40 kWh to be on offer."""
    (tmp_path / "plant.yaml").write_text("format: 1\nbase: feeder.yaml\nbatteries: [{id: b, efficiency: 0.8}]\n")
    edge = f"edge: [{{bus: 2, device: {device}}}]" if device else ""
    result = follow(day(rows([10, 100]), f"plant: {{feeder: plant.yaml}}\n{edge}"))
    assert battery(result, "p_kw") == pytest.approx([-50, 36], abs=0.02)
    assert battery(result, "kwh") == pytest.approx([60, 15], abs=0.02)


def test_a_limit_that_cannot_be_met_later_does_not_fail_the_steps_before_it(day):
    result = follow(day(rows([50, 50, 50]), forecast=rows([50, 50, 50], [1, 1, 4]), ohm=60), feedback=False)
    assert result.status == "converged"
    assert ["at 2:00, the voltage limit at bus 2" in step["plan_problem"] for step in result.steps] == [1, 1, 0]
    assert battery(result, "kwh") == pytest.approx([20, 20, 20], abs=1e-3)


def test_the_last_energy_is_spent_if_this_step_cannot_do_without_it(day):
    result = follow(day(rows([50, 50], [2.75, 2.75]), ohm=50), feedback=False, steps=1)
    assert (result.status, result.steps[0]["violation_pu"]) == ("converged", 0)
    assert battery(result, "p_kw")[0] > 1


def test_columns_for_single_buses_and_units(tmp_path):
    (tmp_path / "day.csv").write_text("time,load,sun,load_mill,sun_roofs\n1:00,0,0,1,0.5\n2:00,0,1,0.5,0\n")
    (tmp_path / "s.yaml").write_text(f"format: 1\nfeeder: {ROOT / 'configs/battery-day/feeder.yaml'}\nprofile: day.csv")
    for step, load, sun in zip(follow(tmp_path / "s.yaml").steps, (800, 400), (300, 400), strict=True):
        given = sum(unit["p_kw"] for unit in step["generators"])
        assert (step["available_kw"], step["source_kw"] + given - step["loss_kw"]) == pytest.approx((sun, load))


def test_by_the_clock_the_first_period_is_what_is_left_of_its_row_and_a_whole_day_goes_round(tmp_path):
    (tmp_path / "day.csv").write_text(rows(range(24)))
    forecast = read_profile(tmp_path / "day.csv", load_feeder("case22"))
    horizon = Lookahead(forecast, 3, forecast.repeats).at_time(datetime.fromisoformat("2030-01-01T22:45+01:00"), 60)
    assert (horizon.prices, horizon.shares) == ([22, 23, 0], [0.25, 1, 1])


@pytest.mark.slow
def test_a_dead_daemons_battery_is_left_out_of_the_plan_until_it_returns(day):
    events = "events: [{time: '0:00', bus: 2, action: kill}, {time: '1:00', bus: 2, action: restart}]"
    result = follow(day(rows([10, 10, 100]), f"edge: [{{bus: 2}}]\n{events}"))
    assert [step["status"] for step in result.steps] == ["degraded", "converged", "converged"]
    assert battery(result, "p_kw") == pytest.approx([0, -50, 40.5], abs=1e-3)


@pytest.mark.slow
def test_the_example_day(tmp_path):
    result = host_json("follow", ROOT / "configs/battery-day.yaml", "--out", tmp_path)
    whole = plan(ROOT / "configs/battery-day/feeder.yaml", ROOT / "configs/battery-day/profile.csv")
    assert [step["source_kw"] for step in result["steps"]][18] == pytest.approx(whole.steps[18]["source_kw"], rel=0.05)
    assert result["totals"]["bill"] < 0.7 * result["totals"]["uncontrolled_bill"]
    assert "Batteries" in report(tmp_path)


@pytest.mark.slow
async def test_on_a_testbed_a_plan_writes_nothing_and_follow_charges_a_real_server(lab, day):
    hour = datetime.now().hour
    scenario = day(rows([10 if (h - hour) % 24 < 2 else 100 for h in range(24)]), hours=6)
    scenario.write_text("format: 1\nprofile: day.csv\nhorizon: {hours: 6}\n")
    server = await start_server("sunspec704", "2", load_feeder(lab.folder / "feeder.yaml").generators[1])
    server.set_readings(100, 0, 0)
    server.set_charge(0)
    meter, inverter = server.devices
    meter = replace(meter, registers=meter.registers[:2])
    ours, theirs = (f"127.0.0.1:{port}" for port in free_ports(2))

    def deploy(*devices):
        described = devices_document(devices, Control(write=True, period_s=0.5, failed_periods=100, timeout_s=3))
        pis = [{"name": "store", "buses": ["2"], "address": theirs, "devices": described["devices"]}]
        head = {"format": 1, "feeder": "feeder.yaml", "host": ours, "control": described["control"], "pis": pis}
        lab.file.write_text(json.dumps(head))
        assert host("deploy", lab.file, "--out", lab.folder / "bundles").returncode == 0

    try:
        await to_thread(deploy, meter, replace(inverter, read_soc=False))
        with pytest.raises(InputError, match="no device reads the charge of battery 'b'"):
            follow(scenario, testbed=lab.file)
        await to_thread(deploy, meter, replace(inverter, read_voltage=False, nominal_volts=None))
        lab.configs = [lab.folder / "bundles/pi-store/agent.yaml"]
        await to_thread(lab.start)
        files = lab.folder / "feeder.yaml", lab.folder / "day.csv"
        whole = await to_thread(plan, *files, testbed=lab.file)
        assert (whole.value, server.writes) == (pytest.approx(plan(*files).value, rel=1e-9), 0)
        result = await to_thread(follow, scenario, testbed=lab.file, steps=2)
        assert (result.status, battery(result, "kwh")) == ("converged", [0, 0])
        assert server.command()[0] == pytest.approx(battery(result, "set_kw")[-1], abs=0.01)
        assert server.command()[0] < -30  # it has at most two cheap hours in which to take 89 kWh
    finally:
        await server.close()
