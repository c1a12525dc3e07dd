"""The kinds of OpenDSS element, and what any of them tells about itself."""

from collections.abc import Iterator, Sequence
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

WINDINGS = ("transformer", "autotrans")
BRANCHES = ("line", *WINDINGS, "reactor", "capacitor", "fault")
HELD_UNITS = ("storage", "isource", "indmach012", "vccs")  # kept at the power that they settle at
UNITS = ("generator", "pvsystem", *HELD_UNITS)
SWITCHING = ("swtcontrol", "fuse", "relay", "recloser")
INVERTER_CONTROLS = ("invcontrol", "expcontrol")
DISPATCHERS = ("gendispatcher", "storagecontroller", "upfccontrol", "espvlcontrol")
CONTROLS = ("regcontrol", "capcontrol", *SWITCHING, *INVERTER_CONTROLS, *DISPATCHERS)
KNOWN = (*BRANCHES, "vsource", "load", *UNITS, *CONTROLS, "monitor", "energymeter", "sensor")
WHOLE_MATRIX = 2  # for BuildYMatrix

Matrix = NDArray[np.complex128]


def kind_of(name: str) -> str:
    return name.partition(".")[0]


def elements(dss: Any, kinds: Sequence[str] = ()) -> Iterator[str]:
    """The full name of each enabled element, or of each of those kinds. It is then the active one."""
    for name in dss.Circuit.AllElementNames():
        if not kinds or kind_of(name).lower() in kinds:
            dss.Circuit.SetActiveElement(name)
            if dss.CktElement.Enabled():
                yield name.lower()


def phasors(parts: Sequence[float]) -> Matrix:
    return np.array(parts, dtype=float).view(complex)


def terminal_kva(dss: Any) -> Matrix:
    """Into each conductor of the active element. OpenDSS's own `Powers` are tripled under CktModel=Positive."""
    return phasors(dss.CktElement.Voltages()) * phasors(dss.CktElement.Currents()).conj() / 1000


def bus_names(dss: Any) -> list[str]:
    """Of each terminal of the active element, without the nodes."""
    return [text.partition(".")[0].lower() for text in dss.CktElement.BusNames()]


def node_kv(dss: Any) -> dict[int, complex]:
    """The voltage of each node of the active load or unit."""
    return dict(zip(dss.CktElement.NodeOrder(), (phasors(dss.CktElement.Voltages()) / 1000).tolist(), strict=True))


def engine_voltages(dss: Any, nodes: Sequence[tuple[str, int]]) -> Matrix:
    """In kV, at each bus and node."""
    found = dict(zip(map(str.lower, dss.Circuit.YNodeOrder()), phasors(dss.Circuit.YNodeVArray()) / 1000, strict=True))
    return np.array([found[f"{bus}.{node}"] for bus, node in nodes])


def listed(text: str) -> list[str]:
    return text.strip("[]() ").replace(",", " ").lower().split()


def admittance(dss: Any) -> Matrix:
    """Of the active element, over its conductors."""
    flat = phasors(dss.CktElement.YPrim())
    size = round(sqrt(len(flat)))
    return flat.reshape(size, size).T
