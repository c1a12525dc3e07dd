"""The files that the steps of a day go to, as they are taken."""

import json
import logging
import os
import time
from itertools import count
from pathlib import Path

from agent.errors import InputError
from agent.formats.files import write_atomically
from sim_host.follow.day import DayHead, Step, day_result
from sim_host.results.result import Entry, Result
from sim_host.saving import csv_text, make_folder, remove_report, report_files

JOURNAL = "steps.jsonl"


class Record:
    def __init__(self, head: DayHead, out: Path | None = None) -> None:
        self._head, self._began = head, time.monotonic()
        self._steps: list[Entry] = []
        self._out = None if out is None else make_folder(out)
        self._folder: Path | None = None  # `out`, once this day has taken it over

    def begin(self) -> None:
        """An earlier day's files must neither pass for this one's nor be lost, so they move to another folder."""
        if folder := self._out:
            self._folder = folder
            _put_aside(folder)
            remove_report(folder)
            write_atomically(folder / JOURNAL, json.dumps(self._head.to_json()) + "\n")
            self._save()

    def add(self, step: Step) -> None:
        self._steps.append(step.to_json())
        if self._folder is None:
            return
        try:
            with (self._folder / JOURNAL).open("a", encoding="utf-8") as file:
                file.write(json.dumps(self._steps[-1], allow_nan=False) + "\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"{self._folder / JOURNAL}: cannot be written: {error.strerror}.") from None

    def finish(self) -> Result:
        """The result of the steps so far, saved with its report."""
        result = self._save()
        if self._folder is not None:
            from sim_host.follow.page import follow_page

            follow_page(self._head, result).write(self._folder)
        return result

    def _save(self) -> Result:
        result = day_result(self._head, self._steps, time.monotonic() - self._began)
        if self._folder is not None:
            write_atomically(self._folder / "result.json", result.to_json() + "\n")
            write_atomically(self._folder / "steps.csv", csv_text(self._steps))
        return result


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
