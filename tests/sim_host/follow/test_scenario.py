import pytest

from agent.errors import InputError
from agent.grid.elements import Generator
from sim_host import load_feeder
from sim_host.feeders.profile import read_profile
from sim_host.follow.staging import load_staging
from sim_host.follow.units import within_rating
from tests.support import ROOT

HEAD = f"format: 1\nfeeder: {ROOT / 'configs/sunny-day/feeder.yaml'}\nprofile: day.csv\n"
SUNNY = load_feeder(ROOT / "configs/sunny-day/feeder.yaml")
EDGE = "edge: [{bus: 27}]\n"
DAY = "time,load,sun\n11:45,0.5,0.25\n12:00,0.75,1\n"


def scenario(folder, text):
    (folder / "day.csv").write_text(DAY)
    (folder / "s.yaml").write_text(HEAD + text)
    return load_staging(folder / "s.yaml")[0]


@pytest.mark.parametrize(
    "text",
    [
        DAY,
        "My day\n\nSun;Time;Load;Note\n0,25;11:45:00;0,5;haze\n1;12:00:00;0,75;\n",
        "time,load,sun\n11:45 AM,.5,.25\n12:00 PM,.75,1\n",
        "time,load,sun\n23:45,.5,.25\n0:00,.75,1\n",
        "time,load,sun\n2025-03-30T01:45+01:00,.5,.25\n2025-03-30T03:00+02:00,.75,1\n",
    ],
)
def test_profiles_as_people_write_them(tmp_path, text):
    (tmp_path / "day.csv").write_text(text, encoding="utf-16")
    profile = read_profile(tmp_path / "day.csv", SUNNY)
    assert (profile.step_s, [(step.load, step.sun) for step in profile.steps]) == (900, [(0.5, 0.25), (0.75, 1)])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,load\n1:00,1\n2:00,1\n", "no column 'sun'"),
        ("time,load,sun,load_700\n1:00,1,1,1\n2:00,1,1,1\n", "'load_700' names no bus"),
        ("time,load,sun\n1:00,1,1\n", "two rows"),
        (DAY + "12:30,1,1\n", "row 4, column A: 12:30 is 1800 s after"),
        (DAY + "12:00,1,1\n", "Sort the rows"),
        (DAY + "12:15,1,85\n", "row 4, column C: 'sun' is 85"),
        (DAY + "12:15,,1\n", "'load' is empty"),
        (DAY + "noon,1,1\n", "Write it like 13:45"),
    ],
)
def test_bad_profiles(tmp_path, text, words):
    (tmp_path / "day.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_profile(tmp_path / "day.csv", SUNNY)


def test_fallbacks_are_shares_of_the_peak_unless_an_edge_has_its_own(tmp_path):
    found = scenario(tmp_path, "fallback: {kw_share: 0.5, kvar_share: -1}\nedge: [{bus: 27, fallback_kw: 10}]")
    assert (found.fallbacks["pv-18"], found.fallbacks["pv-27"]) == ((300, -200), (10, -300))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("edge: [{bus: 700}]", "line 4: .* no bus '700'"),
        ("edge: [{bus: 27}, {bus: 27}]", "listed twice"),
        ("edge: [{bus: 27, device: sunspec}]", "must be one of"),
        ("edge: [{bus: 26, device: sunspec704}]", "no solar unit"),
        ("edge: [{bus: 27, fallback_kw: 5000}]", "nearest is 900 kW"),
        ("algorithm: Newtn", "line 4: no method named"),
        ("horizon: {hours: 1}\nalgorithm: pds", "pds has no plans"),
        ("horizon: {hours: 1}\ncurtail: false", "a plan may always curtail"),
        (f"horizon: {{hours: 1, forecast: {ROOT / 'configs/sunny-day/profile.csv'}}}", "Give it the profile's times"),
        ("day: 3", "only from an OpenDSS circuit"),
        ("edges: []", "Did you mean 'edge'"),
        ("plant: {feeder: case22}", "the plant has no bus '27'"),
        (EDGE + "events: [{time: '12:05', bus: 27, action: kill}]", "no step at '12:05'"),
        (EDGE + "events: [{time: '12:00', bus: 61, action: kill}]", "has no daemon"),
        (EDGE + "events: [{time: '12:00', bus: 27, action: restart}]", "is running by then"),
    ],
)
def test_bad_scenarios(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        scenario(tmp_path, text)


def test_a_load_of_constant_power_factor_keeps_it():
    load = Generator("pump", "1", -400, 0, -150, 0, kvar_per_kw=0.5)
    assert [within_rating(load, kw, 0.0) for kw in (-100, -400)] == [(-100, -50), (-300, -150)]
