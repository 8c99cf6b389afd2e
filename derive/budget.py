"""A time limit for SymPy calls that may never return."""

import ctypes
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def within(seconds: float, compute: Callable[[], T]) -> T | None:
    """The result of `compute()`, or None if it takes longer than `seconds`."""

    # A class per call keeps nested limits apart; BaseException passes SymPy's own `except Exception`.
    class OutOfTime(BaseException):
        pass

    # Unlike an alarm signal, an asynchronous exception works in any thread and on any platform.
    thread = ctypes.c_ulong(threading.get_ident())
    lock, running = threading.Lock(), True

    def interrupt() -> None:
        with lock:
            if running:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(OutOfTime))

    timer = threading.Timer(seconds, interrupt)
    timer.daemon = True
    try:
        try:
            timer.start()
            return compute()
        finally:
            with lock:
                running = False
            timer.cancel()
    except OutOfTime:
        return None
