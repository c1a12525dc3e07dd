"""The closed loop, with the daemons reaching their plant over each kind of link."""

import re
import shutil

import pytest

from agent.errors import InputError
from sim_host.follow.day import Step
from sim_host.follow.loop import follow
from sim_host.follow.staging import load_staging
from tests.sim_host.follow.test_loop import SUNNY, noon

LINKS = ("modbus-rtu", "frames")


@pytest.fixture
def plant_voltages(monkeypatch):
    """Follows a scenario, and gives the plant's voltage by time and bus. A result has only their extremes."""
    seen, to_json = {}, Step.to_json

    def noting(step):
        seen.update({(step.conditions.time, bus): vm for bus, vm in step.state.voltages.items()})
        return to_json(step)

    def follow_day(scenario):
        seen.clear()
        assert follow(scenario).status == "converged"
        return dict(seen)

    monkeypatch.setattr(Step, "to_json", noting)
    return follow_day


@pytest.mark.slow
def test_the_sunny_day_has_the_same_voltages_over_every_link(tmp_path, plant_voltages):
    usual = plant_voltages(SUNNY)
    assert len(usual) == 96 * 69
    shutil.copytree(SUNNY.with_suffix(""), tmp_path / SUNNY.stem)
    for link in LINKS:
        (tmp_path / "day.yaml").write_text(re.sub(r"device: \w+", f"device: {link}", SUNNY.read_text()))
        other = plant_voltages(tmp_path / "day.yaml")
        print(f"{link}: up to {max(abs(other[key] - vm) for key, vm in usual.items()):.1e} p.u. from Modbus TCP")
        assert other == pytest.approx(usual, abs=1e-4)


@pytest.mark.slow
def test_a_hung_device_is_named_and_a_restarted_daemon_finds_its_link_again(tmp_path):
    events = (
        '[{time: "12:01", bus: 27, action: hang}, {time: "12:01", bus: 61, action: hang},'
        ' {time: "12:02", bus: 27, action: kill}, {time: "12:02", bus: 27, action: restart},'
        ' {time: "12:02", bus: 61, action: kill}, {time: "12:02", bus: 61, action: restart}]'
    )
    edges = "[{bus: 27, device: frames}, {bus: 61, device: modbus-rtu}]"
    first, hung, *_, last = follow(noon(tmp_path, 4, f"edge: {edges}\nevents: {events}")).steps
    assert (first["status"], last["status"], last["device_problems"]) == ("converged", "converged", [])
    assert hung["status"] != "converged"
    assert re.search("its stream has stopped|/dev/", hung["message"])


@pytest.mark.parametrize("link", LINKS)
def test_a_link_with_no_connection_cannot_drop_one(tmp_path, link):
    text = f'edge: [{{bus: 27, device: {link}}}]\nevents: [{{time: "12:01", bus: 27, action: drop}}]'
    with pytest.raises(InputError, match="no connection to drop"):
        load_staging(noon(tmp_path, 2, text))
