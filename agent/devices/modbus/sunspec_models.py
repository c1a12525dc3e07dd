"""The points that the driver uses of the SunSpec Alliance's information models, and where a device keeps them."""

import asyncio
from collections.abc import Collection, Sequence
from math import isnan, nan
from typing import NamedTuple

from agent.devices.driver import Refused, now
from agent.devices.modbus.codec import TYPES, decode
from agent.devices.modbus.connection import Illegal, Unavailable, Unit

MARKER = [0x5375, 0x6E53]  # "SunS"
BASES = (40000, 0, 50000)
END = 0xFFFF  # in place of a model's ID
MOST_MODELS = 200  # that a scan passes


class Point(NamedTuple):
    offset: int  # from the model's ID
    type: str
    factor: str = ""  # the point that holds its power of ten


def _volts(names: str, offsets: Sequence[int], kind: str, factor: int | None = None) -> dict[str, Point]:
    points = {n: Point(at, kind, "V_SF" if factor else "") for n, at in zip(names.split(), offsets, strict=True)}
    return points | ({"V_SF": Point(factor, "int16")} if factor else {})


_USUAL = "PhVphA PhVphB PhVphC PPVphAB PPVphBC PPVphCA"
VOLTAGE_MODELS = {  # inverters and then meters, best first; each has its points in the order of `VOLTS`
    701: _volts("VL1 VL2 VL3 VL1L2 VL2L3 VL3L1", (47, 70, 93, 46, 69, 92), "uint16", 114),
    **dict.fromkeys((113, 112, 111), _volts(_USUAL, (16, 18, 20, 10, 12, 14), "float32")),
    **dict.fromkeys((103, 102, 101), _volts(_USUAL, (10, 11, 12, 7, 8, 9), "uint16", 13)),
    **dict.fromkeys((213, 214, 212, 211), _volts(_USUAL, (12, 14, 16, 20, 22, 24), "float32")),
    **dict.fromkeys((203, 204, 202), _volts(_USUAL.replace("PPV", "PhV"), (8, 9, 10, 12, 13, 14), "int16", 15)),
    201: _volts(_USUAL, (8, 9, 10, 12, 13, 14), "int16", 15),
}
METERS = range(201, 215)
CHARGE_POINTS = {713: "SoC", 802: "SoC", 124: "ChaState"}  # in percent, best first

MODELS = VOLTAGE_MODELS | {
    120: {
        "WRtg": Point(3, "uint16", "WRtg_SF"),
        "WRtg_SF": Point(4, "int16"),
        "VARtg": Point(5, "uint16", "VARtg_SF"),
        "VARtg_SF": Point(6, "int16"),
        "VArRtgQ1": Point(7, "int16", "VArRtg_SF"),
        "VArRtgQ4": Point(10, "int16", "VArRtg_SF"),
        "VArRtg_SF": Point(11, "int16"),
    },
    121: {
        "WMax": Point(2, "uint16", "WMax_SF"),
        "VAMax": Point(7, "uint16", "VAMax_SF"),
        "VArMaxQ1": Point(8, "int16", "VArMax_SF"),
        "VArMaxQ4": Point(11, "int16", "VArMax_SF"),
        "WMax_SF": Point(22, "int16"),
        "VAMax_SF": Point(26, "int16"),
        "VArMax_SF": Point(27, "int16"),
    },
    122: {
        "WAval": Point(31, "uint16", "WAval_SF"),
        "WAval_SF": Point(32, "int16"),
    },
    123: {
        "WMaxLimPct": Point(5, "uint16", "WMaxLimPct_SF"),
        "WMaxLimPct_RvrtTms": Point(7, "uint16"),
        "WMaxLim_Ena": Point(9, "uint16"),
        "VArWMaxPct": Point(15, "int16", "VArPct_SF"),
        "VArMaxPct": Point(16, "int16", "VArPct_SF"),
        "VArPct_RvrtTms": Point(19, "uint16"),
        "VArPct_Mod": Point(21, "uint16"),
        "VArPct_Ena": Point(22, "uint16"),
        "WMaxLimPct_SF": Point(23, "int16"),
        "VArPct_SF": Point(25, "int16"),
    },
    124: {"ChaState": Point(8, "uint16", "ChaState_SF"), "ChaState_SF": Point(22, "int16")},
    702: {
        "WMaxRtg": Point(2, "uint16", "W_SF"),
        "VAMaxRtg": Point(7, "uint16", "VA_SF"),
        "VarMaxInjRtg": Point(8, "uint16", "Var_SF"),
        "VarMaxAbsRtg": Point(9, "uint16", "Var_SF"),
        "WChaRteMaxRtg": Point(10, "uint16", "W_SF"),
        "WMax": Point(26, "uint16", "W_SF"),
        "VAMax": Point(31, "uint16", "VA_SF"),
        "VarMaxInj": Point(32, "uint16", "Var_SF"),
        "VarMaxAbs": Point(33, "uint16", "Var_SF"),
        "WChaRteMax": Point(34, "uint16", "W_SF"),
        "W_SF": Point(45, "int16"),
        "VA_SF": Point(47, "int16"),
        "Var_SF": Point(48, "int16"),
    },
    704: {
        "WMaxLimPctEna": Point(14, "uint16"),
        "WMaxLimPct": Point(15, "uint16", "WMaxLimPct_SF"),
        "WMaxLimPctRvrt": Point(16, "uint16", "WMaxLimPct_SF"),
        "WMaxLimPctEnaRvrt": Point(17, "uint16"),
        "WMaxLimPctRvrtTms": Point(18, "uint32"),
        "WSetEna": Point(22, "uint16"),
        "WSetMod": Point(23, "uint16"),
        "WSet": Point(24, "int32", "WSet_SF"),
        "WSetRvrt": Point(26, "int32", "WSet_SF"),
        "WSetPct": Point(28, "int16", "WSetPct_SF"),
        "WSetPctRvrt": Point(29, "int16", "WSetPct_SF"),
        "WSetEnaRvrt": Point(30, "uint16"),
        "WSetRvrtTms": Point(31, "uint32"),
        "VarSetEna": Point(35, "uint16"),
        "VarSetMod": Point(36, "uint16"),
        "VarSet": Point(38, "int32", "VarSet_SF"),
        "VarSetRvrt": Point(40, "int32", "VarSet_SF"),
        "VarSetPct": Point(42, "int16", "VarSetPct_SF"),
        "VarSetPctRvrt": Point(43, "int16", "VarSetPct_SF"),
        "VarSetEnaRvrt": Point(44, "uint16"),
        "VarSetRvrtTms": Point(45, "uint32"),
        "WMaxLimPct_SF": Point(54, "int16"),
        "WSet_SF": Point(55, "int16"),
        "WSetPct_SF": Point(56, "int16"),
        "VarSet_SF": Point(57, "int16"),
        "VarSetPct_SF": Point(58, "int16"),
    },
    713: {"SoC": Point(4, "uint16", "Pct_SF"), "Pct_SF": Point(8, "int16")},
    802: {"SoC": Point(11, "uint16", "SoC_SF"), "SoC_SF": Point(56, "int16")},
}


