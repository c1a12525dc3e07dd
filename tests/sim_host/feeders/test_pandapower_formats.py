"""pandapower's other files, and its three-phase power flow."""

import pickle
import zipfile

import pandapower as pp
import pytest
from pandapower.converter.cim.cim2pp.from_cim import from_cim

from sim_host import InputError, flow, load_feeder, plan, solve
from tests.made_up_nets import assert_same_as_runpp_3ph, balanced_net, unbalanced_net
from tests.support import ROOT, host_json

pytestmark = pytest.mark.filterwarnings("ignore")

CGMES = ROOT / "tests" / "circuits" / "cgmes"


def test_a_workbook_is_the_net_that_was_saved(tmp_path):
    pp.to_excel(net := balanced_net(3), str(tmp_path / "net.xlsx"))
    ours, theirs = flow(tmp_path / "net.xlsx"), flow(net)
    assert [bus["vm_pu"] for bus in ours.buses] == pytest.approx([bus["vm_pu"] for bus in theirs.buses], abs=1e-12)
    assert solve(tmp_path / "net.xlsx", objective="loss").value == pytest.approx(solve(net, objective="loss").value)


def test_a_pickle_is_never_loaded(tmp_path):
    class Touches:
        def __reduce__(self):
            return (tmp_path / "loaded").touch, ()

    (tmp_path / "net.p").write_bytes(pickle.dumps(Touches()))
    with pytest.raises(InputError, match="a pickle can run any code"):
        load_feeder(tmp_path / "net.p")
    assert not (tmp_path / "loaded").exists()


def test_unequal_phases_are_kept_or_else_said_to_be_summed(tmp_path):
    pp.to_json(net := unbalanced_net(1), str(tmp_path / "net.json"))
    assert_same_as_runpp_3ph(net, host_json("flow", tmp_path / "net.json", "--three-phase")["buses"])
    assert any("are summed" in note and "--three-phase" in note for note in flow(net)["notes"])
    with pytest.raises(InputError, match="Leave out --three-phase"):
        solve(net, objective="loss", three_phase=True, taps=True)


def test_cgmes_is_what_pandapowers_converter_makes_of_it(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        for file in CGMES.iterdir():
            archive.write(file, file.name)
    net = from_cim(file_list=[str(file) for file in CGMES.iterdir()])
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.min() < 1
    for source in (CGMES, tmp_path / "model.zip"):
        assert [bus["vm_pu"] for bus in flow(source).buses] == pytest.approx(list(net.res_bus.vm_pu), abs=1e-8)


def test_cgmes_without_its_loads_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.write(CGMES / "EQ.xml", "EQ.xml")
    with pytest.raises(InputError, match="no SSH profile"):
        load_feeder(tmp_path / "model.zip")


def test_sun_scales_each_unit_that_its_name_calls_pv(tmp_path):
    net = pp.create_empty_network()
    grid, street = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, grid)
    pp.create_line(net, grid, street, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    for name in ("PV2", "RooftopPV", "Upvalley mill"):
        pp.create_sgen(net, street, 0.1, name=name)
    (tmp_path / "day.csv").write_text("time,load,sun\n1:00,1,0.25\n2:00,1,1\n")
    first = plan(net, tmp_path / "day.csv", objective="loss")["steps"][0]
    assert [unit["p_kw"] for unit in first["generators"][1:]] == pytest.approx([25, 25, 100])
