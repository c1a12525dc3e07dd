"""The agents' three-phase model, with OpenDSS as the judge."""

import math

import numpy as np
import opendssdirect
import pytest
from scapy.layers.inet import UDP
from scapy.utils import rdpcap
from scipy.optimize import minimize

from agent.grid.elements import OBJECTIVES
from agent.protocol.packet import DATA_UP, MORE, decode
from sim_host import InputError, load_feeder, solve
from sim_host.feeders.opendss import setpoints_dss
from sim_host.feeders.synthetic import with_pv
from tests.support import ROOT, column, host, host_json

MIXED = ROOT / "tests/circuits/mixed.dss"


def replay(script):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'Redirect "{MIXED}"')
    dss.Text.Commands(script)
    dss.Solution.Solve()
    return dss


def voltages(dss):
    return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))


@pytest.mark.parametrize("algorithm", ["newton", pytest.param("enapp", marks=pytest.mark.slow)])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_set_points_replayed_in_opendss_give_the_agents_voltages(algorithm, objective):
    feeder = with_pv(load_feeder(MIXED), 0.5, 2.0) if objective == "der" else load_feeder(MIXED)
    if (algorithm, objective) == ("enapp", "cost"):
        with pytest.raises(InputError, match="no cost objective"):
            solve(feeder, algorithm=algorithm)
        return
    result = solve(feeder, algorithm=algorithm, objective=objective, areas=3)
    assert result.status == "converged", result.message
    theirs = voltages(replay(setpoints_dss(feeder, result)))
    assert {bus["id"]: bus["vm_pu"] for bus in result.buses} == pytest.approx(theirs, abs=1e-4)
    assert 0.95 - 1e-4 <= min(theirs.values()) <= max(theirs.values()) <= 1.05 + 1e-4


@pytest.mark.parametrize("objective", ["loss", "voltage"])
def test_no_search_over_opendss_flows_does_better(objective):
    feeder = load_feeder(MIXED)
    result, units = solve(feeder, objective=objective), [unit for unit in feeder.generators if unit.solar]
    dss = replay(setpoints_dss(feeder, result) + "Set Tolerance=1e-12")
    reach = np.array([math.sqrt(unit.kva**2 - unit.p_max_kw**2) for unit in units])

    def squares(shares):
        for unit, kvar in zip(units, shares * reach, strict=True):
            dss.Text.Command(f"Edit {unit.id} kvar={kvar}")
        dss.Solution.Solve()
        return np.array(dss.Circuit.AllBusMagPu()) ** 2

    def value(shares):
        v = squares(shares)
        return dss.Circuit.Losses()[0] / 1e3 if objective == "loss" else math.sqrt(((v - 1) ** 2).sum())

    limits = {"type": "ineq", "fun": lambda shares: 0.1 - np.abs(squares(shares) - 1.0025)}
    found = minimize(
        value, 0 * reach, bounds=[(-1, 1)] * len(units), constraints=limits, options={"eps": 1e-5, "ftol": 1e-10}
    )
    assert result.iterations <= 25
    assert found.fun * (1 - 1e-3) < result.value < found.fun * (1 + 1e-5)  # the search stops a little short


@pytest.mark.slow
def test_daemons_give_the_same_answer_and_a_message_is_one_datagram(tmp_path):
    alone = solve(MIXED, objective="loss")
    spread = solve(MIXED, objective="loss", edge="grid,fork,works,drop,house", pcap=tmp_path / "x.pcap")
    assert (spread.iterations, column(spread)) == (alone.iterations, pytest.approx(column(alone), abs=1e-9))
    packets = [decode(bytes(frame[UDP].payload)) for frame in rdpcap(str(tmp_path / "x.pcap"))]
    bids = [packet for packet in packets if packet.kind == DATA_UP]
    assert max(len(packet.payload) for packet in bids) == 108 * 8
    assert not any(packet.flags & MORE for packet in bids)
    by_area = {"algorithm": "enapp", "objective": "loss", "areas": 3}
    assert column(solve(MIXED, edge="town", **by_area)) == pytest.approx(column(solve(MIXED, **by_area)), abs=1e-9)


def test_solar_is_curtailed_only_on_request():
    feeder = with_pv(load_feeder(MIXED), 1.0, 3.0)

    def solar_kw(**options):
        return sum(unit["p_kw"] for unit in solve(feeder, objective="loss", **options).generators if "pv" in unit["id"])

    available = sum(unit.p_max_kw for unit in feeder.generators if unit.solar)
    assert solar_kw(voltage_limits=(0.8, 1.2)) == pytest.approx(available)
    assert solar_kw(curtail=True, edge="town") < 0.7 * available


def test_limits_that_cannot_be_met_name_the_phase():
    result = solve(MIXED, voltage_limits=(1.01, 1.05))
    assert result.status == "infeasible"
    worst = min((bus for bus in result.buses if bus["bus"] != "grid"), key=lambda bus: bus["vm_pu"])
    assert f"bus {worst['id']} cannot be met" in result.message


def test_an_ampacity_binds_only_when_asked_for():
    limits = (0.95, 1.045)  # short of the jump in the farm's load law, where there are two power flows
    free, held = (
        solve(with_pv(load_feeder(MIXED, ampacities=a), 1.0, 8.0), objective="der", voltage_limits=limits)
        for a in (False, True)
    )
    assert held.value < 0.95 * free.value
    dss = replay(setpoints_dss(with_pv(load_feeder(MIXED), 1.0, 8.0), held))
    dss.Circuit.SetActiveElement("line.trunk")
    assert max(dss.CktElement.CurrentsMagAng()[6::2]) == pytest.approx(200, rel=1e-3)


def test_other_methods_need_the_balanced_equivalent():
    with pytest.raises(InputError, match="--balanced"):
        solve(MIXED, algorithm="pds")
    result = solve(MIXED, algorithm="d-sdp-admm", objective="loss", balanced=True)
    assert result.value == pytest.approx(solve(MIXED, objective="loss", balanced=True).value, rel=1e-4)


@pytest.mark.slow
def test_it_converts_to_yaml_and_back_and_writes_set_points(tmp_path):
    assert host("convert", MIXED, tmp_path / "x.yaml").returncode == 0
    ours, theirs = load_feeder(tmp_path / "x.yaml"), load_feeder(MIXED)
    assert (ours.buses, ours.lines, ours.generators) == (theirs.buses, theirs.lines, theirs.generators)
    result = host_json("solve", tmp_path / "x.yaml", "--out", tmp_path / "out")
    replayed = voltages(replay((tmp_path / "out/setpoints.dss").read_text()))
    assert {bus["id"]: bus["vm_pu"] for bus in result["buses"]} == pytest.approx(replayed, abs=1e-4)


def test_an_overlay_cannot_change_what_the_agents_would_ignore(tmp_path):
    (tmp_path / "x.yaml").write_text(f"format: 1\nbase: {MIXED}\nbuses: [{{id: town, p_kw: 1}}]")
    with pytest.raises(InputError, match="sums of its legs"):
        load_feeder(tmp_path / "x.yaml")
    (tmp_path / "x.yaml").write_text(
        f"format: 1\nbase: {MIXED}\nload_scale: 0.5\ngenerators: [{{id: g, bus: farm, kva: 9}}]"
    )
    feeder = load_feeder(tmp_path / "x.yaml")
    assert feeder.generators[-1].phases.legs == ((1, 0), (3, 0))
    assert solve(feeder, objective="loss").status == "converged"
