import json
import sys
from copy import deepcopy
from functools import cache

import pytest

from agent.grid.conditions import with_load
from sim_host import InputError, flow, load_feeder, plan, solve
from sim_host.feeders.pandapower import apply_setpoints, from_net, setpoints_json
from sim_host.feeders.yaml_format import to_yaml
from sim_host.model.validate import validate
from sim_host.studies.ipopt import solve_central

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
LIMITS = {"controllable": True, "min_p_mw": 0, "max_p_mw": 0.5, "min_q_mvar": -0.1, "max_q_mvar": 0.2}


@cache
def template():
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in ((7, 110), (3, 20), (10, 20), (11, 20), (12, 20)):
        pp.create_bus(net, kv, index=index, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 7, 1.02, va_degree=10)
    pp.create_transformer(net, 7, 3, "25 MVA 110/20 kV", tap_pos=-2)
    for start, end in ((3, 10), (10, 11), (11, 12), (12, 3)):
        pp.create_line(net, start, end, 3, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, 12, 3, "l", closed=False)
    pp.create_load(net, 12, 3, 1, scaling=0.8)
    pp.create_sgen(net, 11, 0.3, 0.1, index=4, scaling=0.5)
    return net


@pytest.fixture
def net():
    return deepcopy(template())


def put(table, **cells):
    def change(net):
        for column, value in cells.items():
            net[table][column] = value

    return change


def spur(net, **switch):
    pp.create_load(net, bus := pp.create_bus(net, 20), 0.5)
    pp.create_switch(net, 11, bus, "b", **switch)
    return bus


def spare_trafo(net, side):
    pp.create_switch(net, side, pp.create_transformer(net, 7, 3, "40 MVA 110/20 kV", tap_pos=3), "t", closed=False)


def agrees(net, result, tolerance=1e-7):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, max_iteration=50)
    want = net.res_bus.dropna(subset="vm_pu")
    for key, column, slack in (("vm_pu", want.vm_pu, tolerance), ("va_deg", want.va_degree, 100 * tolerance)):
        found = {int(bus["id"]): bus[key] for bus in result.buses if bus["id"].isdigit()}
        assert found == pytest.approx(column.to_dict(), abs=slack)
    if net.xward.empty and net.switch.z_ohm.sum() == 0:  # runpp lists no loss for those
        lost = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
        assert result.loss_kw == pytest.approx(1e3 * lost, rel=100 * tolerance)


