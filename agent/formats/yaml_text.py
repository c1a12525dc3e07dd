"""YAML text to a tree of strings with line numbers, and plain data back to YAML text.

Scalars stay text because YAML's own typing misreads our files: `1e-6` as a string, `010` as 8, `no` as false.
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import yaml

from agent.errors import MOST_PROBLEMS, InputError
from agent.memory import making_rows

# The tree takes up to 200 times the memory of its text, so a file that no reader would take is refused as it is parsed.
MAX_DEPTH = 20
MAX_KEYS = 1000  # in one mapping
MAX_ROWS = 1_000_000  # mappings in one list: a feeder's most lines
MAX_VALUES = 500_000  # all else under one key: a feeder's most buses

# A value and the line on which it, or its key, starts. The value is None where nothing is written.
Node: TypeAlias = tuple["str | list[Node] | dict[str, Node] | RowRun | None", int]

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_UNPRINTABLE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_BARE = re.compile(r"[A-Za-z_][A-Za-z0-9_./-]*|0|[1-9][0-9]*(-[0-9]{3,}|-[0-9]{1,2})?")
_KEYWORDS = frozenset(("true", "false", "yes", "no", "on", "off", "null"))
_WORD = r"[-+.]?[A-Za-z0-9_][-A-Za-z0-9_.+/]*"
_PAIR = rf'[a-z][a-z0-9_]*: (?:{_WORD}|"[-A-Za-z0-9_.+/#]+")'
_ROW = rf"- \{{{_PAIR}(?:, {_PAIR}){{0,40}}\}}\n"
_RUN = re.compile(rf"^( *){_ROW}(?:\1{_ROW}){{7,999}}", re.MULTILINE)


class RowRun(NamedTuple):
    """Successive items of a list, each like `- {id: a, p_kw: 5}` on a line of its own.

    They are the bulk of a large file. Kept as text, they take a tenth of the parser's time and memory.
    """

    text: str

    def rows(self) -> Iterator[list[str]]:
        """Each one's keys and values, by turns."""
        for line in self.text.replace('"', "").replace(": ", ", ").splitlines():
            yield line[line.index("{") + 1 : -1].split(", ")


@making_rows()
def parse(text: str, origin: str) -> tuple[Node, list[tuple[int, str]]]:
    """The tree, and the problems (line, message) that did not stop the reading."""
    if found := _UNPRINTABLE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{origin}, line {line}: the control character {found[0]!r} is not allowed. Remove it.")
    try:
        builder = _Builder(*_without_runs(text), origin)
        root = builder.document()
        if builder.runs:  # they only looked like rows, as inside a block of text
            builder = _Builder(text, {}, origin)
            root = builder.document()
        return root, builder.problems
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, origin)) from None
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{origin}: this is not valid YAML: {error}") from None


def _without_runs(text: str) -> tuple[str, dict[int, RowRun]]:
    """The text with one empty row in place of each run, and the runs by their first lines. No line moves."""
    kept, runs, line, at = list[str](), {}, 1, 0
    for found in _RUN.finditer(text):
        line += text.count("\n", at, found.start())
        runs[line], rows = RowRun(found[0]), found[0].count("\n")
        kept += text[at : found.start()], found[1], "- {}", "\n" * rows
        line, at = line + rows, found.end()
    return "".join([*kept, text[at:]]), runs


