"""Simulate a model or a solution, in batches."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from numbers import Integral
from typing import Any

import verify.simulation.result
from derive.accuracy import collected_warnings
from derive.algebra.exact import is_number
from derive.calls import entry_point
from derive.equations.method import Feature
from derive.equations.problem import features_of, is_general
from derive.errors import RuinlabError
from derive.model.model import Model
from numeric.search.parallel import WORTH_PROCESSES, as_executor, completed, cores, local_processes
from numeric.solvers.several.value import Unsolved
from ruinlab.api import as_claimed, quietly, solve
from ruinlab.inputs import Given
from ruinlab.plots.axes import Axes
from ruinlab.plots.studies import plot_paths
from ruinlab.solution import Solution
from verify.checks.discrete import simulated
from verify.simulation.simulator import Simulator

MOST_PATHS, BATCH = 10_000_000, 20_000


class Simulation(verify.simulation.result.Simulation):
    """The outcome of `simulate`.

    Attributes
    ----------
    estimate, standard_error : float
        What the paths had accrued when they were stopped.
    bias : float
        A bound on what they had yet to accrue. It is found from the dynamics and the policy alone.
        With several states or a running term it is an estimate, which may err either way.
    total_error : float
        The standard error of estimate + bias.
    samples : tuple
        The times and the surplus of the first few paths.
    stopped_by : float
        The latest time that any path reached.

    Examples
    --------
    >>> len(ruinlab.simulate(ruinlab.load("classical"), 1, paths=100, keep=3).samples)
    3
    """

    def plot(self, ax: "Axes | None" = None, *, until: float | None = None) -> "Axes":
        """Draw the kept paths up to the time `until`, with a cross where one is ruined."""
        return plot_paths(ax, self.samples, self.paths, until)


def simulate(
    subject: Model | Solution,
    x: float,
    *,
    t: float = 0,
    paths: int = 20_000,
    seed: int = 0,
    keep: int = 10,
    executor: Any = None,
    given: Given = None,
) -> Simulation:
    """Simulate the surplus under a policy.

    Parameters
    ----------
    subject : Model or Solution
        A model is solved first, for its policy.
    x : float
        The initial surplus.
    t : float
        The present time, where there is a horizon.
    paths, seed, keep : int
        The number of paths, the seed, and how many paths are returned whole.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the batches of paths. The result does not depend on it.
    given : mapping of str to float, optional
        The further states' values. By default, their starts.

    Returns
    -------
    Simulation
        The estimate of the value, with its standard error.

    Examples
    --------
    >>> model = ruinlab.load("classical")
    >>> run = ruinlab.simulate(model, 1, paths=2000)
    >>> abs(run.estimate - 0.7054) < 4 * run.standard_error + run.bias
    True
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
    solution = _with_policy(subject) if isinstance(subject, Model) else subject
    pool = as_executor(executor)
    count, runs = -(-paths // BATCH), {}
    batches = [((paths + i) // count, int(seed) + (i << 64), 0 if i else keep) for i in range(count)]
    with quietly("Simulating") as progress, ExitStack() as stack:
        as_claimed(solution, x, t, given)  # bad input is refused here, and not on a worker
        work = partial(_batch, solution, x, t, given)
        if pool is None:
            # The first batch shows whether other processes are worth starting.
            start = time.monotonic()
            runs[0] = work(batches[0], progress)
            if count > 2 and (time.monotonic() - start) * (count - 1) > WORTH_PROCESSES and cores() > 1:
                pool = stack.enter_context(local_processes(min(cores(), count - 1)))
        rest, first = batches[len(runs) :], len(runs)
        here = ((i, work(batch, progress)) for i, batch in enumerate(rest))
        for i, run in here if pool is None else completed(pool, work, rest):
            if isinstance(run, Exception):
                raise run
            runs[first + i] = run
            progress(f"{len(runs)} of {count} batches")
    return Simulation.pooled([runs[i] for i in range(count)])


def _with_policy(model: Model) -> Solution:
    """A model of several states that has no choices to make need not be solved, and may be beyond any solver."""
    facts = model.facts()
    if is_general(facts) and not facts.structure.controls and Feature.DIVIDENDS not in features_of(facts):
        return Solution(model, Unsolved(facts))
    return solve(model)


@entry_point
def _batch(
    solution: Solution,
    x: float,
    t: float,
    given: Given,
    batch: tuple[int, int, int],
    progress: Callable[[str], None] = lambda _: None,
) -> verify.simulation.result.Simulation:
    with collected_warnings():
        claimed, points = as_claimed(solution, x, t, given)
        if claimed.model.facts().structure.step is not None:
            return simulated(claimed, points[0], *batch, progress)
        return Simulator(claimed, points).run(*batch, progress)[0].simulation
