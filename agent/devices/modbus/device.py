"""What the config of any Modbus device holds, whichever driver it has."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from typing import Annotated, Any

from agent.devices.config import Control, Device
from agent.devices.keys import Problems, stated_keys
from agent.devices.modbus.connection import Connection, Unit
from agent.formats.addresses import parse_address

# Daemons of releases 0.1 and 0.2 digest the keys of both drivers as one row, in this order and with these defaults.
_DIGESTED_SINCE_0_1 = {
    "driver": "",
    "address": "",
    "unit": 1,
    "bus": "",
    "generator": "",
    "registers": (),
    "fallback_kw": 0.0,
    "fallback_kvar": 0.0,
    "read_available": False,
    "q_sign": 1,
}
_DIGESTED_SINCE_0_2 = {  # the row ends at the last of these that is stated
    "read_voltage": False,
    "nominal_volts": None,
    "phases": (),
    "write_only": False,
    "cyclic_writes": False,
    "command_gap_s": 0.0,
    "read_soc": False,
}


@dataclass(frozen=True, kw_only=True)
class ModbusDevice(Device):
    unit: Annotated[int, 0, 255] = 1
    write_only: bool = False  # its set-points do not read back as they were written
    command_gap_s: Annotated[float, 0, 10] = 0.0  # between writes, for a unit that silently drops a hasty one

    extra = "modbus"

    @property
    def requirements(self) -> Mapping[str, str]:
        return {"pymodbus": "pymodbus~=3.16.3"}

    @property
    def label(self) -> str:
        return f"{super().label} unit {self.unit}"

    @property
    def host(self) -> str:
        return parse_address(self.address).host

    def check(self, control: Control) -> Problems:
        try:
            parse_address(self.address)
        except ValueError as error:
            yield "address", str(error)

    def open_unit(self, timeout_s: float, shared: dict[Any, Any]) -> Unit:
        """On the connection that all units at its address share."""
        server = parse_address(self.address)
        connection = shared.setdefault((Connection, server), Connection(server, timeout_s))
        return Unit(connection, self.unit, self.command_gap_s)

    def digest_row(self) -> list[object]:
        """Keys that came after release 0.2 follow by name, where they are stated."""
        usual = _DIGESTED_SINCE_0_1 | _DIGESTED_SINCE_0_2
        values = dict(zip((key.name for key in fields(self)), astuple(self), strict=True))
        values["address"] = parse_address(self.address)
        row = [values.get(key, default) for key, default in usual.items()]
        defaults = list(usual.values())
        while len(row) > len(_DIGESTED_SINCE_0_1) and row[-1] == defaults[len(row) - 1]:
            row.pop()
        return row + [(key, values[key]) for key in sorted(stated_keys(self).keys() - usual.keys())]