class _Builder:
    def __init__(self, text: str, runs: dict[int, RowRun], origin: str) -> None:
        loader: Any = _Loader(text)
        self.next = loader.get_event
        self.runs = runs  # that are still to be met
        self.origin = origin
        self.values = 0  # since the last key
        self.problems: list[tuple[int, str]] = []

    def document(self) -> Node:
        root: Node = (None, 1)
        while not isinstance(event := self.next(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent):
                node = (self.value(event, 0), _line(event))
                self.count(event)
                if root[0] is None:
                    root = node
                elif node[0] is not None:
                    raise self.refusal(event, "a second YAML document starts here. Remove the '---' before it.")
        return root

    def value(self, event: Any, depth: int) -> str | list[Node] | dict[str, Node] | None:
        kind = type(event)
        if kind is yaml.AliasEvent:
            raise self.refusal(event, f"aliases (*{event.anchor}) are not supported. Write the value out.")
        if event.tag is not None:
            raise self.refusal(event, "tags (!) are not supported. Remove the tag, or put the text in quotes.")
        if kind is yaml.ScalarEvent:
            text: str = event.value
            return text if text or event.style else None
        if depth >= MAX_DEPTH:
            raise self.refusal(event, f"nested more than {MAX_DEPTH} deep. Check the brackets and the indentation.")
        if kind is yaml.MappingStartEvent:
            return self.mapping(event.flow_style, depth + 1)
        items: list[Node] = []
        rows = 0
        while type(event := self.next()) is not yaml.SequenceEndEvent:
            run = self.runs.pop(_line(event), None) if type(event) is yaml.MappingStartEvent else None
            if type(event) is not yaml.MappingStartEvent:
                self.count(event)
            elif (rows := rows + (run.text.count("\n") if run else 1)) > MAX_ROWS:
                raise self.refusal(event, f"this list has more than the limit of {MAX_ROWS:,} rows. Shorten it.")
            value = self.value(event, depth + 1)
            items.append((run or value, _line(event)))
        return items

    def count(self, event: Any) -> None:
        self.values += 1
        if self.values > MAX_VALUES:
            mend = "Buses, lines and generators are rows, like `- {id: a, p_kw: 5}`."
            raise self.refusal(event, f"there are more than the limit of {MAX_VALUES:,} bare values here. {mend}")

    def mapping(self, braces: bool, depth: int) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        while type(event := self.next()) is not yaml.MappingEndEvent:
            key = self.value(event, depth)
            if not isinstance(key, str):
                raise self.refusal(event, "a key must be a plain name. Write `name: value`.")
            if len(entries) >= MAX_KEYS:
                raise self.refusal(
                    event, f"there are more than {MAX_KEYS:,} keys here. Write rows as a list, with `-`."
                )
            if len(self.problems) > MOST_PROBLEMS:
                raise InputError(*(f"{self.origin}, line {line}: {message}" for line, message in self.problems))
            line, self.values = event.start_mark.line + 1, 0
            value = self.value(self.next(), depth)
            if value is None and braces and entries and key[:1].isdigit():
                # YAML reads {p_kw: 1,5} as p_kw = 1 and a key "5".
                last, (before, _) = next(reversed(entries.items()))
                written = f"{before},{key}" if isinstance(before, str) else key
                mend = "Use a decimal point and no thousands separator."
                self.problems.append((line, f"'{last}' has a comma in its value, '{written}'. {mend}"))
            elif key in entries:
                self.problems.append((line, given_twice(key, entries[key][1])))
            else:
                entries[key] = (value, line)
        return entries

    def refusal(self, event: Any, message: str) -> InputError:
        return InputError(f"{self.origin}, line {_line(event)}: {message}")


def given_twice(key: str, line: int) -> str:
    return f"{key!r} is given twice, first on line {line}. Keep one."


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _syntax_message(error: yaml.MarkedYAMLError, text: str, origin: str) -> str:
    line = error.problem_mark.line if error.problem_mark else 0
    start = error.context_mark.line if error.context_mark else line
    written = "".join(text.split("\n")[max(line - 1, 0) : line + 1])  # the parser often notices a line late
    if "\t" in written:
        mend = "Use spaces, not tabs."
    elif "\xa0" in written:
        mend = "Replace the no-break spaces with ordinary ones."
    elif "```" in written:
        mend = "Remove the Markdown fence (```)."
    else:
        mend = "Check the indentation and the brackets, and quote text that holds any of : , [ ] { } #"
    context = f" ({error.context} that starts on line {start + 1})" if start != line else ""
    return f"{origin}, line {line + 1}: this is not valid YAML: {error.problem}{context}. {mend}"


def dump(data: Mapping[str, Any]) -> str:
    """Readable YAML with one list row a line. Numbers and text read back exactly; None values are left out."""
    return "".join(f"{line}\n" for line in _block(data, ""))


def _block(data: Mapping[str, Any], indent: str) -> Iterator[str]:
    for key, value in data.items():
        head = f"{indent}{_inline(key)}:"
        if isinstance(value, Mapping) and any(item is not None for item in value.values()):
            yield head
            yield from _block(value, indent + "  ")
        elif isinstance(value, list | tuple) and any(isinstance(row, Mapping) for row in value):
            yield head
            yield from (f"{indent}  - {_inline(row)}" for row in value)
        elif value is not None:
            yield f"{head} {_inline(value)}"


def _inline(value: object) -> str:
    if isinstance(value, str):
        if _BARE.fullmatch(value) and value.lower() not in _KEYWORDS:
            return value
        return '"' + "".join(map(_escaped, value)) + '"'
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(value)
    if isinstance(value, float):
        return _float(float(value))  # numpy's floats have another repr
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_inline(k)}: {_inline(v)}" for k, v in value.items() if v is not None) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    raise TypeError(f"cannot write a {type(value).__name__} as YAML")


def _escaped(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    if character.isprintable():
        return character
    return f"\\u{ord(character):04x}" if ord(character) < 0x10000 else f"\\U{ord(character):08x}"


def _float(value: float) -> str:
    """The shortest exact spelling that other YAML 1.1 readers also take for this number."""
    text = repr(value)
    if not math.isfinite(value):
        return text.replace("inf", ".inf").replace("nan", ".nan")
    if "e" in text and "." not in text:
        return text.replace("e", ".0e")
    return text if text == "-0.0" else text.removesuffix(".0")
