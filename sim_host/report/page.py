"""A page is sections of text, charts and tables. It is written as one HTML file, with SVG and CSV files beside it."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import jinja2

from agent import __version__
from agent.formats.files import write_atomically
from sim_host.saving import REPORT_NAME, Row, csv_text, make_folder, remove_report

MOST_ROWS = 200  # of a table on the page; its CSV has them all


@dataclass(frozen=True)
class Text:
    text: str
    lead: str = ""  # in bold, before the text
    tone: str = ""  # "good" or "bad" makes it a banner


@dataclass(frozen=True)
class Chart:
    name: str  # of its file: lower-case letters, digits, - and _
    svg: str
    caption: str
    rows: Sequence[Row] = ()  # its data, if no table has them

    @property
    def file(self) -> str:
        return f"figures/{self.name}.svg"

    @property
    def data_file(self) -> str:
        return f"{self.name.replace('-', '_')}.csv"

    @property
    def uri(self) -> str:
        return "data:image/svg+xml;base64," + b64encode(self.svg.encode()).decode()


class Column(NamedTuple):
    key: str
    title: str
    spec: str = ""  # a number's format; none for text


_NUMBERS = {  # the title and format of each key that means the same in every table
    "p_kw": ("kW", "z,.2f"),
    "q_kvar": ("kvar", "z,.2f"),
    "source_kw": ("source (kW)", "z,.2f"),
    "source_kvar": ("source (kvar)", "z,.2f"),
    "loss_kw": ("loss (kW)", "z,.3f"),
    "vm_pu": ("voltage (p.u.)", ".5f"),
    "service_pu": ("service voltage (p.u.)", ".5f"),
    "service_min": ("lowest (p.u.)", ".4f"),
    "service_max": ("highest (p.u.)", ".4f"),
    "unbalance": ("unbalance", ".2%"),
    "va_deg": ("angle (°)", "z.3f"),
    "vm_min": ("lowest (p.u.)", ".4f"),
    "vm_max": ("highest (p.u.)", ".4f"),
    "price": ("price (per MWh)", "z.3f"),
    "iterations": ("iterations", ","),
    "seconds": ("seconds", ".3f"),
}


def columns(*chosen: str | Column) -> list[Column]:
    """A bare key is one of the usual numbers, or else text with the key as its title."""
    return [Column(one, *_NUMBERS.get(one, (one, ""))) if isinstance(one, str) else one for one in chosen]


@dataclass(frozen=True)
class DataTable:
    name: str  # of its CSV file, which has every key of the rows
    columns: Sequence[Column]
    rows: Sequence[Row]
    caption: str = ""

    @property
    def file(self) -> str:
        return f"{self.name}.csv"

    def cells(self, most: int | None = MOST_ROWS) -> list[list[str]]:
        return [
            ["-" if row.get(key) is None else format(row[key], spec) for key, _, spec in self.columns]
            for row in self.rows[:most]
        ]

    def text_columns(self) -> list[int]:
        return [number for number, column in enumerate(self.columns) if not column.spec]


Part = Text | Chart | DataTable


def sentence(message: str) -> str:
    return f"{message[:1].upper()}{message[1:].rstrip('.')}."


@dataclass
class Page:
    title: str
    credit: str = ""
    sections: dict[str, list[Part]] = field(default_factory=dict)  # by title
    data: dict[str, Sequence[Row]] = field(default_factory=dict)  # by name: saved as CSV, even if empty or not shown

    def add(self, title: str, *parts: Part | None) -> None:
        """A part with nothing to show is None or has no rows. A section of only such parts is left out."""
        if shown := [part for part in parts if part and (not isinstance(part, DataTable) or part.rows)]:
            self.sections[title] = shown

    def write(self, folder: Path) -> None:
        beside: dict[str, str] = {}
        tables = {f"{name}.csv": rows for name, rows in self.data.items()}
        for part in chain(*self.sections.values()):
            if isinstance(part, Chart):
                beside[part.file] = part.svg
                if part.rows:
                    tables[part.data_file] = part.rows
            elif isinstance(part, DataTable):
                tables.setdefault(part.file, part.rows)
        beside |= {name: csv_text(rows) for name, rows in tables.items()}
        remove_report(folder)
        # The page goes first: it lists the other files, so that the next run can remove them.
        write_atomically(folder / REPORT_NAME, self._html(list(beside)))
        for name, content in beside.items():
            make_folder((folder / name).parent)
            write_atomically(folder / name, content)

    def _html(self, names: Sequence[str]) -> str:
        loader = jinja2.PackageLoader("sim_host.report", ".")
        engine = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
        engine.tests.update(text=lambda part: isinstance(part, Text), chart=lambda part: isinstance(part, Chart))
        template = engine.get_template("page.html")
        html = template.render(page=self, files=names, most_rows=MOST_ROWS, version=__version__)
        return html.encode(errors="replace").decode()  # a name taken from a file's may not be valid Unicode
