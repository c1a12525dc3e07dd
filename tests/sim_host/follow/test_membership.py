"""The `helics` section of a scenario, and the units of a federation's values."""

import re

import pytest

from agent.errors import InputError
from sim_host.follow.federation.topics import Received, Topic
from sim_host.follow.loop import follow
from sim_host.follow.staging import load_staging
from tests.support import ROOT

EXAMPLE = ROOT / "docs/example-federation"


def example(folder, old="", new=""):
    text = (EXAMPLE / "scenario.yaml").read_text().replace("# broker:", "broker:")
    text = text.replace("feeder: ", f"feeder: {ROOT}/docs/example-federation/").replace("../..", str(ROOT))
    assert old in text
    (folder / "day.yaml").write_text(text.replace(old, new, 1))
    return folder / "day.yaml"


@pytest.mark.parametrize(
    ("quantity", "kind", "unit", "value", "expected"),
    [
        ("load", "complex", "VA", 3000 + 4000j, {"p": 3, "q": 4}),
        ("load_q", "complex", "MVA", 3 - 4j, {"q": -4000}),
        ("load_q", "double", "kVAr", 7, {"q": 7}),
        ("available", "double", "W", 1500, {"p": 1.5}),
        ("voltage", "complex", "kV", 0.126 - 0.168j, {"p": 1.05}),
        ("voltage", "double", "p.u.", 0.98, {"p": 0.98}),
        ("charge", "double", "%", 40, {"p": 0.4}),
        ("charge", "double", "MWh", 0.05, {"p": 0.25}),
    ],
)
def test_units_are_converted(quantity, kind, unit, value, expected):
    topic = Topic("key", quantity, "subject", "place", base=200.0)
    assert topic.read(Received(kind, unit, [complex(value)])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("quantity", "received", "message"),
    [
        ("load_p", ("double", "var", [1]), "must be in one of W, kW, MW"),
        ("load_p", ("double", "VA", [1]), "must be in one of W, kW, MW"),
        ("load_p", ("double", "mW", [1]), "is in 'mW'"),
        ("load", ("double", "VA", [1]), "is a real number"),
        ("load_p", ("double", "", [1]), "no unit"),
        ("load_p", ("double", "W", [-1e49]), "no measurement"),
        ("load_p", ("double", "W", [float("nan")]), "no measurement"),
        ("load_p", ("double_vector", "W", [1, 2]), "is a vector of 2"),
        ("load_p", ("string", "W", []), "holds no number"),
    ],
)
def test_a_value_that_could_be_misread_is_refused(quantity, received, message):
    with pytest.raises(ValueError, match=message):
        Topic("key", quantity, "subject", "place").read(Received(*received))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (":23404", "", "'broker' is '127.0.0.1'. Give its host and port"),
        ("bus: town", "bus: towm", "has no such bus. Did you mean 'town'?"),
        ("bus: town", "bus: dairy", "repeats what line 15 gives"),
        ("quantity: load", "quantity: lode", "Did you mean 'load'?"),
        ("dairy, phase: 1", "dairy", "the feeder has phases. Give its 'phase'"),
        ("unit: kVA", "unit: kW", "is in 'kW', and 'setpoint' must be in one of VA, kVA, MVA"),
        ("setpoint, generator: pvsystem.dairy, unit: kVA", "setpoint_p, generator: pvsystem.dairy, unit: kW", "half"),
        ("key: opf/farm/setpoint", "key: opf/dairy/setpoint", "repeats what line"),
        ("quantity: available", "quantity: charge", "which is no battery"),
        ("  subscribe:", "  settle_s: 100\n  subscribe:", "'settle_s' must be at most 45"),
        ("edge:", "plant: {load_error: 0.1}\nedge:", "'plant' is for our own simulated plant"),
    ],
)
def test_a_slip_gets_one_message(tmp_path, old, new, message):
    pytest.importorskip("opendssdirect")
    with pytest.raises(InputError, match=re.escape(message)) as raised:
        load_staging(example(tmp_path, old, new))
    assert len(raised.value.problems) == 1


def test_a_federation_keeps_its_own_clock(tmp_path):
    pytest.importorskip("opendssdirect")
    with pytest.raises(InputError, match="Leave out --real-time"):
        follow(example(tmp_path), real_time=True)
