"""The registers of simulated meters and inverters, and what they make of being written."""

from collections.abc import Mapping, Sequence
from math import ceil, hypot, inf, isfinite, isnan, log10, nan
from time import monotonic

from agent.devices.modbus.codec import TYPES, decode, encode
from agent.devices.modbus.register_map import Register
from agent.devices.modbus.sunspec_controls import ACTIVE, REACTIVE, STORAGE, Knob
from agent.devices.modbus.sunspec_models import BASES, CHARGE_POINTS, END, MARKER, MODELS, OUTPUT_POINTS, Model
from agent.devices.quantities import VOLTS, clip
from agent.grid.elements import Generator
from sim_host.follow.devices.traits import SMALL_NAMEPLATE, Traits

Command = tuple[float | None, float | None]

LOAD = (Register("load_kw", 0, "float64"), Register("load_kvar", 4, "float64"))
AVAILABLE = Register("available_kw", 8, "float64")
VOLTAGE = tuple(Register(quantity, 12 + 4 * k, "float64") for k, quantity in enumerate(VOLTS[:3]))
CHARGE = Register("soc_percent", 24, "float64")
OUTPUT = (Register("output_kw", 28, "float64"), Register("output_kvar", 32, "float64"))
LINE_VOLTAGE = tuple(Register(quantity, 36 + 4 * k, "float64") for k, quantity in enumerate(VOLTS[3:]))
SETPOINT = (Register("p_kw", 100, "float64"), Register("q_kvar", 104, "float64"), Register("revert_s", 108, "uint32"))

_LENGTHS = {1: 66, 103: 50, 113: 60, 121: 30, 123: 24, 124: 24, 701: 153, 702: 50, 704: 65, 713: 7}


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

    def is_illegal(self, address: int, words: list[int]) -> bool:
        """Whether it refuses these values, wherever it can be written."""
        return False

    def put(self, address: int, words: list[int]) -> None:
        self.words.update(enumerate(words, address))

    def command(self) -> Command:
        return None, None


class Meter(Bank):
    """A bus's readings and, as a real-time simulator would have, a set-point that lapses with its timer."""

    def __init__(self, takes_setpoints: bool, traits: Traits) -> None:
        super().__init__()
        self._until, self._traits = -inf, traits
        self.show(0.0, 0.0, 0.0)
        self.show_volts([nan] * 6)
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
        for register, value in zip(VOLTAGE + LINE_VOLTAGE, volts, strict=False):
            self.put(register.address, encode(value, register.type))

    def show_output(self, power: complex) -> None:
        for register, value in zip(OUTPUT, (power.real, power.imag), strict=True):
            self.put(register.address, encode(value, register.type))

    def show_charge(self, percent: float) -> None:
        self.put(CHARGE.address, encode(percent, CHARGE.type))

    def is_illegal(self, address: int, words: list[int]) -> bool:
        return self._traits.refuses_negative and _sets_sign(SETPOINT[0].address, address, words)

    def write(self, address: int, words: list[int]) -> bool:
        allowed = super().write(address, words)
        if allowed and address < SETPOINT[2].address:
            self._until = monotonic() + (self.value(SETPOINT[2]) or inf)
        return allowed

    def command(self) -> Command:
        return (self.value(SETPOINT[0]), self.value(SETPOINT[1])) if monotonic() < self._until else (None, None)

    def value(self, register: Register) -> float:
        return decode([self.words[register.address + k] for k in range(TYPES[register.type].words)], register.type)


