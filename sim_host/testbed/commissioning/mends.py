"""The usual mistakes in a device's entry, and the key and value that undo each."""

from collections.abc import Iterator
from math import isclose, isfinite
from typing import NamedTuple

from agent.devices.frames.device import FrameDevice
from agent.devices.modbus.register_map import Register
from agent.devices.modbus.sunspec import SunSpecDevice
from sim_host.testbed.commissioning.equipment import Equipment

DECADES = (10.0, 0.1, 100.0, 0.01, 1e3, 1e-3, 1e4, 1e-4, 1e6, 1e-6)
FACTORS = (-1.0, *DECADES, *(-factor for factor in DECADES))


class Mend(NamedTuple):
    advice: str
    value: float  # what would then be read


def mends(equipment: Equipment, quantity: str, value: float) -> Iterator[Mend]:
    """Each change of its keys that might set a reading right."""
    for factor in FACTORS:
        if advice := rescaling(equipment, quantity, factor):
            yield Mend(advice, factor * value)
    register = equipment.register(quantity)
    if isinstance(register, Register) and isfinite(value) and len(words := register.words(value)) > 1:
        other = "little" if register.word_order == "big" else "big"
        swapped = register.sign * register.scale * register.layout.value(words[::-1])
        yield Mend(_setting(equipment, quantity, f"word_order: {other}"), swapped)


def best_mend(equipment: Equipment, quantity: str, usual: float, lowest: float, highest: float) -> Mend | None:
    """Of those that bring the reading between these bounds, the one that comes nearest to its usual value."""
    fitting = (
        mend for mend in mends(equipment, quantity, equipment.shown[quantity]) if lowest <= mend.value <= highest
    )
    return min(fitting, key=lambda mend: abs(mend.value - usual), default=None)


def rescaling(equipment: Equipment, quantity: str, factor: float) -> str:
    """How to make a register's counts worth `factor` times as much. Empty if the device has no key for that."""
    if register := equipment.register(quantity):
        keys = [f"scale: {register.scale * abs(factor):g}"] if abs(factor) != 1 else []
        return _setting(equipment, quantity, *keys, *[f"sign: {-register.sign}"] * (factor < 0))
    device = equipment.device
    if isinstance(device, SunSpecDevice) and quantity in ("q_kvar", "output_kvar") and factor == -1:
        return f"Set `q_sign: {-device.q_sign}`."
    return ""


def nearest_factor(ratio: float, tolerance: float) -> float | None:
    return next((factor for factor in FACTORS if isclose(ratio, factor, rel_tol=tolerance)), None)


def general_advice(equipment: Equipment, quantity: str) -> str:
    """For a fault that none of the usual mistakes explains."""
    if isinstance(equipment.device, FrameDevice):
        order = ", 'byte_order'" * (equipment.device.layout == "raw")
        return f"Check the 'index', 'type'{order} and 'scale' of its '{quantity}'. Indexes count from 0."
    if equipment.register(quantity):
        return f"Check the 'address', 'type', 'word_order' and 'scale' of its '{quantity}', and its 'unit'."
    return "Check that this entry names the right device, and check the device's own settings."


def _setting(equipment: Equipment, quantity: str, *keys: str) -> str:
    return f"Set {' and '.join(f'`{key}`' for key in keys)} on its '{quantity}' {equipment.signal_word}."
