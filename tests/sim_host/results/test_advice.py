"""A first solve says why it ends as it does, and what to try."""

import shlex

import pytest

from sim_host import flow, solve
from tests.support import host, host_json

CIRCUIT = """Clear
New Circuit.c basekv=12.47 pu=1.0 bus1=a r1=0.1 x1=0.5 r0=0.1 x0=0.5
New Line.l bus1=a bus2=b r1=3 x1=4 r0=5 x0=9
New Load.l bus1=b kv=12.47 kw=2500 pf=0.9 vminpu=0.5
Set VoltageBases=[{base}]
CalcVoltageBases
Solve
"""


@pytest.fixture
def circuit(tmp_path):
    def write(base=12.47):
        (tmp_path / "my feeder's.dss").write_text(CIRCUIT.format(base=base))
        return tmp_path / "my feeder's.dss"

    return write


@pytest.mark.slow
def test_default_limits_are_named_and_the_printed_command_solves(circuit):
    done = host("solve", circuit(), "--objective", "loss")
    assert done.returncode == 1
    assert "0.95 to 1.05 p.u. are our defaults" in done.stdout and "nothing to control" in done.stdout
    (command,) = (line for line in done.stdout.splitlines() if line.startswith("  opf-host solve"))
    result = host_json(*shlex.split(command)[1:])
    assert (result["objective"], result["value"]) == ("loss", pytest.approx(flow(circuit()).loss_kw))
    assert "nothing to control" in result["notes"][0]


def test_the_users_own_limits_are_not_called_defaults(circuit):
    message = solve(circuit(), balanced=True, voltage_limits=(0.95, 1.05)).message
    assert "defaults" not in message and message.endswith("--balanced --voltage-limits 0.9,1.05")


@pytest.mark.parametrize(("base", "shown"), [(7.2, "1.7"), (21.6, "0.5")])
def test_a_wrong_voltage_base_is_pointed_at(circuit, base, shown):
    (note,) = flow(circuit(base)).notes
    assert f"is at {shown}" in note and "VoltageBases" in note
    assert "VoltageBases" in solve(circuit(base)).message


def test_a_feeder_with_controls_gets_no_remark():
    assert solve("case141-dg").notes == []
