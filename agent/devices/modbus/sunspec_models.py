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
COMMON = 1  # the model that begins with the maker's name
MAKER_WORDS = 16
END = 0xFFFF  # in place of a model's ID
MOST_MODELS = 200  # that a scan passes


class ModelPoint(NamedTuple):
    offset: int  # from the model's ID
    type: str
    factor: str = ""  # the point that holds its power of ten


def _volts(names: str, offsets: Sequence[int], kind: str, factor: int | None = None) -> dict[str, ModelPoint]:
    points = {n: ModelPoint(at, kind, "V_SF" if factor else "") for n, at in zip(names.split(), offsets, strict=True)}
    return points | ({"V_SF": ModelPoint(factor, "int16")} if factor else {})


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

_OUTPUTS = {  # of the inverter models, best first
    701: {
        "W": ModelPoint(10, "int16", "W_SF"),
        "Var": ModelPoint(12, "int16", "Var_SF"),
        "W_SF": ModelPoint(116, "int16"),
        "Var_SF": ModelPoint(119, "int16"),
    },
    **{number: {"W": ModelPoint(22, "float32"), "VAr": ModelPoint(28, "float32")} for number in (113, 112, 111)},
    **{
        number: {
            "W": ModelPoint(14, "int16", "W_SF"),
            "VAr": ModelPoint(20, "int16", "VAr_SF"),
            "W_SF": ModelPoint(15, "int16"),
            "VAr_SF": ModelPoint(21, "int16"),
        }
        for number in (103, 102, 101)
    },
}
OUTPUT_POINTS = {number: tuple(points)[:2] for number, points in _OUTPUTS.items()}  # watts and vars

