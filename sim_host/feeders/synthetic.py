"""Made-up feeders and PV for studies. The same seed always gives the same result."""

import random
from dataclasses import replace
from math import ceil, inf, isfinite

from agent.errors import InputError
from agent.grid.elements import Bus, Generator, Line
from agent.grid.phases import UnitPhases
from sim_host.model.feeder import Feeder
from sim_host.model.validate import MAX_BUSES, validate

KV = 12.47
LOAD = (1.0, 0.33)  # kW and kvar at every bus but the source's
MAIN_OHM, LATERAL_OHM, HOUSE_OHM = 0.006 + 0.012j, 0.03 + 0.03j, 0.07 + 0.01j
BLOCK = 500  # buses: 5 on the main line, 95 on its lateral, and 20 chains of 20 houses
PAPER_BLOCKS = 20


def study_feeder(buses: int = 10_001) -> Feeder:
    """Sadnan and Dubey's feeder, with loads and impedances that it can carry (the printed ones put 1,000 MW on it).

    A larger one has more laterals, on a main line that is stronger by enough to keep the same drop in voltage.
    """
    if not 2 <= buses <= MAX_BUSES:
        raise InputError(f"--buses is {buses}. Give a number from 2 to {MAX_BUSES}.")
    blocks = ceil((buses - 1) / BLOCK)
    main_ohm = MAIN_OHM * min(1.0, PAPER_BLOCKS / blocks) ** 2
    feeds: list[tuple[int, complex]] = []  # the parent and impedance of buses 2, 3, ...

    def chain(start: int, length: int, ohm: complex) -> range:
        first = len(feeds) + 2
        feeds.extend((start if k == 0 else first + k - 1, ohm) for k in range(length))
        return range(first, first + length)

    # Block by block: a stretch of the main line, its lateral, and the houses along that.
    tip = 1
    for _ in range(blocks):
        tip = chain(tip, 5, main_ohm)[-1]
        lateral = chain(tip, 95, LATERAL_OHM)
        for k in range(1, 21):
            chain(lateral[k * 95 // 20 - 1], 20, HOUSE_OHM)
    lines = [
        Line(f"{parent}-{bus}", str(parent), str(bus), KV, ohm.real, ohm.imag)
        for bus, (parent, ohm) in enumerate(feeds[: buses - 1], 2)
    ]
    return Feeder(
        f"study{buses}",
        (
            Bus("1", KV, vm_min=1.0, vm_max=1.0),
            *(Bus(line.to_bus, KV, *LOAD, vm_min=0.95, vm_max=1.05) for line in lines),
        ),
        tuple(lines),
        (Generator("source", "1", -inf, inf, -inf, inf, cost_per_mwh=20.0, vm_pu=1.0, source=True),),
        credit="After the 10,000-node test feeder of Sadnan and Dubey, with corrected loads and impedances.",
    )


def with_pv(feeder: Feeder, share: float, size: float = 0.7, seed: int = 0) -> Feeder:
    """PV at a random `share` of the loaded buses, giving `size` times the bus's load, on an inverter 20% larger."""
    if not 0 <= share <= 1:
        raise InputError(f"--pv is {share:g}. Give the share of loaded buses, from 0 to 1, such as 0.3.")
    if not (size > 0 and isfinite(size)):
        raise InputError(f"--pv-size is {size:g}. Give a positive multiple of the bus's load, such as 0.7.")
    loaded = [bus for bus in feeder.buses if bus.p_kw > 0]
    chosen = set(random.Random(seed).sample(range(len(loaded)), round(share * len(loaded))))
    taken = {unit.id for unit in feeder.generators}
    units = []
    for bus in (bus for number, bus in enumerate(loaded) if number in chosen):
        name, kw, kva = f"pv-{bus.id}", float(f"{size * bus.p_kw:.12g}"), float(f"{1.2 * size * bus.p_kw:.12g}")
        while name in taken:
            name += "+"
        legs = bus.phases and UnitPhases(tuple(dict.fromkeys(leg[:2] for leg in bus.phases.legs)))  # beside the load
        units.append(Generator(name, bus.id, kw, kw, -kva, kva, kva, p_kw=kw, phases=legs, solar=True))
    return validate(replace(feeder, generators=(*feeder.generators, *units)))
