"""Our federate: it joins, exchanges values on the federation's clock, and says what has gone wrong."""

import asyncio
import contextlib
import json
import logging
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Mapping
from math import inf
from time import monotonic
from typing import Any

from agent.errors import InputError
from agent.formats.document import did_you_mean, some
from sim_host.follow.federation import process
from sim_host.follow.federation.membership import Membership
from sim_host.follow.federation.process import Message
from sim_host.follow.federation.topics import Received, Topic

LOOK_EVERY_S = 1.0  # at the broker's port, while an answer is awaited
REMARK_AFTER_S = 20.0  # of waiting, the user is told what for
UNPUBLISHED = Received("", "", None)


class FederationError(InputError):
    """The federation cannot serve as the plant, or no longer does."""


class Federate:
    def __init__(self, membership: Membership, child: subprocess.Popen[str]) -> None:
        self._membership, self._child = membership, child
        self.time = 0.0  # the federation's, in seconds
        self.received: dict[str, Received] = {topic.key: UNPUBLISHED for topic in membership.subscriptions}
        self._publishers: dict[str, str] = {}  # by key; empty for one that left before it could be asked
        self._responders: set[str] = set()  # the federates that subscribe to our set-points
        self._heard: set[str] = set()  # the publishers that have given a value in this step

    async def join(self, own_address: str) -> None:
        membership = self._membership
        with socket.create_server((own_address, 0)) as spare:
            port = spare.getsockname()[1]
        options = f"--federates=1 --broker_address={membership.broker} --local_interface={own_address} --port={port}"
        outputs = [(s.key, "complex" if len(s.parts) == 2 else "double", s.unit) for s in membership.publications]
        request = {"do": "join", "name": membership.name, "options": options}
        answer = await self._ask(request | {"inputs": list(self.received), "outputs": outputs}, "to start")

        offered = set(answer["keys"]) - {topic.key for topic in membership.publications}
        if unknown := [topic for topic in membership.subscriptions if topic.key not in offered]:
            raise FederationError(*(_not_offered(topic, offered) for topic in unknown))
        self._trace(answer["graph"])

    async def exchange(self, values: Mapping[str, list[float]], until: float, begins_step: bool = False) -> None:
        """Publish these now, and take the values that hold at `until`."""
        answer = await self._ask({"do": "exchange", "values": values, "until": until}, f"to reach {until:.10g} s")
        if answer["ended"]:
            raise FederationError(f"the federation was ended before {until:.10g} s. Look at its broker's log.")
        self.time = until
        for key, (kind, unit, numbers) in answer["new"].items():
            self.received[key] = Received(kind, unit, [complex(*number) for number in numbers])
        heard = {self._publishers[key] for key in answer["new"]}
        self._heard = heard if begins_step else self._heard | heard

        # A player runs ahead and leaves at once, while its values wait for their time. A plant cannot do that.
        for key, name in self._publishers.items() if answer["present"] else ():
            is_silent = name not in (heard if name in self._responders else self._heard)
            if name not in answer["present"] and is_silent and self.received[key] is not UNPUBLISHED:
                who = f"federate {name!r}, which publishes {key!r}," if name else f"the publisher of {key!r}"
                raise FederationError(
                    f"{who} has left the federation, and gives nothing new at {until:.10g} s. "
                    "Have it run to the profile's end, and give a player a line in every step."
                )

    def _trace(self, graph: Message) -> None:
        """Find who publishes each key, and who listens to us."""
        federates = _federates_in(graph)
        owners: dict[str, str] = {}
        names = {each["attributes"]["id"]: each["attributes"]["name"] for each in federates}
        for each in federates:
            name = each["attributes"]["name"]
            owners |= {publication.get("key"): name for publication in each.get("publications", ())}
            sources = (source for own in each.get("inputs", ()) for source in own.get("sources", ()))
            if any(names.get(source["federate"]) == self._membership.name for source in sources):
                self._responders.add(name)
        self._publishers = {key: owners.get(key, "") for key in self.received}
        ours = (each for each in federates if each["attributes"]["name"] == self._membership.name)
        if unheard := [own["key"] for each in ours for own in each.get("publications", ()) if not own.get("targets")]:
            logging.warning("No federate subscribes to %s. Check the keys under 'publish'.", some(unheard))

    async def _ask(self, request: Message, aim: str) -> Message:
        membership, child = self._membership, self._child
        assert child.stdin is not None and child.stdout is not None
        with contextlib.suppress(OSError):  # it has died, and so will give no answer
            print(json.dumps(request), file=child.stdin, flush=True)
        reading, began, remarked = asyncio.create_task(asyncio.to_thread(child.stdout.readline)), monotonic(), False
        while not (await asyncio.wait([reading], timeout=LOOK_EVERY_S))[0]:
            await self._require_broker(aim)
            if monotonic() - began > (membership.wait_s or inf):
                raise FederationError(
                    f"the federation has failed {aim} within {membership.wait_s:g} s. "
                    "Look for a federate that is missing or stuck, or raise 'wait_s'."
                )
            if monotonic() - began > REMARK_AFTER_S and not remarked:
                logging.warning("Still waiting for the federation at %s %s. Ctrl-C stops.", membership.broker, aim)
                remarked = True
        answer: Message = json.loads(reading.result() or '{"error": "its process has ended"}')
        if "error" in answer:
            await self._require_broker(aim)
            raise FederationError(
                f"the federation at {membership.broker} has failed {aim}. HELICS says: {answer['error'].rstrip('.')}. "
                "Look at the logs of its broker and its other federates."
            )
        return answer

    async def _require_broker(self, aim: str) -> None:
        """Only a refusal counts, since a broker that is merely paused may not answer."""
        try:
            await _knock(self._membership)
        except ConnectionRefusedError:
            raise FederationError(
                f"the broker at {self._membership.broker} has gone, while the federation was {aim}. "
                "Look at its log, and at those of the other federates."
            ) from None
        except OSError:
            return


