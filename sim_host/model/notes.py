"""What a reader finds that bears on an answer. It goes into the result's `notes`, however deep the reader was."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_lists: ContextVar[tuple[list[str], ...]] = ContextVar("notes", default=())


class Warned(str):
    """A note that was logged when it was found, so a terminal has shown it already."""


@contextmanager
def gathered_notes() -> Iterator[list[str]]:
    """The list fills with the notes that are made inside the block, each once."""
    notes: list[str] = []
    token = _lists.set((*_lists.get(), notes))
    try:
        yield notes
    finally:
        _lists.reset(token)


def note(text: str) -> None:
    """For what is as it should be, but a user may not expect."""
    for notes in _lists.get():
        if text not in notes:
            notes.append(text)


def warn(text: str) -> None:
    """For what may be amiss. It is also logged at once, since the command may have no result."""
    logging.warning("%s", text)
    note(Warned(text))
