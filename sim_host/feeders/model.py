"""The one feeder model that every reader produces."""

from dataclasses import dataclass

from agent.grid import Bus, Generator, Line


@dataclass(frozen=True, repr=False)
class Feeder:
    """A grid with only what is in service. It may hold several islands, each with its own source."""

    name: str
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]
    generators: tuple[Generator, ...]  # the sources among them
    origin: str = ""  # the file or built-in name, for messages
    credit: str = ""  # where the figures came from
    cost_problem: str = ""  # why the `cost` objective must be refused (such as piecewise costs), if it must
    opf_problem: str = ""  # a limit in the file that we do not model; a plain power flow is unaffected

    @property
    def three_phase(self) -> bool:
        return self.buses[0].phases is not None

    def __repr__(self) -> str:
        return f"<Feeder {self.name}: {len(self.buses)} buses, {len(self.generators)} generators>"
