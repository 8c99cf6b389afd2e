"""Start-up, the growth of time and memory, and a large sweep."""

import resource
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np

import ruinlab
from benchmarks.jobs import JOBS, POINTS, seconds, typical
from numeric.search.parallel import cores
from numeric.table import aligned

FIRST_SOLVE = """
import sys, time
from benchmarks.jobs import JOBS
import ruinlab.api, scipy.special
start = time.perf_counter()
JOBS[sys.argv[1]].timed()()
print(time.perf_counter() - start)
"""


def _python(*arguments: str) -> str:
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True).stdout


def start_up() -> Iterator[str]:
    helping, bare = (typical(lambda a=a: _python(*a)) for a in (("-m", "ruinlab", "--help"), ("-c", "")))  # type: ignore[misc]
    yield f"ruinlab --help: {helping:.2f} s, {helping / bare:.0f} times a bare Python's start"
    firsts = {name: median(float(_python("-c", FIRST_SOLVE, name)) for _ in range(3)) for name in JOBS}
    yield "First solve in a new process, after the imports: " + ", ".join(f"{n} {t:.2f} s" for n, t in firsts.items())


def _cost(run: Callable[[], object]) -> tuple[float, float]:
    run()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return median(seconds(run, 0.4)), peak


def growth() -> Iterator[str]:
    rows = []
    for name, job in JOBS.items():
        base = _cost(job.timed())
        variants = job.timed(np.linspace(0, job.upto, 10 * POINTS)), job.timed(10 * job.x), job.timed(tol=job.tol / 10)
        ratios = (np.divide(_cost(run), base) for run in variants)
        rows.append([name, f"{base[1] / 1e6:.2f}", *(f"{time:.1f}, {memory:.1f}" for time, memory in ratios)])
    yield "Time and memory as multiples of the job's own, at ten times the:"
    yield aligned(["job", "allocated MB", "points", "range", "accuracy"], rows)


def sweep() -> Iterator[str]:
    job, closed = JOBS["B"], JOBS["A"]
    model, grid = job.model(), {"c": np.linspace(2.5, 4, 100), "lambda": np.linspace(1, 2, 100)}
    single = typical(job.timed())
    for label, arguments in (
        (f"B, on {cores()} cores", (model, grid)),
        ("A, broadcast", (closed.model(), {"loading": np.linspace(0.1, 1, 100), "lambda": grid["lambda"]})),
    ):
        start = time.perf_counter()
        table = ruinlab.sweep(*arguments, at=[0, 1, 10, 100])
        spent, alone = time.perf_counter() - start, 10_000 * single
        single = typical(closed.timed())
        yield (
            f"Sweep of 10,000 scenarios of {label}: {spent:.2f} s, {alone / spent:.1f} times faster than 10,000 jobs; "
            f"{len(table.failures)} failed, largest stated error {table['error'].max():.0e}"
        )


def peak_memory() -> Iterator[str]:
    unit = 1e6 if sys.platform == "darwin" else 1e3
    yield f"Peak memory of this process so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit:.0f} MB"
