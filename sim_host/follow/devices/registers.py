"""The registers of simulated meters and inverters, and what they make of being written."""

from collections.abc import Sequence
from math import ceil, hypot, inf, isfinite, isnan, log10, nan
from time import monotonic

from agent.devices.modbus.codec import TYPES, decode, encode
from agent.devices.modbus.register_map import Register
from agent.devices.modbus.sunspec_controls import ACTIVE, REACTIVE, Knob
from agent.devices.modbus.sunspec_models import BASES, END, MARKER, MODELS, OUTPUT_POINTS, Model
from agent.devices.quantities import VOLTS
from agent.grid.elements import Generator
from sim_host.follow.devices.traits import Traits

Command = tuple[float | None, float | None]

LOAD = (Register("load_kw", 0, "float64"), Register("load_kvar", 4, "float64"))
AVAILABLE = Register("available_kw", 8, "float64")
VOLTAGE = tuple(Register(quantity, 12 + 4 * k, "float64") for k, quantity in enumerate(VOLTS[:3]))
CHARGE = Register("soc_percent", 24, "float64")
OUTPUT = (Register("output_kw", 28, "float64"), Register("output_kvar", 32, "float64"))
SETPOINT = (Register("p_kw", 100, "float64"), Register("q_kvar", 104, "float64"), Register("revert_s", 108, "uint32"))

_LENGTHS = {1: 66, 103: 50, 113: 60, 121: 30, 123: 24, 701: 153, 702: 50, 704: 65, 713: 7}


class Bank:
    """Registers that only store. Holding and input registers are the same ones."""

    def __init__(self) -> None:
        self.words: dict[int, int] = {}
        self.writable: set[int] = set()
        self.unreadable: set[int] = set()

    def read(self, address: int, count: int) -> list[int] | None:
        span = range(address, address + count)
        if not self.unreadable.isdisjoint(span):
            return None
        return [self.words[at] for at in span] if all(at in self.words for at in span) else None

    def write(self, address: int, words: list[int]) -> bool:
        allowed = self.writable.issuperset(range(address, address + len(words)))
        if allowed:
            self.put(address, words)
        return allowed

    def put(self, address: int, words: list[int]) -> None:
        self.words.update(enumerate(words, address))

    def command(self) -> Command:
        return None, None


class Meter(Bank):
    """A bus's readings and, as a real-time simulator would have, a set-point that lapses with its timer."""

    def __init__(self, takes_setpoints: bool, traits: Traits) -> None:
        super().__init__()
        self._until = -inf
        self.show(0.0, 0.0, 0.0)
        self.show_volts([nan] * 3)
        self.show_charge(nan)
        if takes_setpoints:
            self.writable = {r.address + k for r in SETPOINT for k in range(TYPES[r.type].words)}
            self.words |= dict.fromkeys(self.writable, 0)
            if traits.no_timer:
                self.writable = {at for at in self.writable if at < SETPOINT[2].address}
            if traits.write_only:
                self.unreadable = set(self.writable)

    def show(self, *values: float) -> None:
        for register, value in zip((*LOAD, AVAILABLE), values, strict=True):
            self.put(register.address, encode(value, register.type))

    def show_volts(self, volts: Sequence[float]) -> None:
        for register, value in zip(VOLTAGE, volts, strict=True):
            self.put(register.address, encode(value, register.type))

    def show_output(self, power: complex) -> None:
        for register, value in zip(OUTPUT, (power.real, power.imag), strict=True):
            self.put(register.address, encode(value, register.type))

    def show_charge(self, percent: float) -> None:
        self.put(CHARGE.address, encode(percent, CHARGE.type))

    def write(self, address: int, words: list[int]) -> bool:
        allowed = super().write(address, words)
        if allowed and address < SETPOINT[2].address:
            self._until = monotonic() + (self._value(SETPOINT[2]) or inf)
        return allowed

    def command(self) -> Command:
        return (self._value(SETPOINT[0]), self._value(SETPOINT[1])) if monotonic() < self._until else (None, None)

    def _value(self, register: Register) -> float:
        return decode([self.words[register.address + k] for k in range(TYPES[register.type].words)], register.type)


