"""Limits on computations that may never return, such as SymPy's integrals and limits.

A limit on steps does not depend on the machine or its load, so its outcome may be remembered. A limit on time is the
last resort: it counts processor time only, its outcome is never remembered, and a result must name it.
"""

import ctypes
import inspect
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import FrameType
from typing import Any, TypeVar

import mpmath as mp
from sympy.core.cache import clear_cache

T = TypeVar("T")

_TIMEOUTS = ContextVar("timeouts", default=0)


def timeouts() -> int:
    """How often a limit on time has been met in this thread. What was computed while this rose must not be kept."""
    return _TIMEOUTS.get()


@contextmanager
def _precision_restored() -> Iterator[None]:
    """An interruption can strike between mpmath's raising its precision and lowering it again."""
    precision = mp.mp.prec
    try:
        yield
    finally:
        mp.mp.prec = precision


def within_steps(steps: int, compute: Callable[[], T]) -> T | None:
    """The result of `compute()`, or None if it makes more than `steps` calls of Python functions."""

    # A class per call keeps nested limits apart; BaseException passes SymPy's own `except Exception`.
    class OutOfSteps(BaseException):
        pass

    def count(frame: FrameType, event: str, argument: Any) -> None:
        nonlocal steps
        steps -= 1
        # Python would swallow an exception that is raised while it discards a generator.
        if steps < 0 and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            raise OutOfSteps

    # What SymPy remembers of earlier work would change the count.
    clear_cache()
    tracer = sys.gettrace()
    try:
        with _precision_restored():
            sys.settrace(count)
            return compute()
    except OutOfSteps:
        return None
    finally:
        sys.settrace(tracer)


def within_seconds(seconds: float, compute: Callable[[], T]) -> T | None:
    """The result of `compute()`, or None if it keeps the processor busy for longer than `seconds`."""

    class OutOfTime(BaseException):
        pass

    clock, thread = _processor_clock(), ctypes.c_ulong(threading.get_ident())
    deadline = clock() + seconds
    lock, finished = threading.Lock(), threading.Event()

    def watch() -> None:
        while not finished.wait(max(deadline - clock(), seconds / 10)):
            with lock:
                if finished.is_set():
                    return
                if clock() >= deadline:
                    # Unlike an alarm signal, an asynchronous exception works in any thread and on any platform.
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(OutOfTime))

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        with _precision_restored():
            try:
                watcher.start()
                return compute()
            finally:
                with lock:
                    finished.set()
    except OutOfTime:
        _TIMEOUTS.set(timeouts() + 1)
        return None
    finally:
        finished.set()
        watcher.join()


def _processor_clock() -> Callable[[], float]:
    """The processor time of the calling thread, as another thread can read it; failing that, of the process."""
    if hasattr(time, "pthread_getcpuclockid"):
        return partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))
    return time.process_time
