"""Commissioning of a simulator that has two units on one channel."""

import json
import struct
from math import inf
from time import monotonic

import pytest

from sim_host.testbed.commissioning import commission_devices, meters, nudge
from sim_host.testbed.file import load_testbed
from tests.agent.devices.simulator import Simulator

OWN = (700 + 0j, -100 + 40j)  # what the units give when they are on their own


class Model(Simulator):
    """It takes P, Q and a timer for each unit, and shows the load, the sun and both outputs."""

    def __init__(self, folder):
        super().__init__(lambda: struct.pack(">6f", 310.7, 700, *self.flat()))
        self.folder, self.told, self.until, self.seen = folder, OWN, [-inf, -inf], []
        self.has_timers, self.keys = False, {}

    def take(self, data):
        super().take(data)
        values = struct.unpack(">6f", data)
        self.told = [complex(*values[k : k + 2]) for k in (0, 3)]
        self.until = [monotonic() + values[k] if self.has_timers else inf for k in (2, 5)]
        self.seen.append(self.flat())

    def flat(self):
        pv, store = (self.told[k] if monotonic() < self.until[k] else OWN[k] for k in (0, 1))
        return [min(max(pv.real, 0), 700), pv.imag, store.real, store.imag]

    def entry(self, name, **indexes):
        points = [
            {"quantity": quantity, "index": index} | self.keys.get((name, quantity), {})
            for quantity, index in indexes.items()
            if (quantity != "revert_s" or self.has_timers) and self.keys.get((name, quantity), {}) is not None
        ]
        device = self.device("gtnet")
        ends = {"address": device.address, "listen": device.listen, "values_out": 6}
        owner = {"bus": "farm", "generator": name, "fallback_kw": 0, "fallback_kvar": 0}
        return {"driver": "frames", "layout": "gtnet", "points": points} | ends | owner

    async def findings(self, nudged=False):
        ranges = {"bus": "farm", "p_max_kw": 900, "kva": 1000, "q_min_kvar": -400, "q_max_kvar": 400}
        feeder = {
            "format": 1,
            "kv": 11,
            "sources": [{"bus": "sub"}],
            "buses": [{"id": "sub"}, {"id": "farm", "p_kw": 310.7}],
            "lines": [{"from": "sub", "to": "farm", "r_ohm": 1, "x_ohm": 1}],
            "generators": [ranges | {"id": "pv", "solar": True}, ranges | {"id": "store", "p_min_kw": -900}],
        }
        devices = [
            self.entry("pv", load_kw=0, available_kw=1, output_kw=2, output_kvar=3, p_kw=0, q_kvar=1, revert_s=2),
            self.entry("store", output_kw=4, output_kvar=5, p_kw=3, q_kvar=4, revert_s=5),
        ]
        pi = {"buses": ["sub", "farm"], "address": "127.0.0.1:5999", "devices": devices}
        keys = {"format": 1, "feeder": "feeder.yaml", "control": {"write": True, "timeout_s": 3}}
        (self.folder / "feeder.yaml").write_text(json.dumps(feeder))
        (self.folder / "lab.yaml").write_text(json.dumps(keys | {"pis": [pi]}))
        found = []
        await commission_devices(load_testbed(self.folder / "lab.yaml", with_secret=False), found.append, nudged)
        return found

    async def faults(self, nudged=False):
        return [each for each in await self.findings(nudged) if each.verdict == "fault"]


@pytest.fixture
async def model(tmp_path, monkeypatch):
    monkeypatch.setattr(meters, "SETTLING_S", 0.05)
    yield (model := Model(tmp_path))
    await model.close()


async def test_a_wrong_scale_is_found_with_nothing_sent(model):
    assert await model.faults() == []
    model.keys["pv", "load_kw"] = {"scale": 1000}
    (fault,) = await model.faults()
    assert fault.mend.startswith("Set `scale: 1` on its 'load_kw' point.")
    assert model.received == []


@pytest.mark.parametrize("has_timers", [False, pytest.param(True, marks=pytest.mark.slow)])
async def test_a_nudge_moves_one_unit_a_little_and_holds_the_other(model, has_timers):
    model.has_timers = has_timers
    found = await model.findings(nudged=True)
    assert [each for each in found if each.verdict == "fault"] == []
    agreed = [each.check for each in found if each.verdict == "ok"]
    assert [agreed.count(check) for check in ("nudge p_kw", "nudge q_kvar", "put back")] == [2, 2, 2]
    assert agreed.count("revert timer") == 2 * has_timers
    for outputs in model.seen:
        moves = sorted(abs(now - was) for now, was in zip(outputs, (700, 0, -100, 40), strict=True))
        assert moves[-2] < 1e-3
        assert moves[-1] < 50.01
    assert model.flat() == [700, 0, -100, 40]
    assert (max(model.until) <= monotonic()) == has_timers


async def test_a_set_point_of_the_wrong_sign_is_named_and_undone(model):
    model.keys["store", "q_kvar"] = {"sign": -1}
    (fault,) = await model.faults(nudged=True)
    assert (fault.check, fault.mend) == ("nudge q_kvar", "Set `sign: 1` on its 'q_kvar' point.")
    assert model.flat() == [700, 0, -100, 40]


async def test_a_unit_that_could_not_be_put_back_is_named(model, monkeypatch):
    monkeypatch.setattr(nudge, "PUT_BACK_TRIES", 1)
    model.keys["store", "p_kw"] = {"scale": 1000}
    scale, put_back = await model.faults(nudged=True)
    assert scale.mend == "Set `scale: 1` on its 'p_kw' point."
    assert "NOT AS IT WAS: the p_kw of store was -100, and is -0.1" in put_back.text


async def test_no_unit_is_nudged_if_another_of_its_frame_could_not_be_put_back(model):
    model.keys["store", "output_kw"] = None
    notes = [each.text for each in await model.findings(nudged=True) if each.check == "nudge"]
    assert "its frame also sets store, which shows no output_kw" in notes[0]
    assert model.received == []
