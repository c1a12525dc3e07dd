"""Holds a testbed's devices against its files, from this machine and with no daemon. See docs/commissioning.md."""

import contextlib
from collections.abc import Callable
from typing import Any

from agent.daemon.udp import is_loopback, is_own
from agent.devices import require_packages
from agent.devices.config import Device
from agent.devices.driver import DeviceError, Refused
from agent.devices.frames.device import FrameDevice
from agent.devices.modbus.connection import Unavailable
from agent.devices.modbus.device import ModbusDevice
from agent.devices.modbus.serial_port import PortError
from agent.errors import InputError
from agent.formats.document import did_you_mean
from sim_host.execution.placement import Pi, Testbed
from sim_host.testbed.commissioning.equipment import DeviceFinding, Equipment
from sim_host.testbed.commissioning.frame_nudge import FrameNudge
from sim_host.testbed.commissioning.meters import Meters
from sim_host.testbed.commissioning.nameplate import check_nameplate
from sim_host.testbed.commissioning.nudge import Nudge
from sim_host.testbed.commissioning.readings import check_readings


async def commission_devices(
    testbed: Testbed, report: Callable[[DeviceFinding], None], nudge: bool, on_pi: str = ""
) -> None:
    """Nothing is written unless `nudge`. `on_pi` says that this machine is that Pi, and leaves out the others."""
    if nudge and not testbed.control.write:
        raise InputError("--nudge writes set-points, and the testbed forbids that. Put 'write: true' in 'control'.")
    shared: dict[Any, Any] = {}
    listed = [(pi, Equipment(device, testbed, shared, report)) for pi, device in _devices(testbed, on_pi)]
    near = [each for pi, each in listed if on_pi or not _needs_its_pi(each.device, pi)]
    require_packages(each.device for each in near)
    try:
        for each in near:  # all at once, as devices that share a frame make up its layout together
            with contextlib.suppress(Exception):  # its first look tries again, and reports that
                each.open()
        answering = []
        for pi, each in listed:
            if each not in near:
                mend = f"Stop the daemon there, and run this command on that Pi with `--on-pi {pi.id}`."
                each.note("connection", f"not checked: it can be reached only from the Pi at {pi.address.host}", mend)
            elif await _answers(each, pi):
                answering.append(each)
                check_nameplate(each)
                check_readings(each)

        meters = Meters(testbed, answering)
        meters.check()
        for each in answering:
            if nudge and each.device.takes_setpoints:
                is_framed = isinstance(each.device, FrameDevice)
                await (FrameNudge(each, meters, near) if is_framed else Nudge(each, meters)).run()
    finally:
        for each in near:
            each.close()


def _devices(testbed: Testbed, on_pi: str) -> list[tuple[Pi, Device]]:
    names = [pi.id for pi in testbed.pis]
    if on_pi and on_pi not in names:
        mend = did_you_mean(on_pi, names) or " Give its name, or else its first bus."
        raise InputError(f"--on-pi: the testbed has no Pi {on_pi!r}.{mend}")
    found = [(pi, device) for pi in testbed.pis if on_pi in ("", pi.id) for device in testbed.devices.get(pi.id, ())]
    if not found:
        owner = f"Pi {on_pi!r}" if on_pi else "the testbed"
        raise InputError(f"{owner} has no device to check. List them under a Pi's 'devices'.")
    return found


def _needs_its_pi(device: Device, pi: Pi) -> bool:
    """A serial port, a file or a loopback address would be another thing on this machine. Frames go only to the Pi."""
    return (not device.host or is_loopback(device.host) or bool(device.listens_at)) and not is_own(pi.address)


async def _answers(equipment: Equipment, pi: Pi) -> bool:
    device = equipment.device
    try:
        await equipment.look()
    except DeviceError as error:
        unit = f"'unit' (now {device.unit})" if isinstance(device, ModbusDevice) else "its driver's keys"
        if isinstance(device, FrameDevice):
            mend = "Stop the daemon, which takes the frames. Run the simulator, and check 'address' and 'listen'."
        elif isinstance(error, PortError):
            mend = ""  # its message has one
        elif isinstance(error, Unavailable):
            mend = f"Correct {unit}, or switch the unit on."
        elif isinstance(error, Refused):
            mend = f"Correct {unit}, 'driver', or what it is asked for. Registers count from 0."
        else:
            mend = (
                f"Correct 'address' or {unit}. If it takes only one connection, stop the daemon. "
                f"If only its Pi can reach it, run this command there with `--on-pi {pi.id}`."
            )
        equipment.fault("connection", str(error), mend)
        return False
    equipment.agree("connection", "it answers")
    return True
