"""The one exception that means "the input is at fault"; both commands turn it into exit code 2."""

import importlib
from types import ModuleType

MOST_PROBLEMS_SHOWN = 20


class InputError(ValueError):
    """One or more problems, each a sentence that gives the place, the cause and the mend."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        lines = list(self.problems[:MOST_PROBLEMS_SHOWN])
        if len(self.problems) > len(lines):
            lines.append(f"... and {len(self.problems) - len(lines)} more")
        return "\n".join(lines)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). In the edge-opf checkout, run: pip install -e '.[{extra}]'"
        ) from None
