"""Units and meters that fail, on the simulator. The plant's own power flow judges the real control code."""

import os
from dataclasses import replace
from functools import partial
from math import inf

import pytest

from agent.devices.config import Control
from agent.grid.conditions import Conditions, under
from agent.protocol.peer import Address
from agent.runtime.settings import Schedule, Settings
from sim_host import load_feeder
from sim_host.cli.display import describe
from sim_host.execution.placement import Pi, Testbed
from sim_host.execution.runner import Runner
from sim_host.execution.simulation.devices import PowerFlowPlant
from sim_host.execution.transport import Job, Purpose
from sim_host.execution.udp.daemons import Daemons
from sim_host.results.result import as_result
from tests.sim_host.execution.defects import LIMIT, PERIOD, SETTLING_PERIODS, run_defects, status_problems

# The solar unit may give more only while the pump runs.
FEEDER = """
format: 1
kv: 11
vm_max: 1.05
sources: [{bus: sub, vm_pu: 1.02, cost_per_mwh: 50}]
buses: [{id: sub}, {id: town, p_kw: 200}, {id: well, p_kw: 100}, {id: farm, p_kw: 50}]
lines:
  - {from: sub, to: town, r_ohm: 2, x_ohm: 0.5}
  - {from: town, to: well, r_ohm: 2, x_ohm: 0.5}
  - {from: well, to: farm, r_ohm: 2, x_ohm: 0.5}
generators:
  - {id: store, bus: town, p_min_kw: -200, p_max_kw: 200, q_min_kvar: 0, q_max_kvar: 0,
     battery: {kw: 200, kwh: 400, min_kwh: 40, start_kwh: 200}}
  - {id: pump, bus: well, p_min_kw: -600, p_max_kw: 0, q_min_kvar: 0, q_max_kvar: 0, kva: 700, cost_per_mwh: 55}
  - {id: pv, bus: farm, solar: true, p_max_kw: 2000, q_min_kvar: 0, q_max_kvar: 0, kva: 2100}
"""
AT_THE_LIMIT = pytest.approx(LIMIT, abs=5e-4)


class Rack:
    """With every unit on a Pi. `periods` runs the control, under a host or on a schedule."""

    def __init__(self, simulate, folder, hosted, feedback=False, change=lambda testbed: testbed, **wiring):
        (folder / "feeder.yaml").write_text(FEEDER)
        self.model = load_feeder(folder / "feeder.yaml")
        self.plant = PowerFlowPlant(self.model)
        self.settings = Settings(curtail=True, feedback=feedback, settling_s=1.0, timeout=4.0)
        self.make = partial(self._make, simulate, hosted, change, wiring | {"meters": feedback})
        self.simulator = self.runner = None

    def _make(self, simulate, hosted, change, wiring):
        pis = tuple(Pi((bus.id,), Address(bus.id, 1)) for bus in self.model.buses[hosted:])
        host, schedule = (Address("host", 1), None) if hosted else (None, Schedule(PERIOD, self.settings))
        testbed = Testbed(self.model, host, pis, b"secret", schedule=schedule)
        testbed = change(self.plant.wired_to(testbed, PERIOD, **({"read_back": True} | wiring)))
        self.simulator = simulate(testbed, plant=self.plant)
        if hosted:
            self.runner = Runner(testbed, self.settings, Daemons(self.simulator, False, stands_in=True))

    def periods(self, count=1, purpose=Purpose.CONTROL):
        """The last one's result, if there is a host. It returns just before the next period begins."""
        if self.simulator is None:
            self.make()
        return self.simulator.drive(self._periods(count, purpose))

    async def _periods(self, count, purpose):
        clock, result = self.simulator.clock, None
        if self.runner and not self.simulator.now:
            await self.runner.__aenter__()
        for _ in range(count):
            end = (round(self.simulator.now / PERIOD) + 1) * PERIOD - 0.1
            if self.runner:
                result = as_result(await self.runner.control(Job(self.settings, purpose=purpose)))
            await clock.sleep(end - self.simulator.now)
        return result

    def highest(self):
        return max(self.plant.voltages().values())

    def status(self):
        return " | ".join(self.simulator.drive(status_problems(self.simulator)))


