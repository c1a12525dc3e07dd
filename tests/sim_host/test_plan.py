"""Plans, against hand calculations, single solves by IPOPT, and replays in the files' own tools."""

import copy
from dataclasses import replace

import pandapower
import pytest
from scipy.optimize import minimize

from agent.grid.elements import Battery, Bus, Generator, Line
from sim_host import Feeder, InputError, load_feeder, plan, solve
from sim_host.feeders.opendss import setpoints_dss
from sim_host.feeders.profile import read_profile
from sim_host.studies.ipopt import solve_central
from tests.made_up_circuits import OpenDSS
from tests.reports import report
from tests.support import ROOT, SOURCE, host, host_json, random_feeder, random_mesh, refusal

DAY = ROOT / "configs/battery-day"


@pytest.fixture
def profile(tmp_path):
    def write(prices, header="", more=None, times=None):
        times = times or [f"{hour}:00" for hour in range(len(prices))]
        rows = zip(times, prices, more or [""] * len(prices), strict=True)
        (tmp_path / "day.csv").write_text(f"time,load,price{header}\n" + "".join(f"{t},1,{p}{m}\n" for t, p, m in rows))
        return tmp_path / "day.csv"

    return write


def pair(ohm=0.0, **battery):
    """100 kW of load beside a battery, at the end of one line."""
    unit = Generator("b", "2", battery=Battery(50, 80, 20, 0.9)._replace(**battery))
    buses = Bus("1", 11.0, vm_min=1.03, vm_max=1.03), Bus("2", 11.0, 100.0)
    return Feeder("pair", buses, (Line("l", "1", "2", 11.0, ohm, ohm),), (SOURCE._replace(cost_per_mw2h=0), unit))


def powers(result):
    return [step["batteries"][0]["p_kw"] for step in result.steps]


@pytest.mark.parametrize("areas", [None, "all"])
def test_arbitrage_by_hand(profile, areas):
    result = plan(pair(cost_per_mwh=5), profile([10, 100]), areas=areas)
    assert powers(result) == pytest.approx([-50, 40.5], abs=1e-4)  # 45 kWh are stored, and 90% of them come back
    assert [step["batteries"][0]["kwh"] for step in result.steps] == pytest.approx([65, 20], abs=1e-4)
    assert result.value == pytest.approx(0.150 * 10 + 0.0595 * 100 + 0.0405 * 5, rel=1e-7)


@pytest.mark.parametrize("areas", [None, "all"])
@pytest.mark.parametrize(
    ("battery", "expected_kw"),
    [
        ({"charge_kw": 10.0}, [-10, 8.1]),
        ({"discharge_kw": 8.1}, [-10, 8.1]),
        ({"discharge_kw": 0.0}, [0, 0]),
        ({"charge_efficiency": 0.8, "discharge_efficiency": 0.5}, [-50, 20]),
        ({"idle_kw": 2.0}, [-50, 48 * 0.81 - 2]),
    ],
)
def test_each_way_has_its_own_limit_and_efficiency(profile, battery, expected_kw, areas):
    assert powers(plan(pair(**battery), profile([10, 100]), areas=areas)) == pytest.approx(expected_kw, abs=1e-3)


def test_a_battery_that_starts_below_its_reserve_does_not_discharge_below_it(profile):
    result = plan(pair(efficiency=1.0, start_kwh=10, min_kwh=30), profile([101, 10, 100]))
    assert powers(result) == pytest.approx([0, -50, 30], abs=1e-3)
    assert any("starts below its reserve" in note for note in result["notes"])


def test_a_negative_price_is_said_to_have_local_optima(profile):
    assert any("not convex" in note for note in plan(pair(1.0), profile([-5, 20]))["notes"])
    assert not any("not convex" in note for note in plan(pair(1.0), profile([5, 20]))["notes"])


def test_bounds_on_the_energy(profile):
    assert powers(plan(pair(min_kwh=10, end_kwh=10), profile([100, 101]))) == pytest.approx([0, 9], abs=1e-3)
    with pytest.raises(InputError, match="battery 'b' can reach only 38 kWh"):
        plan(pair(kw=10, end_kwh=70), profile([1, 2]))


