"""The report of a plan: prices, batteries and voltages over its periods."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from sim_host.model.feeder import Feeder
from sim_host.report.page import Column, DataTable, Page, Text, columns, sentence
from sim_host.report.run_page import columns_for
from sim_host.report.style import BLUE, ORANGE, charted, column, panels
from sim_host.report.timeline import MOST_UNITS, draw_band, draw_batteries, draw_held, label_times
from sim_host.results.result import PLAN_UNITS, Result
from sim_host.saving import Row

_STEPS = columns("time", "price", "source_kw", "loss_kw", "service_min", "service_max")
_BATTERIES = columns("time", Column("id", "battery"), "p_kw", "q_kvar", Column("kwh", "kWh at the end", "z,.2f"))


def plan_page(feeder: Feeder, result: Result) -> Page:
    page, steps = Page(f"{feeder.name}: a plan", feeder.credit), result.steps
    page.data["steps"] = steps
    for name in ("batteries", "generators", "buses"):
        page.data[name] = [{"time": step["time"], **row} for step in steps for row in step[name]]
    page.add("Verdict", _verdict(result))
    if not steps:
        return page
    page.add("Prices", _prices(steps))
    batteries = DataTable("batteries", _BATTERIES, page.data["batteries"], "Every battery in every period.")
    page.add("Batteries", _batteries(feeder, steps), batteries)
    page.add("Voltages", _voltages(steps))
    shown = _STEPS + columns("unbalance") * ("unbalance" in steps[0])
    page.add("Periods", DataTable("steps", shown, steps, "Each time is the start of a period."))
    for title, name in (("Set-points", "generators"), ("Buses", "buses")):
        page.add(
            title,
            DataTable(
                name,
                columns("time", *columns_for(name, page.data[name])),
                page.data[name],
                f"All {name} in every period.",
            ),
        )
    return page


def _gain(result: Result) -> str:
    """Empty if the plan was not also made without batteries."""
    if "value_without_batteries" not in result:
        return ""
    if (without := result.value_without_batteries) is None:
        return "Without its batteries the feeder has no valid plan."
    gain = (result.value - without) * (1 if result.objective == "der" else -1)
    return f"Without batteries it would be {without:,.2f}, so they gain {gain:z,.2f}."


def _verdict(result: Result) -> Text:
    title = sentence(result.status.replace("_", " "))
    if result.status != "converged":
        return Text("\n".join([sentence(result.message), *result.notes]), title, "bad")
    value = f"The objective, {result.objective}, comes to {result.value:,.2f} {PLAN_UNITS[result.objective]}."
    checked = f"All {len(result.steps)} periods passed the AC check, after {result.iterations} iterations."
    return Text("\n".join([f"{value} {_gain(result)}", checked, *result.notes]), title, "good")


@charted("prices", "The profile's price at the source, and the range of the buses' own prices.")
def _prices(steps: Sequence[Row]) -> Figure | None:
    prices = [[bus["price"] for bus in step["buses"] if bus.get("phase", 1) <= 3] for step in steps]
    if prices[0][0] is None:
        return None
    figure, (axes,) = panels(height=2.8)
    low, high = [min(each) for each in prices], [max(each) for each in prices]
    draw_band(axes, low, high, color=BLUE, alpha=0.3, label="buses")
    if steps[0]["price"] is not None:
        draw_held(axes, column(steps, "price"), color=ORANGE, label="source")
    axes.set_ylabel("per MWh")
    return label_times(figure, steps)


@charted("batteries", f"At most {MOST_UNITS} batteries. Positive power is discharge.")
def _batteries(feeder: Feeder, steps: Sequence[Row]) -> Figure | None:
    if not steps[0]["batteries"]:
        return None
    figure, (power, energy) = panels(2, height=4.6)
    start = {unit.id: unit.battery.start_kwh for unit in feeder.generators if unit.battery}
    draw_batteries(power, energy, list(zip(*(step["batteries"] for step in steps), strict=True)), start)
    return label_times(figure, steps)


@charted("voltages", "The band between the lowest and the highest voltage.")
def _voltages(steps: Sequence[Row]) -> Figure:
    figure, (axes,) = panels(height=2.8)
    draw_band(
        axes, column(steps, "service_min"), column(steps, "service_max"), color=BLUE, alpha=0.3, label="all buses"
    )
    axes.set_ylabel("voltage (p.u.)")
    return label_times(figure, steps)
