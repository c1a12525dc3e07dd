"""Keeps what is costly to work out from a grid's rows, such as its tree or its admittances, from run to run."""

from collections.abc import Callable
from operator import is_
from typing import Any, TypeVar

from agent.grid.topology import AnyGrid

Layout = TypeVar("Layout")


class Layouts:
    """Of one area or feeder. Whoever runs that grid owns them, and they go when the owner lets go.

    Only the latest result of each function is kept. Rows are immutable, so the same object means the same figures.
    """

    def __init__(self) -> None:
        self._kept: dict[Callable[..., Any], tuple[tuple[object, ...], Any]] = {}

    def of(self, build: Callable[..., Layout], *arguments: object) -> Layout:
        """`build(*arguments)`, worked out again only if an argument is another object than last time."""
        return self._keep(build, arguments, arguments)

    def of_lines(self, build: Callable[[AnyGrid], Layout], grid: AnyGrid) -> Layout:
        """`build(grid)`, for a layout that conditions cannot change. It serves while the lines are the same."""
        return self._keep(build, (grid,), (grid.lines,))

    def _keep(self, build: Callable[..., Layout], arguments: tuple[object, ...], rows: tuple[object, ...]) -> Layout:
        if build not in self._kept or not all(map(is_, rows, self._kept[build][0])):
            self._kept[build] = rows, build(*arguments)
        layout: Layout = self._kept[build][1]
        return layout
