"""The files that the steps of a day go to, as they are taken."""

import contextlib
import json
import logging
import os
import tempfile
import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import BinaryIO

from agent.errors import InputError
from agent.formats.files import write_atomically
from sim_host.follow.day import DayHead, Step, day_result
from sim_host.results.result import Entry, Result
from sim_host.saving import csv_text, make_folder, remove_report, report_files

JOURNAL = "steps.jsonl"


class Record:
    """The steps wait on disk and not in memory, since a loop on a testbed may run for months."""

    def __init__(self, head: DayHead, out: Path | None = None) -> None:
        self._head, self._began = head, time.monotonic()
        self._out = None if out is None else make_folder(out)
        self._folder: Path | None = None  # `out`, once this day has taken it over
        self._journal: BinaryIO | None = None  # a line of settings, and then one for each step

    @property
    def has_begun(self) -> bool:
        return self._journal is not None

    def begin(self) -> None:
        """An earlier day's files must neither pass for this one's nor be lost, so they move to another folder."""
        head = json.dumps(self._head.to_json()) + "\n"
        if folder := self._out:
            self._folder = folder
            _put_aside(folder)
            remove_report(folder)
            write_atomically(folder / JOURNAL, head)
            self._save([])
            with self._writing():
                self._journal = (folder / JOURNAL).open("a+b", buffering=0)
        else:
            with self._writing():
                self._journal = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (`finish` closes it)
                self._journal.write(head.encode())

    def add(self, step: Step) -> None:
        assert self._journal is not None, "the day has begun"
        line = (json.dumps(step.to_json(), allow_nan=False) + "\n").encode()
        with self._writing():
            while line:  # a full disk takes a part, and refuses only the rest
                line = line[self._journal.write(line) :]
            if self._folder is not None:
                os.fsync(self._journal.fileno())

    def finish(self, loss: str = "") -> Result:
        """The result of the steps so far, saved with its report. `loss` says how the plant was lost, if it was."""
        lines = []
        if self._journal is not None:
            with self._journal as journal:
                journal.seek(0)
                lines = journal.read().split(b"\n")[1:-1]  # the last is empty, or was cut short
        result = self._save(list(map(json.loads, lines)), loss)
        if self._folder is not None:
            from sim_host.follow.page import follow_page

            follow_page(self._head, result).write(self._folder)
        return result

    def _save(self, steps: list[Entry], loss: str = "") -> Result:
        result = day_result(self._head, steps, time.monotonic() - self._began, loss)
        if self._folder is not None:
            write_atomically(self._folder / "result.json", result.to_json() + "\n")
            write_atomically(self._folder / "steps.csv", csv_text(steps))
        return result

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            place = self._folder / JOURNAL if self._folder else "a temporary file for the steps"
            raise InputError(f"{place}: cannot be written: {error.strerror}.") from None


def _put_aside(folder: Path) -> None:
    """Into `earlier-1`, or the first such folder that is not there yet. A journal with no steps is not worth it."""
    try:
        with (folder / JOURNAL).open("rb") as journal:
            if not (journal.readline() and journal.readline()):
                return
        aside = next(place for number in count(1) if not (place := folder / f"earlier-{number}").exists())
        of_report = [str(path.relative_to(folder)) for path in report_files(folder)]
        for name in (*of_report, "result.json", "steps.csv", JOURNAL):  # the journal goes last
            if (folder / name).is_file():
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).rename(aside / name)
        logging.warning("%s: the record of an earlier day is now in %s.", folder, aside.name)
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(
            f"{folder}: an earlier day's record cannot be moved ({error.strerror}). Choose another."
        ) from None
