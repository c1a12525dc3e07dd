"""A position in MATLAB text. There is no token list, because what a space or a quote means depends on the place."""

import re

from agent.errors import InputError

NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_SPACE = re.compile(r"(?:[ \t]+|%[^\n]*|\.\.\.[^\n]*\n(?:[ \t]*%[^\n]*\n)*)*")
_BLOCK_MARK = re.compile(r"^[ \t]*%([{}])[ \t]*$", re.MULTILINE)
# Text pasted from a web page or a paper has typographic spaces and minus signs.
_PLAIN = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\u202f": " ", "\f": " ", "\u2212": "-"}


class Scanner:
    def __init__(self, text: str, origin: str) -> None:
        for odd, plain in _PLAIN.items():
            text = text.replace(odd, plain)
        self.text = text + "\n"
        self.origin = origin
        self.at = 0
        if "%{" in text:
            self._drop_block_comments()

    def _drop_block_comments(self) -> None:
        kept, depth, start = [], 0, 0
        for mark in _BLOCK_MARK.finditer(self.text):
            if mark[1] == "{":
                if depth == 0:
                    kept.append(self.text[start : mark.start()])
                    start = mark.start()
                depth += 1
            elif depth:
                depth -= 1
                if depth == 0:
                    kept.append("%\n" * self.text.count("\n", start, mark.end()) + "%")  # keeps the line numbers
                    start = mark.end()
        if depth:
            raise self.error("this block comment never ends. Close it with %} on a line of its own", start)
        self.text = "".join(kept) + self.text[start:]

    def error(self, problem: str, at: int | None = None) -> InputError:
        at = min(self.at if at is None else at, len(self.text) - 1)
        line = self.text.count("\n", 0, at) + 1
        return InputError(f"{self.origin}, line {line}: {problem}.")

    def quote(self, at: int) -> str:
        """The rest of the line, short and printable, for a message."""
        rest = " ".join(self.text[at : at + 200].partition("\n")[0].split())
        if not rest:
            return "the end of the line"
        return repr(rest if len(rest) <= 50 else rest[:50] + "...")

    def skip(self) -> bool:
        """Pass spaces, comments and continuations, but no line end. Say whether there were any."""
        return bool(self.match(_SPACE))

    def peek(self) -> str:
        return self.text[self.at : self.at + 1]

    def match(self, pattern: re.Pattern[str]) -> str:
        found = pattern.match(self.text, self.at)
        if not found:
            return ""
        self.at = found.end()
        return found[0]

    def take(self, symbol: str) -> bool:
        self.skip()
        found = self.text.startswith(symbol, self.at)
        if found:
            self.at += len(symbol)
        return found

    def expect(self, symbol: str) -> None:
        if not self.take(symbol):
            raise self.error(f"expected '{symbol}' but found {self.quote(self.at)}")
