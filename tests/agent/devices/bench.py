"""Simulated devices on loopback, with the drivers attached."""

from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from agent.daemon.config import AgentConfig
from agent.devices.config import Control
from agent.devices.device import LiveDevice
from agent.devices.modbus.register_map import MappedDevice
from agent.devices.supervisor import Supervisor
from agent.grid.elements import Bus, Generator
from agent.protocol.peer import Address
from sim_host.follow.devices.registers import Bank
from sim_host.follow.devices.servers import INVERTER, ModbusServer, start_server

UNIT = Generator("pv", "1", -100, 400, -300, 300, 500)


def config(devices, unit=UNIT, **control):
    rows = (Bus("1", 11, 50, 10),), (), (unit,), ()
    return AgentConfig("1", Address("127.0.0.1", 1), None, *rows, devices=devices, control=Control(True, **control))


class Bench:
    def __init__(self):
        self.servers, self.attached, self.supervisors = [], [], []

    def attach(self, device, unit=UNIT, **control):
        site = config((device,), unit, **control)
        self.attached.append(LiveDevice(device, site, {}))
        return self.attached[-1]

    def supervise(self, devices, **control):
        self.supervisors.append(Supervisor(config(tuple(devices), **control)))
        return self.supervisors[-1]

    def open(self, device, timeout_s=3):
        """The bare driver."""
        self.attached.append(device.open(timeout_s, {}))
        return self.attached[-1]

    async def serve(self, kind, *traits, unit=UNIT):
        self.servers.append(await start_server(kind, "1", unit, traits))
        return self.servers[-1]

    async def close(self):
        for device in self.attached:
            device.close()
        for one in (*self.servers, *self.supervisors):
            await one.close()

    async def mapped(self, words, *registers, **control):
        bank = Bank()
        bank.put(7, words)
        bank.writable = set(bank.words)
        self.servers.append(server := ModbusServer({1: bank}))
        await server.start()
        device = MappedDevice(str(server.address), bus="1", generator="pv", registers=registers)
        return bank, self.attach(device, **control)


def independently(server, number):
    client = SunSpecModbusClientDeviceTCP(INVERTER, *server.address, timeout=10)
    client.scan()
    client.close()
    return {name: point.cvalue for name, point in client.models[number][0].points.items()}
