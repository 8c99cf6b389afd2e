"""Simulate a model or a solution, in batches."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import verify.simulation.paths
from derive.accuracy import collected_warnings
from derive.algebra.exact import is_number
from derive.calls import entry_point
from derive.errors import RuinlabError
from derive.model.model import Model
from numeric.search.parallel import as_executor, completed
from ruinlab.api import as_claimed, quietly, solve
from ruinlab.solution import Solution
from verify.checks.discrete import simulated
from verify.checks.simulated import Simulator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PATHS, BATCH = 10_000_000, 20_000


class Simulation(verify.simulation.paths.Simulation):
    __doc__ = verify.simulation.paths.Simulation.__doc__

    def plot(self, ax: "Axes | None" = None, *, until: float | None = None) -> "Axes":
        """Draw the kept paths up to the time `until`, with a cross where one is ruined."""
        from ruinlab.plots import plot_paths

        return plot_paths(self, ax, until)


def simulate(
    subject: Model | Solution,
    x: float,
    *,
    t: float = 0,
    paths: int = 20_000,
    seed: int = 0,
    keep: int = 10,
    executor: Any = None,
) -> Simulation:
    """Simulate the surplus from `x` under a solution's or a model's policy. The first `keep` paths are returned.

    The paths run in batches, on `executor` if there is one; the result does not depend on that.
    """
    for name, number, least, most in (
        ("paths", paths, 2, MOST_PATHS),
        ("seed", seed, 0, 2**63),
        ("keep", keep, 0, 1000),
    ):
        if not (isinstance(number, Integral) and least <= number <= most):
            raise RuinlabError(f"{name} must be a whole number from {least} to {most:,}, not {number!r}.")
    if not is_number(x):
        raise RuinlabError(f"x must be one surplus, not {x!r}.")
    solution = solve(subject) if isinstance(subject, Model) else subject
    pool = as_executor(executor)
    count, runs = -(-paths // BATCH), {}
    batches = [((paths + i) // count, int(seed) + (i << 64), 0 if i else keep) for i in range(count)]
    with quietly("Simulating") as progress:
        as_claimed(solution, x, t)  # bad input is refused here, and not on a worker
        work = partial(_batch, solution, x, t)
        here = ((i, work(batch, progress)) for i, batch in enumerate(batches))
        for i, run in here if pool is None else completed(pool, work, batches):
            if isinstance(run, Exception):
                raise run
            runs[i] = run
            progress(f"{len(runs)} of {count} batches")
    return Simulation.pooled([runs[i] for i in range(count)])


@entry_point
def _batch(
    solution: Solution,
    x: float,
    t: float,
    batch: tuple[int, int, int],
    progress: Callable[[str], None] = lambda _: None,
) -> verify.simulation.paths.Simulation:
    with collected_warnings():
        claimed, points = as_claimed(solution, x, t)
        if claimed.model.facts().structure.step is not None:
            return simulated(claimed, points[0], *batch, progress)
        return Simulator.of(claimed, points).run(points[0], *batch, progress)