def three_windings(net, opened=None, **cells):
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_loads(net, [mv, lv], [4, 2], [1, 0.5])
    pp.create_transformer3w(net, 7, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    put("trafo3w", **{"shift_mv_degree": 150.0, "shift_lv_degree": 30.0, "vn_mv_kv": 20.5} | cells)(net)
    if opened:
        pp.create_line(net, 3, mv, 2, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_switch(net, net.trafo3w.at[0, f"{opened}_bus"], 0, "t3", closed=False)


def tap_table(net, table):
    columns = {f"vk{side}_percent": [11.0, 12.5] for side in ("", "_hv", "_mv", "_lv")}
    columns |= {f"vkr{side}_percent": [0.3, 0.4] for side in ("", "_hv", "_mv", "_lv")}
    columns |= {"id_characteristic": 0, "step": [-2, 2], "voltage_ratio": [0.96, 1.03], "angle_deg": [-1.0, 2.0]}
    net["trafo_characteristic_table"] = type(net.bus)(columns)
    put(table, tap_dependency_table=True, id_characteristic_table=0)(net)


def step_table(net):
    pp.create_shunt(net, 11, -0.3, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    columns = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.2, -0.9], "p_mw": [0.01, 0.03]}
    net["shunt_characteristic_table"] = type(net.bus)(columns)


def dependent_loads(net):
    """Beside an sgen, and on buses that a switch joins."""
    spur(net)
    put("load", const_z_p_percent=30.0, const_i_p_percent=50.0, const_i_q_percent=70.0)(net)
    pp.create_load(net, 12, 0.1, 0.1, const_z_q_percent=60)
    pp.create_load(net, 11, 0.2, 0.1, const_i_p_percent=10)


def option(change, **options):
    return lambda net: (change(net), pp.set_user_pf_options(net, **options))


CHANGES = {
    "three windings": three_windings,
    "mv tap": lambda net: three_windings(net, tap_side="mv", tap_step_degree=10.0),
    "star tap": lambda net: three_windings(net, tap_at_star_point=True, tap_step_degree=0.0),
    "lv star tap": lambda net: three_windings(net, tap_side="lv", tap_at_star_point=True, tap_step_degree=15.0),
    "star tap with no angle": lambda net: three_windings(net, tap_at_star_point=True, tap_step_degree=float("nan")),
    "hv winding open": lambda net: three_windings(net, "hv"),
    "mv winding open": lambda net: three_windings(net, "mv"),
    "loss at the star": option(three_windings, trafo3w_losses="star"),
    "loss at lv": option(three_windings, trafo3w_losses="lv"),
    "tap table": lambda net: tap_table(net, "trafo"),
    "star tap table": lambda net: (three_windings(net, tap_at_star_point=True), tap_table(net, "trafo3w")),
    "step table": step_table,
    "dependent loads": dependent_loads,
    "dependence off": option(dependent_loads, voltage_depend_loads=False),
    "extended ward": lambda net: pp.create_xward(net, 11, 0.1, 0.2, 0.3, 0.4, 2, 9, 1.03),
    "controller": lambda net: pp.control.ContinuousTapControl(net, 0, 1.0),
    "neglect open": option(lambda net: spare_trafo(net, 3), neglect_open_switch_branches=True),
    "no angles": option(three_windings, calculate_voltage_angles=False),
    "automatic angles": option(three_windings, calculate_voltage_angles="auto", init="dc"),
    "plain": lambda net: None,
    "lv tap": put("trafo", tap_side="lv", tap_step_degree=20.0, parallel=2),
    "shifter": put("trafo", tap_changer_type="Ideal"),
    "uneven leakage": put("trafo", i0_percent=3.0, leakage_reactance_ratio_hv=0.2, leakage_resistance_ratio_hv=0.7),
    "parallel": put("line", parallel=2, g_us_per_km=3.0),
    "mesh": put("switch", closed=True),
    "bus out": put("bus", in_service=[True] * 4 + [False]),
    "ring of switches": lambda net: pp.create_switch(net, spur(net), 11, "b"),
    "switch impedance": lambda net: spur(net, z_ohm=2),
    "open hv": lambda net: spare_trafo(net, 7),
    "open lv": lambda net: spare_trafo(net, 3),
    "shunt": lambda net: pp.create_shunt(net, 11, -0.3, 0.01, vn_kv=21, step=2, max_step=2),
    "ward": lambda net: pp.create_ward(net, 11, 0.1, 0.2, 0.3, 0.4),
    "motor": lambda net: pp.create_motor(net, 11, 0.4, 0.8, efficiency_percent=90, loading_percent=70),
    "asymmetric": lambda net: pp.create_asymmetric_load(net, 11, 0.1, 0.2, q_c_mvar=0.1, scaling=0.5),
    "storage": lambda net: pp.create_storage(net, 11, 0.4, 1, q_mvar=0.1),
    "gen": lambda net: pp.create_gen(net, 11, 1, 1.04, scaling=0.5),
    "impedance": lambda net: pp.create_impedance(net, 3, 12, 0.02, 0.05, 5, gf_pu=0.01, bf_pu=0.03, bt_pu=0.01),
}


@pytest.mark.parametrize("change", CHANGES)
def test_power_flow_is_pandapowers(net, change):
    CHANGES[change](net)
    agrees(net, flow(validate(from_net(net))))


def test_file_and_object_agree_and_stay_unchanged(net, tmp_path):
    (path := tmp_path / "net.json").write_text(before := pp.to_json(net), encoding="utf-16")
    assert load_feeder(path).lines == from_net(net).lines
    assert [unit.id for unit in load_feeder(path).generators] == ["ext_grid.0", "sgen.4"]
    assert pp.to_json(net) == before


def test_opf_is_runopps_and_goes_back(net, tmp_path):
    net.trafo["shift_degree"] = net.ext_grid["va_degree"] = 0.0
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_poly_cost(net, pp.create_sgen(net, 12, 0.1, scaling=0, **LIMITS), "sgen", 30, cp2_eur_per_mw2=40)
    pp.create_poly_cost(net, pp.create_load(net, 10, 0.1, scaling=0.5, **LIMITS), "load", -80)
    pp.create_poly_cost(net, pp.create_storage(net, 11, 0.1, 1, **LIMITS), "storage", -10)
    pp.create_poly_cost(net, pp.create_gen(net, 11, 0.1, 1.03, **LIMITS), "gen", 70)
    net.line["max_loading_percent"], net.line["df"] = 40.0, 0.6
    pp.to_json(net, str(path := tmp_path / "net.json"))
    result = solve(path, algorithm="newton", compiled=False)
    pp.runopp(judge := deepcopy(net), numba=False)
    assert result.value == pytest.approx(judge.res_cost, rel=5e-3)
    agrees(pp.from_json_string(setpoints_json(path, result)), result, 1e-6)
    apply_setpoints(net, result)
    agrees(net, result, 1e-6)
    with pytest.raises(InputError, match="infeasible"):
        apply_setpoints(net, {**result, "status": "infeasible"})
    with pytest.raises(InputError, match="net that was solved"):
        apply_setpoints(deepcopy(template()), result)


@pytest.mark.parametrize("change", ["dependent loads", "extended ward", "star tap", "open lv"])
def test_least_loss_is_ipopts_and_replays(net, change):
    pytest.importorskip("casadi")
    CHANGES[change](net)
    pp.create_sgen(net, 12, 0.2, 0.1, **LIMITS | {"max_p_mw": 5, "max_q_mvar": 3})
    result = solve(net, objective="loss", compiled=False)
    assert result.value == pytest.approx(solve_central(validate(from_net(net)), "loss").value, rel=1e-6)
    apply_setpoints(net, result)
    agrees(net, result, 1e-6)


def test_dependent_loads_scale_and_are_refused_by_name(net):
    put("load", const_z_p_percent=30.0, const_i_q_percent=70.0)(net)
    bus = from_net(net).buses[-1]
    net.load["scaling"] *= 2
    assert with_load(bus, 2) == from_net(net).buses[-1]
    with pytest.raises(InputError, match=r"voltage-dependent load.*bus 12"):
        solve(net, algorithm="pds", objective="loss")


def test_layouts_of_earlier_versions(net, tmp_path):
    put("load", const_z_p_percent=30.0, const_z_q_percent=30.0)(net)
    entries, path = json.loads(pp.to_json(net))["_object"], tmp_path / "old.json"
    load = net.load.drop(columns="const_z_q_percent").rename(columns={"const_z_p_percent": "const_z_percent"})
    entries["load"] |= {"_object": load.to_json(orient="columns"), "orient": "columns"}
    path.write_text(json.dumps(entries))
    assert load_feeder(path).buses == from_net(net).buses
    entries["load"]["_object"] = load.rename(columns={"p_mw": "p_kw"}).to_json(orient="columns")
    for old in (entries, {"bus": {"vn_kv": {"0": 20}}}):
        path.write_text(json.dumps(old))
        with pytest.raises(InputError, match=r"older than 2\.0.*from_json"):
            load_feeder(path)


def test_unsupplied_load_is_left_out_with_a_warning(net, caplog):
    spur(net, closed=False)
    agrees(net, flow(validate(from_net(net))))
    assert "bus 13" in caplog.text


def piecewise(net, sgen, load):
    pp.create_pwl_cost(net, 0, "ext_grid", [[-10, 1, 20], [1, 10, 60]])
    pp.create_pwl_cost(net, sgen, "sgen", [[0.05, 0.2, 10], [0.2, 1, 90]])
    pp.create_pwl_cost(net, load, "load", [[-1, -0.15, -30], [-0.15, 0, -100]])
    pp.create_pwl_cost(net, 0, "ext_grid", [[-10, 0, -3], [0, 10, 5]], power_type="q")


def reactive(net, sgen, load):
    pp.create_poly_cost(net, 0, "ext_grid", 50, cq1_eur_per_mvar=2, cq0_eur=7)
    pp.create_poly_cost(net, sgen, "sgen", 30, cq2_eur_per_mvar2=40)
    pp.create_poly_cost(net, load, "load", -80, cq1_eur_per_mvar=-9)


@pytest.mark.parametrize("price", [piecewise, reactive])
def test_further_costs_are_runopps(net, price):
    pytest.importorskip("casadi")
    net.trafo["shift_degree"] = net.ext_grid["va_degree"] = 0.0
    price(net, pp.create_sgen(net, 12, 0.1, **LIMITS), pp.create_load(net, 10, 0.1, **LIMITS))
    feeder = validate(from_net(net))
    pp.runopp(net, numba=False)
    assert not feeder.cost_problem
    assert solve_central(feeder, "cost").value == pytest.approx(net.res_cost, rel=1e-4)


def test_bad_piecewise_costs(net):
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 1, 9], [1, 2, 5]])
    assert "not convex" in validate(from_net(net)).cost_problem
    net.pwl_cost.at[0, "points"] = [[0, 1, 5], [2, 3, 9]]
    with pytest.raises(InputError, match="pwl_cost 0: points must"):
        from_net(net)


