"""Who the customers are, and the feeder in which each is a generator whose kW take the place of its bus's own."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from math import inf
from numbers import Real
from pathlib import Path
from typing import NamedTuple

from agent.errors import InputError
from agent.formats.document import did_you_mean, some
from agent.grid.conditions import Conditions, Power, under
from agent.grid.elements import Bus, Generator, voltage_places
from agent.grid.phases import UnitPhases
from sim_host.feeders.profile import WORKBOOKS
from sim_host.feeders.tables.numbers import Numbers
from sim_host.feeders.tables.table import CellRow, CellTable, TableLimits, read_csv
from sim_host.model.feeder import Feeder
from sim_host.model.notes import note, warn
from sim_host.model.validate import amended
from sim_host.powerflow import power_flow

MOST_CUSTOMERS = 1000
MOST_KW = 1e7
LIMITS = TableLimits(2**22, 200_000, 200, MOST_CUSTOMERS, ", the most customers that envelopes may have")
KEYS = ("bus", "max_export_kw", "max_import_kw")
_FLAGS = ("--max-export", "--max-import")
_RANGE = f"Give the connection's rating in kW, from 0 to {MOST_KW:g}, with imports positive too."

Maxima = tuple[float | None, float | None]  # kW of export and of import, for whoever has none of its own
Named = str | os.PathLike[str] | Mapping[str | int, Sequence[float]] | None  # a table, or the maxima by bus


class Customer(NamedTuple):
    bus: str
    max_export_kw: float
    max_import_kw: float

    @property
    def unit(self) -> str:
        """The id of its generator."""
        return f"customer at {self.bus}"


def customers_of(
    feeder: Feeder, named: Named, buses: str | Iterable[str | int] | None, usual: Maxima
) -> list[Customer]:
    """Those that are `named`, or else the `buses`, or else every bus with a load."""
    for flag, kw in zip(_FLAGS, usual, strict=True):
        if kw is not None and not _is_rating(kw):
            raise InputError(f"{flag} is {kw!r:.40}. {_RANGE}")
    if named is not None and buses is not None:
        raise InputError("--buses names the customers, and so does the table. Give one of the two.")
    register = _Register(feeder)
    if isinstance(named, Mapping):
        for bus, maxima in named.items():
            if not (isinstance(maxima, Sequence) and len(maxima) == 2 and all(map(_is_rating, maxima))):
                raise InputError(f"customers: bus {bus!r:.80} has {maxima!r:.60}, and needs a pair. {_RANGE}")
            register.add("customers", str(bus), *maxima)
    elif named is not None:
        _read_table(Path(named), usual, register)
    elif usual[0] is None or usual[1] is None:
        raise InputError("give a table of customers, or their connections' ratings with --max-export and --max-import.")
    else:
        listed = buses.split(",") if isinstance(buses, str) else buses
        for bus in register.loaded() if listed is None else listed:
            register.add("--buses", str(bus).strip(), usual[0], usual[1])
    return register.checked(str(named) if isinstance(named, str | os.PathLike) else feeder.name)


class _Register:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._buses = feeder, {bus.id: bus for bus in feeder.buses}
        self._fed = {unit.bus for unit in feeder.generators if unit.source}
        self._found: dict[str, Customer] = {}
        self.problems: list[str] = []

    def loaded(self) -> list[str]:
        return [bus.id for bus in self._feeder.buses if (bus.p_kw or bus.q_kvar) and bus.id not in self._fed]

    def add(self, place: str, name: str, export_kw: float, import_kw: float) -> None:
        # OpenDSS knows no case, and a spreadsheet may write a whole number with decimals.
        spellings = (name, name.lower() if self._feeder.three_phase else name, re.sub(r"^(\d+)[.,]0+$", r"\1", name))
        bus = next((self._buses[spelling] for spelling in spellings if spelling in self._buses), None)
        if bus is None:
            has_phase = name.lower().partition(".")[0] in self._buses and self._feeder.three_phase
            hint = " Leave out the phase." if has_phase else did_you_mean(name, list(self._buses)[:5000])
            self.problems.append(f"{place}: {self._feeder.name} has no bus {name[:80]!r}.{hint or ' Correct it.'}")
        elif bus.id in self._found:
            self.problems.append(f"{place}: bus {bus.id} is listed twice. List it once, with the sum of its ratings.")
        elif bus.id in self._fed:
            self.problems.append(f"{place}: bus {bus.id} is a source's, where no customer can be. Remove it.")
        elif bus.phases and not _legs(bus):
            self.problems.append(f"{place}: bus {bus.id} has no phase that can serve a customer. Remove it.")
        else:
            self._found[bus.id] = Customer(bus.id, float(export_kw), float(import_kw))

    def checked(self, origin: str) -> list[Customer]:
        if self.problems:
            raise InputError(*self.problems)
        if len(self._found) > MOST_CUSTOMERS:
            raise InputError(
                f"{origin}: there are {len(self._found):,} customers, and the limit is {MOST_CUSTOMERS:,}."
            )
        if not any(customer.max_export_kw or customer.max_import_kw for customer in self._found.values()):
            raise InputError(f"{origin}: there is no customer with a rating above 0. List one.")
        return list(self._found.values())


def _is_rating(kw: object) -> bool:
    return isinstance(kw, Real) and 0 <= float(kw) <= MOST_KW


def _read_table(path: Path, usual: Maxima, register: _Register) -> None:
    if path.suffix.lower() in WORKBOOKS:
        from sim_host.feeders.tables.workbook import Workbook  # openpyxl is slow to import

        workbook = Workbook(path, LIMITS)
        sheet = next((name for name in workbook.sheets if name.strip().lower() == "customers"), workbook.sheets[0])
        table = workbook.table(sheet, KEYS)
    else:
        table = read_csv(path, KEYS, LIMITS)
    needed = [key for key, kw in zip(KEYS, (None, *usual), strict=True) if kw is None and key not in table.columns]
    missing = (f"{table.place(table.header_row)}: there is no column {key!r}. Add it." for key in needed)
    if problems := [*table.problems, *missing]:
        raise InputError(*problems)
    if unused := [heading for key, heading in table.headings.items() if key not in KEYS]:
        warn(f"{table.origin}: these columns are not used: {some(unused)}.")
    numbers = Numbers(table, KEYS[1:])
    for row in (row for row in table.rows if not row.cells.keys().isdisjoint(KEYS)):
        maxima = [
            _rating(table, numbers, row, *column, register.problems) for column in zip(KEYS[1:], usual, strict=True)
        ]
        if "bus" in row.cells:
            register.add(table.place(row.number, "bus"), row.cells["bus"].text, *maxima)
        else:
            register.problems.append(f"{table.place(row.number, 'bus')}: 'bus' is empty. Name it, or remove the row.")


def _rating(
    table: CellTable, numbers: Numbers, row: CellRow, key: str, usual: float | None, problems: list[str]
) -> float:
    try:
        if (kw := numbers.read(row.cells[key]) if key in row.cells else usual) is None:
            raise ValueError(f"is empty. {_RANGE}")
        if not _is_rating(kw):
            raise ValueError(f"is {kw:g}. {_RANGE}")
        return kw
    except ValueError as error:
        problems.append(f"{table.place(row.number, key)}: {key!r} {str(error).replace(', or leave it empty', '')}")
        return 0.0


def _legs(bus: Bus) -> tuple[tuple[int, int], ...]:
    """One across each of its service voltages: to the neutral or to ground, or in a delta between phases."""
    pairs = [(place.phase or 0, place.service_to) for place in voltage_places([bus], ()) if place.is_service]
    return tuple({frozenset(pair): pair for pair in pairs}.values())


def with_customers(feeder: Feeder, customers: Sequence[Customer]) -> Feeder:
    """Their generators come last. Each one's range is its connection's rating."""
    buses, theirs = {bus.id: bus for bus in feeder.buses}, {customer.bus for customer in customers}
    if taken := {unit.id for unit in feeder.generators} & {customer.unit for customer in customers}:
        raise InputError(f"{feeder.name}: envelopes need the name {min(taken)!r}. Rename that generator.")
    added = [
        Generator(each.unit, each.bus, -each.max_import_kw, each.max_export_kw)._replace(
            phases=UnitPhases(_legs(buses[each.bus])) if feeder.three_phase else None
        )
        for each in customers
    ]
    if others := [unit.id for unit in feeder.generators if not unit.source and unit.bus not in theirs]:
        note(f"The envelopes hold {some(others)} at what each gives on its own, and so count on that.")
    if feeder.taps or feeder.capacitors:
        held = some([changer.id for changer in feeder.taps] + [bank.id for bank in feeder.capacitors])
        note(f"The envelopes hold {held} where the file has them.")
    if not any(line.max_kva < inf for line in feeder.lines):
        mend = " For an OpenDSS circuit's ratings, add --ampacities." if feeder.three_phase else ""
        note(f"No line or transformer has a limit, so the envelopes protect none of them.{mend}")
    unloaded = (bus._replace(shunt_kw=bus.shunt_loss_kw) if bus.id in theirs else bus for bus in feeder.buses)
    return amended(feeder, buses=tuple(unloaded), generators=(*feeder.generators, *added))


def without_their_kw(feeder: Feeder, customers: Sequence[Customer], now: Conditions) -> Conditions:
    """These conditions of `with_customers`' feeder, with no kW at a customer's bus, and other units on their own."""
    theirs, others = {customer.bus for customer in customers}, feeder.generators[: -len(customers)]
    on_its_own = under(feeder, now._replace(held={**dict.fromkeys(unit.id for unit in others), **now.held}))
    outputs = [complex(unit.p_kw, unit.q_kvar) for unit in on_its_own.generators]
    regulate = any(unit.vm_pu is not None and not unit.source for unit in others)
    if regulate and (flow := power_flow(on_its_own)).converged:  # their vars are whatever that takes
        outputs = flow.generation.tolist()
    held: dict[str, Power | None] = {
        unit.id: None if unit.source else (0.0 if unit.bus in theirs else power.real, power.imag)
        for unit, power in zip(others, outputs, strict=False)
    }
    loads, legs = {bus: load for bus, load in now.loads.items() if bus not in theirs}, dict(now.legs)
    for bus in (bus for bus in on_its_own.buses if bus.id in theirs):
        if bus.phases is None:
            loads[bus.id] = 0.0, bus.q_kvar
        elif bus.phases.legs:
            legs[bus.id] = [(0.0, leg.q_kvar) for leg in bus.phases.legs]
    return now._replace(loads=loads, legs=legs, held=held, price=None, prices={})
