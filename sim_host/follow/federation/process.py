"""The process that calls HELICS, which takes requests and gives answers as lines of JSON.

HELICS's calls block and cannot be interrupted, some never return once the broker is gone, and it prints to standard
output. In a process of its own, none of that reaches the loop. It leaves the federation when its input closes.
"""

import contextlib
import json
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TextIO

from agent.errors import import_extra

LEAVING_S = 2.0  # for a goodbye to a broker that may be gone
CORE = "zmq"  # on "tcp", the answer to a query of some 25 kB brings the federation down
TICK_S = 1e-9  # HELICS's resolution
PRESENT = ("connected", "init_requested", "operating")  # the broker's words for a federate that has not left

Message = dict[str, Any]


class _Member:
    def __init__(self) -> None:
        self._helics = import_extra("helics", "helics", "A scenario with a 'helics' section")
        self._federate: Any = None
        self._time = 0.0

    def join(self, name: str, options: str, inputs: list[str], outputs: list[list[str]]) -> Message:
        """Returns all keys that are published, and the federates as they stand before time begins."""
        h = self._helics
        info = h.helicsCreateFederateInfo()
        h.helicsFederateInfoSetCoreTypeFromString(info, CORE)
        h.helicsFederateInfoSetCoreInitString(info, options)
        self._federate = federate = h.helicsCreateValueFederate(name, info)
        self._inputs = {key: h.helicsFederateRegisterSubscription(federate, key, "") for key in inputs}
        self._outputs = {
            key: h.helicsFederateRegisterGlobalTypePublication(federate, key, kind, unit) for key, kind, unit in outputs
        }
        h.helicsFederateEnterInitializingMode(federate)
        keys, graph = self._ask("publications"), self._ask("data_flow_graph")
        if not (keys and graph):
            return {"error": "the broker does not say what is published"}
        h.helicsFederateEnterExecutingMode(federate)
        return {"keys": keys, "graph": graph}

    def exchange(self, values: dict[str, list[float]], until: float) -> Message:
        """Publish, and go on to that time. Returns the inputs that are new, and the federates that are still there."""
        h = self._helics
        for key, numbers in values.items():
            if len(numbers) == 1:
                h.helicsPublicationPublishDouble(self._outputs[key], numbers[0])
            else:
                h.helicsPublicationPublishComplex(self._outputs[key], complex(*numbers))
        while self._time < until - TICK_S * max(1.0, 1e-6 * until):  # a new value makes HELICS grant an earlier time
            self._time = h.helicsFederateRequestTime(self._federate, until)
        new = {key: self._value(own) for key, own in self._inputs.items() if h.helicsInputIsUpdated(own)}
        federates = self._ask("current_state").get("federates")
        present = federates and [each["attributes"]["name"] for each in federates if each["state"] in PRESENT]
        return {"ended": self._time >= h.HELICS_TIME_MAXTIME, "new": new, "present": present}

    def leave(self, is_waiting: bool) -> None:
        if self._federate is not None and is_waiting:
            self._helics.helicsCoreDisconnect(self._helics.helicsFederateGetCore(self._federate))
        elif self._federate is not None:
            self._helics.helicsFederateDisconnect(self._federate)
            self._helics.helicsCloseLibrary()

    def _value(self, source: Any) -> tuple[str, str, list[tuple[float, float]]]:
        """Its type, its unit and its numbers. A text counts if it is one number."""
        h = self._helics
        kind, unit = h.helicsInputGetPublicationType(source), h.helicsInputGetInjectionUnits(source)
        numbers: list[complex] = []
        if kind in ("complex", "complex_vector"):
            parts = h.helicsInputGetVector(source) if kind == "complex" else None
            numbers = [complex(*parts)] if parts else h.helicsInputGetComplexVector(source)
        elif kind in ("double", "int64", "double_vector"):
            numbers = h.helicsInputGetVector(source)
        else:
            with contextlib.suppress(ValueError):
                text = h.helicsInputGetString(source)
                numbers, kind = [complex(text)], "complex" if "j" in text else "double"
        return kind, unit, [(number.real, number.imag) for number in numbers]

    def _ask(self, question: str) -> Any:
        """Of the root broker. Empty if it gives no answer."""
        query = self._helics.helicsCreateQuery("root", question)
        answer = self._helics.helicsQueryExecute(query, self._federate)
        self._helics.helicsQueryFree(query)
        return answer if isinstance(answer, list) or (isinstance(answer, dict) and "error" not in answer) else {}


def _answer(member: _Member, request: Message, answers: TextIO) -> None:
    try:
        answer = getattr(member, request.pop("do"))(**request)
    except Exception as error:  # whatever it is, the host waits for an answer
        answer = {"error": str(error) or type(error).__name__}
    print(json.dumps(answer), file=answers, flush=True)


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    member, worker, work = _Member(), ThreadPoolExecutor(1), None
    for line in sys.stdin:
        work = worker.submit(_answer, member, json.loads(line), answers)
    threading.Timer(LEAVING_S, os._exit, (0,)).start()
    with contextlib.suppress(Exception):
        member.leave(is_waiting=work is not None and not work.done())
    os._exit(0)


if __name__ == "__main__":
    main()
