"""MATLAB's values and what can be done with them. Every number is a two-dimensional array."""

from collections.abc import Callable, Sequence
from math import floor, inf, nan, pi, prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]  # of floats, or of booleans from a comparison
Value: TypeAlias = "Matrix | str | list[Value] | dict[str, Value]"  # a list is a cell array, a dict a struct
Index: TypeAlias = Matrix | None  # None is the bare colon

MOST_CELLS = 20_000_000  # in one matrix: about a million branches
CONSTANTS = {"pi": pi, "Inf": inf, "inf": inf, "NaN": nan, "nan": nan, "eps": 2.0**-52, "true": True, "false": False}
_ELEMENTWISE: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log2", "log10", "abs", "sign", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "deg2rad", "rad2deg")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
    "fix": np.trunc,
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),  # halves go away from zero, unlike numpy's
    "isinf": np.isinf,
    "isnan": np.isnan,
}
_PAIRWISE: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power,
    "==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "&": np.logical_and, "|": np.logical_or,
    "min": np.fmin, "max": np.fmax, "atan2": np.arctan2, "hypot": np.hypot,
}  # fmt: skip
_ALONG: dict[str, Callable[..., Matrix]] = {"sum": np.add.reduce, "min": np.fmin.reduce, "max": np.fmax.reduce}
FUNCTIONS = {*_ELEMENTWISE, *_ALONG, "atan2", "hypot", "zeros", "ones", "size", "length", "numel", "find"}


class Invalid(Exception):
    """An operation that cannot be done; the caller knows the line."""


def scalar(number: float) -> Matrix:
    return np.array([[number]], dtype=bool if isinstance(number, bool) else float)


def matrix(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise Invalid("a number is needed here, not text, a cell array or a struct")
    return value


def floats(value: Value) -> Matrix:
    return matrix(value).astype(float, copy=False)


def _single(value: Value) -> float:
    if matrix(value).size != 1 or not np.isfinite(matrix(value)).all():
        raise Invalid("a single finite number is needed here")
    return float(matrix(value).item())


def check_size(*shape: float) -> None:
    if max(prod(shape), *shape) > MOST_CELLS:
        raise Invalid(f"this makes a matrix of more than {MOST_CELLS:,} numbers. Check its ranges and indices")


def _size(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def combine(operator: str, left: Value, right: Value) -> Matrix:
    a, b = floats(left), floats(right)
    if operator == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != b.shape[0]:
            raise Invalid(f"cannot multiply {_size(a.shape)} by {_size(b.shape)}. Use .* to go element by element")
        check_size(*a.shape, b.shape[1])
        return np.asarray(a @ b)
    if (operator == "/" and b.size != 1) or (operator == "^" and (a.size != 1 or b.size != 1)):
        raise Invalid(f"'{operator}' as a matrix operation is not supported. Use .{operator} to go element by element")
    if any(m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape, strict=True)):
        raise Invalid(f"the sizes {_size(a.shape)} and {_size(b.shape)} do not agree")
    check_size(*np.broadcast_shapes(a.shape, b.shape))
    return _PAIRWISE["." + operator if operator in ("*", "/", "^") else operator](a, b)


def span(first: Value, step: Value, last: Value) -> Matrix:
    start, stride, stop = _single(first), _single(step), _single(last)
    steps = max((stop - start) / stride + 1e-10, -1) if stride else -1  # the margin keeps the end of 0:0.1:0.3
    check_size(steps)
    return start + stride * np.arange(floor(steps) + 1.0)[None, :]


def call(name: str, arguments: Sequence[Value]) -> Matrix:
    match name, [floats(argument) for argument in arguments]:
        case _, [x] if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](x)
        case _, [x, y] if name in _PAIRWISE:
            return combine(name, x, y)
        case _, [x] if name in _ALONG and x.size:
            return _ALONG[name](x, axis=1 if len(x) == 1 else 0, keepdims=True)
        case "zeros" | "ones", sizes if sum(size.size for size in sizes) in (1, 2):
            shape = [max(0, int(_single(scalar(n)))) for size in sizes for n in size.flat]
            check_size(shape[0], shape[-1])
            return np.full((shape[0], shape[-1]), float(name == "ones"))
        case "size", [x]:
            return np.array([x.shape], dtype=float)
        case "size", [x, axis] if _single(axis) in (1, 2):
            return scalar(x.shape[int(_single(axis)) - 1])
        case "length", [x]:
            return scalar(max(x.shape) if x.size else 0)
        case "numel", [x]:
            return scalar(x.size)
        case "find", [x]:
            found = np.flatnonzero(x.T) + 1.0
            return found[None, :] if len(x) == 1 else found[:, None]
    raise Invalid(f"{name}() is not supported with these arguments")


