"""Transformers as pi sections, and their tap changers. One with three windings is three with two, around a star bus."""

import cmath
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from math import asin, copysign, degrees, hypot, radians, sqrt
from typing import Any

from agent.errors import InputError
from agent.grid.elements import LOWEST_TAP, MOST_TAP
from sim_host.feeders.pandapower.branches import PiSection, loading_limit
from sim_host.feeders.pandapower.tables import Net, NetRow, Node, StepTable, Voltages
from sim_host.model.notes import warn
from sim_host.model.stepped import MOST_STEPS, SECTION_KEYS, TapChanger

OPEN = 1e30 + 0j  # p.u., of a path that does not conduct
ZIGZAG = 1.1547  # 2 / sqrt(3), as pandapower rounds it
SIDES = ("hv", "mv", "lv")
_TAP = ("tap_pos", "tap_neutral", "tap_step_percent", "tap_step_degree", "tap_changer_type", "tap_phase_shifter")


def _tap_table(net: Net) -> StepTable:
    return StepTable(net, "trafo_characteristic_table", "tap_dependency_table", "tap_pos")


def transformers(net: Net, kv: Voltages, options: NetRow) -> Iterator[tuple[NetRow, PiSection]]:
    table = _tap_table(net)
    for kind in ("trafo", "trafo3w"):
        first_on_curve: dict[float, NetRow] = {}
        for row in net.active(kind):
            if table.present(row):
                _warn_if_shared(row, first_on_curve.setdefault(row.number("id_characteristic_table"), row))
            yield from ((row, branch) for branch in _sections_of(row, kv, options, table))


def _sections_of(row: NetRow, kv: Voltages, options: NetRow, table: StepTable) -> Iterator[PiSection]:
    """One transformer's, at its `tap_pos`."""
    tap = None
    if step := table.present(row):
        tap = cmath.rect(step.positive("voltage_ratio"), radians(step.number("angle_deg", 0.0)))
        sides = ("",) if row.table == "trafo" else tuple(f"_{side}" for side in SIDES)
        columns = (f"{part}{side}_percent" for part in ("vk", "vkr") for side in sides)
        row = row.changed(**{column: step.number(column) for column in columns})
    if row.table == "trafo":
        yield _section(row, row.bus("hv_bus", kv), row.bus("lv_bus", kv), kv, options, tap)
    else:
        yield from _three_windings(row, kv, options, tap)


def star_losses(net: Net, kv: Voltages, options: NetRow) -> Iterator[tuple[Node, complex]]:
    """The magnetising admittances, where the option `trafo3w_losses` puts them at the star bus."""
    for row in net.active("trafo3w") if options.text("trafo3w_losses").lower() == "star" else ():
        star = row.inner_bus
        yield star, _magnetising(row, row.positive("sn_hv_mva")) * (kv[star] / row.positive("vn_hv_kv")) ** 2


def _warn_if_shared(row: NetRow, other: NetRow) -> None:
    if row.number("tap_pos") != other.number("tap_pos"):
        warn(
            row.say(
                f"it shares its id_characteristic_table with {other.table} {other.index} at another tap_pos. Each gets "
                "its own step here, but runpp gives both the same one. Give each its own characteristic."
            )
        )


def _three_windings(row: NetRow, kv: Voltages, options: NetRow, table_tap: complex | None) -> Iterator[PiSection]:
    mva = [row.positive(f"sn_{side}_mva") for side in SIDES]
    # The "hv" test is between hv and mv, "mv" between mv and lv, and "lv" between lv and hv, on the smaller rating.
    tests = [_short_circuit(row, f"_{side}") / min(mva[k], mva[(k + 1) % 3]) for k, side in enumerate(SIDES)]
    loss_side = row.text("loss_side") if "loss_side" in row.cells else (options.text("trafo3w_losses") or "hv").lower()
    if table_tap is not None and row.flag("tap_at_star_point"):
        table_tap = 1 / table_tap
    for k, side in enumerate(SIDES):
        z = (tests[k] + tests[k - 1] - tests[k - 2]) / 2 * mva[k]
        cells = {
            "sn_mva": mva[k],
            "vn_hv_kv": row.positive("vn_hv_kv"),
            "vn_lv_kv": row.positive(f"vn_{side}_kv"),
            "vk_percent": copysign(abs(z), z.imag),
            "vkr_percent": z.real,
            "shift_degree": row.number(f"shift_{side}_degree", 0.0) if k else 0.0,
            "max_loading_percent": row.cells.get("max_loading_percent"),
            **{column: row.number(column) if side == loss_side else 0.0 for column in ("pfe_kw", "i0_percent")},
            **(_winding_tap(row, side) if row.text("tap_side") == side else {}),
        }
        bus, star = row.bus(f"{side}_bus", kv), row.inner_bus
        ends: tuple[Node, Node] = (star, bus) if k else (bus, star)
        yield _section(replace(row, cells=cells), *ends, kv, options, table_tap)._replace(id=f"{row.id}.{side}")


