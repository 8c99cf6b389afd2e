"""Warnings about accuracy. They are collected per thread, and never by changing the process's warning filters."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from derive.errors import AccuracyWarning

PACKAGES = ("derive", "numeric", "verify", "ruinlab")

_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn_of_accuracy(message: str) -> None:
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
    else:
        warnings.warn(message, AccuracyWarning, stacklevel=_level_of_user())


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Within it, the warnings go into the list and no further."""
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def _level_of_user() -> int:
    """The level of the stack, for `warnings.warn`, at which the user's own code stands."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in PACKAGES:
        frame, level = frame.f_back, level + 1
    return level
