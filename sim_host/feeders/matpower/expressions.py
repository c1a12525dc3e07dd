"""Evaluate MATLAB expressions while parsing them, by recursive descent."""

import re
from collections import Counter
from itertools import groupby

import numpy as np

from sim_host.feeders.matpower import values
from sim_host.feeders.matpower.scanner import NAME, Scanner
from sim_host.feeders.matpower.tables import INDEX_FUNCTIONS
from sim_host.feeders.matpower.values import Index, Invalid, Matrix, Value, floats, matrix, scalar

MOST_NESTING = 32
MOST_WORK = 100_000_000  # numbers computed for one file; bounds both time and memory

_NUMBER = re.compile(r"(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_STRING = re.compile(r"'(?:[^'\n]|'')*'|\"(?:[^\"\n]|\"\")*\"")
_FIELD = re.compile(r"\." + NAME.pattern)
_OPERATOR = re.compile(r"\.?[*/^]|[-+:&|]|[=~]=|[<>]=?")
_PRECEDENCE = {
    operator: level
    for level, operators in enumerate(("|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./", "^ .^"))
    for operator in operators.split()
}
_POWER = _PRECEDENCE["^"]
_TRANSPOSE = re.compile(r"\.?'")
_BARE_COLON = re.compile(r":(?=[ \t]*[,)])")
_PLAIN_ROW = re.compile(r"([-+0-9.eE \t,InfNa]*)(?:;?[ \t]*(?:%[^\n]*)?\n|;|(?=\]))")
_PLAIN_LINES = re.compile(r"(?:[ \t]*[-+0-9][-+0-9.eE \t]*;?\n){8,2000}")
_EMPTY_CELL = re.compile(r"(?:^|,)\s*,")
_TIGHT_COMMA, _BARE_SPACE = re.compile(r"\d,\d"), re.compile(r"\d[ \t]+-?\d")

MatrixRow = tuple[int, list[float] | Matrix]  # where it starts in the text, and its numbers