def _winding_tap(row: NetRow, side: str) -> dict[str, Any]:
    """A tap at the star point is the inverse tap at the winding's inner end."""
    at_star = row.flag("tap_at_star_point")
    cells = {column: row.cells[column] for column in _TAP if column in row.cells}
    cells["tap_side"] = "hv" if (side == "hv") != at_star else "lv"
    if not at_star or row.flag("tap_dependency_table") or None in (cells.get("tap_pos"), cells.get("tap_neutral")):
        return cells
    steps, percent = row.number("tap_pos") - row.number("tap_neutral"), row.number("tap_step_percent", 0.0)
    if abs(steps * percent) >= 100:
        raise row.error(f"tap_pos changes the voltage by {steps * percent:.0f}%. Correct it or tap_step_percent.")
    if cells.get("tap_step_degree") is None:
        if steps * percent:
            warn(row.say("its tap at the star point is ignored, as by runpp. Set tap_step_degree to apply it."))
        return {}
    step = cmath.rect(percent, radians(row.number("tap_step_degree")))
    step /= 1 + step * steps / 100
    return cells | {"tap_step_percent": abs(step), "tap_step_degree": degrees(cmath.phase(step)) - 180}


def _short_circuit(row: NetRow, side: str = "") -> complex:
    """In percent."""
    whole, part = f"vk{side}_percent", f"vkr{side}_percent"
    vk, vkr = row.number(whole), row.number(part)
    if abs(vkr) > abs(vk):
        raise row.error(f"{part} ({vkr:g}) is above {whole} ({vk:g}), of which it is a part. Correct them.")
    return complex(vkr, copysign(sqrt(vk**2 - vkr**2), vk))


def _magnetising(row: NetRow, mva: float) -> complex:
    iron, idle = row.number("pfe_kw") / 1e3, row.number("i0_percent") / 100 * mva
    return complex(iron, -sqrt(max(idle**2 - iron**2, 0.0)))


def _section(
    row: NetRow, start: Node, end: Node, kv: Voltages, options: NetRow, table_tap: complex | None
) -> PiSection:
    mva, parallel = row.positive("sn_mva"), row.positive("parallel", 1.0)
    hv, lv, shift = _windings(row, table_tap)
    scale = (lv / kv[end]) ** 2 / parallel
    z, y = _short_circuit(row) / 100 / mva * scale, _magnetising(row, mva) / scale
    y_start = y_end = y / 2
    if z and options.text("trafo_model") != "pi":  # the magnetising branch is between the two leakages
        near = complex(
            z.real * row.number("leakage_resistance_ratio_hv", 0.5),
            z.imag * row.number("leakage_reactance_ratio_hv", 0.5),
        )
        far = z - near
        z += near * far * y
        y_start, y_end = y * far / z, y * near / z
    if options.flag("calculate_voltage_angles"):
        shift += row.number("shift_degree", 0.0)
    tap = hv / lv * kv[end] / kv[start]
    shift = (shift + 180) % 360 - 180
    return PiSection(row.id, start, end, z, y_start, y_end, tap, shift, loading_limit(row, mva * parallel))


