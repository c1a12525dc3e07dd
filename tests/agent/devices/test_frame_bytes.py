"""What the inbox makes of fixed bytes, and what a config may say of frames."""

import json
import re
import struct
from collections import Counter
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.devices.config import Control
from agent.devices.frames.inbox import Inbox
from agent.devices.frames.layouts import LAYOUTS, NUMBERS, Slot
from agent.devices.schema import read_devices
from agent.errors import InputError
from agent.formats.document import Document
from sim_host.testbed.file import load_testbed
from tests.support import ROOT


def villas(sequence, value=1.0):
    return bytes.fromhex("20000001") + struct.pack(">I8xf", sequence, value)


def inbox(layout="villas", size=4):
    made = Inbox(LAYOUTS[layout], 1, Counter())
    made.size = size
    return made


@pytest.mark.parametrize(
    ("sequences", "gap_s", "latest", "counts"),
    [
        ([5, 7, 6, 7, 8], 0.01, 8, {"accepted": 3, "out_of_order": 2}),
        ([2**32 - 2, 2**32 - 1, 0, 2**32 - 1, 1], 0.01, 1, {"accepted": 4, "out_of_order": 1}),
        ([2**31 - 1, 2**31], 0.01, 2**31, {"accepted": 2}),
        ([900, 0, 1, 2, 3], 0.1, 3, {"accepted": 3, "out_of_order": 2, "restarts": 1}),
        ([900, 896, 897, 898, 899], 0.001, 900, {"accepted": 1, "out_of_order": 4}),  # a late burst
        ([900, 5, 5, 5, 5], 1, 900, {"accepted": 1, "out_of_order": 4}),
    ],
)
def test_only_the_newest_frame_is_kept(sequences, gap_s, latest, counts):
    box = inbox()
    for k, sequence in enumerate(sequences):
        box.take_datagram(villas(sequence)[:-4] + sequence.to_bytes(4), k * gap_s)
    assert (int.from_bytes(box.latest), box.counts) == (latest, counts)


@pytest.mark.parametrize(
    ("layout", "data", "counts"),
    [
        ("villas", villas(1) + villas(2) + villas(3), {"accepted": 3}),
        ("villas", villas(1) + villas(2)[:-1], {"accepted": 1, "short": 1}),
        ("villas", b"", {"short": 1}),
        ("villas", b"\x10" + villas(1)[1:], {"malformed": 1}),
        ("gtnet", b"\0\0\0", {"short": 1}),
        ("opal", bytes.fromhex("0200 07000000 0800") + bytes(8), {"foreign": 1}),
        ("opal", bytes.fromhex("0100 07000000 f8ff") + bytes(8), {"malformed": 1}),
        ("opal", bytes.fromhex("0100 07000000 0000"), {"short": 1}),
    ],
)
def test_each_frame_of_a_datagram_is_counted(layout, data, counts):
    box = inbox(layout)
    box.take_datagram(data, 0)
    assert box.counts == counts


@given(st.lists(st.integers(0, 100)), st.sampled_from(["villas", "gtnet"]))
def test_a_stream_may_be_cut_anywhere(cuts, layout):
    data = b"".join(villas(k, k)[-4 if layout == "gtnet" else 0 :] for k in range(5))
    box, ends = inbox(layout), [0, *sorted(cuts), 100]
    assert all(box.take_stream(data[a:b], 0) for a, b in pairwise(ends))
    assert (box.latest.hex(), box.counts) == ("40800000", {"accepted": 5})


@given(st.floats(allow_nan=False), st.sampled_from(list(NUMBERS)))
def test_a_value_beyond_its_type_keeps_its_sign(value, name):
    slot = Slot(0, NUMBERS[name], "little")
    sent = slot.unpack(slot.pack(value))
    assert sent * value >= 0 or sent == 0
    assert abs(sent) <= min(abs(value) * 1.001 + 0.5, 1.8e308)


METER = {"driver": "frames", "layout": "gtnet", "address": "192.0.2.9:7000", "listen": "*:7001", "bus": "farm"}
METER |= {"points": [{"quantity": "load_kw", "index": 0}]}
SOLAR = METER | {"generator": "solar", "fallback_kw": 10, "points": [{"quantity": "p_kw", "index": 0}]}


