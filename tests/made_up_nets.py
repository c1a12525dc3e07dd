"""Seeded pandapower nets with a random mix of options, and pandapower as the judge of their plans."""

import copy
import random

import pandapower as pp
import pytest

HOURS = 2  # of each period
_EMPTY = pp.create_empty_network()  # making one takes longer than copying it
_CABLE = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.08, "c_nf_per_km": 250, "max_i_ka": 1}
_ZERO_SEQUENCE = {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 120}


def _low_voltage_grid(dice):
    """The net, and the buses below its transformer."""
    net = copy.deepcopy(_EMPTY)
    upper, *buses = (pp.create_bus(net, kv, min_vm_pu=0.7, max_vm_pu=1.3) for kv in (20, 0.4, 0.4, 0.4, 0.4))
    fault_level = {"s_sc_max_mva": dice.uniform(50, 500), "rx_max": 0.1, "x0x_max": 1.2, "r0x0_max": 0.15}
    pp.create_ext_grid(net, upper, vm_pu=dice.uniform(1, 1.04), **fault_level)
    group, shift = dice.choice([("Dyn", 150), ("Dyn", 30), ("YNyn", 0), ("Yzn", 150)])
    pp.create_transformer_from_parameters(
        net,
        upper,
        buses[0],
        sn_mva=0.4,
        vn_hv_kv=20,
        vn_lv_kv=dice.choice([0.4, 0.41]),
        vkr_percent=1.2,
        vk_percent=4,
        pfe_kw=dice.choice([0, 0.8]),
        i0_percent=0.3,
        shift_degree=shift,
        vector_group=group,
        vk0_percent=dice.uniform(3, 5),
        vkr0_percent=1.0,
        mag0_percent=dice.choice([100, 1000]),
        mag0_rx=dice.choice([0, 0.2]),
        si0_hv_partial=dice.choice([0.5, 0.9]),
        tap_side=dice.choice(["hv", "lv"]),
        tap_neutral=0,
        tap_pos=dice.randint(-1, 1),
        tap_step_percent=2.5,
        tap_changer_type="Ratio",
    )
    ends = [(dice.choice(buses[:number]), buses[number]) for number in (1, 2, 3)]
    for start, end in ends + [(buses[0], buses[3])] * (dice.random() < 0.3):
        parallel = dice.choice([1, 1, 2])
        pp.create_line_from_parameters(
            net, start, end, dice.uniform(0.05, 0.2), parallel=parallel, **_CABLE, **_ZERO_SEQUENCE
        )
    return net, buses


def _by_phase(dice, most_mw):
    powers = {f"p_{phase}_mw": dice.uniform(0, most_mw) for phase in "abc"}
    return powers | {f"q_{phase}_mvar": 0.3 * powers[f"p_{phase}_mw"] for phase in "abc"}


def _add_solar_unit(dice, net, buses):
    limits = {"min_p_mw": 0, "max_p_mw": 0.04, "min_q_mvar": -0.01, "max_q_mvar": 0.01}
    if dice.random() < 0.5:
        pp.create_sgen(net, dice.choice(buses), 0.04, name="PV", type="wye", controllable=True, **limits)
    else:
        scaling = dice.choice([1, 0.7])
        pp.create_sgen(net, dice.choice(buses), 0.04, 0.005, name="PV", type="wye", scaling=scaling, controllable=False)


def balanced_net(seed):
    dice = random.Random(f"net {seed}")
    net, buses = _low_voltage_grid(dice)
    for bus in buses[1:]:
        pp.create_load(net, bus, dice.uniform(0.01, 0.05), 0.005, scaling=dice.choice([1, 0.6]), controllable=False)
    _add_solar_unit(dice, net, buses)
    if dice.random() < 0.4:
        pp.create_sgen(net, dice.choice(buses), 0.01, type="WP", controllable=False)
    least_mw, most_mw = dice.choice([(-0.03, 0.03), (-0.01, 0.03), (-0.03, 0.01), (0, 0.02), (-0.02, 0)])
    pp.create_storage(
        net,
        dice.choice(buses),
        p_mw=0.004,
        max_e_mwh=0.1,
        min_e_mwh=dice.choice([0, 0.02]),
        soc_percent=dice.uniform(25, 90),
        scaling=dice.choice([1, 0.5]),
        controllable=dice.random() < 0.8,
        min_p_mw=least_mw,
        max_p_mw=most_mw,
        min_q_mvar=0,
        max_q_mvar=0,
    )
    if dice.random() < 0.4:
        pp.create_pwl_cost(net, 0, "ext_grid", [[-1, 0, 5], [0, 1, 300]])
    return net