def zero_sequence_section(net: Net, row: NetRow, kv: Voltages, options: NetRow) -> PiSection:
    """That of `runpp_3ph`: a T of two leakages and a magnetising impedance, of which the vector group keeps a part."""
    (positive,), group = _sections_of(row, kv, options, _tap_table(net)), row.text("vector_group").lower()
    blocked = positive._replace(z=OPEN, y_start=0j, y_end=0j)
    if group in ("yy", "yd", "dy", "dd"):
        return blocked
    if group not in ("dyn", "ynyn", "yzn"):
        raise row.error(
            f"vector_group is {row.text('vector_group')!r:.20}. "
            "As for runpp_3ph, make it Dyn, YNyn, Yzn, Yy, Yd, Dy or Dd."
        )
    step = _tap_table(net).present(row)
    lv_kv = _windings(row, None if step is None else complex(step.positive("voltage_ratio")))[1]
    parts = {part: row.number(f"{part}0_percent") or row.number(f"{part}_percent") for part in ("vk", "vkr")}
    leakage = _short_circuit(row.changed(vk_percent=parts["vk"], vkr_percent=parts["vkr"]))
    leakage *= (lv_kv / kv[positive.end]) ** 2 / (100 * row.positive("sn_mva") * row.positive("parallel", 1.0))
    ratio, share = row.number("mag0_rx"), row.number("si0_hv_partial")
    magnetising = abs(leakage) * row.positive("mag0_percent") / 100 * complex(ratio, 1) / hypot(ratio, 1)
    earthing = complex(row.number("rn_ohm", 0.0), row.number("xn_ohm", 0.0))
    leakage += earthing / kv[positive.start if group == "ynyn" else positive.end] ** 2
    if earthing:
        warn(row.say("as in runpp_3ph, rn_ohm and xn_ohm count once in its zero sequence, and not three times."))

    # The T as a pi.
    near, far = share * leakage, (1 - share) * leakage
    products = near * far + leakage * magnetising
    y_series, y_near, y_far = magnetising / products, far / products, near / products
    if group == "ynyn":
        return positive._replace(z=1 / y_series, y_start=y_near * positive.tap**2, y_end=y_far)
    if group == "dyn":
        return blocked._replace(y_end=y_series + y_far)
    base = options.positive("sn_mva", 1.0)
    if base != 1:
        warn(row.say("as in runpp_3ph, a Yzn winding's zero-sequence admittance is multiplied by the net's sn_mva."))
    return blocked._replace(y_end=ZIGZAG * base * (y_series * y_near / (y_series + y_near) + y_far))


def _windings(row: NetRow, table_tap: complex | None) -> tuple[float, float, float]:
    """The two windings' kV at the present taps, and the phase shift that the taps add."""
    rated = {"hv": row.positive("vn_hv_kv"), "lv": row.positive("vn_lv_kv")}
    shift = 0.0
    for tap in ("tap", "tap2"):
        side, kind = row.text(f"{tap}_side"), row.text(f"{tap}_changer_type")
        if f"{tap}_changer_type" not in row.cells:  # as pandapower 2 says it
            kind = "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
        if tap == "tap" and table_tap is not None and side in rated:
            rated[side] *= abs(table_tap)
            shift += (1 if side == "hv" else -1) * degrees(cmath.phase(table_tap))
            continue
        if side not in rated or row.cells.get(f"{tap}_pos") is None or row.cells.get(f"{tap}_neutral") is None:
            continue
        steps, sign = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral"), 1 if side == "hv" else -1
        change, angle = steps * row.number(f"{tap}_step_percent", 0.0) / 100, row.number(f"{tap}_step_degree", 0.0)
        if abs(change) >= 1:
            raise row.error(f"{tap}_pos changes the voltage by {change:.0%}. Correct it or {tap}_step_percent.")
        if kind == "Ideal":
            if change and angle:
                raise row.error(f"an ideal phase shifter has both {tap}_step_percent and {tap}_step_degree. Clear one.")
            shift += sign * (steps * angle + 2 * degrees(asin(change / 2)))
        elif kind in ("Ratio", "Symmetrical"):
            factor = 1 + cmath.rect(change, radians(angle))
            rated[side] *= abs(factor)
            shift += sign * degrees(cmath.phase(factor))
    return rated["hv"], rated["lv"], shift


def tap_changers(net: Net, kv: Voltages, options: NetRow, lines: Collection[str]) -> Iterator[TapChanger]:
    """Each with what every one of its positions makes of its line."""
    table = _tap_table(net)
    for row in net.active("trafo", "trafo3w"):
        with suppress(InputError):  # one whose range is missing or unusable stays where it is
            yield from (changer for changer in _changer(row, kv, options, table) if changer.lines[0] in lines)


def _changer(row: NetRow, kv: Voltages, options: NetRow, table: StepTable) -> Iterator[TapChanger]:
    low, high, present = row.whole("tap_min"), row.whole("tap_max"), row.number("tap_pos")
    by_star = row.flag("tap_at_star_point") and not row.flag("tap_dependency_table")
    if not 0 < high - low <= MOST_STEPS or (by_star and row.cells.get("tap_step_degree") is None):
        return
    positions = [list(_sections_of(row.changed(tap_pos=k), kv, options, table)) for k in range(low, high + 1)]
    moved = [[b.line(kv[b.end]) for b in winding] for winding in zip(*positions, strict=True) if len(set(winding)) > 1]
    if len(moved) == 1 and all(LOWEST_TAP <= line.tap <= MOST_TAP for line in moved[0]):
        sections = tuple(tuple(getattr(line, key) for key in SECTION_KEYS) for line in moved[0])
        yield TapChanger(row.id, (moved[0][0].id,), low, high, high - low, present, sections=sections)
