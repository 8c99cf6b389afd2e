"""Run tasks here, on this machine's cores, or on any executor."""

import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from derive.errors import RuinlabError

T = TypeVar("T")
# The seconds of work that pay for starting processes.
WORTH_PROCESSES = 4.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def as_executor(executor: Any) -> Executor | None:
    """A Dask client gives its own executor."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise RuinlabError(f"expected a concurrent.futures executor or a Dask client, not {type(executor).__name__}.")
    return executor


def cores() -> int:
    from loky import cpu_count

    return cpu_count()


@contextmanager
def local_processes(count: int) -> Iterator[Executor]:
    """Unlike the standard library's, loky's workers do not run the user's script again."""
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(count, initializer=_leave_interrupts_to_the_parent, env=_ONE_THREAD)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def completed(
    executor: Executor, work: Callable[[Any], T], tasks: Sequence[Any]
) -> Iterator[tuple[int, T | Exception]]:
    """Each task's position and its result, or what it raised, as it finishes. Closing this cancels the rest."""
    from loky import ProcessPoolExecutor

    pending = {}
    try:
        for i, task in enumerate(tasks):
            pending[executor.submit(work, task)] = i
        while pending:
            for future in wait(pending, timeout=0.5, return_when=FIRST_COMPLETED).done:
                try:
                    result: T | Exception = future.result()
                except Exception as error:
                    result = error
                yield pending.pop(future), result
    finally:
        # loky fails on shutting down with cancelled tasks, and its shutdown ends them anyway.
        for future in () if isinstance(executor, ProcessPoolExecutor) else pending:
            future.cancel()
