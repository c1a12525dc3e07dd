"""`--step`: Cheng and Chow's own iteration, with one step size for every variable."""

import random
from copy import deepcopy
from dataclasses import replace
from math import inf

import pytest

from agent.algorithms.common.scaling import COST, VOLTAGE
from agent.algorithms.pds import updates
from agent.daemon.config_file import config_text, load_config
from agent.errors import InputError
from agent.runtime.settings import Settings
from sim_host import solve
from sim_host.follow.staging import load_staging
from tests.support import ROOT, host_json

STEP = 0.01
SCHEDULED = """format: 1
listen: "*:5000"
authentication: false
kv: 11
buses: [{id: 1, p_kw: 17}]
sources: [{id: grid, bus: 1}]
schedule: {period_s: 5, algorithm: pds}
"""


def lagrangian(rows, units, objective):
    """The paper's (12) with its projection, written out afresh. Bus j has generator j."""
    rho, total = 2 * STEP, 0.0
    for j, (bus, unit) in enumerate(zip(rows, units, strict=True)):
        children = [row for row in rows if row.parent == j]
        terms = [
            (bus.lam_p, sum(row.P for row in children) - bus.P + bus.r * bus.l - unit.p + bus.pd),
            (bus.lam_q, sum(row.Q for row in children) - bus.Q + bus.x * bus.l - unit.q + bus.qd),
        ]
        if j:
            v_i, z2 = rows[bus.parent].v, bus.r**2 + bus.x**2
            terms.append((bus.lam_o, v_i - bus.v - 2 * (bus.r * bus.P + bus.x * bus.Q) + z2 * bus.l))
            total += (max(0, bus.mu + rho * ((bus.P**2 + bus.Q**2) / v_i - bus.l)) ** 2 - bus.mu**2) / (2 * rho)
        total += sum(lam * h + rho / 2 * h * h for lam, h in terms) + unit.a * unit.p**2 + unit.c * unit.p
        total += (bus.v - 1) ** 2 * (objective == VOLTAGE)
    return total


@pytest.mark.parametrize("objective", [COST, VOLTAGE])
def test_a_round_is_one_step_along_the_gradient_of_the_lagrangian(objective):
    """Flows and mu are large enough that each of our safeguards would act."""
    dice = random.Random(0)
    rows = [
        updates.PdsRow(parent=parent, source=int(j == 0), first_unit=j, end_unit=j + 1, ratio=1.0, v_max=inf)
        for j, parent in enumerate((-1, 0, 1, 1))
    ]
    units = [updates.PdsUnit(0, -9, 9, -9, 9, inf, dice.random(), dice.random()) for _ in rows]
    updates.start(rows, units, buses=4, mva=1.0, price=1.0, step=STEP)
    assert not any(bus.lam_p or bus.lam_q or bus.lam_o or bus.mu for bus in rows)
    for bus in rows:
        for name in ("v", "pd", "qd", "lam_p", "lam_q", *(() if bus.source else ("r", "x", "P", "Q", "l", "lam_o"))):
            setattr(bus, name, dice.uniform(2, 3))
        bus.mu = 0.0 if bus.source else 90.0
    after = deepcopy((rows, units))
    updates.fill_packets(*after)
    updates.update(*after, [], objective, paper_scale=0.0, safeguards=False)

    for table, moved, names in ((rows, after[0], "v P Q l lam_p lam_q lam_o mu"), (units, after[1], "p q")):
        for j, record in enumerate(table):
            for name in names.split() if j or table is units else ("v", "lam_p", "lam_q"):
                value, ends = getattr(record, name), []
                for shift in (1e-5, -1e-5, 0.0):
                    setattr(record, name, value + shift)
                    ends.append(lagrangian(rows, units, objective))
                direction = 1 if name.startswith(("lam", "mu")) else -1
                expected = value + direction * STEP * (ends[0] - ends[1]) / 2e-5
                assert getattr(moved[j], name) == pytest.approx(expected, abs=1e-6), (j, name)


def test_it_reaches_the_optimum_in_far_more_rounds():
    got, usual = (solve("case22", algorithm="pds", step=step, compiled=False) for step in (0.4, None))
    assert got.status == "converged"
    assert got.value == pytest.approx(usual.value, rel=1e-6)
    assert got.iterations > 5 * usual.iterations


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.3, 5])
def test_the_bits_are_the_same_compiled_and_on_daemons(step):
    places = {"compiled": False}, {"compiled": True}, {"compiled": True, "edge": "2,9"}
    runs = [solve("case22", algorithm="pds", step=step, max_iterations=200, **where) for where in places]
    assert len({repr((run.status, run.message, run.iterations, run.history)) for run in runs}) == 1


@pytest.mark.parametrize("step", [1, 1000])
def test_too_long_a_step_is_named(step):
    result = solve("case69", algorithm="pds", step=step, compiled=False)
    assert result.status == "not_converged"
    assert "diverged; try another --step" in result.message


@pytest.mark.slow
def test_the_command_takes_it():
    assert host_json("solve", "case22", "--algorithm", "pds", "--step", "0.4")["settings"]["step"] == 0.4


@pytest.mark.parametrize(
    ("algorithm", "step", "said"),
    [("admm", 0.1, "Leave out --step, which is for pds"), *(("pds", s, "step is") for s in (0, -1, inf, "big"))],
)
def test_refusals(algorithm, step, said):
    with pytest.raises(InputError, match=said):
        solve("case22", algorithm=algorithm, step=step)


def test_it_travels_only_when_set():
    assert "step" not in Settings("pds").to_wire()
    assert Settings.from_wire(Settings("pds", step=0.3).to_wire()).step == 0.3


def test_in_a_schedule(tmp_path):
    def load(text):
        (tmp_path / "agent.yaml").write_text(text)
        return load_config(tmp_path / "agent.yaml")

    usual, stepped = load(SCHEDULED), load(SCHEDULED.replace("pds", "pds, step: 0.3"))
    assert stepped.schedule.settings == replace(usual.schedule.settings, step=0.3)
    assert load(config_text(stepped)) == stepped
    assert stepped.host_peer() != usual.host_peer()


def test_in_a_scenario(tmp_path):
    folder = ROOT / "configs/sunny-day"
    head = f"format: 1\nfeeder: {folder / 'feeder.yaml'}\nprofile: {folder / 'profile.csv'}\nstep: 0.3\n"
    (tmp_path / "s.yaml").write_text(head + "algorithm: pds\n")
    assert load_staging(tmp_path / "s.yaml")[1].settings.step == 0.3
    (tmp_path / "s.yaml").write_text(head)
    with pytest.raises(InputError, match="Leave out step, which is for pds"):
        load_staging(tmp_path / "s.yaml")
