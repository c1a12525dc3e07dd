"""Holds the voltages that devices show against their buses' nominal voltages and the feeder's power flow."""

import contextlib
from collections.abc import Mapping, Sequence
from math import isclose, isfinite, sqrt

from agent.devices.driver import DeviceError
from agent.devices.quantities import VOLTS
from agent.devices.voltage import LINES, per_unit
from agent.grid.conditions import Conditions, under
from agent.grid.elements import place_ids
from sim_host.execution.placement import Testbed
from sim_host.powerflow import power_flow, service_pu
from sim_host.testbed.commissioning.equipment import Equipment
from sim_host.testbed.commissioning.mends import best_mend, general_advice
from sim_host.testbed.file import SETTLING_S

MODEL_ERROR_PU = 0.025  # by which a sound meter may differ from the flow, with every load and output known
NEAR = 0.1  # a mend must bring a voltage within this share of the flow's
USUAL_VOLTS = (208, 240, 400, 480, 600, 690)  # line to line, behind a device's own transformer


class Meters:
    def __init__(self, testbed: Testbed, answering: Sequence[Equipment]) -> None:
        self._feeder = testbed.feeder
        self._meters = [each for each in answering if each.device.measures_voltage]
        self.noise_pu: float = testbed.feedback.get("meter_noise", 0.0)
        self.settling_s: float = testbed.feedback.get("settling_s", SETTLING_S)

        # What the devices show takes the place of the file's figures, unless it was found wrong.
        self._loads: dict[str, tuple[float, float]] = {}
        self._outputs: dict[str, complex] = {}
        self._sun: dict[str, float] = {}
        for each in answering:
            bus, unit = each.bus, each.unit
            kw, kvar = each.trusted("load_kw"), each.trusted("load_kvar")
            if (kw, kvar) != (None, None):
                filed_kw, filed_kvar = self._loads.get(bus.id, (bus.p_kw, bus.q_kvar))
                self._loads[bus.id] = filed_kw if kw is None else kw, filed_kvar if kvar is None else kvar
            if (kw := each.trusted("output_kw")) is not None:
                self._outputs[unit.id] = complex(kw, each.trusted("output_kvar") or 0.0)
            if (kw := each.trusted("available_kw")) is not None:
                self._sun[unit.id] = kw

    def flow(self, outputs: Mapping[str, complex] | None = None, load: float = 1.0) -> dict[str, float]:
        """P.u. by place, or nothing if there is no solution. `load` is a factor on the loads that no device reads."""
        feeder = under(self._feeder, Conditions(load=load, loads=self._loads))
        flow = power_flow(feeder, self._outputs | dict(outputs or {}))
        if not flow.converged:
            return {}
        return dict(zip(place_ids(feeder.buses), service_pu(feeder, flow).tolist(), strict=True))

    async def read(self) -> dict[tuple[Equipment, str], float]:
        """P.u. by meter and place, from those that were found sound and that answer now."""
        found: dict[tuple[Equipment, str], float] = {}
        for meter in self._meters:
            with contextlib.suppress(DeviceError):
                if "voltage" not in meter.faults:
                    voltages, _ = per_unit(await meter.read(VOLTS), meter.device, meter.bus, meter.unit)
                    found |= {(meter, place): vm for place, vm in voltages.items()}
        return found

    def check(self) -> None:
        if not self._meters:
            return
        # What no device measures may be anything, so the flow is solved for its lowest and highest voltages too.
        unseen = [unit for unit in self._feeder.generators if not unit.source and unit.id not in self._outputs]
        most = {unit.id: complex(self._sun.get(unit.id, min(unit.p_max_kw, unit.kva))) for unit in unseen}
        least = {unit.id: complex(min(max(unit.p_min_kw, -unit.kva), 0.0)) for unit in unseen}
        flows = [flow for flow in (self.flow(), self.flow(least), self.flow(most, load=0.0)) if flow]

        seen: list[tuple[Equipment, str, float]] = []
        for meter in self._meters:
            shown = {quantity: volts for quantity, volts in meter.shown.items() if quantity in VOLTS}
            voltages, problem = per_unit(shown, meter.device, meter.bus, meter.unit)
            if problem:
                usual_pu = flows[0].get(meter.bus.id, 1.0) if flows else 1.0
                meter.fault("voltage", problem, _scale_advice(meter, shown, usual_pu))
            elif not flows:
                meter.note("voltage", "it is near its nominal, but the feeder has no power flow to compare it with")
            else:
                seen += [(meter, place, vm) for place, vm in voltages.items()]
        self._compare(seen, flows)

    def _compare(self, seen: Sequence[tuple[Equipment, str, float]], flows: Sequence[Mapping[str, float]]) -> None:
        slack = MODEL_ERROR_PU + 3 * self.noise_pu
        offsets = [vm - flows[0][place] for _, place, vm in seen]
        meters_agree = len({meter for meter, _, _ in seen}) > 1 and max(offsets) - min(offsets) < slack
        for (meter, place, vm), offset in zip(seen, offsets, strict=True):
            modelled = [flow[place] for flow in flows]
            text = f"bus {place} is at {vm:.4f} p.u., and at {modelled[0]:.4f} in the power flow"
            source = f"change the source's 'vm_pu' by {offset:+.3f} in the feeder's file, or correct a tap"
            if min(modelled) - slack <= vm <= max(modelled) + slack:
                meter.agree("voltage", text)
            elif meters_agree:
                meter.fault("voltage", text, f"The meters agree with each other, so {source}.")
            else:
                nominal = _nominal_volts(meter) * vm / modelled[0]
                meter.fault("voltage", text, f"Set `nominal_volts: {nominal:.5g}`. If the meter is right, {source}.")


def _nominal_volts(meter: Equipment) -> float:
    return meter.device.nominal_volts or 1e3 * meter.bus.kv


def _scale_advice(meter: Equipment, shown: Mapping[str, float], usual_pu: float) -> str:
    """For the first voltage that is far from its nominal."""
    for quantity, volts in shown.items():
        is_line = quantity.removeprefix("volts_") in LINES
        usual = usual_pu * _nominal_volts(meter) / (1.0 if is_line else sqrt(3))
        if not (isfinite(volts) and volts) or isclose(volts, usual, rel_tol=NEAR):
            continue
        nominal = _nominal_volts(meter) * volts / usual  # that would make this reading right
        nominal = min(USUAL_VOLTS, key=lambda each: abs(each - nominal)) if 190 < nominal < 720 else nominal
        if isclose(volts / usual, 1 / sqrt(3) if is_line else sqrt(3), rel_tol=NEAR):
            other = (
                "to neutral, map it as `quantity: volts_a`"
                if is_line
                else "between lines, map it as `quantity: volts_ab`"
            )
            remap = f" If the {meter.signal_word} is {other} instead." if meter.register(quantity) else ""
            return f"That is out by the root of 3. Set `nominal_volts: {nominal:.5g}`, which is line to line.{remap}"
        if mend := best_mend(meter, quantity, usual, (1 - NEAR) * usual, (1 + NEAR) * usual):
            return f"{mend.advice} It would then read {mend.value:.6g} V."
        if 50 < nominal < 1e6:
            return (
                f"If it is behind a transformer, set `nominal_volts: {nominal:.5g}`, or what that gives line to line."
            )
        return general_advice(meter, quantity)
    return f"Correct 'phases'. {general_advice(meter, next(iter(shown), ''))}"
