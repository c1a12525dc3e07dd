"""A strict reader for our YAML files: values by expected type, and every problem at once with its line.

A getter that meets a problem records it and returns a stand-in, so call `Document.finish` before using any value.
A getter without a default requires its key.
"""

import difflib
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from enum import Enum
from functools import lru_cache
from itertools import islice
from math import inf, isinf
from pathlib import Path
from typing import TypeVar

from agent.errors import MOST_PROBLEMS, InputError
from agent.formats.files import read_text
from agent.formats.yaml_text import Node, RowRun, dump, given_twice, parse

__all__ = ["REQUIRED", "Document", "Required", "Section", "did_you_mean", "dump", "flag_of", "number_of", "some"]


class Required(Enum):
    REQUIRED = 0


REQUIRED = Required.REQUIRED
Default = TypeVar("Default")
Value = TypeVar("Value")
Taker = Callable[[dict[str, str], int], bool]

# Python's own float() and int() would also take "nan", "1_0" and other scripts' digits.
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_INFINITY = re.compile(r"[-+]?\.?inf", re.IGNORECASE)
_INTEGER = re.compile(r"[-+]?[0-9]{1,40}(\.0*)?")
_KINDS = {  # by a key that only one kind of file has, to tell users that they have named the wrong one
    "pis": ("testbed", "opf-host run"),
    "listen": ("daemon config", "opf-agent run"),
    "profile": ("scenario", "opf-host follow"),
    "lines": ("feeder", "opf-host solve"),
}
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def did_you_mean(word: str, options: Iterable[str]) -> str:
    """A sentence, with a space before it, that offers the nearest option; empty if none is near."""
    spelling = {option.lower(): option for option in sorted(options)}
    nearest = difflib.get_close_matches(word[:100].lower(), spelling, n=1)
    return f" Did you mean {spelling[nearest[0]]!r}?" if nearest else ""


def some(names: Sequence[str], most: int = 3) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


@lru_cache(maxsize=4096)  # so that the many equal figures of a large file are one object
def number_of(text: str) -> float:
    """Raises ValueError unless it is a finite number."""
    if not _NUMBER.fullmatch(text) or isinf(value := float(text)):
        raise ValueError(text)
    return value


def flag_of(text: str) -> bool:
    """Raises KeyError unless it is true or false."""
    return _FLAGS[text.lower()]


class Document:
    """One file. `format` is the version that it states."""

    def __init__(self, text: str, path: str | os.PathLike[str], kind: str, formats: Collection[int] = (1,)) -> None:
        self.path = Path(path)
        self._sections: list[Section] = []
        (entries, line), self._problems = parse(text, str(path))
        start = f"A {kind} file is made of `key: value` lines and starts with `format: {max(formats)}`."
        if not isinstance(entries, dict):
            raise InputError(f"{path}: {'the file is empty' if entries is None else 'it has no keys'}. {start}")
        if "format" not in entries:
            raise InputError(f"{path}: 'format' is missing. {start}")
        for mark, (other, command) in _KINDS.items():
            if mark in entries and kind != other and not (other == "feeder" and kind == "daemon config"):
                raise InputError(
                    f"{path}: this is a {other} file, and a {kind} file is needed here. It is for `{command}`."
                )
        self.root = Section(self, entries, line, "", set())
        stated = self.root.text("format", "")
        self.format = int(stated.partition(".")[0]) if _INTEGER.fullmatch(stated) else -1
        if self.format not in formats:
            raise InputError(
                f"{self.root.place('format')}: this version reads {kind} files of format "
                f"{' or '.join(map(str, formats))}, not {_shown(stated)}. Correct the number or upgrade edge-opf."
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str], kind: str, formats: Collection[int] = (1,)) -> "Document":
        return cls(read_text(path, exact_names=True), path, kind, formats)

    def finish(self, *, partial: bool = False) -> None:
        """Raise one InputError with all problems. A key that nothing has read is one, unless the reading is partial."""
        problems = list(self._problems)
        unknown = (
            (line, f"unknown key {_shown(key)}{section._within}.{_advice(key, section._known)}")
            for section in self._sections
            for key, (_, line) in section._unread.items()
        )
        problems += islice(() if partial else unknown, MOST_PROBLEMS + 1)
        if problems:
            problems.sort(key=lambda problem: problem[0])
            raise InputError(*(f"{self.path}, line {line}: {message}" for line, message in problems))

    def _record(self, line: int, message: str) -> None:
        self._problems.append((line, message))
        if len(self._problems) > MOST_PROBLEMS:  # one slip may recur in a million rows
            self.finish(partial=True)


