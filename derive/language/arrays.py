"""Vectors and matrices in a model. They are written out entry by entry, so the engine sees only scalars."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from derive.errors import RuinlabError

LONGEST_VECTOR = 40


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray)


def entries(value: Any) -> list[Any]:
    return list(value.flat) if is_array(value) else [value]


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + "".join(f"_{i + 1}" for i in index) for index in np.ndindex(shape)]


def natural(name: str) -> tuple[int, str]:
    """A sort key that puts theta_2 before theta_10."""
    return len(name), name


def shaped(items: Sequence[Any], shape: tuple[int, ...]) -> Any:
    array = np.empty(len(items), object)
    array[:] = items
    return array.reshape(shape)


def stacked(items: Sequence[Any]) -> Any:
    shapes = {np.shape(item) for item in items}
    if len(shapes) != 1 or len(shape := shapes.pop()) > 1 or len(items) > LONGEST_VECTOR:
        raise RuinlabError(f"a vector has 1 to {LONGEST_VECTOR} entries, and a matrix has rows of one length.")
    return shaped([entry for item in items for entry in entries(item)], (len(items), *shape))


def entrywise(function: Callable[..., Any], *arguments: Any) -> Any:
    """A scalar goes with every entry; arrays must have one shape."""
    shapes = {argument.shape for argument in arguments if is_array(argument)}
    if not shapes:
        return function(*arguments)
    if len(shapes) > 1:
        raise _mismatch(*shapes)
    size = int(np.prod(shape := shapes.pop()))
    columns = [entries(argument) if is_array(argument) else [argument] * size for argument in arguments]
    return shaped([function(*row) for row in zip(*columns, strict=True)], shape)


def product(left: Any, right: Any) -> Any:
    if not (is_array(left) and is_array(right)):
        raise RuinlabError("@ multiplies vectors and matrices; for a number, use *.")
    if left.shape[-1] != right.shape[0]:
        raise _mismatch(left.shape, right.shape)
    rows = left.reshape(-1, right.shape[0])
    columns = right.reshape(right.shape[0], -1).T
    sums = [sp.Add(*(row * column)) for row in rows for column in columns]
    return shaped(sums, shape) if (shape := left.shape[:-1] + right.shape[1:]) else sums[0]


def _mismatch(*shapes: tuple[int, ...]) -> RuinlabError:
    return RuinlabError(
        f"the sizes {' and '.join(' by '.join(map(str, shape)) for shape in shapes)} do not fit together."
    )


def _diagonal(vector: Any) -> Any:
    if np.ndim(vector) != 1:
        raise RuinlabError("diag(...) takes a vector.")
    return entrywise(sp.S, np.diag(vector))


ARRAY_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sum": lambda value: sp.Add(*entries(value)),
    "transpose": lambda value: value.T if is_array(value) else value,
    "diag": _diagonal,
}
