"""Holds the ratings that a device states against those of its generator."""

from math import inf, isfinite

from sim_host.testbed.commissioning.equipment import Equipment

BELOW, ABOVE = 0.98, 1.1  # shares of the file's rating between which a nameplate agrees with it
_LIMITS = {  # by the key of a generator: the set-point that it bounds, and what a unit does there
    "p_min_kw": ("p_kw", "draw", "kW"),
    "p_max_kw": ("p_kw", "give", "kW"),
    "q_min_kvar": ("q_kvar", "absorb", "kvar"),
    "q_max_kvar": ("q_kvar", "inject", "kvar"),
    "kva": ("", "carry", "kVA"),
}


def check_nameplate(equipment: Equipment) -> None:
    if not equipment.device.takes_setpoints:
        return
    for key in _LIMITS:
        _check_limit(equipment, key)

    # A register map's ratings are only what its registers can hold.
    ratings, name = equipment.ratings, equipment.unit.id
    is_mapped = equipment.register("p_kw") or equipment.register("q_kvar")
    stated = inf if is_mapped else ratings.kva if isfinite(ratings.kva) else ratings.p_max_kw
    sizes = f"{stated:g} kVA, and {name} has {equipment.size_kva:g} in the feeder's file"
    if isfinite(stated) and stated > ABOVE * equipment.size_kva:
        mend = f"If it is the right device, give {name} `kva: {stated:g}` there. Its ranges still limit it."
        equipment.fault("nameplate", f"it is rated at {sizes}", mend)
    elif "nameplate" not in equipment.faults:
        equipment.agree(
            "nameplate", f"it is rated at {sizes}" if isfinite(stated) else f"it takes the ranges of {name}"
        )

    if equipment.driver.unprotected:
        equipment.note("revert timer", "it has none, so it keeps its last set-point if the Pi dies")


def _check_limit(equipment: Equipment, key: str) -> None:
    (power, verb, symbol), unit = _LIMITS[key], equipment.unit
    needed, rated = getattr(equipment.filed, key), getattr(equipment.ratings, key)
    if power and power not in equipment.device.quantities:
        lowest, highest = (unit.p_min_kw, unit.p_max_kw) if power == "p_kw" else (unit.q_min_kvar, unit.q_max_kvar)
        is_free = unit.kvar_per_kw is None and (lowest < highest or (unit.battery and power == "p_kw"))
        if is_free and "max" in key:
            mend = f"Map '{power}', unless another entry does, or close that range in the feeder's file."
            equipment.note("nameplate", f"it takes no {power}, and a run may move the {symbol} of {unit.id}", mend)
        return
    if abs(rated) >= BELOW * abs(needed) or (key == "kva" and needed == inf):
        return

    if equipment.register(power):
        mend = f"Give its '{power}' {equipment.signal_word} a signed or longer 'type', or a larger 'scale'."
    elif unit.battery and power == "p_kw" and 0 < abs(rated) < BELOW * unit.battery.kw:
        way = "charge_kw" if rated < 0 else "discharge_kw"
        mend = f"Give the battery of {unit.id} `{way}: {abs(rated):g}` in the feeder's file, and ranges within that."
    elif unit.battery and power == "p_kw" and not rated:
        mend = "A battery needs a control that can charge it. Switch one on in the device, or use a register map."
    else:
        mend = f"Give {unit.id} `{key}: {rated:zg}` in the feeder's file."
    can = f"can {verb} only {abs(rated):g}" if rated else f"cannot be told to {verb} any"
    equipment.fault("nameplate", f"it {can} {symbol}, and the feeder's file counts on {abs(needed):g}", mend)
