"""What a unit is told between the requests of one set-point."""

import random
import struct
from math import cos, hypot, pi, sin

import pytest

from agent.devices.driver import Refused
from agent.devices.modbus.register_map import MappedDevice, Register
from agent.grid.elements import Generator
from sim_host.follow.devices.registers import Bank
from sim_host.follow.devices.servers import INVERTER, ModbusServer

KVA = 320
UNIT = Generator("store", "1", -KVA, KVA, -KVA, KVA, KVA)
CODES = {"int16": ">h", "int32": ">i", "float32": ">f", "float64": ">d"}


def setpoints(seed, number=25):
    """On the circle, where there is no room to spare, or well within it."""
    dice = random.Random(seed)
    for _ in range(number):
        size, angle = KVA * dice.choice((0.9999, 0.9999, dice.random(), 0.01)), dice.uniform(0, 2 * pi)
        yield size * cos(angle), size * sin(angle)


def record(bank, state):
    """A list that gains the state after every write."""
    states, write = [], bank.write

    def recording(address, words):
        allowed = write(address, words)
        states.append(state())
        return allowed

    bank.write = recording
    return states


async def mapped(bench, traits, gap=0, readable=True, **form):
    """The driver, and the passing states as `struct` decodes them."""
    code, bank = CODES[form["type"]], Bank()
    size = struct.calcsize(code) // 2
    registers = Register("p_kw", 0, **form), Register("q_kvar", size + gap, **form)
    bank.put(0, [0] * (2 * size + gap))
    bank.writable, bank.unreadable = set(bank.words), set() if readable else set(bank.words)

    def value(register):
        words = [bank.words[register.address + k] for k in range(size)][:: 1 if register.word_order == "big" else -1]
        return register.sign * register.scale * struct.unpack(code, struct.pack(f">{size}H", *words))[0]

    bench.servers.append(server := ModbusServer({1: bank}, traits))
    await server.start()
    driver = bench.open(MappedDevice(str(server.address), registers=registers))
    driver.generator = UNIT
    return driver, record(bank, lambda: tuple(map(value, registers)))


async def check(driver, states, seed):
    for setpoint in setpoints(seed):
        await driver.write(*setpoint, 60)
        assert states[-1] == pytest.approx(setpoint, abs=0.03)
    assert max(hypot(*state) for state in states) <= KVA


@pytest.mark.parametrize(("traits", "gap"), [(["function_6"], 0), ([], 2)])
@pytest.mark.parametrize("readable", [True, False])
@pytest.mark.parametrize(
    "form",
    [
        {"type": "int16", "scale": 0.01},
        {"type": "int32", "scale": 0.001},
        {"type": "int32", "scale": 0.008, "word_order": "little", "sign": -1},
        {"type": "float32", "word_order": "little"},
        {"type": "float64"},
    ],
)
async def test_a_register_map_never_passes_the_rating(bench, traits, gap, readable, form):
    driver, states = await mapped(bench, traits, gap, readable, **form)
    await driver.write(0, 0, 60)
    await check(driver, states, f"{form}{readable}")


async def test_an_integer_that_cannot_change_sign_within_the_rating_stops_at_zero(bench):
    driver, states = await mapped(bench, ["function_6"], type="int32", scale=0.01)
    await driver.write(100, 140, 60)
    with pytest.raises(Refused, match="'q_kvar' cannot change sign"):
        await driver.write(200, -140, 60)
    assert (states[-1], max(hypot(*state) for state in states)) == ((200, 0), 200)


@pytest.mark.parametrize("traits", [(), ("function_6",), ("function_6", "write_only")])
@pytest.mark.parametrize(("kind", "power"), [("sunspec704", 0), ("sunspec704", 1), ("sunspec124", None)])
async def test_sunspec_never_passes_the_rating(bench, kind, power, traits):
    server = await bench.serve(kind, *traits, unit=UNIT)
    bank = server.banks[INVERTER]
    if power is not None:
        for name, value in (("WSet_SF", power), ("VarSet_SF", power), ("VA_SF", 1), ("VAMax", 1e3 * KVA)):
            bank.set(702 if name.startswith("VA") else 704, name, value)
    states = record(bank, lambda: tuple(power or 0 for power in server.command()))
    for seed in range(2):  # the second is a restarted daemon
        await check(bench.open(server.devices[-1]), states, seed)


async def test_an_enable_is_not_switched_off_where_the_words_have_a_safe_order(bench):
    server = await bench.serve("sunspec704", "function_6", unit=UNIT)
    driver = bench.open(server.devices[-1])
    for setpoint in setpoints(0):
        await driver.write(*setpoint, 60)
    assert server.banks[INVERTER].flash_writes == 4