def unbalanced_net(seed):
    dice = random.Random(f"unbalanced net {seed}")
    net, buses = _low_voltage_grid(dice)
    for bus in buses[1:]:
        kind, scaling = dice.choice(["wye", "wye", "delta"]), dice.choice([1, 0.6])
        pp.create_asymmetric_load(net, bus, type=kind, scaling=scaling, **_by_phase(dice, 0.015))
    if dice.random() < 0.5:
        pp.create_load(net, dice.choice(buses), 0.02, 0.005, type=dice.choice(["wye", "delta"]), controllable=False)
    if dice.random() < 0.5:
        pp.create_asymmetric_sgen(net, dice.choice(buses), name="roof PV", **_by_phase(dice, 0.006))
    _add_solar_unit(dice, net, buses)
    return net


def profile(seed, periods=4):
    """Its rows, and its text."""
    dice = random.Random(f"profile {seed}")
    rows = [
        {"load": round(dice.uniform(0.2, 1.3), 3), "sun": dice.choice([0, 0.4, 1]), "price": dice.randint(10, 120)}
        for _ in range(periods)
    ]
    lines = [f"{HOURS * number:02}:00,{row['load']},{row['sun']},{row['price']}" for number, row in enumerate(rows)]
    return rows, "\n".join(["time,load,sun,price", *lines, ""])


def _in_period(filed, row, step):
    """The net with that row's load and sun, and the plan's set-points for what is controllable."""
    net, units = copy.deepcopy(filed), {unit["id"]: unit for unit in step["generators"]}
    for table in ("load", "asymmetric_load"):
        net[table]["scaling"] *= row["load"]
    net.asymmetric_sgen["scaling"] *= row["sun"]
    if net.sgen.controllable[0]:
        solar = units["sgen.0"]
        assert solar["p_kw"] == pytest.approx(40 * row["sun"], abs=1e-3)  # all of it, at a positive price
        net.sgen.loc[0, ["p_mw", "q_mvar"]] = solar["p_kw"] / 1e3, solar["q_kvar"] / 1e3
    else:
        net.sgen.loc[0, "scaling"] *= row["sun"]
    for battery in step["batteries"]:
        net.storage.loc[0, "p_mw"] = -battery["p_kw"] / 1e3 / net.storage.scaling[0]
    return net


def assert_runpp_bears_out(filed, rows, result):
    assert result["status"] == "converged", result["message"]
    store, bill = filed.storage.loc[0], 0.0
    mwh = store.max_e_mwh * store.soc_percent / 100
    for row, step in zip(rows, result["steps"], strict=True):
        pp.runpp(net := _in_period(filed, row, step), numba=False)
        assert [bus["vm_pu"] for bus in step["buses"]] == pytest.approx(list(net.res_bus.vm_pu), abs=1e-6)
        bill += HOURS * row["price"] * net.res_ext_grid.p_mw[0]
        assert len(step["batteries"]) == store.controllable
        for battery in step["batteries"]:
            mwh += HOURS * net.res_storage.p_mw[0]
            assert store.min_p_mw - 1e-6 <= net.res_storage.p_mw[0] <= store.max_p_mw + 1e-6
            assert store.min_e_mwh - 1e-6 <= mwh <= store.max_e_mwh + 1e-6
            assert battery["kwh"] == pytest.approx(1e3 * mwh, abs=1e-3)
    assert result["value"] == pytest.approx(bill, abs=1e-4)


def assert_same_as_runpp_3ph(net, buses):
    pp.runpp_3ph(net, numba=False, max_iteration=100, tolerance_mva=1e-10)
    theirs = {f"{bus}.{k}": net.res_bus_3ph[f"vm_{p}_pu"][bus] for bus in net.bus.index for k, p in enumerate("abc", 1)}
    assert {bus["id"]: bus["vm_pu"] for bus in buses} == pytest.approx(theirs, abs=1e-6)


def assert_runpp_3ph_bears_out(filed, rows, result):
    assert result["status"] == "converged", result["message"]
    for row, step in zip(rows, result["steps"], strict=True):
        assert_same_as_runpp_3ph(_in_period(filed, row, step), step["buses"])
