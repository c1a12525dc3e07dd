import csv
import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import openpyxl
import pytest

from agent.errors import InputError
from sim_host.feeders import load_feeder
from sim_host.feeders.tables import workbook

SAMPLE = Path(__file__).parents[3] / "configs" / "small-feeder"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "feeder")


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for file in SAMPLE.iterdir():
        sheet = book.create_sheet(file.stem.title())
        for row in csv.reader(file.read_text().splitlines()):
            sheet.append([float(text) if text[-1:].isdigit() else text or None for text in row])
    return book


def saved(book, folder):
    book.save(folder / "feeder.xlsx")
    return folder / "feeder.xlsx"


def is_sample(path):
    return replace(load_feeder(path), origin="") == replace(load_feeder(SAMPLE.with_suffix(".yaml")), origin="")


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


def problems(path, **options):
    with pytest.raises(InputError) as error:
        load_feeder(path, **options)
    return str(error.value)


def test_the_sample_equals_its_yaml():
    assert is_sample(SAMPLE)
    assert is_sample(SAMPLE / "lines.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("start", "separator"), [("", ";"), ("sep=;\r\n", ";"), ("Réseau, 2024\r\n\r\n", "\t")])
def test_european_files(folder, encoding, start, separator):
    for file in list(folder.iterdir()):
        header, body = file.read_text().replace(",", separator).replace(".", ",").split("\n", 1)
        file.unlink()
        file.with_name(file.name.upper()).write_bytes(f"{start} {header.upper()} \n\n{body}".encode(encoding))
    assert is_sample(folder)


@pytest.mark.parametrize(
    ("text", "value"), [("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1 234", 1234), ("0,125", 0.125)]
)
def test_numbers(folder, text, value):
    edit(folder / "buses.csv", "250", f'"{text}"')
    assert load_feeder(folder).buses[2].p_kw == value


def test_all_problems_at_once(folder):
    edit(folder / "buses.csv", "250", '"1,234"')
    edit(folder / "buses.csv", "620.5", "620,5")
    edit(folder / "lines.csv", "max_a", "max_amp")
    message = problems(folder)
    assert "buses.csv, row 4, column B: 'p_kw' is '1,234'" in message
    assert "buses.csv, row 5: there are more cells" in message
    assert "lines.csv, row 1, column F: unknown column 'max_amp'. Did you mean 'max_a'?" in message


def test_marked_source_and_numeric_ids(tmp_path):
    (tmp_path / "buses.csv").write_text("id,kv\n1,11\n14.0,11\n")
    (tmp_path / "lines.csv").write_text("from,to,r_ohm,x_ohm\n1.0,14,1,1\n")
    (tmp_path / "generators.csv").write_text("id,bus,source,kva\ngrid,1,yes,\npv,14,,5\n")
    units = load_feeder(tmp_path).generators
    assert [(unit.bus, unit.source) for unit in units] == [("1", True), ("14", False)]


def test_misnamed_table_and_later_format(folder):
    edit(folder / "settings.csv", "1,small", "2,small")
    assert "of format 1, not 2" in problems(folder)
    (folder / "generators.csv").rename(folder / "generator.csv")
    assert "there is 'generator.csv'. Rename it" in problems(folder)


def test_workbook(book, tmp_path):
    book["Buses"]["B4"] = " 250 "
    book["Buses"].insert_rows(1)
    book["Buses"]["A1"] = "Loads in winter"
    book["Buses"].merge_cells("A1:D1")
    book["Lines"].sheet_state = "hidden"
    assert is_sample(saved(book, tmp_path))


def test_workbook_problems(book, tmp_path):
    book["Buses"]["B4"] = "=200+50"
    book["Buses"]["B5"] = date(2024, 5, 1)
    book["Buses"].merge_cells("C6:C7")
    message = problems(saved(book, tmp_path))
    assert "sheet 'Buses', row 4, column B: 'p_kw' is a formula with no saved value" in message
    assert "row 5, column B: 'p_kw' is the date" in message
    assert "row 7, column C: 'q_kvar' is merged" in message


def test_unreadable_workbooks(book, tmp_path, monkeypatch):
    (tmp_path / "bad.xlsx").write_text("id,kv")
    assert "not an .xlsx workbook" in problems(tmp_path / "bad.xlsx")
    assert ".ods files are not read" in problems(tmp_path / "old.ods")
    monkeypatch.setattr(workbook, "MAX_UNZIPPED_BYTES", 1000)
    assert "unzipped" in problems(saved(book, tmp_path))


def test_options_on_tables(folder):
    assert load_feeder(folder, balanced=True) == load_feeder(folder)
    assert "is for OpenDSS files" in problems(folder, ampacities=True)
    (folder / "over.yaml").write_text("format: 1\nbase: buses.csv\nampacities: true\n")
    assert "is for OpenDSS files" in problems(folder / "over.yaml")


def test_code_pages(folder):
    file = folder / "generators.csv"
    text = file.read_text()
    file.write_bytes(text.replace("solar", "Солнце").encode("cp1251"))
    assert "line 2: this text is in a code page" in problems(folder)
    file.write_bytes(text.replace("solar", "Été").encode().replace(b"diesel", b"di\xe9sel"))
    assert [unit.id for unit in load_feeder(folder).generators] == ["grid", "Été", "diésel"]


def test_cost_points_and_angle_limits(folder):
    (folder / "generators.csv").write_text('id;bus;p_max_kw;p_cost_points\ng;farm;400;"0 0; 100 2,5; 400 20"\n')
    lines = (folder / "lines.csv").read_text().splitlines()
    (folder / "lines.csv").write_text(f"{lines[0]},angle_max_deg\n" + "".join(f"{row},12\n" for row in lines[1:]))
    feeder = load_feeder(folder)
    assert feeder.generators[-1].p_cost_points == ((0, 0), (100, 2.5), (400, 20))
    assert feeder.lines[0].angle_max_deg == 12


def test_columns_of_choices_and_flags(folder):
    (folder / "buses.csv").write_text("id,kv\na,11\nb,11\n")
    (folder / "lines.csv").write_text("from,to,r_ohm,x_ohm,max_kva,limit_kind\na,b,1,1,500,power\n")
    (folder / "sources.csv").write_text("bus\na\n")
    (folder / "generators.csv").write_text("id,bus,kva,solar\npv,b,5,yes\ndiesel,b,5,0\n")
    feeder = load_feeder(folder)
    assert feeder.lines[0].limit_kind == "power"
    assert [unit.solar for unit in feeder.generators] == [False, True, False]
