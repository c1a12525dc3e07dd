"""What the bus-level methods share: their tables, passes along the tree, and the survey that scales the problem.

The row of a boundary bus exists in both areas, so a message is just a copy of some of that row's fields.
"""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from itertools import repeat
from math import sqrt
from typing import Generic, TypeVar

from agent.algorithms.common.generators import UnitRow
from agent.algorithms.common.line_limits import LimitRow
from agent.algorithms.common.radial import Tree
from agent.algorithms.common.scaling import COST, SURVEY, BusRow, Scale, choose_scale, rescale, sum_subtrees
from agent.grid.elements import OBJECTIVES
from agent.runtime.kernels import Fields
from agent.runtime.method import Finding, Links, Outcome, Values

Names = tuple[str, ...]


Row = TypeVar("Row", bound=BusRow)
Unit = TypeVar("Unit", bound=UnitRow)


async def up_and_down(links: Links, message: Values, pass_on: Callable[[Values], Iterable[Values]] = repeat) -> Values:
    """The rest of a survey, once an agent has heard its children. Returns the answer that reaches this agent.

    `message` is the subtree's totals, for the parent; at the source it is the answer itself. `pass_on` makes each
    child's answer from ours.
    """
    if links.parent is not None:
        links.send(links.parent, message)
        message = await links.receive(links.parent)
    for child, answer in zip(links.children, pass_on(message), strict=False):
        links.send(child, answer)
    return message


class TreeMessages(Generic[Row, Unit]):
    def __init__(self, tree: Tree, links: Links, objective: str, row: type[Row], unit: type[Unit]) -> None:
        self.tree = tree
        self.links = links
        self.backend = links.backend
        self.objective = OBJECTIVES.index(objective)
        self.rows = self.backend.table(row, len(self.tree.names), self.tree.rows)
        self.units = self.backend.table(unit, len(tree.row_of_unit), tree.units)
        self.limits = self.backend.table(LimitRow, len(tree.terminals), tree.limits)
        self.scale = Scale(1.0, 0.0, 1.0, 1.0, 0.0)
        self.at_source = links.parent is None
        self._fields: dict[Names, tuple[Fields, list[Fields]]] = {}
        if self.at_source:
            self._source = self.backend.fields(self.units, self.tree.units["source"].index(1), ("p", "a", "c"))

    def fields(self, names: Names) -> tuple[Fields, list[Fields]]:
        """Those fields in the top row, and in the row of each child in another area."""
        if (found := self._fields.get(names)) is None:
            rows = [self.tree.row_of_port[port] for port in self.links.children]
            top, *below = (self.backend.fields(self.rows, row, names) for row in (0, *rows))
            found = self._fields[names] = (top, below)
        return found

    def top(self, names: Names) -> Values:
        return self.fields(names)[0].read()

    def send_up(self, names: Names) -> None:
        if self.links.parent is not None:
            self.links.send(self.links.parent, self.top(names))

    def send_down(self, names: Names, common: Values = ()) -> None:
        for port, child in zip(self.links.children, self.fields(names)[1], strict=True):
            self.links.send(port, (*child.read(), *common))

    async def from_children(self, names: Names) -> None:
        for child, values in zip(self.fields(names)[1], await self.links.gather(self.links.children), strict=True):
            child.write(values)

    async def from_parent(self, names: Names, common: Values = ()) -> Values:
        """Fill the top row and return the values that are common to all buses. The source supplies those itself."""
        if self.links.parent is None:
            return common
        values = await self.links.receive(self.links.parent)
        self.fields(names)[0].write(values[: len(names)])
        return values[len(names) :]

    def swapper(self, up: Names, down: Names) -> Callable[[], Awaitable[None]]:
        """A function that exchanges these fields with all neighbours at once."""
        links = self.links
        (top_up, children_up), (top_down, children_down) = self.fields(up), self.fields(down)
        ports, outgoing, incoming = list(links.children), list(children_down), list(children_up)
        if links.parent is not None:
            ports, outgoing, incoming = [links.parent, *ports], [top_up, *outgoing], [top_down, *incoming]
        reads = [(port, fields.read) for port, fields in zip(ports, outgoing, strict=True)]
        writes = [fields.write for fields in incoming]

        async def swap() -> None:
            for port, read in reads:
                links.send(port, read())
            for number, values in enumerate(await links.gather(ports)):
                writes[number](values)

        return swap

    async def survey(self) -> Scale:
        """One pass up and one down, after which the load is about 1, energy costs about 1 and v is flat."""
        await self.survey_up()
        return await self.survey_down()

    async def survey_up(self) -> None:
        await self.from_children(SURVEY)
        self.backend.prepare(sum_subtrees)(self.rows, self.units)
        self.send_up(SURVEY)

    async def survey_down(self) -> Scale:
        common: Values = ()
        if self.at_source:
            _, a, c = self._source.read()
            common = choose_scale(self.top(SURVEY), a, c, self.objective == COST)
        common = await self.from_parent(("v_i",), common)
        self.scale = Scale(*common)
        tables = self.rows, self.units, self.limits
        self.backend.prepare(rescale)(*tables, self.scale.mva, self.scale.tariff, self.objective)
        self.send_down(("v_i",), common)
        return self.scale

    def source_kw(self) -> float:
        return self._source.read()[0] * self.scale.mva * 1e3

    def of_buses(self, name: str) -> list[float]:
        """A field, in the order of the area's buses."""
        return self.backend.column(self.rows, name, self.tree.row_of_bus)

    def outcome(self, status: str, iterations: int, message: str = "", findings: Sequence[Finding] = ()) -> Outcome:
        kw, tariff = self.scale.mva * 1e3, self.scale.tariff
        p_kw, q_kvar = ([x * kw for x in self.backend.column(self.units, name, self.tree.row_of_unit)] for name in "pq")
        price = [x * tariff for x in self.of_buses("lam_p")] if self.objective == COST else []
        vm_pu = list(map(sqrt, self.of_buses("v")))
        return Outcome(status, iterations, message, vm_pu, price, p_kw, q_kvar, list(findings))