class Model(NamedTuple):
    """One model of a device, as it was read."""

    id: int
    address: int
    words: Sequence[int]

    def value(self, name: str) -> float:
        """NaN if the device does not implement the point or its scale factor."""
        offset, kind, _ = MODELS[self.id][name]
        words = self.words[offset : offset + TYPES[kind].words]
        return decode(words, kind) * self.step(name) if len(words) == TYPES[kind].words else nan

    def has(self, *names: str) -> bool:
        return not any(isnan(self.value(name)) for name in names)

    def step(self, name: str) -> float:
        """What a count of the register is worth."""
        factor = MODELS[self.id][name].factor
        power = self.value(factor) if factor else 0.0
        return float(10.0**power) if abs(power) <= 10 else nan


class _Moved(Refused):
    pass


class Scan:
    """Finds a device's models. It outlasts connections, and a scan that is cut short goes on from where it stopped."""

    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._turn = asyncio.Lock()
        self._found: dict[int, tuple[int, int]] = {}  # each model's address, and the length that it states
        self._ahead: int | None = None  # the address of the next model, once the marker is found
        self._seen = 0
        self._ended_at: float | None = None

    def forget(self, older_than_s: float = 0.0) -> None:
        if self._ended_at is not None and now() - self._ended_at >= older_than_s:
            self._found, self._ahead, self._seen, self._ended_at = {}, None, 0, None

    async def read(self, numbers: Collection[int]) -> dict[int, Model]:
        """Those of these models that the device has. New firmware may have moved them, which their headers show."""
        try:
            return await self._read(numbers)
        except (_Moved, Illegal):
            self.forget()
            return await self._read(numbers)

    async def found(self) -> dict[int, tuple[int, int]]:
        async with self._turn:
            if self._ended_at is None:
                await self._walk()
                self._ended_at = now()
            return self._found

    async def base(self) -> int:
        for base in BASES:
            if await self._pair(base) == MARKER:
                return base
        raise Refused("it has no SunSpec marker at register 40000, 0 or 50000")

    async def _read(self, numbers: Collection[int]) -> dict[int, Model]:
        models = {}
        for number, (address, length) in (await self.found()).items():
            if number in numbers:
                needed = max(point.offset + TYPES[point.type].words for point in MODELS[number].values())
                words = await self._unit.read(address, min(length + 2, needed))
                if words[:2] != [number, length]:
                    raise _Moved(f"its model {number} is no longer at register {address}")
                models[number] = Model(number, address, words)
        return models

    async def _walk(self) -> None:
        if self._ahead is None:
            self._ahead = await self.base() + len(MARKER)
        while self._seen < MOST_MODELS and self._ahead <= 0xFFFE:
            model, length = await self._pair(self._ahead) or (END, 0)  # some devices have no end marker
            if model in (END, 0) or self._ahead + length + 2 > 0x10000:
                return
            if model in MODELS:
                self._found.setdefault(model, (self._ahead, length))
            self._ahead += length + 2
            self._seen += 1

    async def _pair(self, address: int) -> list[int] | None:
        try:
            return await self._unit.read(address, 2)
        except Unavailable:  # which says nothing of what is there
            raise
        except Refused:
            return None