def test_connected_ext_grids_each_hold_their_voltage(net):
    pp.create_ext_grid(net, 12, 1.03, va_degree=-141)
    agrees(net, flow(validate(from_net(net))))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (put("load", const_z_p_percent=130.0), "load 0: .* more than 100"),
        (put("load", bus=99), "load 0: its bus, 99"),
        (put("line", length_km=float("nan")), "line 0: length_km is empty"),
        (put("trafo", vkr_percent=50.0), "trafo 0: vkr_percent"),
        (put("ext_grid", in_service=False), "no ext_grid"),
        (lambda net: pp.create_dcline(net, 3, 12, 1, 0, 0, 1, 1), "dcline 0: DC lines"),
        (lambda net: pp.set_user_pf_options(net, ac=False), "option ac=False"),
        (lambda net: pp.set_user_pf_options(net, enforce_q_lims=True), "option enforce_q_lims"),
        (lambda net: (tap_table(net, "trafo"), put("trafo", tap_pos=7)(net)), "trafo 0: .* no step 7"),
    ],
)
def test_refusals(net, change, message):
    change(net)
    with pytest.raises(InputError, match=message):
        from_net(net)


@pytest.mark.parametrize("text", ["", "[1]", '{"bus": 1}', '{"_class": "pandapowerNet", "_object": {"bus": 3}}'])
def test_other_json(text, tmp_path):
    (path := tmp_path / "other.json").write_text(text)
    with pytest.raises(InputError, match=r"other\.json.*to_json"):
        load_feeder(path)


def test_modules_that_a_file_names_are_not_imported(net, tmp_path, monkeypatch):
    (tmp_path / "named_by_file.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "named_by_file", "_class": "Thing", "_object": "{}"}
    (path := tmp_path / "net.json").write_text(json.dumps(document))
    setpoints_json(path, flow(path))
    assert "named_by_file" not in sys.modules


def test_prices_mend_a_lack_of_costs_but_no_other_cost_problem(net, tmp_path):
    (day := tmp_path / "day.csv").write_text("time,load,price\n0:00,1,30\n1:00,1,30\n")
    feeder = load_feeder(net)
    (saved := tmp_path / "saved.yaml").write_text(to_yaml(feeder))
    for source in (feeder, saved):
        with pytest.raises(InputError, match="create_poly_cost"):
            solve(source)
        pp.runpp(net, numba=False)
        assert plan(source, day).value == pytest.approx(2 * 30 * net.res_ext_grid.p_mw[0], rel=1e-5)
    (other := tmp_path / "other.yaml").write_text("format: 1\nbase: saved.yaml\ncost_problem: its costs are cubic\n")
    with pytest.raises(InputError, match="cubic"):
        plan(other, day)
