"""Makes an inquiry over a socket."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from functools import partial
from random import SystemRandom
from time import monotonic
from typing import Any

from agent.daemon.udp import Carrier, Handler, UdpCarrier, is_loopback, is_own, open_socket
from agent.errors import InputError
from agent.protocol.endpoint import Endpoint
from agent.protocol.events import Event
from agent.protocol.peer import ANYWHERE, Address
from sim_host.execution.placement import Placement, Testbed, listening_address
from sim_host.testbed.diagnosis import diagnose
from sim_host.testbed.inquiry import Inquiry


async def ask_status(placement: Placement, timeout: float, overhear: bool = True) -> dict[str, Any]:
    """To `overhear` the Pis' hellos takes the host's port, so that no run can start meanwhile."""
    host = placement.testbed.host
    at_host = host is None or is_own(host)
    with asking_socket(placement.testbed, overhear) as sock:
        inquiry = Inquiry(placement, SystemRandom().getrandbits, timeout, monotonic())
        await carry_out(inquiry, partial(UdpCarrier, sock))
    return diagnose(placement, inquiry.respondents, at_host)


async def carry_out(inquiry: Inquiry, connect: Callable[[Endpoint, Handler, None], Carrier]) -> None:
    ended = asyncio.Event()

    def handle(event: Event, now: float) -> None:
        inquiry.handle(event, now)
        if inquiry.ended:
            ended.set()

    serving = asyncio.create_task(connect(inquiry.endpoint, handle, None).serve())
    serving.add_done_callback(lambda _: ended.set())
    try:
        await ended.wait()
    finally:
        serving.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await serving


def asking_socket(testbed: Testbed, overhear: bool) -> socket.socket:
    if overhear and testbed.host:
        with contextlib.suppress(InputError):  # a run has the host's port, or this is another machine
            return open_socket(listening_address(testbed.host))
    hosts = {pi.address.host for pi in testbed.pis}
    return open_socket(Address(hosts.pop() if len(hosts) == 1 and all(map(is_loopback, hosts)) else ANYWHERE, 0))
