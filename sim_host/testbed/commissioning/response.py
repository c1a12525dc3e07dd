"""Judges what a nudge did to a unit's output and to the voltages, and finds the key that is to blame."""

from collections.abc import Mapping
from typing import NamedTuple

from agent.devices.quantities import OUTPUTS, POWERS
from sim_host.testbed.commissioning.equipment import Equipment
from sim_host.testbed.commissioning.mends import general_advice, nearest_factor, rescaling
from sim_host.testbed.commissioning.meters import Meters

FOLLOWS = 0.25  # of a step, by which the output may miss it
VOLTAGE_SHARES = (0.5, 2.0)  # of the flow's change, between which a meter agrees with it
RESOLUTION_PU = 2e-4  # of a meter, if the testbed declares no more noise

Voltages = Mapping[tuple[Equipment, str], float]  # p.u., by meter and place


class Response(NamedTuple):
    power: str
    origin: complex  # kW + j kvar
    step: complex
    asked: float  # the step's part in that power
    moved: float | None  # the change of the output, if the unit shows one
    before: Voltages
    during: Voltages
    after: Voltages


class _Swing(NamedTuple):
    """Changes of one meter's voltage, in p.u."""

    meter: Equipment
    place: str
    measured: float
    modelled: float
    noise: float

    @property
    def share(self) -> float:
        return self.measured / self.modelled

    def shows(self, times: float) -> bool:
        """Whether the voltage moved as it would for so many times the step."""
        return bool(times) and VOLTAGE_SHARES[0] <= self.share / times <= VOLTAGE_SHARES[1]


def judge(equipment: Equipment, response: Response, meters: Meters) -> bool:
    """Returns whether the output was seen to follow."""
    power, asked, moved = response.power, response.asked, response.moved
    check, symbol = f"nudge {power}", "kW" if power == "p_kw" else "kvar"
    swings = _swings(equipment, response, meters)
    followed = moved is not None and abs(moved / asked - 1) <= FOLLOWS
    if moved is not None:
        text = f"told to move by {asked:+.4g} {symbol}, its output moved by {moved:+z.4g}"
        times = moved / asked
        if followed:
            equipment.agree(check, text)
        elif equipment.needs_weather and power == "p_kw" and times > 1 and not nearest_factor(times, 0.05):
            equipment.note(check, text, f"The sun may have faded, so try again. {general_advice(equipment, power)}")
            return False
        else:
            equipment.fault(check, text, _output_advice(equipment, power, times, swings))
            return False

    visible = [swing for swing in swings if abs(swing.modelled) > 3 * swing.noise]
    if not visible:
        equipment.note(f"{check}, voltage", "not checked: no meter could tell so small a change from its noise")
    for swing in visible:
        text = f"bus {swing.place} moved by {swing.measured:+z.5f} p.u., and by {swing.modelled:+.5f} in the power flow"
        if swing.shows(1):
            equipment.agree(f"{check}, voltage", text)
        else:
            equipment.fault(f"{check}, voltage", text, _voltage_advice(equipment, response, swing, visible))
    return followed


def _swings(equipment: Equipment, response: Response, meters: Meters) -> list[_Swing]:
    """The clearest first."""
    if not response.during:
        return []
    start, end = (meters.flow({equipment.unit.id: response.origin + step}) for step in (0, response.step))
    swings = []
    for (meter, place), during in response.during.items():
        before, after = response.before.get((meter, place)), response.after.get((meter, place))
        if before is not None and after is not None and start and end and end[place] != start[place]:
            noise = max(RESOLUTION_PU, 2 * meters.noise_pu, abs(after - before))
            swings.append(_Swing(meter, place, during - (before + after) / 2, end[place] - start[place], noise))
    return sorted(swings, key=lambda swing: swing.noise / abs(swing.modelled))


def _output_advice(equipment: Equipment, power: str, times: float, swings: list[_Swing]) -> str:
    """The output moved by `times` the step. The voltage tells whether it truly did, or only reads so."""
    output, factor = OUTPUTS[POWERS.index(power)], nearest_factor(times, FOLLOWS)
    clear = next((s for s in swings if abs(s.modelled * (times - 1)) > 3 * s.noise), None)
    only_reads_so = clear is not None and abs(clear.share - 1) < abs(clear.share - times)
    if factor and equipment.register(power):
        of_setpoint, of_output = rescaling(equipment, power, factor), rescaling(equipment, output, 1 / factor)
        if clear is None:
            return (
                f"No meter tells which {equipment.signal_word} is wrong. "
                f"If the unit truly moved so: {of_setpoint} If not: {of_output}"
            )
        return of_output if only_reads_so else of_setpoint
    if only_reads_so:
        mend = general_advice(equipment, output) if equipment.register(output) else "Set `read_output: false`."
        return f"The voltage moved as it should, so the reading is wrong. {mend}"
    if factor == -1 and (mend := rescaling(equipment, power, factor)):
        return f"Its set-point and its output have opposite signs. {mend} Also set `read_output: false`."
    if equipment.register(power):
        return f"Switch on its remote control, or raise 'settling_s' if it is slow. {general_advice(equipment, power)}"
    return (
        "Switch on its remote control, or raise 'settling_s' if it is slow. Model 123 may need `renew_enable: toggle`."
    )


def _voltage_advice(equipment: Equipment, response: Response, swing: _Swing, visible: list[_Swing]) -> str:
    """The output followed, or is not shown, so a mistake in the set-point's keys must be in the output's too."""
    if any(other.shows(1) for other in visible):
        return f"Other meters agree with the flow, so correct 'bus' or 'phases' of {swing.meter.device.label}."
    model = "correct the meter's 'bus', or the unit's bus or the lines' impedances in the feeder's file"
    factor = next((times for times in (-1.0, 10.0, 0.1) if swing.shows(times)), None)
    if factor is None or not (mend := rescaling(equipment, response.power, factor)):
        return f"Check that the unit truly moves, and by how much. If it does, {model}."
    output = OUTPUTS[POWERS.index(response.power)]
    both = f"{mend} {rescaling(equipment, output, factor)}" if equipment.register(output) else mend
    return both if factor == -1 else f"{both} If the unit's size is right, {model}."