MODELS = {number: points | _OUTPUTS.get(number, {}) for number, points in VOLTAGE_MODELS.items()} | {
    120: {
        "WRtg": ModelPoint(3, "uint16", "WRtg_SF"),
        "WRtg_SF": ModelPoint(4, "int16"),
        "VARtg": ModelPoint(5, "uint16", "VARtg_SF"),
        "VARtg_SF": ModelPoint(6, "int16"),
        "VArRtgQ1": ModelPoint(7, "int16", "VArRtg_SF"),
        "VArRtgQ4": ModelPoint(10, "int16", "VArRtg_SF"),
        "VArRtg_SF": ModelPoint(11, "int16"),
        "MaxChaRte": ModelPoint(23, "uint16", "MaxChaRte_SF"),
        "MaxChaRte_SF": ModelPoint(24, "int16"),
        "MaxDisChaRte": ModelPoint(25, "uint16", "MaxDisChaRte_SF"),
        "MaxDisChaRte_SF": ModelPoint(26, "int16"),
    },
    121: {
        "WMax": ModelPoint(2, "uint16", "WMax_SF"),
        "VAMax": ModelPoint(7, "uint16", "VAMax_SF"),
        "VArMaxQ1": ModelPoint(8, "int16", "VArMax_SF"),
        "VArMaxQ4": ModelPoint(11, "int16", "VArMax_SF"),
        "WMax_SF": ModelPoint(22, "int16"),
        "VAMax_SF": ModelPoint(26, "int16"),
        "VArMax_SF": ModelPoint(27, "int16"),
    },
    122: {
        "WAval": ModelPoint(31, "uint16", "WAval_SF"),
        "WAval_SF": ModelPoint(32, "int16"),
    },
    123: {
        "WMaxLimPct": ModelPoint(5, "uint16", "WMaxLimPct_SF"),
        "WMaxLimPct_RvrtTms": ModelPoint(7, "uint16"),
        "WMaxLim_Ena": ModelPoint(9, "uint16"),
        "VArWMaxPct": ModelPoint(15, "int16", "VArPct_SF"),
        "VArMaxPct": ModelPoint(16, "int16", "VArPct_SF"),
        "VArPct_RvrtTms": ModelPoint(19, "uint16"),
        "VArPct_Mod": ModelPoint(21, "uint16"),
        "VArPct_Ena": ModelPoint(22, "uint16"),
        "WMaxLimPct_SF": ModelPoint(23, "int16"),
        "VArPct_SF": ModelPoint(25, "int16"),
    },
    124: {
        "WChaMax": ModelPoint(2, "uint16", "WChaMax_SF"),
        "StorCtl_Mod": ModelPoint(5, "uint16"),
        "ChaState": ModelPoint(8, "uint16", "ChaState_SF"),
        "OutWRte": ModelPoint(12, "int16", "InOutWRte_SF"),
        "InWRte": ModelPoint(13, "int16", "InOutWRte_SF"),
        "InOutWRte_RvrtTms": ModelPoint(15, "uint16"),
        "ChaGriSet": ModelPoint(17, "uint16"),
        "WChaMax_SF": ModelPoint(18, "int16"),
        "ChaState_SF": ModelPoint(22, "int16"),
        "InOutWRte_SF": ModelPoint(25, "int16"),
    },
    702: {
        "WMaxRtg": ModelPoint(2, "uint16", "W_SF"),
        "VAMaxRtg": ModelPoint(7, "uint16", "VA_SF"),
        "VarMaxInjRtg": ModelPoint(8, "uint16", "Var_SF"),
        "VarMaxAbsRtg": ModelPoint(9, "uint16", "Var_SF"),
        "WChaRteMaxRtg": ModelPoint(10, "uint16", "W_SF"),
        "WDisChaRteMaxRtg": ModelPoint(11, "uint16", "W_SF"),
        "WMax": ModelPoint(26, "uint16", "W_SF"),
        "VAMax": ModelPoint(31, "uint16", "VA_SF"),
        "VarMaxInj": ModelPoint(32, "uint16", "Var_SF"),
        "VarMaxAbs": ModelPoint(33, "uint16", "Var_SF"),
        "WChaRteMax": ModelPoint(34, "uint16", "W_SF"),
        "WDisChaRteMax": ModelPoint(35, "uint16", "W_SF"),
        "W_SF": ModelPoint(45, "int16"),
        "VA_SF": ModelPoint(47, "int16"),
        "Var_SF": ModelPoint(48, "int16"),
    },
    704: {
        "WMaxLimPctEna": ModelPoint(14, "uint16"),
        "WMaxLimPct": ModelPoint(15, "uint16", "WMaxLimPct_SF"),
        "WMaxLimPctRvrt": ModelPoint(16, "uint16", "WMaxLimPct_SF"),
        "WMaxLimPctEnaRvrt": ModelPoint(17, "uint16"),
        "WMaxLimPctRvrtTms": ModelPoint(18, "uint32"),
        "WSetEna": ModelPoint(22, "uint16"),
        "WSetMod": ModelPoint(23, "uint16"),
        "WSet": ModelPoint(24, "int32", "WSet_SF"),
        "WSetRvrt": ModelPoint(26, "int32", "WSet_SF"),
        "WSetPct": ModelPoint(28, "int16", "WSetPct_SF"),
        "WSetPctRvrt": ModelPoint(29, "int16", "WSetPct_SF"),
        "WSetEnaRvrt": ModelPoint(30, "uint16"),
        "WSetRvrtTms": ModelPoint(31, "uint32"),
        "VarSetEna": ModelPoint(35, "uint16"),
        "VarSetMod": ModelPoint(36, "uint16"),
        "VarSet": ModelPoint(38, "int32", "VarSet_SF"),
        "VarSetRvrt": ModelPoint(40, "int32", "VarSet_SF"),
        "VarSetPct": ModelPoint(42, "int16", "VarSetPct_SF"),
        "VarSetPctRvrt": ModelPoint(43, "int16", "VarSetPct_SF"),
        "VarSetEnaRvrt": ModelPoint(44, "uint16"),
        "VarSetRvrtTms": ModelPoint(45, "uint32"),
        "WMaxLimPct_SF": ModelPoint(54, "int16"),
        "WSet_SF": ModelPoint(55, "int16"),
        "WSetPct_SF": ModelPoint(56, "int16"),
        "VarSet_SF": ModelPoint(57, "int16"),
        "VarSetPct_SF": ModelPoint(58, "int16"),
    },
    713: {"SoC": ModelPoint(4, "uint16", "Pct_SF"), "Pct_SF": ModelPoint(8, "int16")},
    802: {"SoC": ModelPoint(11, "uint16", "SoC_SF"), "SoC_SF": ModelPoint(56, "int16")},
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

    async def maker(self) -> str:
        """Empty if the device does not say."""
        if COMMON not in (found := await self.found()):
            return ""
        try:
            words = await self._unit.read(found[COMMON][0] + 2, MAKER_WORDS)
        except Illegal:
            return ""
        return b"".join(word.to_bytes(2) for word in words).decode(errors="replace").strip("\0 ")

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
            if model in MODELS or model == COMMON:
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
