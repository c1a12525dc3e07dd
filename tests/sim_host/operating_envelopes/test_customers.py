"""The table of customers, and the other ways to name them."""

import openpyxl
import pytest

from sim_host import InputError, envelopes, load_feeder
from sim_host.operating_envelopes.customers import customers_of
from tests.support import ROOT

HEAD = "bus,max_export_kw,max_import_kw\n"


@pytest.fixture(scope="module")
def feeder():
    return load_feeder(ROOT / "configs/street/street.dss")


@pytest.fixture
def read(feeder, tmp_path):
    def read(text, usual=(None, None)):
        (tmp_path / "customers.csv").write_text(text, "utf-8")
        return customers_of(feeder, tmp_path / "customers.csv", None, usual)

    return read


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "house1,7.5,14\n",
        "\ufeffBus;Max export (kW);Max import (kW)\r\nHouse1;7,5;14\r\n;;\r\n",
        "Our customers\n\nmax_import_kw,bus,max_export_kw,owner\n14,house1,7.5,Ann\n",
    ],
)
def test_a_table_may_be_written_as_a_spreadsheet_does(read, text):
    assert read(text) == [("house1", 7.5, 14)]


def test_a_workbook_is_read_too(feeder, tmp_path):
    workbook = openpyxl.Workbook()
    for row in (HEAD.strip().split(","), ("house1", 7.5, 14)):
        workbook.active.append(row)
    workbook.save(tmp_path / "customers.xlsx")
    assert customers_of(feeder, tmp_path / "customers.xlsx", None, (None, None)) == [("house1", 7.5, 14)]


def test_the_flags_fill_what_a_table_leaves_out(read):
    assert read("bus,max_export_kw\nhouse1,\nhouse2,3\n", (5, 14)) == [("house1", 5, 14), ("house2", 3, 14)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEAD + "huose1,5,5\n", r"row 2.*no bus 'huose1'.*house1"),
        (HEAD + "house1.1,5,5\n", "Leave out the phase"),
        (HEAD + "house1,5,5\nHOUSE1,5,5\n", "row 3.*listed twice"),
        (HEAD + "house1,5,-14\n", "row 2.*imports positive too"),
        (HEAD + "house1,,5\n", "row 2.*'max_export_kw' is empty"),
        (HEAD + "house1,lots,5\n", "row 2.*lots"),
        (HEAD + "house1,inf,5\n", "row 2.*max_export_kw"),
        (HEAD + ",5,5\n", "'bus' is empty"),
        (HEAD + "grid,5,5\n", "is a source's"),
        (HEAD + "house1,0,0\n", "no customer with a rating above 0"),
        (HEAD, "no customer"),
        ("bus,max_export_kw\nhouse1,5\n", "no column 'max_import_kw'"),
        ("bus,max_export_w,max_import_w\nhouse1,5000,5000\n", "no column 'max_export_kw'"),
        (HEAD + "house1,5,5\n" * 1500, "1,?000"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_bad_table_is_refused_with_its_place_and_a_mend(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_all_faults_of_a_table_come_at_once(read):
    with pytest.raises(InputError, match=r"(?s)row 2.*row 3"):
        read(HEAD + "nobody,5,5\nhouse1,-1,5\n")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give a table of customers"),
        ({"max_export": -1, "max_import": 5}, "--max-export is -1"),
        ({"customers": {"house1": 5}}, "needs a pair"),
        ({"customers": {"house1": (5, 5)}, "buses": "house2"}, "Give one of the two"),
        ({"customers": {"house1": (5, 5)}, "rule": "fair"}, "proportional, equal, total"),
        ({"customers": {"house1": (5, 5)}, "rule": "equal", "hosting_capacity": True}, "Drop --rule"),
        ({"customers": {"house1": (5, 5)}, "algorithm": "pds"}, "take no algorithm"),
        ({"customers": {"house1": (5, 5)}, "max_unbalance": 2}, "0.02"),
    ],
)
def test_arguments_that_make_no_sense_are_refused(feeder, options, words):
    with pytest.raises(InputError, match=words):
        envelopes(feeder, **options)
