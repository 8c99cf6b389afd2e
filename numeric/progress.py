"""Progress on standard error, shown only once a job turns out to be slow."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from rich.console import Console
from rich.text import Text

PATIENCE = 2.0
# Where there is no terminal to redraw, a line is written this often.
LOG_INTERVAL = 5.0


@contextmanager
def showing_progress(title: str) -> Iterator[Callable[[str], None]]:
    console, due, status = Console(stderr=True), time.monotonic() + PATIENCE, None

    def report(message: str) -> None:
        nonlocal due, status
        if time.monotonic() < due:
            return
        line = f"{title}: {message}"
        if console.is_terminal:
            status = status or stack.enter_context(console.status(""))
            status.update(Text(line))
        else:
            print(line, file=sys.stderr, flush=True)
            due = time.monotonic() + LOG_INTERVAL

    with ExitStack() as stack:
        yield report


def spinner(title: str) -> AbstractContextManager[object]:
    """For work that has no steps to count. Only a terminal shows it."""
    console = Console(stderr=True)
    return console.status(title) if console.is_terminal else nullcontext()
