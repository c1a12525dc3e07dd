"""Feeds a script to OpenDSS line by line: we find its files, leave out its reports, and know where an error is."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from agent.errors import InputError
from agent.formats.files import read_text
from sim_host.feeders.opendss.controls import switch_state
from sim_host.feeders.opendss.elements import UNITS, elements

CONTROLS_UNSETTLED = 485  # OpenDSS's error number
MAX_DEPTH = 40

# These show, write or launch something, place buses on a map or manage threads. None changes the circuit.
_SKIPPED = re.compile(
    r"save|show|plot|dump|help|quit|panel|about|export\w*|fileedit|formedit|alignfile|top|di_plot|comparecases"
    r"|yearlycurves|visualize|closedi|doscmd|distribute|_showcontrolqueue|cvrtloadshapes|rephase|uuids|comhelp"
    r"|\w+coords|setbusxy|interpolate|rotate|addbusmarker|connect|disconnect|summary|vdiff|newactor|clone|wait|abort"
)
_WRITES_SCRIPTS = ("distribute", "rephase", "doscmd")
# We run one circuit in one engine, and Estimate is AllocateLoads followed by a report.
_SAME_AS = {"solveall": "solve", "clearall": "clear", "estimate": "allocateloads"}
_VALUE = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*\]|\{[^}]*\}|[^\s,"')\]}]+)"""
_FIRST = re.compile(rf"(?:\w+\s*=\s*)?({_VALUE})")
_CODE = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""")
_VERB = re.compile(r"([^\s,=]+)[\s,]*(.*)")
_DATA_FILE = re.compile(rf"\b((?:csv|pqcsv|sng|dbl)?file)\s*=\s*({_VALUE})", re.IGNORECASE)
_DATA_PATH = re.compile(rf"\bdatap\w*\s*=\s*({_VALUE})", re.IGNORECASE)
_MODE = re.compile(rf"(?<![^\s,])m(?:o|od|ode)?\s*=\s*({_VALUE})", re.IGNORECASE)
_THREADS = re.compile(rf"\b(?:parallel|activeactor|cpu)\s*=\s*{_VALUE}", re.IGNORECASE)
_FREQUENCY = re.compile(r"\bdefaultb\w*\s*=", re.IGNORECASE)
_SWITCHES_OFF = re.compile(r"\b(?:en\w*|loadmu\w*|genm\w*)\s*=", re.IGNORECASE)
_LIBRARY = re.compile(rf"\b(?:userm|shaftm|dynadll)\w*\s*=\s*({_VALUE})", re.IGNORECASE)


class LateFrequency(Exception):
    """The script set this frequency only after `New Circuit`, at this place."""


class InService(NamedTuple):
    """What a fault study is apt to switch off."""

    elements: list[str]
    multipliers: str  # the command that sets them


class Script:
    """`scratch` is OpenDSS's own folder: it finds data files there, and leaves its traces there."""

    def __init__(self, dss: Any, scratch: Path, is_rerun: bool = False) -> None:
        self.dss, self.scratch, self.is_rerun = dss, scratch, is_rerun
        self.verbs = [dss.Executive.Command(k + 1).lower() for k in range(dss.Executive.NumCommands())]
        self.variables: dict[str, str] = {}
        self.copies: dict[Path, str] = {}
        self.warnings: list[str] = []
        self._clear()

    def _clear(self) -> None:
        self.mode = ""  # the script's, unless that is snapshot; the engine stays in snapshot mode
        self.skipped_solve = ""  # the place of the last one in another mode
        self.snapshot_faults: set[str] = set()  # the Faults that the last snapshot had
        self.undo_switching: dict[str, list[str]] = {}  # for each element switched during a run in another mode
        self.switched: set[str] = set()
        self.has_snapshot = False
        self.in_service: InService | None = None  # before the first change to that since the last snapshot

    def run(self, path: Path, callers: tuple[str, ...] = ()) -> None:
        folder, callers = path.parent, (*callers, os.path.realpath(path))
        for number, line in _commands(read_text(path, drop_nul=True)):
            place = f"{path}, line {number}"
            try:
                folder = self._obey(line, folder, place, callers)
            except self.dss.DSSException as error:
                if error.args[0] != CONTROLS_UNSETTLED:  # they get more rounds in our own solve
                    raise InputError(f"{place}: OpenDSS says: {said(error)}. Correct this line.") from None

    def _obey(self, line: str, folder: Path, place: str, callers: tuple[str, ...]) -> Path:
        """Return the folder from which the next line's files are taken."""
        verb, rest = self._split(line)
        if verb in _SAME_AS:
            line = verb = _SAME_AS[verb]
        if verb == "clear":
            self._clear()

        # Commands that the engine never sees.
        if verb in _WRITES_SCRIPTS:
            self.warnings.append(f"`{verb}` is skipped ({place}), so any file that it would write is read as it is.")
        if _SKIPPED.fullmatch(verb):
            return folder
        if verb == "cd":
            return self._find(rest, folder, place)
        if verb in ("redirect", "compile"):
            target = self._find(rest, folder, place)
            if os.path.realpath(target) in callers or len(callers) >= MAX_DEPTH:
                raise InputError(f"{place}: {target.name} redirects to itself or nests too deeply. Break the cycle.")
            self.run(target, callers)
            return target.parent if verb == "compile" else folder

        # The rest go to it, once we have noted what they change.
        if (library := _LIBRARY.search(line)) and _bare(library[1]).lower() not in ("", "none"):
            raise InputError(f"{place}: the user-written model {library[1]} cannot be modelled. Use a built-in one.")
        if verb in ("open", "close") and (element := _FIRST.match(rest)):
            self._note_switching(_bare(element[1]).lower())
        if verb == "disable" or (verb not in ("new", "more", "m", "~") and _SWITCHES_OFF.search(line)):
            self._note_in_service()
        if verb == "var":
            self.variables |= {name.lower(): value for name, value in re.findall(rf"(@\w+)\s*=\s*({_VALUE})", rest)}
        if verb in ("set", "solve"):
            if moved := _DATA_PATH.search(rest):
                folder = _existing(folder, _bare(moved[1])) or folder
            if options := _MODE.sub(self._note_mode, _THREADS.sub("", _DATA_PATH.sub("", rest))).strip(" \t,"):
                self.dss.Text.Command(f"set {self._with_copies(options, folder, place)}")
                if _FREQUENCY.search(options):
                    self._check_frequency(place)
            if verb == "solve" and self.mode:
                self.skipped_solve = place
            elif verb == "solve":
                self.snapshot_faults, self.undo_switching = faults(self.dss), {}
                self.has_snapshot, self.in_service = True, None
                self.dss.Text.Command("solve")
        else:
            self.dss.Text.Command(self._with_copies(line, folder, place))
        return folder

    def _check_frequency(self, place: str) -> None:
        if self.dss.Basic.NumCircuits() and not self.is_rerun:
            self.dss.Text.Command("? vsource.source.frequency")
            if abs(float(self.dss.Text.Result()) - self.dss.Solution.Frequency()) > 1e-6:
                raise LateFrequency(self.dss.Solution.Frequency(), place)

    def _note_in_service(self) -> None:
        dss = self.dss
        if self.in_service is None and dss.Basic.NumCircuits():
            multipliers = f"Set LoadMult={dss.Solution.LoadMult():.12g} GenMult={dss.Solution.GenMult():.12g}"
            self.in_service = InService(list(elements(dss, ("load", "capacitor", *UNITS))), multipliers)

    def _note_switching(self, name: str) -> None:
        if self.dss.Basic.NumCircuits() and self.dss.Circuit.SetActiveElement(name) >= 0:
            self.switched.add(name)
            if self.mode and self.skipped_solve:
                self.undo_switching.setdefault(name, switch_state(self.dss, name))

    def _note_mode(self, option: re.Match[str]) -> str:
        """What is left of the option for the engine. Only the name of snapshot mode starts with an s."""
        name = _bare(self.variables.get(option[1].lower(), option[1])).lower()
        self.mode = "" if name.startswith("s") else name
        return "" if self.mode else option[0]

    def _split(self, line: str) -> tuple[str, str]:
        """The command, which may be abbreviated, and the rest. An assignment to a property has no command."""
        match = _VERB.match(line)
        if not match or match[2].startswith("="):
            return "", line
        word = _bare(match[1]).lower()
        return word if word in self.verbs else next((v for v in self.verbs if v.startswith(word)), ""), match[2]

    def _find(self, text: str, folder: Path, place: str) -> Path:
        match = _FIRST.match(text)
        if not match:
            raise InputError(f"{place}: no file is named. Give its name.")
        name = re.sub(r"@\w+", lambda word: _bare(self.variables.get(word[0].lower(), word[0])), _bare(match[1]))
        for candidate in (name, f"{name}.dss", text.strip()):
            if found := _existing(folder, candidate):
                return found
        raise InputError(f"{place}: there is no {name!r} in {folder.absolute()}. Correct the path.")

    def _with_copies(self, line: str, folder: Path, place: str) -> str:
        """Data files are copied under plain names, which OpenDSS can open inside any kind of quotes."""

        def copy(match: re.Match[str]) -> str:
            source = self._find(match[2], folder, place)
            if source not in self.copies:
                self.copies[source] = f"data{len(self.copies)}"
                try:
                    shutil.copyfile(source, self.scratch / self.copies[source])
                except OSError as error:
                    raise InputError(f"{place}: {source} cannot be read ({error.strerror}). Check it.") from None
            return f"{match[1]}={self.copies[source]}"

        return _DATA_FILE.sub(copy, line) if "file" in line.lower() else line


def faults(dss: Any) -> set[str]:
    dss.Circuit.SetActiveClass("fault")
    return {f"fault.{name.lower()}" for name in dss.ActiveClass.AllNames()} if dss.ActiveClass.Count() else set()


def said(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split()).rstrip(". ")


def _commands(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif (code := _CODE.match(line)) and code[0]:
            yield number, code[0].strip()


def _bare(value: str) -> str:
    return value[1:-1].strip() if value[:1] in "\"'([{" else value


def _existing(folder: Path, name: str) -> Path | None:
    """The file as Windows would find it: by either slash, in any letter case."""
    path = folder
    try:
        for part in Path(name.replace("\\", "/")).parts:
            if (path / part).exists():
                path /= part
            else:
                path = min(entry for entry in path.iterdir() if entry.name.casefold() == part.casefold())
    except (OSError, ValueError):
        return None
    return path
