"""The public verbs. What only one of them needs is imported inside it, to keep the first call quick."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from derive.accuracy import collected_warnings
from derive.calls import entry_point
from derive.criteria.criterion import player_of
from derive.errors import RuinlabError
from derive.model.model import Model, require_model
from numeric.solvers.options import Options
from ruinlab.derivation import Derivation
from ruinlab.difference import Difference
from ruinlab.progress import showing_progress
from ruinlab.solution import Solution, as_numbers, solved

if TYPE_CHECKING:
    from numeric.search.optimize import Optimum
    from verify.checks.result import Check
    from verify.claimed import Claimed

MOST_CHECKED_POINTS = 200


@entry_point
def derive(model: Model) -> Derivation:
    """Derive the model's equations and formulas, with a record of each step."""
    require_model(model)
    return Derivation(model)


@entry_point
def diff(old: Model, new: Model) -> Difference:
    """Which derived formulas differ between two models."""
    return Difference(derive(old), derive(new))


@entry_point
def solve(
    model: Model,
    tol: float | None = None,
    *,
    method: str = "auto",
    step: float | None = None,
    upper: float | None = None,
) -> Solution:
    """Solve the model to the absolute error `tol`, and to 100 times that relative error far into the tail.

    `method="block-by-block"` solves the Volterra equation on a uniform grid, with the given `step`, up to `upper`.
    """
    require_model(model)
    return solved(model, Options(tol, method, step, upper))


def as_claimed(solution: Solution, at: ArrayLike | None, t: float) -> tuple["Claimed", list[float]]:
    from verify.claimed import Claimed

    if not isinstance(solution, Solution):
        raise RuinlabError(f"expected the result of ruinlab.solve, not {type(solution).__name__}.")
    spread = solution.default_points()
    points = as_numbers(spread if at is None else at, "at").ravel()
    lowest = 0 if player_of(solution.model.facts()).criterion.boundary.has_floor else -1e300
    if not 0 < points.size <= MOST_CHECKED_POINTS or not all(lowest <= x < float("inf") for x in points):
        raise RuinlabError(f"give 1 to {MOST_CHECKED_POINTS} surplus values, finite and not negative.")
    solution.sketch(points[:1], t)  # refuses a time that makes no sense
    functions = solution.value, solution.error, solution.policy, solution.allowed_error
    claims = solution.tol, float(spread[-1]), solution.barrier, solution.status
    return Claimed(solution.model, float(t), *functions, *claims), points.tolist()


@contextmanager
def quietly(title: str) -> Iterator[Callable[[str], None]]:
    """With progress shown, and without the warnings that the result itself makes plain."""
    with showing_progress(title) as progress, collected_warnings():
        yield progress


@entry_point
def check(solution: Solution, at: ArrayLike | None = None, t: float = 0) -> "Check":
    """Compare a solution with a reference found by another route, at the surplus values `at`."""
    from verify.checks.routes import check_values

    with quietly("Checking") as progress:
        return check_values(*as_claimed(solution, at, t), progress)


@entry_point
def optimize(
    model: Model, over: Mapping[str, Sequence[float]], at: float | None = None, *, tol: float | None = None
) -> "Optimum":
    """The best fixed parameters within the ranges `over`: for the least ruin at the surplus `at`, or the largest R."""
    from numeric.search.optimize import optimize as search

    require_model(model)
    with showing_progress("Optimising") as progress:
        return search(model, over, at, Options(tol), progress)