def _positions(index: Index, length: int, may_grow: bool = False) -> NDArray[np.intp]:
    """Zero-based positions, in MATLAB's column-major order."""
    if index is None:
        return np.arange(length)
    wanted = np.flatnonzero(index.T) + 1 if index.dtype == bool else index.ravel(order="F")
    if not ((wanted >= 1) & (wanted == np.floor(wanted))).all():
        raise Invalid("an index must be a whole number, 1 or more")
    last = wanted.max(initial=0)
    if last > length and not may_grow:
        raise Invalid(f"index {last:g} is past the end, which is {length}")
    check_size(float(last))
    return wanted.astype(np.intp) - 1


def select(source: Matrix, indices: Sequence[Index]) -> Matrix:
    if len(indices) == 2:
        rows, columns = map(_positions, indices, source.shape)
        check_size(len(rows), len(columns))
        return source[np.ix_(rows, columns)]
    index = indices[0]
    found: Matrix = source.T.flat[_positions(index, source.size)]
    if index is None:
        return found[:, None]
    if source.size != 1 and 1 in source.shape and (1 in index.shape or index.dtype == bool):
        return found[None, :] if len(source) == 1 else found[:, None]  # part of a vector lies as the vector does
    if index.dtype == bool:
        return found[None, :] if len(index) == 1 else found[:, None]
    return found.reshape(index.shape, order="F")


def delete(target: Matrix, indices: Sequence[Index]) -> Matrix:
    if len(indices) == 2 and any(index is None for index in indices):
        axis = 0 if indices[1] is None else 1
        return np.delete(target, _positions(indices[axis], target.shape[axis]), axis)
    if len(indices) == 1 and 1 in target.shape:
        return np.delete(target, _positions(indices[0], target.size), 1 if len(target) == 1 else 0)
    raise Invalid("only whole rows or columns can be deleted, as in mpc.branch(3, :) = []")


def store(target: Matrix, indices: Sequence[Index], value: Matrix) -> Matrix:
    """Write into `target`, or into a larger copy padded with zeros if the indices reach past its end."""
    if value.dtype != bool:
        target = floats(target)
    if len(indices) == 1:
        where = _positions(indices[0], target.size, may_grow=min(target.shape) <= 1)
        if value.size not in (1, len(where)):
            raise Invalid(f"cannot put {value.size} numbers into {len(where)} places")
        length = int(where.max(initial=-1)) + 1
        if length > target.size:
            target = _grown(target, *((1, length) if len(target) <= 1 else (length, 1)))
        target.T.flat[where] = value.ravel(order="F")
        return target
    lengths = target.shape
    if lengths == (0, 0):  # a colon into an empty matrix takes its length from the value
        lengths = value.shape if all(index is None for index in indices) else (value.size, value.size)
    rows, columns = (_positions(index, n, may_grow=True) for index, n in zip(indices, lengths, strict=True))
    shape = len(rows), len(columns)
    check_size(*shape)
    if value.size != 1:
        if [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
            raise Invalid(f"cannot put {_size(value.shape)} numbers into {_size(shape)} places")
        value = value.reshape(shape)
    target = _grown(target, int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1)
    target[np.ix_(rows, columns)] = value
    return target


def _grown(target: Matrix, rows: int, columns: int) -> Matrix:
    height, width = target.shape
    if rows <= height and columns <= width:
        return target
    check_size(max(rows, height), max(columns, width))
    return np.pad(target, ((0, max(rows - height, 0)), (0, max(columns - width, 0))))