@pytest.fixture(params=[True, False], ids=["host", "schedule"])
def rack(request, simulate, tmp_path):
    return partial(Rack, simulate, tmp_path, request.param)


@pytest.fixture
def hosted(simulate, tmp_path):
    return partial(Rack, simulate, tmp_path, True)


def without_pump(testbed, **changes):
    return replace(testbed, devices={name: own for name, own in testbed.devices.items() if name != "well"}, **changes)


def test_a_unit_with_no_device_is_not_counted_on(rack):
    lab = rack(change=without_pump)
    result = lab.periods()
    assert (lab.highest(), lab.status()) == (AT_THE_LIMIT, "")
    assert result is None or "generator pump is left to itself" in describe(result)


def test_unless_the_user_applies_its_set_points(hosted):
    result = hosted(change=partial(without_pump, applied_elsewhere=["pump"])).periods()
    assert (result.generators[2]["p_kw"], result.restrictions) == (pytest.approx(-600, abs=1e-3), [])


@pytest.mark.parametrize(
    ("defect", "kind", "words"),
    [
        ("down", "down", "is down"),
        ("refusing", "refusing", "cannot be written"),
        ("deaf", "astray", "does not follow its set-point: it gives 0 kW for -600"),
    ],
)
def test_the_others_make_up_for_a_failed_unit_in_the_same_period_until_it_rejoins(rack, defect, kind, words):
    lab = rack()
    lab.plant.unit_defects["pump"] = defect
    result = lab.periods()
    alone_kw = lab.plant.in_force["pv"].real
    assert (lab.highest(), words in lab.status()) == (AT_THE_LIMIT, True)
    if result:
        assert (result.status, [(r["id"], r["kind"]) for r in result.restrictions]) == ("degraded", [("pump", kind)])
        assert "generator pump" in describe(result)

    del lab.plant.unit_defects["pump"]
    result = lab.periods(2)
    assert (lab.highest(), lab.plant.in_force["pump"], lab.status()) == (AT_THE_LIMIT, pytest.approx(-600, abs=0.1), "")
    assert lab.plant.in_force["pv"].real > alone_kw + 300
    assert result is None or result.status == "converged"


@pytest.mark.parametrize(("defect", "kw"), [("derated", -300), ("slow", -600)])
def test_a_small_nameplate_or_a_ramp_is_no_fault(rack, defect, kw):
    lab = rack()
    lab.plant.unit_defects["pump"] = defect
    result = lab.periods()
    assert (lab.highest(), lab.plant.in_force["pump"], lab.status()) == (AT_THE_LIMIT, pytest.approx(kw, abs=0.1), "")
    assert result is None or ("held to -300 to 0 kW" in describe(result)) == (defect == "derated")


def test_a_battery_below_its_floor_is_not_told_to_discharge(rack):
    lab = rack(change=without_pump)
    lab.plant._stored["store"] = 8.0, 0.0
    lab.model = under(lab.model, Conditions(available={"pv": 0}))  # so that its power would be worth most
    lab.periods(2)
    assert max(write.power.real for write in lab.plant.writes if write.generator == "store") < 1e-3


def test_a_dead_pis_battery_with_no_timer_is_taken_to_go_on(hosted):
    lab = hosted()
    lab.plant.without_timer.add("store")
    lab.periods()
    kw = lab.plant.in_force["store"].real
    lab.simulator.restart(Address("town", 1), lab.simulator.now, inf)
    result = lab.periods(6)  # longer than a timer would last
    assert (abs(kw) > 100, result.generators[1]["p_kw"]) == (True, pytest.approx(kw))
    assert (lab.highest(), "generator store is taken to give" in result.message) == (AT_THE_LIMIT, True)


