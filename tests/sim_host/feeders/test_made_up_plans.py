"""Plans of made-up files with random mixes of options, each judged period by period by the file's own tool."""

import pytest

from sim_host import plan
from tests import made_up_days, made_up_nets
from tests.made_up_circuits import OpenDSS
from tests.support import seeds

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def dss():
    return OpenDSS().dss


@pytest.mark.parametrize("seed", seeds(4, 500))
def test_opendss_runs_the_day_as_planned(dss, tmp_path, seed):
    script = made_up_days.circuit_with_shapes(seed, tmp_path)
    (tmp_path / "day.dss").write_text(script)
    made_up_days.assert_opendss_bears_out(dss, script, plan(tmp_path / "day.dss", voltage_limits=made_up_days.LIMITS))


@pytest.mark.parametrize("seed", seeds(3, 300))
def test_runpp_runs_the_day_as_planned(tmp_path, seed):
    net, (rows, text) = made_up_nets.balanced_net(seed), made_up_nets.profile(seed)
    (tmp_path / "day.csv").write_text(text)
    made_up_nets.assert_runpp_bears_out(net, rows, plan(net, tmp_path / "day.csv"))


@pytest.mark.parametrize("seed", seeds(3, 200))
def test_runpp_3ph_runs_the_day_as_planned(tmp_path, seed):
    net, (rows, text) = made_up_nets.unbalanced_net(seed), made_up_nets.profile(seed, periods=2)
    (tmp_path / "day.csv").write_text(text)
    made_up_nets.assert_runpp_3ph_bears_out(net, rows, plan(net, tmp_path / "day.csv", three_phase=True))