class Section:
    """A mapping in a document. `name` is the key that holds it or its list."""

    __slots__ = ("_document", "_entries", "_known", "_unread", "line", "name")
    # For messages, which a table's row words differently: where a row is, and where a value for all rows goes.
    AT, FOR_ALL = "on line", "once at the top"

    def __init__(self, document: Document, entries: dict[str, Node], line: int, name: str, known: set[str]) -> None:
        self._document = document
        self._entries = entries
        self._unread = entries.copy()
        self._known = known  # the keys asked for, shared by the rows of a list
        self.line = line
        self.name = name
        document._sections.append(self)

    def __contains__(self, key: str) -> bool:
        self._known.add(key)
        return key in self._entries

    def keys(self) -> list[str]:
        return list(self._entries)

    def place(self, key: str | None = None) -> str:
        """The file and line of a key, or of the section, for a message raised later."""
        return f"{self._document.path}, line {self._line(key)}"

    def problem(self, message: str, key: str | None = None) -> None:
        """Record a problem at the line of `key`, which then no longer counts as unknown."""
        if key is not None:
            self._unread.pop(key, None)
        self._document._record(self._line(key), message)

    def text(self, key: str, default: Default | Required = REQUIRED) -> str | Default:
        text = self._scalar(key, default)
        return _fallback(default, "") if text is None else text

    def number(
        self, key: str, default: Default | Required = REQUIRED, minimum: float = -inf, maximum: float = inf
    ) -> float | Default:
        """A finite number. `.inf` and `-.inf` are taken only by `limit`."""
        text = self._scalar(key, default)
        if text is not None:
            try:
                value = number_of(text)
            except ValueError:
                mend = "Use a decimal point and no thousands separator" if "," in text else "Write it like 12.5 or 1e-6"
                self.problem(f"'{key}' must be a finite number with no unit, not {_shown(text)}. {mend}.", key)
            else:
                if self._within_range(key, value, minimum, maximum):
                    return value
        return _fallback(default, min(max(0.0, minimum), maximum))

    def limit(self, key: str, default: float | Required = REQUIRED) -> float:
        """A number, or `.inf` or `-.inf` for no limit."""
        text = self._entries.get(key, (None, 0))[0]
        if isinstance(text, str) and _INFINITY.fullmatch(text):
            self._take(key, default)
            return float(text.replace(".", ""))
        return self.number(key, default)

    def integer(
        self, key: str, default: Default | Required = REQUIRED, minimum: float = -inf, maximum: float = inf
    ) -> int | Default:
        text = self._scalar(key, default)
        if text is not None:
            if not _INTEGER.fullmatch(text):
                self.problem(f"'{key}' must be a whole number in plain digits, not {_shown(text)}.", key)
            elif self._within_range(key, value := int(text.partition(".")[0]), minimum, maximum):
                return value
        return _fallback(default, int(min(max(0, minimum), maximum)))

    def flag(self, key: str, default: bool | Required = REQUIRED) -> bool:
        text = self._scalar(key, default)
        if text is not None:
            if text.lower() in _FLAGS:
                return _FLAGS[text.lower()]
            self.problem(f"'{key}' must be true or false, not {_shown(text)}.", key)
        return default is True

    def choice(self, key: str, options: Collection[str], default: Default | Required = REQUIRED) -> str | Default:
        text = self._scalar(key, default)
        if text is not None and text in options:
            return text
        if text is not None:
            listed = ", ".join(options)
            self.problem(f"'{key}' must be one of {listed}, not {_shown(text)}.{did_you_mean(text, options)}", key)
        return _fallback(default, next(iter(options)))

    def texts(self, key: str) -> list[str]:
        """A list of single values; empty if the key is absent."""
        texts = []
        for item, line in self._list(key, f"{key}: [a, b]"):
            if isinstance(item, str):
                texts.append(item)
            else:
                self._document._record(line, f"each item of '{key}' must be a single value.")
        return texts

    def section(self, key: str) -> "Section | None":
        """A nested mapping; None if the key is absent. Ask once: each Section tracks its own unread keys."""
        value, line = self._take(key, None) or (None, 0)
        if isinstance(value, dict):
            return Section(self._document, value, line, key, set())
        if line:
            self.problem(f"'{key}' must hold `name: value` pairs, indented below it or in braces.", key)
        return None

    def sections(self, key: str) -> "list[Section]":
        """A list of mappings; empty if the key is absent."""
        return list(self.rows(key, lambda texts, line: False))

    def rows(self, key: str, take: Taker) -> "Iterator[Section]":
        """As `sections`, for a list that may be huge. A row of single values is first offered to `take`.

        That gets its texts and its line, and says whether it has read the row whole, which spares making a Section.
        """
        known: set[str] = set()
        for item, first in self._list(key, "- {name: value, ...}"):
            if isinstance(item, RowRun):
                for line, words in enumerate(item.rows(), first):
                    texts = dict(zip(words[::2], words[1::2]))  # noqa: B905 (a keyword doubles its time)
                    if 2 * len(texts) < len(words):
                        texts = self._without_repeats(words, line)
                    if not take(texts, line):
                        yield Section(self._document, {k: (text, line) for k, text in texts.items()}, line, key, known)
            elif not isinstance(item, dict):
                self._document._record(first, f"each row of '{key}' must be like `- {{name: value, ...}}`.")
            else:
                texts = {k: text for k, (text, _) in item.items() if isinstance(text, str)}
                if len(texts) < len(item) or not take(texts, first):
                    yield Section(self._document, item, first, key, known)

    @property
    def _within(self) -> str:
        return f" in '{self.name}'" if self.name else ""

    def _without_repeats(self, words: list[str], line: int) -> dict[str, str]:
        texts: dict[str, str] = {}
        for key, text in zip(words[::2], words[1::2], strict=True):
            if key in texts:
                self._document._record(line, given_twice(key, line))
            texts.setdefault(key, text)
        return texts

    def _line(self, key: str | None) -> int:
        return self._entries[key][1] if key is not None and key in self._entries else self.line

    def _take(self, key: str, default: object) -> Node | None:
        self._known.add(key)
        node = self._entries.get(key)
        if node is not None:
            self._unread.pop(key, None)
        elif default is REQUIRED:
            self.problem(f"'{key}' is missing{self._within}. Add it.")
        return node

    def _scalar(self, key: str, default: object) -> str | None:
        node = self._take(key, default)
        if node is None:
            return None
        if isinstance(node[0], str):
            return node[0]
        if node[0] is None:
            self.problem(f"'{key}' has no value. Give one{'' if default is REQUIRED else ', or remove the key'}.", key)
        else:
            self.problem(f"'{key}' must be a single value. Quote text that holds brackets or a colon.", key)
        return None

    def _list(self, key: str, example: str) -> list[Node]:
        value, _ = self._take(key, None) or (None, 0)
        if isinstance(value, list):
            return value
        if value is not None:
            self.problem(f"'{key}' must be a list, written like `{example}`.", key)
        return []

    def _within_range(self, key: str, value: float, minimum: float, maximum: float) -> bool:
        if minimum <= value <= maximum:
            return True
        bound = f"at least {minimum:.15g}" if value < minimum else f"at most {maximum:.15g}"
        self.problem(f"'{key}' must be {bound}, not {value:.15g}.", key)
        return False


def _fallback(default: Default | Required, stand_in: Value) -> Default | Value:
    return stand_in if default is REQUIRED else default


def _shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _advice(key: str, known: set[str]) -> str:
    if ":" in key:
        return " Put a space after the colon."
    if key in known:
        return " It does not apply here; remove it."
    return did_you_mean(key, known) or f" The keys here are: {', '.join(sorted(known))}."