class Evaluator(Scanner):
    def __init__(self, text: str, origin: str) -> None:
        super().__init__(text, origin)
        self.variables: dict[str, Value] = {}
        self._ends: list[int] = []  # what `end` means in each open index
        self._depth = 0
        self._work = 0
        self._row_by_row = 0  # the place up to which no block of rows is tried

    def spend(self, result: Matrix) -> Matrix:
        self.charge(result.size)
        return result

    def charge(self, numbers: int) -> None:
        self._work += numbers
        if self._work > MOST_WORK:
            raise Invalid(f"the file computes more than {MOST_WORK:,} numbers. Save it as plain tables with savecase")

    def expression(self, in_list: bool = False, lowest: int = 0) -> Value:
        """`in_list` is true directly inside [] or {}, where a space can end an element."""
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise Invalid(f"the expression is nested more than {MOST_NESTING} deep. Split it into several statements")
        left = self._signed(in_list, exponent=False)
        while True:
            if self.match(_TRANSPOSE):
                left = left if isinstance(left, list) else matrix(left).T
                continue
            operator = self._operator(in_list, lowest)
            if not operator:
                break
            level = _PRECEDENCE[operator]
            right = self._signed(in_list, exponent=True) if level == _POWER else self.expression(in_list, level + 1)
            if operator != ":":
                left = self.spend(values.combine(operator, left, right))
            elif self._operator(in_list, level, only=":"):
                left = self.spend(values.span(left, right, self.expression(in_list, level + 1)))
            else:
                left = self.spend(values.span(left, scalar(1), right))
        self._depth -= 1
        return left

    def _operator(self, in_list: bool, lowest: int, only: str = "") -> str:
        start = self.at
        spaced = self.skip()
        operator = self.match(_OPERATOR)
        is_sign = in_list and spaced and operator in ("+", "-") and self.peek() not in " \t"  # [a -b] has two elements
        if not operator or is_sign or _PRECEDENCE[operator] < lowest or only not in ("", operator):
            self.at = start
            return ""
        return operator

    def _signed(self, in_list: bool, exponent: bool) -> Value:
        """A sign binds less tightly than a power (-2^2 is -4), except in an exponent (2^-1^2 is (2^-1)^2)."""
        signs = []
        self.skip()
        while self.peek() in ("+", "-", "~"):
            signs.append(self.peek())
            self.at += 1
            self.skip()
        value = self.expression(in_list, _POWER) if signs and not exponent else self._operand(in_list)
        for sign in reversed(signs):
            number = self.spend(floats(value))
            value = number == 0 if sign == "~" else -number if sign == "-" else number
        return value

    def _operand(self, in_list: bool) -> Value:
        start = self.at
        if number := self.match(_NUMBER):
            if self.peek().isalnum():
                raise Invalid(f"{self.quote(start)} does not start with a real number")
            return scalar(float(number.lower().replace("d", "e")))
        if text := self.match(_STRING):
            return text[1:-1].replace(text[0] * 2, text[0])
        if name := self.match(NAME):
            return self._named(name, in_list)
        if self.take("("):
            value = self.expression()
            self.expect(")")
            return value
        if self.take("["):
            return self._matrix()
        if self.take("{"):
            cells: list[Value] = []
            while not self._closed("}", start):
                cells += self._elements("}")
            return cells
        raise Invalid(f"expected a number, a name or a bracket but found {self.quote(start)}")

    def _opens(self, in_list: bool) -> bool:
        """Pass the parenthesis of a call or an index. In a list, `a (1)` is two elements."""
        start = self.at
        if (not in_list or self.peek() == "(") and self.take("("):
            return True
        self.at = start
        return False

    def _named(self, name: str, in_list: bool) -> Value:
        if name == "end" and self._ends:
            return scalar(self._ends[-1])
        if name in self.variables:
            value = self.variables[name]
            for field in self.fields():
                if not isinstance(value, dict) or field not in value:
                    raise Invalid(f"{name}.{field} is used before it is set")
                name, value = f"{name}.{field}", value[field]
            if self._opens(in_list):
                return self.spend(values.select(matrix(value), self.indices(matrix(value))))
            return value
        if name in values.CONSTANTS:
            return scalar(values.CONSTANTS[name])
        if name in values.FUNCTIONS and self._opens(in_list):
            arguments = [self.expression()]
            while self.take(","):
                arguments.append(self.expression())
            self.expect(")")
            self.charge(sum(matrix(argument).size for argument in arguments))
            return self.spend(values.call(name, arguments))
        if name.startswith("CT_"):
            raise Invalid(f"'{name}' belongs to a table of changes, which is not supported. Give the case file itself")
        if any(name in columns for columns in INDEX_FUNCTIONS.values()):
            raise Invalid(f"'{name}' is not defined. Put define_constants; before this line")
        raise Invalid(
            f"'{name}' is neither a variable that is set nor a supported function. "
            "Correct it, or run the case in MATPOWER and save the result with savecase"
        )

    def fields(self) -> list[str]:
        found = []
        while field := self.match(_FIELD):
            found.append(field[1:])
        if len(found) > MOST_NESTING:
            raise Invalid(f"the struct is nested more than {MOST_NESTING} deep")
        return found

    def indices(self, target: Matrix) -> list[Index]:
        """One or two indices, from just after the opening parenthesis."""
        found = [self._index(target.size if self._is_last_index() else len(target))]
        if self.take(","):
            found.append(self._index(target.shape[1]))
        self.expect(")")
        return found

    def _is_last_index(self) -> bool:
        """Look ahead, since `end` counts all elements in a(end) but only the rows in a(end, 1)."""
        start, depth = self.at, 0
        while (symbol := self.peek()) and (depth or symbol not in ",)\n"):
            if not self.skip():
                depth += (symbol in "([{") - (symbol in ")]}")
                self.at += 1
        self.at = start
        return symbol != ","

    def _index(self, end: int) -> Index:
        self.skip()
        if self.match(_BARE_COLON):
            return None
        self._ends.append(end)
        index = matrix(self.expression())
        self._ends.pop()
        return index

    def _closed(self, closer: str, opened: int) -> bool:
        if self.take(closer):
            return True
        if not self.peek():
            raise self.error(f"the bracket opened here has no closing '{closer}'. Is the file cut short?", opened)
        return False

    def _elements(self, closer: str) -> list[Value]:
        """One row of a list, with the semicolon or line end that closes it."""
        found: list[Value] = []
        while not (self.take(";") or self.take("\n") or self.peek() in (closer, "")):
            found.append(self.expression(in_list=True))
            spaced = self.skip()
            if self.peek() == "=":
                raise Invalid(f"an assignment cannot stand inside brackets. Is a '{closer}' missing above?")
            if not (self.take(",") or spaced or self.peek() in (";", "\n", closer)):
                raise Invalid(f"expected a space, a comma or '{closer}' but found {self.quote(self.at)}")
        return found

    def _plain_row(self) -> list[float] | None:
        """The fast path: a row of nothing but numbers. Anything else is left for the full parser."""
        found = _PLAIN_ROW.match(self.text, self.at)
        if not found:
            return None
        row = found[1]
        if "," in row and _EMPTY_CELL.search(row):
            return None
        try:
            numbers = list(map(float, row.replace(",", " ").split()))
        except ValueError:
            return None
        if "," in row and len(numbers) > 6 and _TIGHT_COMMA.search(row) and _BARE_SPACE.search(row):
            raise Invalid("this row seems to have decimal commas, which would split its numbers. Write 0.5, not 0,5")
        self.at = found.end()
        return numbers

    def _plain_block(self) -> Matrix | None:
        """Faster still: many lines, each with one row of the same number of plain numbers."""
        if self.at < self._row_by_row or not (found := _PLAIN_LINES.match(self.text, self.at)):
            return None
        try:
            block = np.loadtxt(found[0].replace(";", "").splitlines(), ndmin=2)
        except ValueError:  # the slower ways will name the row
            self._row_by_row = found.end()
            return None
        self.at = found.end()
        return block

    def _matrix(self) -> Matrix:
        opened = self.at - 1
        rows: list[MatrixRow] = []
        while True:
            start = self.at
            if (block := self._plain_block()) is not None:
                rows.append((start, block))
            elif numbers := self._plain_row():
                rows.append((start, numbers))
            elif self._closed("]", opened):
                return self._stack(rows)
            elif numbers is None:
                parts = [self.spend(part) for part in map(matrix, self._elements("]")) if part.size]
                if len({len(part) for part in parts}) > 1:
                    raise self.error("the parts of this row differ in height", start)
                if parts:
                    rows.append((start, np.hstack(parts)))

    def _stack(self, rows: list[MatrixRow]) -> Matrix:
        if not rows:
            return np.zeros((0, 0))
        widths = [len(row) if isinstance(row, list) else row.shape[1] for _, row in rows]
        usual = Counter(widths).most_common(1)[0][0]
        for (start, _), width in zip(rows, widths, strict=True):
            if width != usual:
                raise self.error(f"this row has {width} numbers where others have {usual}. Make them equal", start)
        blocks: list[Matrix] = []
        for plain, run in groupby((row for _, row in rows), key=lambda row: isinstance(row, list)):
            alike = list(run)
            blocks += [np.array(alike)] if plain else map(np.asarray, alike)
        values.check_size(sum(map(len, blocks)), usual)
        return self.spend(np.vstack(blocks))