class Inverter(Bank):
    """SunSpec models 1, 701, 702 and 704, or 1, 103, 121, perhaps 124, and 123. A battery with no 124 has 713.

    Writing a value or its enable starts its timer.
    """

    def __init__(self, controls: int, unit: Generator, traits: Traits) -> None:
        super().__init__()
        self.flash_writes = 0  # of an enable or a mode
        self._traits = traits
        self._is_fronius = controls != 704 and (traits.enable_again or traits.enable_toggled)
        self._latched: dict[Knob, float] = {}  # the values that a Fronius acts on
        reactive = next(knob for knob in REACTIVE if knob.model == (704 if controls == 704 else 123))
        self._knobs = [next(knob for knob in ACTIVE if knob.model == controls), reactive]
        self._until = dict.fromkeys(self._knobs, inf)

        self._measurements = 113 if traits.float_models else 701 if controls == 704 else 103
        numbers = [1, self._measurements, *{704: (702, 704), 123: (121, 123), 124: (121, 124, 123)}[controls]]
        self._charge = 124 if controls == 124 else 713
        self._lay_out([*numbers, 713] if unit.battery and controls != 124 else numbers)
        if self._charge in self._at:
            self._scale(self._charge, CHARGE_POINTS[self._charge], -2)

        watts = 1e3 * rating_kva(unit, traits)
        power = ceil(log10(watts / 65_000))
        self._watts = ceil(watts / 10.0**power) * 10.0**power
        self._show_ratings(702 if controls == 704 else 121, power, unit)
        if not traits.float_models:
            self.set(self._measurements, "V_SF", -2)
            for name in OUTPUT_POINTS[self._measurements]:
                self._scale(self._measurements, name, ceil(log10(watts / 20_000)))

        for knob in self._knobs:
            self._scale(knob.model, knob.value, -2 if knob.percent_of else power - 4)
            reversion = () if traits.no_timer else (knob.timer, *(knob.revert or ()))
            self._offer(knob.model, dict.fromkeys((knob.value, *dict(knob.switches), *reversion), 0))
        if controls == 124:
            self._scale(124, "WChaMax", power)
            self.set(124, "WChaMax", self._watts)
            self._offer(124, {"OutWRte": 100, "InWRte": 100, "ChaGriSet": 0})
            self._scale(123, "WMaxLimPct", -2)
            self._offer(123, {"WMaxLimPct": 100, "WMaxLim_Ena": 0})  # the cap on the whole hybrid

    def _lay_out(self, numbers: Sequence[int]) -> None:
        """These models, with nothing implemented but the names."""
        self._at: dict[int, int] = {}
        self.put(BASES[0], MARKER)
        address = BASES[0] + len(MARKER)
        for number in numbers:
            self._at[number] = address
            self.put(address, [number, _LENGTHS[number], *[0 if number == 1 else 0xFFFF] * _LENGTHS[number]])
            for name, point in MODELS.get(number, {}).items():
                self.put(address + point.offset, self._absent(number, name))
            address += 2 + _LENGTHS[number]
        self.put(address, [END, 0])
        for offset, text in ((2, b"Fronius\0" if self._is_fronius else b"edge-opf"), (18, b"inverter"), (50, b"00")):
            self.put(self._at[1] + offset, [int.from_bytes(text[k : k + 2]) for k in range(0, len(text), 2)])

    def _show_ratings(self, model: int, power: int, unit: Generator) -> None:
        ratings = {"WMax": self._watts} | ({"VAMax": self._watts} if self._traits.small_nameplate else {})
        if model == 702 and self._traits.zero_ratings:
            ratings = dict.fromkeys(("WMax", "WMaxRtg", "VAMax"), 0.0)
        if model == 702 and (unit.battery or self._traits.zero_ratings):
            stored_w = min(1e3 * unit.battery.kw, self._watts) if unit.battery else self._watts
            ratings |= dict.fromkeys(("WChaRteMax", "WDisChaRteMax"), ceil(stored_w / 10.0**power) * 10.0**power)
        for name, value in ratings.items():
            self._scale(model, name, power)
            self.set(model, name, value)

    def _scale(self, model: int, name: str, power: int) -> None:
        self.set(model, MODELS[model][name].factor, power)

    def _offer(self, model: int, values: Mapping[str, float]) -> None:
        """Points that can be written, with their first values."""
        for name, value in values.items():
            self.set(model, name, value)
            self.writable.update(self._span(model, name))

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
        self.set(self._charge, CHARGE_POINTS[self._charge], percent)

    def set(self, model: int, name: str, value: float) -> None:
        self.put(self._span(model, name)[0], encode(value / self._model(model).step(name), MODELS[model][name].type))

    def read(self, address: int, count: int) -> list[int] | None:
        self._revert()
        for knob in self._knobs if self._is_fronius else ():
            self._start_timer(knob)
        words = super().read(address, count)
        if words is None or not self._traits.write_only:
            return words
        hidden = {
            at: word
            for knob in self._knobs
            for at, word in zip(self._span(knob.model, knob.value), self._absent(knob.model, knob.value), strict=True)
        }
        return [hidden.get(at, word) for at, word in enumerate(words, address)]

    def is_illegal(self, address: int, words: list[int]) -> bool:
        active = self._knobs[0]
        if self._traits.refuses_negative and _sets_sign(self._span(active.model, active.value)[0], address, words):
            return True
        if active != STORAGE:
            return False
        after = self.words | dict(enumerate(words, address))
        return sum(decode([after[self._span(124, name)[0]]], "int16") for name in ("OutWRte", "InWRte")) < 0

    def write(self, address: int, words: list[int]) -> bool:
        self._revert()
        flash = {self._span(knob.model, name)[0] for knob in self._knobs for name, _ in knob.switches}
        worn = [self.words[at] == word for at, word in enumerate(words, address) if at in flash]
        if self._traits.no_cyclic_writes and any(worn) and not self._is_fronius:
            return False
        self.flash_writes += len(worn)
        if not super().write(address, words):
            return False
        for knob in self._knobs:
            value, enable = (
                0 <= self._span(knob.model, n)[0] - address < len(words) for n in (knob.value, knob.enable)
            )
            if value or enable:
                self._start_timer(knob)
            if enable and self._is_fronius and knob.model == 123 and not (self._traits.enable_toggled and any(worn)):
                self._latched[knob] = self._model(123).value(knob.value)
        return True

    def _start_timer(self, knob: Knob) -> None:
        timer_s = self._model(knob.model).value(knob.timer)
        self._until[knob] = monotonic() + timer_s if timer_s > 0 else inf

    def command(self) -> Command:
        self._revert()
        return self._power(self._knobs[0]), self._power(self._knobs[1])

    def _power(self, knob: Knob) -> float | None:
        model = self._model(knob.model)
        if any(model.value(name) != number for name, number in knob.switches):
            return None
        setting = self._latched.get(knob, model.value(knob.value))
        if knob == STORAGE:  # it idles if its window lets it
            setting = clip(0.0, -model.value("InWRte"), model.value("OutWRte"))
            setting = setting if model.value("ChaGriSet") else max(setting, 0.0)
        return setting * (self._watts / 100 if knob.percent_of else 1) / 1e3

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


def _sets_sign(at: int, address: int, words: list[int]) -> bool:
    """Whether a write makes the value whose high word is `at` negative."""
    return 0 <= at - address < len(words) and words[at - address] >= 0x8000


def rating_kva(unit: Generator, traits: Traits) -> float:
    """A unit without a circle gets room for the corners of its ranges."""
    unit = unit._replace(p_min_kw=0.0, p_max_kw=unit.battery.kw) if unit.battery else unit
    ranges = (unit.p_min_kw, unit.p_max_kw), (unit.q_min_kvar, unit.q_max_kvar)
    p, q = (max((abs(x) for x in pair if isfinite(x)), default=0.0) for pair in ranges)
    kva = max(unit.kva if isfinite(unit.kva) else hypot(p, q), 1.0)
    return SMALL_NAMEPLATE * kva if traits.small_nameplate else kva
