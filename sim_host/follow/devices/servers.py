"""The kinds of simulated equipment that can stand at an edge bus."""

from collections.abc import Collection

from agent.errors import InputError
from agent.grid.elements import Generator
from sim_host.follow.devices.equipment import INVERTER, METER, Server
from sim_host.follow.devices.frames import FrameServer
from sim_host.follow.devices.modbus import ModbusServer
from sim_host.follow.devices.serial import SerialServer

__all__ = ["INVERTER", "KINDS", "METER", "OTHER_LINKS", "ModbusServer", "Server", "start_server"]

KINDS = ("modbus", "sunspec704", "sunspec123", "sunspec124")  # over Modbus TCP
OTHER_LINKS = {"modbus-rtu": SerialServer, "frames": FrameServer}  # to the equipment of kind "modbus"


async def start_server(kind: str, bus: str, generator: Generator | None, traits: Collection[str] = ()) -> Server:
    if kind not in (kinds := (*KINDS, *OTHER_LINKS)):
        raise InputError(f"there is no device of kind {kind!r}. Choose one of {', '.join(kinds)}.")
    server: Server = (
        OTHER_LINKS[kind](bus, generator, traits) if kind in OTHER_LINKS else Server(kind, bus, generator, traits)
    )
    await server.start()
    return server