def test_meters_that_agree_are_believed_and_nothing_rises_into_the_violation(rack):
    lab = rack(feedback=True)
    lab.periods()
    before, written = dict(lab.plant.in_force), len(lab.plant.writes)
    lab.plant.feeder = under(lab.model, Conditions(source_vm={"source": 1.105}))
    result = lab.periods(2)
    assert all(write.power.real < before[write.generator].real + 1e-3 for write in lab.plant.writes[written:])
    assert lab.plant.in_force["pv"] == 0
    assert ("above its voltage limit" in lab.status(), "ignored" in lab.status()) == (True, False)
    assert result is None or (result.status, "by its meter" in result.message) == ("infeasible", True)


@pytest.mark.parametrize(
    ("defect", "words"), [("low", "where the model has"), ("high", "where"), ("stuck", "is stuck")]
)
def test_one_bad_meter_among_three_is_named_and_the_limit_is_held(rack, caplog, defect, words):
    lab = rack(feedback=True)
    lab.periods()
    lab.plant.meter_defects["farm"] = defect
    lab.plant.feeder = under(lab.model, Conditions(source_vm={"source": 1.03}))
    lab.periods(SETTLING_PERIODS)
    assert lab.highest() == pytest.approx(LIMIT, abs=1e-3)
    assert all("meter at bus farm" in text and words in text for text in (lab.status(), caplog.text))


def test_a_metered_load_that_steps_between_two_runs_counts_once(hosted):
    lab = hosted(feedback=True, loads=True)
    lab.periods()
    stepped = under(lab.model, Conditions(loads={"farm": (250, 0)}))
    lab.simulator.at(lab.simulator.now + 0.8, partial(setattr, lab.plant, "feeder", stepped))
    result = lab.periods()
    assert (max(load["p_kw"] for load in result.readings["loads"]), lab.highest()) == (250, AT_THE_LIMIT)
    assert max(abs(meter["offset"]) for meter in result.feedback["voltages"]) < 1e-5  # the model is right


@pytest.mark.parametrize("purpose", [Purpose.DRY_RUN, Purpose.STUDY])
def test_only_a_dry_run_heeds_the_devices_and_neither_it_nor_a_study_writes(hosted, purpose):
    lab = hosted()
    lab.plant.unit_defects["pump"] = "derated"
    result = lab.periods(2, purpose)
    assert result.generators[2]["p_kw"] == pytest.approx(-600 if purpose is Purpose.STUDY else -300, abs=1e-3)
    assert lab.plant.writes == []


@pytest.mark.parametrize("permitted", [False, True])
def test_an_answer_that_is_only_half_checked_is_written_only_with_the_key(simulate, tmp_path, monkeypatch, permitted):
    monkeypatch.setattr("agent.peer_check.Sweep.can_follow", lambda *_: False)
    control = Control(True, PERIOD, write_half_checked=permitted)
    lab = Rack(simulate, tmp_path, False, change=partial(replace, control=control))
    lab.periods()
    assert (bool(lab.plant.writes), "write_half_checked" in lab.status()) == (permitted, not permitted)


@pytest.mark.parametrize(
    "seeds",
    [range(6), pytest.param(range(6, int(os.environ.get("SEEDS", 200))), marks=pytest.mark.slow)],
    ids=str,
)
def test_the_plant_is_held_or_status_says_why_not(seeds, tmp_path):
    judged = {seed: run_defects(seed, tmp_path) for seed in seeds}
    assert {seed: each for seed, each in judged.items() if each.problem} == {}
    print(f"it took at most {max(each.periods_over for each in judged.values()):.2f} periods to settle")


def test_the_vars_of_a_unit_that_misses_its_kw_are_counted_only_as_far_as_they_can_be_written(hosted):
    lab = hosted()
    units = list(lab.model.generators)
    units[2] = units[2]._replace(q_min_kvar=-700, q_max_kvar=700)
    lab.model = lab.plant.feeder = replace(lab.model, generators=tuple(units))
    give = lab.plant.give
    lab.plant.give = lambda unit, power: give(unit, complex(max(power.real, -200), power.imag))
    assert "pump does not follow" in lab.periods(3).message
    assert max(lab.plant.voltages().values()) == AT_THE_LIMIT
