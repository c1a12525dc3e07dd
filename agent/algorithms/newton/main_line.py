"""Settles the step lengths along the feeder, so that an iteration need not cross its depth four times.

The lengths depend on every agent's step limits. From the source, the steps would go down, the limits up, the lengths
down and the bids up. Here each agent on the main line, the longest chain of agents, settles them itself. Limits from
above follow the steps down, and the limits from below come up just ahead of the bids. So an iteration takes twice the
hops of the main line and of its longest lateral.

Each agent on that line keeps a copy of the source's `StepControl`. All others talk to their parent as they would to
the source.
"""

from functools import reduce

from agent.algorithms.newton.step_control import Move, Residuals, StepControl, StepLimits
from agent.runtime.method import Ability, Links, Values


class MainLine:
    def __init__(self, links: Links, control: StepControl) -> None:
        self._links, self._control = links, control
        self._heights: dict[int, float] = {}  # the most hops down from here, through each child
        self._on_it = self._below_first = False
        self._onward: int | None = None  # the child that continues it
        self._note: Values = ()

    async def find(self) -> None:
        links = self._links.among(Ability.MAIN_LINE)
        heard = await links.gather(links.children)
        self._heights = {child: 1 + hops for child, (hops,) in zip(links.children, heard, strict=True)}
        if links.parent is not None:
            links.send(links.parent, [max(self._heights.values(), default=0.0)])

    def begin(self, residuals: Residuals) -> None:
        """At the source, once it has judged these."""
        self._go_on(0.0, residuals)

    def follow(self, note: Values) -> None:
        """`note` came with the steps. It is empty off the line."""
        if note:
            lateral, self._control.pairs, *residuals = note
            self._control.judge(Residuals(*residuals))
            self._go_on(lateral, Residuals(*residuals))

    def note_for(self, child: int) -> Values:
        return self._note if child == self._onward else ()

    async def settle(self, step_limits: StepLimits) -> Move:
        """From the area's own limits."""
        links = self._links
        laterals = [child for child in links.children if child != self._onward]
        step_limits = _joined(step_limits, await links.gather(laterals))
        if self._on_it:
            move = _message(self._control.move(await self._whole(step_limits)))
        else:
            assert links.parent is not None
            links.send(links.parent, _message(step_limits))
            move = await links.receive(links.parent)
        for child in laterals:
            links.send(child, move)
        return Move(*move)

    async def _whole(self, step_limits: StepLimits) -> StepLimits:
        """Each neighbour on the line is sent our limits with those from the other side. The sooner side goes first."""
        links, heard = self._links, []
        sides = (self._onward, links.parent) if self._below_first else (links.parent, self._onward)
        for here, there in (sides, sides[::-1]):
            theirs = [] if here is None else [await links.receive(here)]
            if there is not None:
                links.send(there, _message(_joined(step_limits, theirs)))
            heard += theirs
        return _joined(step_limits, heard)

    def _go_on(self, lateral: float, residuals: Residuals) -> None:
        """`lateral` is the longest that the line has passed, in hops. It delays the limits from above by twice that."""
        self._on_it, self._onward = True, max(self._heights, key=self._heights.__getitem__, default=None)
        self._below_first = max(self._heights.values(), default=0.0) < lateral
        lateral = max([lateral, *(hops for child, hops in self._heights.items() if child != self._onward)])
        self._note = (lateral, self._control.pairs, *residuals)


def _message(fields: StepLimits | Move) -> Values:
    """The last field is left out where it is zero, which in the radial model is always."""
    return fields if fields[-1] else fields[:-1]


def _joined(step_limits: StepLimits, others: list[Values]) -> StepLimits:
    return reduce(StepLimits.joined, (StepLimits(*values) for values in others), step_limits)