def test_it_never_charges_and_discharges_at_once_even_when_that_would_pay(profile):
    result = plan(pair(start_kwh=80), profile([-50, -50, 1]))
    assert result.status == "converged", result.message
    kwh = 80
    for kw, step in zip(powers(result), result.steps, strict=True):
        kwh -= kw / 0.9 if kw > 0 else 0.9 * kw
        assert -1e-3 <= kwh <= 80.001 and step["source_kw"] == pytest.approx(100 - kw, abs=1e-3)
    assert result.value <= 0.1 * (-50 - 50 + 1) + 1e-6  # no worse than idling


def test_with_losses_no_search_over_ipopts_single_solves_does_better(profile):
    feeder, prices = pair(ohm=60.0), [40, 50, 60]

    def cost(charges):
        """It charges in the first period, and gives that back over the others."""
        kws = [-charges[0], charges[1], 0.81 * charges[0] - charges[1]]
        units = [
            (SOURCE._replace(cost_per_mw2h=0, cost_per_mwh=p), Generator("b", "2", kw, kw))
            for p, kw in zip(prices, kws, strict=True)
        ]
        return sum(solve_central(replace(feeder, generators=own), "cost").value for own in units)

    found = minimize(cost, [30, 0], bounds=[(0, 50), (0, 10)], options={"eps": 1e-3, "maxfun": 12, "ftol": 1e-12})
    result = plan(feeder, profile(prices))
    ours = powers(result)
    assert result.value == pytest.approx(cost([-ours[0], ours[1]]), rel=1e-7)
    assert result.value <= found.fun * (1 + 1e-7)


def test_with_no_battery_each_period_is_its_own_solve(profile):
    feeder = load_feeder("case141-dg")
    result = plan(feeder, profile([20, 20], ",load_22", [",1", ",3"]), areas=3)
    more = replace(
        feeder,
        buses=tuple(b._replace(p_kw=3 * b.p_kw, q_kvar=3 * b.q_kvar) if b.id == "22" else b for b in feeder.buses),
    )
    assert [step["value"] for step in result.steps] == pytest.approx([solve(feeder).value, solve(more).value], rel=1e-7)


@pytest.mark.parametrize("make", [random_feeder, random_mesh])
@pytest.mark.slow
def test_on_random_grids_a_battery_too_small_to_matter_leaves_each_period_to_ipopt(profile, make):
    """Every period then shares one Newton system, whose buses are eliminated in batches."""
    for seed in range(12):
        feeder = make(seed)
        speck = Generator("speck", feeder.buses[-1].id, battery=Battery(1e-6, 1e-6, 5e-7))
        path = profile([0, 0])
        path.write_text("time,load\n0:00,1\n1:00,1\n")
        result = plan(replace(feeder, generators=(*feeder.generators, speck)), path, objective="loss")
        assert result.value == pytest.approx(2 * solve_central(feeder, "loss").value, rel=1e-5, abs=1e-6), seed


def test_an_infeasible_plan_names_the_period_and_the_limit(profile):
    result = plan(pair(ohm=60.0), profile([1, 1, 1], ",load_2", [",1", ",4", ",1"]))
    assert (result.status, result.value) == ("infeasible", None)
    assert result.message.startswith("at 1:00, the voltage limit at bus 2 cannot be met")


def test_in_a_single_solve_a_battery_is_idle_and_it_survives_convert(tmp_path):
    feeder = load_feeder(DAY / "feeder.yaml")
    assert host("convert", DAY / "feeder.yaml", tmp_path / "x.yaml").returncode == 0
    assert load_feeder(tmp_path / "x.yaml").generators == feeder.generators
    assert [unit["p_kw"] for unit in solve(feeder).generators if "battery" in unit["id"]] == [0, 0]


def test_batteries_in_tables(tmp_path):
    for name, text in {
        "buses": "id,kv,p_kw\n1,11,0\n2,11,100",
        "lines": "from,to,r_ohm,x_ohm\n1,2,1,1",
        "sources": "bus\n1",
        "batteries": "id,bus,kW,kWh,start_kwh,efficiency\nb,2,50,80,20,0.9",
    }.items():
        (tmp_path / f"{name}.csv").write_text(text)
    assert load_feeder(tmp_path).generators[1] == pair().generators[1]
    (tmp_path / "batteries.csv").write_text("id,bus,kw,kwh,efficiency\nb,2,50,80,95")
    assert "efficiency is 95. Give the share" in refusal("flow", tmp_path)