class Inverter(Bank):
    """SunSpec models 1, 701, 702 and 704, or 1, 103, 121 and 123; a battery has 713 too.

    Writing a value or its enable starts its timer.
    """

    def __init__(self, controls: int, unit: Generator, traits: Traits) -> None:
        super().__init__()
        self.flash_writes = 0  # of an enable or a mode
        self._traits = traits
        self._at: dict[int, int] = {}
        self._knobs = [next(knob for knob in knobs if knob.model == controls) for knobs in (ACTIVE, REACTIVE)]
        self._until = dict.fromkeys(self._knobs, inf)
        self.put(BASES[0], MARKER)
        address = BASES[0] + len(MARKER)
        self._measurements = 113 if traits.float_models else 701 if controls == 704 else 103
        for number in (1, self._measurements, 702 if controls == 704 else 121, controls, *[713] * bool(unit.battery)):
            self._at[number] = address
            self.put(address, [number, _LENGTHS[number], *[0 if number == 1 else 0xFFFF] * _LENGTHS[number]])
            for name, point in MODELS.get(number, {}).items():
                self.put(address + point.offset, self._absent(number, name))
            address += 2 + _LENGTHS[number]
        self.put(address, [END, 0])
        for offset, text in ((2, b"edge-opf"), (18, b"inverter"), (50, b"00")):
            self.put(self._at[1] + offset, [int.from_bytes(text[k : k + 2]) for k in range(0, len(text), 2)])

        if not traits.float_models:
            self.set(self._measurements, "V_SF", -2)
        if unit.battery:
            self.set(713, "Pct_SF", -2)
        watts = 1e3 * _rating(unit._replace(p_min_kw=0.0, p_max_kw=unit.battery.kw) if unit.battery else unit)
        power = ceil(log10(watts / 65_000))
        self._watts = ceil(watts / 10.0**power) * 10.0**power
        self.set(702 if controls == 704 else 121, "W_SF" if controls == 704 else "WMax_SF", power)
        self.set(702 if controls == 704 else 121, "WMax", self._watts)
        for name in () if traits.float_models else OUTPUT_POINTS[self._measurements]:
            self.set(self._measurements, MODELS[self._measurements][name].factor, ceil(log10(watts / 20_000)))
        for knob in self._knobs:
            self.set(controls, MODELS[controls][knob.value].factor, -2 if knob.percent_of else power - 4)
            reversion = () if traits.no_timer else (knob.timer, *(knob.revert or ()))
            for name in (knob.value, *dict(knob.switches), *reversion):
                self.set(controls, name, 0)
                self.writable.update(self._span(controls, name))

    def show_volts(self, volts: Sequence[float]) -> None:
        for name, value in zip(MODELS[self._measurements], volts, strict=False):
            if isnan(value):
                self.put(self._span(self._measurements, name)[0], self._absent(self._measurements, name))
            else:
                self.set(self._measurements, name, value)

    def show_output(self, power: complex) -> None:
        for name, value in zip(OUTPUT_POINTS[self._measurements], (power.real, power.imag), strict=True):
            self.set(self._measurements, name, 1e3 * value)

    def show_charge(self, percent: float) -> None:
        self.set(713, "SoC", percent)

    def set(self, model: int, name: str, value: float) -> None:
        self.put(self._span(model, name)[0], encode(value / self._model(model).step(name), MODELS[model][name].type))

    def read(self, address: int, count: int) -> list[int] | None:
        self._revert()
        words = super().read(address, count)
        if words is None or not self._traits.write_only:
            return words
        hidden = {
            at: word
            for knob in self._knobs
            for at, word in zip(self._span(knob.model, knob.value), self._absent(knob.model, knob.value), strict=True)
        }
        return [hidden.get(at, word) for at, word in enumerate(words, address)]

    def write(self, address: int, words: list[int]) -> bool:
        self._revert()
        flash = {self._span(knob.model, name)[0] for knob in self._knobs for name, _ in knob.switches}
        worn = [self.words[at] == word for at, word in enumerate(words, address) if at in flash]
        if self._traits.no_cyclic_writes and any(worn):
            return False
        self.flash_writes += len(worn)
        allowed = super().write(address, words)
        for knob in self._knobs if allowed else ():
            if any(0 <= self._span(knob.model, name)[0] - address < len(words) for name in (knob.value, knob.enable)):
                timer_s = self._model(knob.model).value(knob.timer)
                self._until[knob] = monotonic() + timer_s if timer_s > 0 else inf
        return allowed

    def command(self) -> Command:
        self._revert()
        return self._power(self._knobs[0]), self._power(self._knobs[1])

    def _power(self, knob: Knob) -> float | None:
        model = self._model(knob.model)
        if model.value(knob.enable) != 1 or (knob.mode and model.value(knob.mode[0]) != knob.mode[1]):
            return None
        return model.value(knob.value) * (self._watts / 100 if knob.percent_of else 1) / 1e3

    def _revert(self) -> None:
        for knob, until in self._until.items():
            if monotonic() >= until:
                self._until[knob] = inf
                model = self._model(knob.model)
                self.set(knob.model, knob.enable, model.value(knob.revert[1]) if knob.revert else 0)
                if knob.revert:
                    self.set(knob.model, knob.value, model.value(knob.revert[0]))

    def _model(self, number: int) -> Model:
        address = self._at[number]
        return Model(number, address, [self.words[address + k] for k in range(2 + _LENGTHS[number])])

    @staticmethod
    def _absent(model: int, name: str) -> list[int]:
        """The words that say "not implemented"."""
        kind = MODELS[model][name].type
        return {"i": [0x8000, 0], "u": [0xFFFF, 0xFFFF], "f": [0x7FC0, 0]}[kind[0]][: TYPES[kind].words]

    def _span(self, model: int, name: str) -> range:
        offset, kind, _ = MODELS[model][name]
        return range(self._at[model] + offset, self._at[model] + offset + TYPES[kind].words)


def _rating(unit: Generator) -> float:
    """kVA. A unit without a circle gets room for the corners of its ranges."""
    ranges = (unit.p_min_kw, unit.p_max_kw), (unit.q_min_kvar, unit.q_max_kvar)
    p, q = (max((abs(x) for x in pair if isfinite(x)), default=0.0) for pair in ranges)
    return max(unit.kva if isfinite(unit.kva) else hypot(p, q), 1.0)
