"""Time ruinlab beside its peers. Name parts to run only those: A to F, start, growth, sweep, memory, grid, waits."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np

import ruinlab
from benchmarks import baselines, grid, growth, peers, waits
from benchmarks.jobs import JOBS, Job, seconds
from numeric.table import aligned

RIVALS: dict[str, tuple[str, Callable[[Job], peers.Entry]]] = {
    "A": ("actuar", peers.actuar),
    "B": ("voles", peers.voles_renewal),
    "C": ("voles", peers.voles_interest),
    "D": ("block-by-block", baselines.paper_method),
    "E": ("finhjb", peers.finhjb),
    "F": ("upwind", baselines.policy_iteration),
    # Refined until its error is about ours.
    "F2": ("upwind", partial(baselines.policy_iteration, cells=200, count=1000)),
}
# Memory is read before the peers are loaded.
PARTS = {"start": growth.start_up, "growth": growth.growth, "sweep": growth.sweep, "memory": growth.peak_memory}
PARTS |= {"grid": grid.general_solver, "waits": waits.waits}
ROUNDS = 12


def _errors(job: Job, entry: peers.Entry) -> list[float]:
    """Ours and the peer's, at eleven of the peer's own points."""
    chosen = np.linspace(0, entry.x.size - 1, 11).round().astype(int)
    x = entry.x[chosen]
    if job is JOBS["F"]:
        finest = baselines.policy_iteration(job, cells=400, count=2000)
        truth = np.interp(x, finest.x, finest.values)
    else:
        truth = job.truth(x)
    return [
        np.abs(values - truth).max() for values in (ruinlab.solve(job.model(), job.tol).value(x), entry.values[chosen])
    ]


def race(name: str) -> list[str]:
    job, (rival, enter) = JOBS[name[0]], RIVALS[name]
    run = job.timed()
    try:
        entry = enter(job)
    except ImportError as absent:
        print(f"{name}: {rival} is skipped, as {absent.name} is not installed.")
        return [f"{name}. {job.title}", f"{1e3 * median(seconds(run)):.3g}", "-", rival, *["-"] * 4]
    # The two take turns, so that a change in the machine's load falls on both.
    ours, theirs = (
        median(np.concatenate(t)) for t in zip(*((seconds(run), entry.times()) for _ in range(ROUNDS)), strict=True)
    )
    own, error = (f"{gap:.0e}" for gap in _errors(job, entry))
    verdict = "met" if theirs / ours >= job.target else "missed"
    timings = f"{1e3 * ours:.3g}", own, rival, f"{1e3 * theirs:.4g}", error, f"{theirs / ours:.1f}"
    return [f"{name}. {job.title}", *timings, f"{job.target:g}, {verdict}"]


def main(chosen: list[str]) -> None:
    if set(chosen) - {*PARTS, *JOBS}:
        sys.exit(__doc__)
    warnings.simplefilter("error", ruinlab.AccuracyWarning)
    for name in (name for name in PARTS if name in chosen):
        for lines in PARTS[name]():
            print(lines, flush=True)
        print()
    if rows := [race(name) for name in RIVALS if name[0] in chosen]:
        print(aligned(["job", "ms", "error", "peer", "ms", "error", "times faster", "target"], rows))


main(sys.argv[1:] or [*PARTS, *JOBS])