@pytest.mark.slow
def test_daemons_give_the_same_plan_and_the_report_shows_the_saving(tmp_path):
    alone = plan(DAY / "feeder.yaml", DAY / "profile.csv")
    spread = host_json("plan", DAY / "feeder.yaml", DAY / "profile.csv", "--edge", "farm,school", "--out", tmp_path)
    assert (spread["iterations"], spread["value"]) == (alone.iterations, pytest.approx(alone.value, rel=1e-9))
    gain = spread["value_without_batteries"] - spread["value"]
    assert gain > 10 and f"so they gain {gain:,.2f}" in report(tmp_path)


def test_opendss_storage_on_a_three_phase_ring_replays(tmp_path, profile):
    storage = (
        "New Storage.s bus1=market kv=11 kWrated=300 kWhrated=600 %stored=50 %reserve=20 %EffCharge=90 %EffDischarge=90"
    )
    script = (ROOT / "tests/circuits/two_feeds.dss").read_text().replace("Set Volt", f"{storage}\nSet Volt")
    (tmp_path / "x.dss").write_text(script)
    feeder = load_feeder(tmp_path / "x.dss")
    result = plan(feeder, profile([90, 10], ",sun", [",1", ",1"]), areas=2)
    # Down to its reserve of 120 kWh, and back. It also draws its idling loss, which is 1% of 300 kW.
    assert powers(result) == pytest.approx([162 - 3, -200 - 3], abs=1e-2)
    for step in result.steps:
        voltages, _ = OpenDSS().solve(script + setpoints_dss(feeder, step))
        assert {bus["id"]: bus["vm_pu"] for bus in step["buses"]} == pytest.approx(voltages, abs=1e-6)


def test_pandapower_storage_replays(profile):
    net = pandapower.create_empty_network()
    a, b = pandapower.create_buses(net, 2, 20)
    pandapower.create_ext_grid(net, a)
    pandapower.create_line_from_parameters(net, a, b, 10, 0.4, 0.3, 10, 0.3)
    pandapower.create_load(net, b, 1.0, 0.3)
    pandapower.create_storage(net, b, 0, 1.0, soc_percent=25, min_p_mw=-0.5, max_p_mw=0.5)
    result = plan(net, profile([10, 90]))
    assert powers(result) == pytest.approx([-500, 500], abs=1e-3)
    for step in result.steps:
        then = copy.deepcopy(net)
        then.storage.p_mw = -step["batteries"][0]["p_kw"] / 1e3
        pandapower.runpp(then, numba=False)
        assert [bus["vm_pu"] for bus in step["buses"]] == pytest.approx(then.res_bus.vm_pu.tolist(), abs=1e-7)


@pytest.mark.parametrize(
    "times",
    [
        ["2026-03-29 00:00", "2026-03-29 01:00", "2026-03-29 03:00", "2026-03-29 04:00"],
        ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"],
        ["2026-10-25T01:00+02:00", "2026-10-25T02:00+02:00", "2026-10-25T02:00+01:00"],
    ],
)
def test_a_day_on_which_the_clocks_change_has_even_steps(profile, times):
    read = read_profile(profile([1] * len(times), times=times), pair())
    assert (len(read.steps), read.step_s) == (len(times), 1800 if len(times) == 6 else 3600)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": ["11:00", "12:00", "14:00"]}, "Space the rows evenly"),
        ({"header": ",load_3", "more": [",1"] * 3}, "'load_3' names no bus of pair"),
        ({"header": ",price_2", "more": [",1"] * 3}, "'price_2' names no generator or source"),
    ],
)
def test_bad_profiles(profile, options, words):
    with pytest.raises(InputError, match=words):
        plan(pair(), profile([1, 2, 3], **options))


def test_other_methods_and_long_horizons_are_refused(profile):
    with pytest.raises(InputError, match="pds has no plans"):
        plan(pair(), profile([1, 2]), algorithm="pds")
    with pytest.raises(InputError, match=r"it has 169 rows, and a plan of pair may have 168.* in one area"):
        plan(pair(), profile([1] * 169), areas="all")
    with pytest.raises(InputError, match=r"2,?016"):
        plan(pair(), profile([1] * 2017, times=[f"{n // 60}:{n % 60:02}" for n in range(2017)]))


def test_one_area_plans_more_periods_than_a_bid_can_hold(profile):
    result = plan(pair(efficiency=1.0, start_kwh=0), profile([10, 100] * 100))
    assert result.value == pytest.approx(100 * (0.150 * 10 + 0.050 * 100), rel=1e-6)
