"""The report of `envelopes`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from agent.grid.horizon import TOTAL
from sim_host.model.feeder import Feeder
from sim_host.operating_envelopes.result import WAYS, csip_rows
from sim_host.report.drawing import marked_feeder
from sim_host.report.page import Column, DataTable, Page, Part, Text, columns, sentence
from sim_host.report.style import BLUE, GREY, LIMIT, ORANGE, chart, charted, column, label, name_ticks, panels
from sim_host.report.timeline import draw_band, label_times
from sim_host.results.result import Result
from sim_host.saving import Row

MOST_PANELS, ACROSS = 12, 3  # customers whose day has a panel of its own; more are shown as a map
MOST_LETTERS = 60  # of a corner, on the page
_KW = [Column(f"{way}_kw", f"{way} (kW)", ",.3f") for way in WAYS]
_RATINGS = [Column(f"max_{way}_kw", f"rated {way} (kW)", ",.6g") for way in WAYS]


def envelopes_page(feeder: Feeder, result: Result) -> Page:
    title = "hosting capacity" if result.hosting_capacity else f"operating envelopes ({result.rule})"
    page, rows = Page(f"{feeder.name}: {title}", feeder.credit), result.envelopes
    page.data["envelopes"] = csip_rows(result)
    page.add("Verdict", _verdict(result))
    stops = [Column(f"{way}_stopped_by", f"{way} is stopped by") for way in WAYS] * result.hosting_capacity
    least = " Each is the least of all periods." * bool(result.steps)
    table = DataTable("customers", columns("bus", *_KW, *_RATINGS, *stops), rows, f"Every customer's limits.{least}")
    page.add("Envelopes", _bands(result), table)
    page.add("Over the day", _day(result.steps), _periods(result))
    page.add("Feeder", *(_feeder(feeder, rows, way) for way in WAYS if rows))
    page.add("What binds", *_binding(result))
    page.add("Fairness", _fairness(result))
    page.add("The two-point rule", *_two_point(result))
    return page


def value_in_words(rule: str, value: float) -> str:
    return f"{value:,.4g} kW {'in all' if rule == TOTAL else 'in the geometric mean'}"


def _verdict(result: Result) -> Text:
    title, search = sentence(result.status.replace("_", " ")), result.search
    if result.status != "converged":
        return Text("\n".join([sentence(result.message), *result.notes]), title, "bad")
    said = [
        f"The limits come to {value_in_words(result.rule, result.value)}. No combination inside them was found to "
        f"break a limit, in {search['flows']:,} {search['method']}. That is strong evidence, and no proof."
    ]
    if result.unbalance is not None:
        said.append(f"The highest voltage unbalance at the corners that the agents held is {result.unbalance:.2%}.")
    return Text("\n".join([*said, *result.notes]), title, "good")


@charted("bands", "Each customer may do anything within its bar. Exports are above zero, and imports below.")
def _bands(result: Result) -> Figure | None:
    if not (rows := result.envelopes):
        return None
    figure, (axes,) = panels(height=3.4)
    places, usual = np.arange(len(rows)), result.two_point
    for way, sign, tint in zip(WAYS, (1, -1), (ORANGE, BLUE), strict=True):
        axes.bar(places, sign * column(rows, f"{way}_kw"), 0.7, color=tint, label=way)
        if (rated := column(rows, f"max_{way}_kw")).max() < 4 * column(rows, f"{way}_kw").max():
            axes.hlines(sign * rated, places - 0.5, places + 0.5, label="rating", **LIMIT)
        if usual:
            promised = sign * column(usual["envelopes"], f"{way}_kw")
            axes.plot(places, promised, "x", color=GREY, label="two-point rule")
    axes.set_ylabel("kW")
    name_ticks(axes, [row["bus"] for row in rows], 40)
    return figure


@charted("day", "Each customer's band in each period. A period with no envelopes is left blank.")
def _day(steps: Sequence[Row]) -> Figure | None:
    if not (first := next((step["envelopes"] for step in steps if step["envelopes"]), None)):
        return None
    blank: list[Row] = [{}] * len(first)
    export_kw, import_kw = (
        np.array([column(step["envelopes"] or blank, f"{way}_kw") for step in steps]).T for way in WAYS
    )
    names = [label(row["bus"], 18) for row in first]
    if len(names) > MOST_PANELS:
        figure, both = panels(2, height=6.0)
        for axes, way, kw in zip(both, WAYS, (export_kw, import_kw), strict=True):
            image = axes.imshow(
                kw, aspect="auto", interpolation="nearest", extent=(0, len(steps), len(names), 0), vmin=0
            )
            figure.colorbar(image, ax=axes, label=f"{way} limit (kW)", pad=0.01)
            apart = -(-len(names) // 12)
            axes.set_yticks(np.arange(0, len(names), apart) + 0.5, names[::apart])
            axes.grid(visible=False)
        return label_times(figure, steps)
    across = min(ACROSS, len(names))
    figure, every = panels(-(-len(names) // across), across, height=0.5 + 1.7 * -(-len(names) // across))
    for axes, name, exports, imports in zip(every, names, export_kw, import_kw, strict=False):
        draw_band(axes, 0 * exports, exports, color=ORANGE, label="export")
        draw_band(axes, -imports, 0 * imports, color=BLUE, label="import")
        axes.set(title=name, ylabel="kW", ylim=(-1.05 * np.nanmax(import_kw) - 0.1, 1.05 * np.nanmax(export_kw) + 0.1))
    for axes in every[len(names) :]:
        axes.remove()
    return label_times(figure, steps, across)


def _periods(result: Result) -> DataTable:
    shown = columns("time", "status", Column("value", "kW", ",.4g"), Column("rounds", "rounds", ","), "iterations")
    return DataTable("steps", [*shown, Column("message", "why")], result.steps, "Every period.")


def _feeder(feeder: Feeder, rows: Sequence[Row], way: str) -> Part | None:
    limits = {row["bus"]: row[f"{way}_kw"] for row in rows}
    caption = f"The customers, coloured by their {way} limits. The drawing is schematic and not to scale."
    return chart(f"feeder-{way}", caption, lambda: marked_feeder(feeder, limits, f"{way} limit (kW)"))


def _shortened(corner: str) -> str:
    return corner if len(corner) <= MOST_LETTERS else f"{corner[:MOST_LETTERS]}…"


def _binding(result: Result) -> list[Part]:
    if result.hosting_capacity or result.status != "converged":
        return []
    if not result.binding:
        return [Text("No limit of the grid binds, so every customer has its whole rating.")]
    rows = [row | {"customers": result.corners[row["corner"]]} for row in result.binding]
    rows = [row | {"shown": _shortened(row["customers"])} for row in rows]
    shown = columns(Column("id", "name"), "kind", "limit", Column("at", "at", ".6g"), "unit", Column("shown", "corner"))
    when = f" This is at {result.two_point['time']}, the narrowest period." if result.steps and result.two_point else ""
    caption = f"A corner has a letter for each customer, in order: e exports, i imports, and - is between.{when}"
    return [DataTable("binding", shown, rows, caption)]


def _fairness(result: Result) -> DataTable:
    rows = [{"way": way, **shares} for way, shares in (result.fairness or {}).items() if shares]
    shares = (Column(f"{end}_share", f"{end} share of a rating", ".1%") for end in ("least", "most"))
    caption = "Jain's index is 1 if all customers get the same share of their ratings, and 1/n if one of n gets all."
    return DataTable(
        "fairness", columns(Column("way", ""), *shares, Column("jain", "Jain's index", ".3f")), rows, caption
    )


def _two_point(result: Result) -> list[Part]:
    if not (usual := result.two_point):
        return []
    when = f"At {usual['time']} it" if result.steps else "It"
    said = (
        "The usual rule tests only everyone exporting and everyone importing. "
        f"{when} would have promised {value_in_words(result.rule, usual['value'])}."
    )
    if not usual["broken"]:
        return [Text(f"{said} Here that is safe too.")]
    rows = [row | {"shown": _shortened(row["corner"])} for row in usual["broken"]]
    shown = columns(Column("message", "what it breaks"), Column("shown", "corner"))
    return [Text(said), DataTable("two_point", shown, rows, "The worst that was found of each kind of limit.")]
