"""What every call from a user's program passes through.

mpmath's precision and Python's warning filters belong to the whole process, so a user's threads take turns. Inside a
call, overflow and NaN are ordinary values that the solvers test for, so NumPy's own warnings are off.
"""

import inspect
import os
import threading
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from derive.errors import internal_error

P = ParamSpec("P")
T = TypeVar("T")

# How a computation breaks down. A TypeError or an AttributeError is more often a mistake in the call itself.
BREAKDOWNS = (ArithmeticError, AssertionError, IndexError, NotImplementedError, RecursionError, ValueError)

_turn = threading.RLock()
_INSIDE = ContextVar("inside", default=False)


def _renew_turn() -> None:
    """A forked process must not wait for a thread that it does not have."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if _INSIDE.get():
            return function(*arguments, **keywords)
        token = _INSIDE.set(True)
        try:
            with _turn, np.errstate(all="ignore"):
                return function(*arguments, **keywords)
        except BREAKDOWNS as error:
            raise internal_error(error) from error
        finally:
            _INSIDE.reset(token)

    return call


def entry_points(kind: type[T]) -> type[T]:
    """Make an entry point of a class's constructor and of each of its public methods and properties."""
    member: Any
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in ("__init__", "__getitem__", "_repr_markdown_"):
            continue
        if inspect.isfunction(member):
            setattr(kind, name, entry_point(member))
        elif isinstance(member, property) and member.fget is not None:
            setattr(kind, name, property(entry_point(member.fget)))
    return kind
