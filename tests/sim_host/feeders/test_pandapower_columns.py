"""Every column of the tables that we read: it is honoured, has no effect, or draws a note or a refusal."""

import copy

import pandapower as pp
import pytest
from pandapower.network_structure import get_structure_dict

from sim_host import load_feeder
from tests.made_up_nets import unbalanced_net

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

UNIT = "name type bus in_service scaling p_mw"
BY_PHASE = "bus type in_service scaling p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"
TAP = (
    "tap_side tap_neutral tap_min tap_max tap_step_percent tap_step_degree tap_pos tap_changer_type "
    "id_characteristic_table tap_dependency_table"
)
WARD = "bus in_service ps_mw qs_mvar pz_mw qz_mvar"
# The tests beside this file hold each of these against runpp, runopp or runpp_3ph. A unit's name tells if it is solar.
HONOURED = {
    "bus": "vn_kv in_service",
    "load": "bus type in_service scaling p_mw q_mvar const_z_p_percent const_i_p_percent const_z_q_percent "
    "const_i_q_percent",
    "sgen": f"{UNIT} q_mvar min_q_mvar max_q_mvar controllable",
    "gen": f"{UNIT} vm_pu min_q_mvar max_q_mvar slack controllable",
    "ext_grid": "bus in_service vm_pu va_degree controllable",
    "storage": "bus in_service scaling p_mw q_mvar sn_mva soc_percent min_e_mwh max_e_mwh",
    "motor": "bus in_service scaling pn_mech_mw loading_percent cos_phi efficiency_percent",
    "asymmetric_load": BY_PHASE,
    "asymmetric_sgen": f"name {BY_PHASE}",
    "shunt": "bus in_service p_mw q_mvar vn_kv step max_step id_characteristic_table step_dependency_table",
    "ward": WARD,
    "xward": f"{WARD} r_ohm x_ohm vm_pu",
    "line": "from_bus to_bus in_service length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka "
    "df parallel",
    "trafo": f"hv_bus lv_bus in_service sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent {TAP} "
    "shift_degree parallel df",
    "trafo3w": f"in_service pfe_kw i0_percent shift_mv_degree shift_lv_degree tap_at_star_point {TAP} "
    + " ".join(f"{w}_bus sn_{w}_mva vn_{w}_kv vk_{w}_percent vkr_{w}_percent" for w in ("hv", "mv", "lv")),
    "impedance": "from_bus to_bus in_service sn_mva rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
    "switch": "bus element et closed z_ohm",
    "poly_cost": "element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2",
    "pwl_cost": "element et power_type points",
}
# Labels, and figures for short circuits and other studies.
RATINGS = "sn_mva sn_a_mva sn_b_mva sn_c_mva"
NO_EFFECT = {
    "bus": "name type zone geo",
    "load": "name sn_mva",
    "sgen": "sn_mva current_source",
    "gen": "sn_mva",
    "ext_grid": "name",
    "storage": "name type",
    "motor": "name vn_kv cos_phi_n efficiency_n_percent lrc_pu rx",
    "asymmetric_load": f"name {RATINGS}",
    "asymmetric_sgen": f"{RATINGS} current_source",
    "line": "name type std_type geo",
    "switch": "name type in_ka",
    "poly_cost": "redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
    **dict.fromkeys(("shunt", "ward", "xward", "impedance"), "name"),
    **dict.fromkeys(("trafo", "trafo3w"), "name std_type"),
}
# These act only with capability curves or `distributed_slack`, which are refused by name.
CURVE = "reactive_capability_curve id_q_capability_characteristic curve_style"
REFUSED = {"sgen": CURVE, "gen": f"{CURVE} slack_weight", "ext_grid": "slack_weight", "xward": "slack_weight"}


@pytest.mark.parametrize("table", HONOURED)
def test_every_column_is_listed_once(table):
    listed = [column for kind in (HONOURED, NO_EFFECT, REFUSED) for column in kind.get(table, "").split()]
    assert sorted(listed) == sorted(get_structure_dict()[table])


def test_neither_runpp_nor_we_heed_the_columns_without_effect():
    net = unbalanced_net(0)
    pp.create_load(net, 2, 0.01)
    pp.create_gen(net, 3, 0.01, vm_pu=1.0)
    pp.create_storage(net, 3, 0.01, 0.1)
    pp.create_motor(net, 4, 0.005, 0.9)
    pp.create_asymmetric_sgen(net, 4, 0.001)
    pp.create_shunt(net, 4, -0.005)
    pp.create_ward(net, 2, 0.001, 0, 0.001, 0)
    pp.create_switch(net, 1, 0, "l")
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    changed = copy.deepcopy(net)
    for table, columns in NO_EFFECT.items():
        for column in columns.split():
            changed[table][column] = "other" if net[table][column].dtype == object else 0.7
    for each in (net, changed):
        pp.runpp(each, numba=False)
    assert list(changed.res_bus.vm_pu) == pytest.approx(list(net.res_bus.vm_pu), abs=1e-12)
    assert load_feeder(changed) == load_feeder(net)