def load(folder, *devices, other_pi=(), other_at="192.0.2.2"):
    pis = [
        {"buses": ["farm"], "address": "192.0.2.1:5000", "devices": list(devices)},
        {"buses": ["b"], "address": f"{other_at}:5001", "devices": list(other_pi)},
    ]
    feeder = {
        "format": 1,
        "kv": 11,
        "sources": [{"bus": "b"}],
        "buses": [{"id": "b"}, {"id": "farm"}],
        "lines": [{"from": "b", "to": "farm", "r_ohm": 1, "x_ohm": 1}],
        "generators": [{"id": "solar", "bus": "farm", "p_max_kw": 50}, {"id": "gas", "bus": "b", "p_max_kw": 50}],
    }
    (folder / "feeder.yaml").write_text(json.dumps(feeder))
    testbed = {"format": 1, "feeder": "feeder.yaml", "control": {"write": True}, "pis": pis}
    (folder / "lab.yaml").write_text(json.dumps(testbed))
    return load_testbed(folder / "lab.yaml", with_secret=False)


def listing(quantity, index, **keys):
    return {"points": [{"quantity": quantity, "index": index, **keys}]}


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ([METER | {"listen": "7001"}], "not an address with a port"),
        ([{key: METER[key] for key in METER if key != "listen"}], "'listen' is missing"),
        ([{key: METER[key] for key in METER if key != "layout"}], "'layout' is missing"),
        ([METER | {"layout": "gtnett"}], "gtnet"),
        ([METER | {"points": []}], "no 'points'"),
        ([METER | {"protocol": "tcp"}], "Give its length as 'values_in'"),
        ([METER | listing("load_kw", 0, type="float64")], "has no float64"),
        ([METER | listing("load_kw", 0, byte_order="little")], "always big-endian"),
        ([METER | listing("load_kw", 300)], "at most 300 values"),
        ([METER | listing("load_kw", 2) | {"values_in": 2}], "there is no index 2"),
        ([METER | listing("load_kw", 0, first=3)], "have a 'first'"),
        ([METER | listing("load_kw", 1) | {"layout": "raw"}], "nothing gives the type of value 0"),
        ([SOLAR | listing("p_kw", 0, type="int32", scale=1e-9)], "cannot hold its first value, 10"),
        ([METER, METER | listing("load_kvar", 0)], "'load_kw' and 'load_kvar' both have index 0"),
        ([METER, SOLAR | {"layout": "villas"}], "differ in 'layout'"),
        ([METER, SOLAR | {"address": "192.0.2.9:7002"}], "come to one port"),
        ([METER | {"listen": "*:5000"}], "listens on port 5000, which the daemon of"),
    ],
)
def test_a_mistake_in_an_entry_is_named(tmp_path, devices, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, *devices)


def test_two_pis_may_not_write_one_channel(tmp_path):
    gas, meter = SOLAR | {"generator": "gas", "bus": "b"}, METER | {"bus": "b"}
    assert len(load(tmp_path, METER, SOLAR, other_pi=[gas | {"address": "192.0.2.9:7002"}]).devices) == 2
    assert len(load(tmp_path, SOLAR, other_pi=[meter]).devices) == 2
    with pytest.raises(InputError, match="each would overwrite"):
        load(tmp_path, SOLAR, other_pi=[gas | listing("p_kw", 1)])
    with pytest.raises(InputError, match="port 7001, which a device of"):
        load(tmp_path, SOLAR, other_pi=[meter], other_at="192.0.2.1")


def test_the_recipes_of_the_manual_are_valid(tmp_path):
    recipes = re.findall(r"```yaml\n(devices:.*?)```", (ROOT / "docs/simulators.md").read_text(), re.DOTALL)
    layouts = set()
    for recipe in recipes:
        (tmp_path / "recipe.yaml").write_text(f"format: 1\n{recipe}")
        document = Document.load(tmp_path / "recipe.yaml", kind="testbed", formats=(1,))
        devices = read_devices(document.root, Control(write=True))
        document.finish()
        assert not list(devices[0].joint_problems(devices))
        layouts.add(devices[0].layout)
    assert layouts == LAYOUTS.keys()
