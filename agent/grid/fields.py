"""What a field of a bus, line, generator or battery declares about itself, in its annotation.

The readers, the writer, the columns of tables and the checks all work from `fields_of`. So a new number, flag, text
or choice needs only its line in `elements`.
"""

from collections.abc import Sequence
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, get_args, get_origin, get_type_hints

HUGE = 1e12  # beyond any real figure, yet its square is finite


class Plausible(NamedTuple):
    """A number's range: wide enough for any real grid, narrow enough to catch volts for kV and percent for p.u."""

    low: float = -HUGE
    high: float = HUGE
    hint: str = ""  # follows the range in a message
    no_limit: float | None = None  # the infinity that a limit may also be
    mend: str = ""  # stands in a message in place of the range


class OneOf(NamedTuple):
    options: Sequence[str]


class FileKey(NamedTuple):
    """For a field whose key in a file is not its name."""

    key: str | None  # None if no file states it


class RowField(NamedTuple):
    name: str
    key: str | None
    place: int  # in the row
    type: Any  # without its `| None`
    may_be_none: bool
    plausible: Plausible  # for a number
    options: Sequence[str]  # for a choice

    def problem(self, value: Any) -> str:
        """Why a number or a choice is not allowed, or an empty string."""
        if self.options:
            allowed = value in self.options
            return "" if allowed else f"{self.name} is {value!r:.40}. Use one of {', '.join(self.options)}."
        low, high, hint, no_limit, mend = self.plausible
        if value is None or low <= value <= high or value == no_limit:
            return ""
        if mend:
            return f"{self.name} is {value:g}. {mend}"
        return f"{self.name} is {value:g}, but must be from {low:g} to {high:g}. {hint}".rstrip()


@cache
def fields_of(kind: type) -> tuple[RowField, ...]:
    """Those of a NamedTuple, in order."""
    fields = []
    for place, (name, annotation) in enumerate(get_type_hints(kind, include_extras=True).items()):
        declared, *notes = get_args(annotation) if get_origin(annotation) is Annotated else (annotation,)
        types = get_args(declared) if isinstance(declared, UnionType) else (declared,)
        noted = {type(note): note for note in notes}
        key = noted.get(FileKey, FileKey(name)).key
        plausible = noted.get(Plausible, Plausible())
        options = noted.get(OneOf, OneOf(())).options
        fields.append(RowField(name, key, place, types[0], NoneType in types, plausible, options))
    return tuple(fields)