@contextlib.asynccontextmanager
async def joined(membership: Membership) -> AsyncIterator[Federate]:
    """Once every federate has come. Leaving it says goodbye, so that the others can go on."""
    own_address = await _find_broker(membership)
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", process.__name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env={name: value for name, value in os.environ.items() if not name.startswith("HELICS_")},
        # Ctrl-C is for the host, which then stops it.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    assert child.stdin is not None and child.stdout is not None
    try:
        federate = Federate(membership, child)
        await federate.join(own_address)
        yield federate
    finally:
        with contextlib.suppress(OSError):
            child.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(2 * process.LEAVING_S)
        child.kill()
        child.wait()
        child.stdout.close()


async def _find_broker(membership: Membership) -> str:
    """Returns our own address on the way to it. HELICS itself would go on trying for minutes."""
    until = monotonic() + membership.connect_s
    while True:
        try:
            return await _knock(membership)
        except OSError:
            if monotonic() > until:
                raise FederationError(
                    f"{membership.place}: no broker has answered at {membership.broker} in {membership.connect_s:g} s. "
                    "Start helics_broker there, or correct 'broker'."
                ) from None
            await asyncio.sleep(LOOK_EVERY_S / 10)


async def _knock(membership: Membership) -> str:
    async with asyncio.timeout(3 * LOOK_EVERY_S):
        _, writer = await asyncio.open_connection(*membership.broker, family=socket.AF_INET)
    with contextlib.closing(writer):
        return str(writer.get_extra_info("sockname")[0])


def _federates_in(part: Message) -> list[Any]:
    """Of a broker or a core, and of all below it."""
    below = (*part.get("brokers", ()), *part.get("cores", ()))
    return [*part.get("federates", ()), *(each for own in below for each in _federates_in(own))]


def _not_offered(topic: Topic, offered: set[str]) -> str:
    mend = did_you_mean(topic.key, offered) or " Correct it, or have the broker wait for that federate."
    return f"{topic.place}: no other federate publishes {topic.key!r}.{mend}"
