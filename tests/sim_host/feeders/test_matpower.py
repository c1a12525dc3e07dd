from dataclasses import replace
from math import inf

import pytest
from scipy.io import savemat

from agent.errors import InputError
from agent.grid.elements import Bus, Generator, Line
from sim_host import solve
from sim_host.feeders.matpower import read_matpower, run_case
from sim_host.model.validate import validate
from sim_host.studies.ipopt import solve_central

CASE = """function mpc = sample
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % kW and kvar
    7  3  0    0    0     0    1  1  5  20  1  1.05  0.95;
    3  1  800  250  0.01  0.2  1  1  0  10  1  1.1   0.9;
    4  2  400  100  0     0    1  1  0  10  1  1.1   0.9;
];
mpc.gen = [
    7  0    0  9    -9    1.02  10  0  9    0;
    7  0    0  8    -8    1.03  10  1  Inf  0;
    4  0.2  0  0.3  -0.3  1.01  10  1  0.5  0.1;
];
mpc.branch = [ % ohms
    7  3  0.0577  0.9  0     4  0  0  0.975  150  1;
    3  4  0.31    0.2  0.01  0  0  0  0      0    1;
    3  4  0.62    0.4  0     0  0  0  0      0    1;
    7  4  1       1    0     0  0  0  0      0    0;
];
mpc.gencost = [
    1  0  0  1  0     0   0;
    2  0  0  3  0.04  20  5;
    2  0  0  2  18    1   0;
];
define_constants;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (mpc.bus(2, BASE_KV)^2 / mpc.baseMVA);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


@pytest.fixture
def read(tmp_path):
    def read(ending="", encoding="utf-8"):
        path = tmp_path / "sample.m"
        path.write_text(CASE + ending, encoding=encoding)
        return read_matpower(path)

    return read


def test_rows_come_back_in_the_users_units(read):
    feeder = read()
    assert feeder.buses[:2] == (Bus("7", 20, vm_min=0.95, vm_max=1.05), Bus("3", 10, 800, 250, 10, 200))
    assert feeder.lines == (
        Line("7-3", "7", "3", 10, 0.0577, 0.9, tap=0.975, shift_deg=150, max_kva=4000, limit_kind="power"),
        Line("3-4", "3", "4", 10, 0.31, 0.2, b_us=1000),
        Line("3-4#2", "3", "4", 10, 0.62, 0.4),
    )
    assert feeder.generators == (
        Generator("gen2", "7", 0, inf, -8000, 8000, inf, 0.04, 20, 5, vm_pu=1.03, va_deg=5, source=True),
        Generator("gen3", "4", 100, 500, -300, 300, inf, 0, 18, 1, p_kw=200, vm_pu=1.01),
    )
    assert (feeder.name, feeder.cost_problem) == ("sample", "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(read, encoding):
    assert read("% \u03a9", encoding) == read()


def test_unknown_base_voltage_keeps_the_per_unit_impedance(read):
    line = read("mpc.bus(:, BASE_KV) = 0;").lines[1]
    assert line.r_ohm / (line.kv**2 / 10) == pytest.approx(0.031)


def test_isolated_bus_goes_with_its_lines_and_a_warning(read, caplog):
    feeder = read("mpc.bus(3, BUS_TYPE) = NONE;")
    assert (len(feeder.buses), len(feeder.lines), len(feeder.generators)) == (2, 1, 1)
    assert "bus 4 is left out" in caplog.text


def test_bus_behind_open_lines_is_kept_for_validation_to_name(read):
    assert read("mpc.branch(2:3, BR_STATUS) = 0;").buses[-1].id == "4"


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("mpc.gencost = [];", "no mpc.gencost"),
        ("mpc.gencost(3, :) = [];", "2 rows for 3"),
        ("mpc.gencost(3, 1:8) = [1 0 0 2 5 0 5 1];", "row 3 is piecewise"),
        ("mpc.gencost(2, 4:8) = [4 1 0 0 0];", "row 2 is cubic"),
        ("mpc.gencost(2, NCOST) = 9;", "row 2 is malformed"),
    ],
)
def test_unusable_costs_do_not_stop_the_reading(read, ending, cause):
    assert cause in read(ending).cost_problem


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("mpc.version = '1';", "version"),
        ("mpc.baseMVA = 0;", "baseMVA"),
        ("mpc.Bus = mpc.bus;", "Write mpc.bus"),
        ("mpc.gen = mpc.gen(:, 1:8);", "8 columns"),
        ("mpc.bus(2, PD) = NaN;", "row 2: PD"),
        ("mpc.bus(3, BUS_I) = 3;", "same bus number"),
        ("mpc.branch(2, T_BUS) = 9;", "row 2: T_BUS is 9"),
        ("mpc.bus(1, BUS_TYPE) = PQ;", "no reference bus"),
        ("mpc.dcline = [3 4 1 0 0];", "DC line from bus 3 to bus 4"),
        ("mpc.reserves.req = 5;", "reserve"),
        ("mpc.user_constraints.nle = {{'mine', 1, 'f', 'h', {'Pg'}, {}}};", "user_constraints"),
    ],
)
def test_refusal_names_the_cause(read, ending, cause):
    with pytest.raises(InputError, match=rf"sample\.m: .*{cause}"):
        read(ending)


@pytest.mark.parametrize(
    ("curve", "most_kvar"),
    [("[0 1 -1 0.11 -1 -0.09]", lambda kw: 110 - 0.2 * kw), ("[0 1 -1 0.02 -1 0.02]", lambda kw: 20)],
    ids=["sloped", "level"],
)
def test_a_capability_curve_binds_as_it_does_in_ipopt(read, curve, most_kvar):
    feeder = validate(read(f"mpc.gen(3, PC1:QC2MAX) = {curve};"))
    result = solve(feeder, objective="loss")
    unit = result["generators"][-1]
    assert unit["q_kvar"] == pytest.approx(most_kvar(unit["p_kw"]), abs=1e-2)
    assert result.value == pytest.approx(solve_central(feeder, "loss").value, rel=1e-5)


def test_a_capability_curve_is_refused_by_a_method_without_them_or_if_it_is_backwards(read):
    with pytest.raises(InputError, match="capability curve"):
        solve(read("mpc.gen(3, PC1:QC2MAX) = [0 1 -1 1 0 0.1];"), algorithm="pds")
    with pytest.raises(InputError, match=r"sample\.m: .*row 3: a capability curve needs PC1 below PC2"):
        solve(read("mpc.gen(3, PC1:QC2MAX) = [1 0.5 -1 1 0 0];"))


@pytest.mark.parametrize("name", ["mpc", "my_case", None], ids=["mpc", "another struct", "loose variables"])
def test_a_mat_file_is_the_case_that_it_holds(read, tmp_path, name):
    case = run_case(CASE, "sample.m")
    savemat(tmp_path / "sample.mat", {name: case} if name else case, do_compression=True)
    assert replace(read_matpower(tmp_path / "sample.mat"), origin="") == replace(read(), origin="")


@pytest.mark.parametrize(
    ("data", "words"), [(b"MATLAB 7.3 MAT-file", "version 7.3"), (b"MATLAB 5.0" + bytes(range(256)), "damaged")]
)
def test_a_mat_file_that_cannot_be_read_says_how_to_save_it(tmp_path, data, words):
    (tmp_path / "sample.mat").write_bytes(data)
    with pytest.raises(InputError, match=f"{words}.*-v7"):
        read_matpower(tmp_path / "sample.mat")


@pytest.mark.parametrize(
    ("given", "meant"),
    [("0 0", (-inf, inf)), ("-360 360", (-inf, inf)), ("0 360", (0, inf)), ("-400 0", (-inf, 0)), ("-5 9", (-5, 9))],
)
def test_angle_limits(read, given, meant):
    line = validate(read(f"mpc.branch(2, [ANGMIN ANGMAX]) = [{given}];")).lines[1]
    assert (line.angle_min_deg, line.angle_max_deg) == meant


def test_piecewise_and_reactive_costs(read):
    ending = "mpc.gencost(3:6, 1:10) = [1 0 0 3 0 0 0.2 4 0.5 13; zeros(1, 10); 2 0 0 3 7 8 9 0 0 0; "
    source, unit = read(ending + "1 0 0 2 1 5 3 9 0 0];").generators
    assert (source.cost_per_mvar2h, source.cost_per_mvarh, source.cost_per_hour) == (7, 8, 5 + 9)
    assert (unit.p_cost_points, unit.cost_per_mwh) == (((0, 0), (200, 4), (500, 13)), 0)
    assert (unit.q_cost_points, unit.cost_per_mvarh, unit.cost_per_hour) == ((), 2, 3)


@pytest.mark.parametrize(("middle", "refused"), [(33.3334, False), (34, True)])
def test_only_rounding_may_make_a_cost_concave(read, middle, refused):
    feeder = validate(read(f"mpc.gencost(3, 1:10) = [1 0 0 3 0 0 1 {middle} 3 100];"))
    assert ("not convex" in feeder.cost_problem) == refused


@pytest.mark.parametrize(("q_range", "ratio"), [("-1 0", 0.25), ("0 2", -0.5), ("0 0", None), ("-1 1", None)])
def test_dispatchable_loads_keep_their_power_factor_whatever_the_name(read, tmp_path, q_range, ratio):
    ending = f"mpc.gen(3, [PMIN PMAX QMIN QMAX]) = [-4 0 {q_range}];"
    assert validate(read(ending)).generators[1].kvar_per_kw == ratio
    (path := tmp_path / "other.m").write_text(CASE.replace("sample", "pglib_opf_case3") + ending)
    assert read_matpower(path).generators == read(ending).generators


def test_each_reference_bus_has_a_source_even_without_a_generator(read):
    units = validate(read("mpc.gen(2, GEN_STATUS) = 0; mpc.bus(3, BUS_TYPE) = REF;")).generators
    assert units[0].source
    assert units[1] == Generator("ref7", "7", vm_pu=1.0, va_deg=5, source=True)
