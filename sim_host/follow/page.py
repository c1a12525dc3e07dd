"""The report of `follow`: the day under the agents, beside IEEE 1547's curves and no control."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from agent.grid.elements import voltage_places
from sim_host.follow.day import FEDERATION, METERED, OUTSIDE, DayHead, sides, totals_in
from sim_host.report.page import Column, DataTable, Page, Text, columns, sentence
from sim_host.report.style import AMBER, BLUE, GREEN, LIMIT, ORANGE, charted, colour, column, label, panels, whole_ticks
from sim_host.report.timeline import MOST_UNITS, draw_band, draw_batteries, draw_held, label_times
from sim_host.results.result import Result
from sim_host.results.solution import VALID
from sim_host.saving import Row

HEADROOM = 1.05  # on an axis from zero, so that a steady value does not lie on its top edge
_LOOKS: dict[str, Row] = {  # of each way of control; where two are equal, the wider line shows behind the other
    "uncontrolled_": {"color": ORANGE, "linewidth": 3.0},
    "curves_": {"color": GREEN, "linewidth": 1.6},
    "": {"color": BLUE},
}
_STEP_COLUMNS = columns(
    "time",
    "status",
    Column("runs", "runs", ","),
    Column("all_iterations", "iterations", ","),
    *columns("vm_min", "vm_max"),
    Column("uncontrolled_vm_max", "highest, no control", ".4f"),
    Column("curves_vm_max", "highest, IEEE 1547", ".4f"),
    Column("loss_kw", "loss (kW)", "z,.1f"),
    Column("curtailed_kw", "curtailed (kW)", "z,.1f"),
)


def follow_page(head: DayHead, result: Result) -> Page:
    page, steps = Page(f"{head.name}: {result.algorithm} in closed loop", head.feeder.credit), result.steps
    totals = [
        {"case": name, **{key: result.totals[side + key] for key, _, _ in totals_in(result)}}
        for side, name in sides(head.plant).items()
    ]
    shown = [Column("case", ""), *(Column(*total) for total in totals_in(result))]
    caption = f"As the plant ({result.plant}) saw it, straight after each step's set-points."
    if head.plant == OUTSIDE:
        caption = "The voltages are those that the meters showed. The rest is what the agents solved for."
    elif head.plant == FEDERATION:
        caption = head.basis
    page.add("Verdict", _verdict(result), DataTable("totals", shown, totals if steps else [], caption))
    if not steps:
        return page
    page.add("Voltages", _voltages(head, steps))
    page.add("Losses", _losses(head, steps))
    page.add("Curtailment", _curtailment(head, steps))
    page.add("Batteries", _batteries(head, steps))
    page.add("Set-points", _set_points(head, steps))
    page.add("Iterations", _iterations(steps))
    faults = [{"time": step["time"], "what": what} for step in steps for what in _faults(step) if what]
    page.add("Faults", DataTable("faults", columns("time", Column("what", "what happened")), faults))
    shown = [each for each in _STEP_COLUMNS if each.key in steps[0]]
    page.add("Steps", DataTable("steps", shown, steps, "Every step."))
    return page


def _faults(step: Row) -> list[str]:
    return [*step["events"], step["message"], step["plan_problem"], *step["device_problems"], *step["meter_faults"]]


def _verdict(result: Result) -> Text:
    outside = result.totals["steps_outside_limits"]
    said = sentence(result.message) if result.message else f"All {len(result.steps)} steps converged."
    limits = f"The plant was outside its voltage limits in {outside} of {len(result.steps)} steps"
    if result.plant not in METERED:
        curves, without = (result.totals[side + "steps_outside_limits"] for side in ("curves_", "uncontrolled_"))
        limits += f", against {curves} on IEEE 1547's curves alone and {without} with no control"
    good = result.status == "converged" and not outside
    return Text(
        "\n".join([said, f"{limits}.", *result.notes]),
        sentence(result.status.replace("_", " ")),
        "good" if good else "bad",
    )


def _over_time(figure: Figure, steps: Sequence[Row]) -> Figure:
    """Label the times, and shade the steps that failed."""
    failed = [(number, 1) for number, step in enumerate(steps) if step["status"] not in VALID]
    for axes in figure.axes if failed else ():
        place = axes.get_xaxis_transform()
        axes.broken_barh(failed, (0, 1), transform=place, color="#dddddd", lw=0, label="failed step", zorder=0)
    return label_times(figure, steps)


@charted("voltages", "The plant's highest and lowest voltage at each step, and its widest limits.")
def _voltages(head: DayHead, steps: Sequence[Row]) -> Figure:
    figure, (axes,) = panels(height=3.4)
    for side, name in sides(head.plant).items():
        low, high = column(steps, side + "vm_min"), column(steps, side + "vm_max")
        draw_band(axes, low, high, color=_LOOKS[side]["color"], alpha=0.08)
        draw_held(axes, low, label=name, **_LOOKS[side])
        draw_held(axes, high, **_LOOKS[side])
    places = [place for place in voltage_places(head.feeder.buses, head.feeder.generators) if place.vm_max <= 2]
    if places:
        for limit in (min(place.vm_min for place in places), max(place.vm_max for place in places)):
            if limit > 0.3:
                axes.axhline(limit, label="limits", **LIMIT)
    axes.set_ylabel("voltage (p.u.)")
    return _over_time(figure, steps)


@charted("losses", "The plant's losses. Vars that are drawn to hold a voltage down add to them.")
def _losses(head: DayHead, steps: Sequence[Row]) -> Figure:
    figure, (axes,) = panels(height=2.6)
    for side, name in sides(head.plant).items():
        draw_held(axes, column(steps, side + "loss_kw"), label=name, **_LOOKS[side])
    axes.set(ylabel="loss (kW)", ylim=(0, HEADROOM * axes.get_ylim()[1]))
    return _over_time(figure, steps)


@charted("curtailment", "All solar units together. With no control they give all that the sun allows.")
def _curtailment(head: DayHead, steps: Sequence[Row]) -> Figure | None:
    available = column(steps, "available_kw")
    if not (available > 0).any():
        return None
    figure, (axes,) = panels(height=2.8)
    given = available - column(steps, "curtailed_kw")
    draw_held(axes, available, label="available", **_LOOKS["uncontrolled_"])
    if head.plant not in METERED:
        draw_held(axes, available - column(steps, "curves_curtailed_kw"), label="IEEE 1547", **_LOOKS["curves_"])
    draw_held(axes, given, color=BLUE, label="agents")
    draw_band(axes, given, available, color=AMBER, alpha=0.35, label="curtailed")
    axes.set(ylabel="solar power (kW)", ylim=(0, HEADROOM * axes.get_ylim()[1]))
    return _over_time(figure, steps)


@charted("batteries", f"The price, and at most {MOST_UNITS} batteries. Positive power is discharge.")
def _batteries(head: DayHead, steps: Sequence[Row]) -> Figure | None:
    places = [place for place, row in enumerate(steps[0]["generators"]) if "kwh" in row]
    if not places:
        return None
    figure, every = panels(2 + ("price" in steps[0]), height=5.4)
    # A simulated step gives the energy at its end. A real one gives what the battery reported at its start.
    simulated = () if head.plant in METERED else head.feeder.generators
    start = {unit.id: unit.battery.start_kwh for unit in simulated if unit.battery}
    draw_batteries(every[-2], every[-1], [[step["generators"][place] for step in steps] for place in places], start)
    if "price" in steps[0]:
        draw_held(every[0], column(steps, "price"), color="black")
        every[0].set_ylabel("per MWh")
    return _over_time(figure, steps)


@charted("set-points", f"The output of each generator: at most {MOST_UNITS}, those on daemons first.")
def _set_points(head: DayHead, steps: Sequence[Row]) -> Figure | None:
    names = [row["id"] for row in steps[0]["generators"]]
    if not names:
        return None
    on_edge = head.on_daemons
    figure, both = panels(2, height=4.6)
    for number, place in enumerate(sorted(range(len(names)), key=lambda n: names[n] not in on_edge)[:MOST_UNITS]):
        rows = [step["generators"][place] for step in steps]
        for axes, key, title in zip(both, ("p_kw", "q_kvar"), ("kW", "kvar"), strict=True):
            draw_held(axes, column(rows, key), color=colour(number), label=label(names[place], 18))
            axes.set_ylabel(title)
    return _over_time(figure, steps)


@charted("iterations", "The method's iterations at each step, in all its runs together.")
def _iterations(steps: Sequence[Row]) -> Figure:
    figure, (axes,) = panels(height=2.0)
    draw_held(axes, column(steps, "all_iterations"), color=BLUE)
    axes.set(ylabel="iterations", ylim=(0, HEADROOM * axes.get_ylim()[1]))
    whole_ticks(axes.yaxis)
    return _over_time(figure, steps)
