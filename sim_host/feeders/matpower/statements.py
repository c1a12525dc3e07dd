"""Run the statements of a case file: assignments and MATPOWER's column names, and nothing else."""

import re

import numpy as np

from agent.errors import InputError
from sim_host.feeders.matpower import values
from sim_host.feeders.matpower.expressions import MOST_NESTING, Evaluator
from sim_host.feeders.matpower.scanner import NAME
from sim_host.feeders.matpower.tables import INDEX_FUNCTIONS
from sim_host.feeders.matpower.values import Invalid, Value, matrix, scalar

MOST_CHARACTERS = 100_000_000
_HEADER = re.compile(r"[ \t]*(?:(\w+)|\[[ \t]*(\w+)[ \t]*\])[ \t]*=[ \t]*[^\s(%;,]+[ \t]*(?:\([ \t]*\))?")
_NO_ARGUMENTS = re.compile(r"[ \t]*\([ \t]*\)")
_ASSIGNS = re.compile(r"=(?!=)")
_EMPTY = re.compile(r"\[[ \t]*\][ \t]*(?=[;,%\n])")
_END = re.compile(r"end(?:function)?\b")
_KEYWORDS = {"if", "elseif", "else", "for", "while", "switch", "case", "try", "catch", "function", "end", "global"}


def run_case(text: str, origin: str) -> dict[str, Value]:
    """The fields of the struct that the file builds."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{origin}: the file is too large; the limit is {MOST_CHARACTERS:,} characters.")
    script = _Script(text, origin)
    try:
        with np.errstate(all="ignore", invalid="raise"):
            script.run()
    except Invalid as problem:
        raise script.error(str(problem)) from None
    except FloatingPointError:
        raise script.error("the result is not a real number, as with 0/0, sqrt(-1) or acos(2)") from None
    case = script.variables.get(script.output)
    if not isinstance(case, dict):
        raise InputError(
            f"{origin}: this is not a MATPOWER case, which sets {script.output}.baseMVA, .bus, .gen and .branch."
        )
    return case


class _Script(Evaluator):
    output = "mpc"  # the variable that the function returns

    def run(self) -> None:
        if self._more():
            self._header()
        while self._more():
            start = self.at
            name = self.match(NAME)
            if name in ("end", "endfunction", "return"):
                if name == "return" and self._more():
                    self.match(_END)
                if self._more():
                    raise self.error(f"statements follow this '{name}' and would never run. Remove it or them", start)
            elif name == "define_constants":
                self.match(_NO_ARGUMENTS)
                for columns in INDEX_FUNCTIONS.values():
                    self.variables |= {column: scalar(number) for column, number in columns.items()}
            elif name and name not in _KEYWORDS:
                self._assignment(name, start)
            elif not name and self.take("["):
                self._column_names(start)
            else:
                raise self._unsupported(start)
            self.skip()
            if self.peek() not in (";", ",", "\n", ""):
                raise Invalid(f"expected the end of the statement but found {self.quote(self.at)}")

    def _more(self) -> bool:
        while self.take("\n") or self.take(";") or self.take(","):
            pass
        return bool(self.peek())

    def _unsupported(self, start: int) -> InputError:
        return self.error(
            f"cannot run {self.quote(start)}: only assignments, define_constants and the idx_* names are supported. "
            "Remove it, or run the case in MATPOWER and save the result with savecase",
            start,
        )

    def _header(self) -> None:
        start = self.at
        if self.match(NAME) != "function":
            self.at = start
            return
        header = _HEADER.match(self.text, self.at)
        if not header:
            raise Invalid(
                "expected 'function mpc = NAME', with one result and no arguments. "
                "If this is a version 1 case, convert it with MATPOWER's loadcase and savecase"
            )
        self.output, self.at = header[1] or header[2], header.end()

    def _column_names(self, start: int) -> None:
        """`[PQ, PV, ...] = idx_bus`, which binds by position and not by name."""
        names = []
        while not self.take("]"):
            name = "~" if self.take("~") else self.match(NAME)
            if not name:
                raise self._unsupported(start)
            names.append(name)
            self.take(",")
        if not self.take("="):
            raise self._unsupported(start)
        self.skip()
        function = self.match(NAME)
        if function not in INDEX_FUNCTIONS:
            raise self._unsupported(start)
        self.match(_NO_ARGUMENTS)
        numbers = INDEX_FUNCTIONS[function].values()
        if len(names) > len(numbers):
            raise self.error(f"{function} gives {len(numbers)} names, not {len(names)}", start)
        self.variables.update(zip(names, map(scalar, numbers), strict=False))

    def _assignment(self, name: str, start: int) -> None:
        # The left side: a variable or a field, its present value, and any indices.
        *path, key = name, *self.fields()
        current: Value | None = self.variables
        for field in (*path, key):
            if current is not None and not isinstance(current, dict):
                raise Invalid(f"cannot set the field '{field}' of something that is not a struct")
            current = None if current is None else current.get(field)
        target, indices = np.zeros((0, 0)), None
        if self.take("("):
            if "=" not in self.text[self.at : self.text.find("\n", self.at)] and current is None:
                raise self._unsupported(start)  # a call such as disp('x')
            target = target if current is None else matrix(current)
            indices = self.indices(target)
        self.skip()
        if not self.match(_ASSIGNS):
            raise self._unsupported(start)
        self.skip()

        # The right side gives a whole value, or deletes or sets some elements.
        if indices is None:
            value = self._copy(self.expression())
        else:
            if self.match(_EMPTY):
                value = values.delete(target, indices)
            else:
                value = values.store(target, indices, self.spend(matrix(self.expression())).copy())
            if value is not target:
                self.charge(value.size // 100)  # a resize replaces the old matrix, so it costs time but no memory
                self.charge(max(value.size - target.size, 0))

        # Store it, making any struct on the way.
        holder = self.variables
        for field in path:
            inner = holder.setdefault(field, {})
            assert isinstance(inner, dict)
            holder = inner
        holder[key] = value

    def _copy(self, value: Value, depth: int = 0) -> Value:
        """MATLAB assigns by value, and indexed assignments here write in place."""
        if depth > MOST_NESTING:
            raise Invalid(f"the struct is nested more than {MOST_NESTING} deep")
        if isinstance(value, dict):
            self.charge(100 * len(value))  # a field takes as long to copy as many numbers
            return {field: self._copy(inner, depth + 1) for field, inner in value.items()}
        return self.spend(value).copy() if isinstance(value, np.ndarray) else value
