"""The public verbs. What only one of them needs is imported inside it, to keep the first call quick."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

import numeric.solve
from derive.errors import AccuracyWarning, RuinlabError
from derive.language.model import Model, require_model
from ruinlab.derivation import Derivation
from ruinlab.difference import Difference
from ruinlab.progress import showing_progress
from ruinlab.solution import Solution, as_numbers

if TYPE_CHECKING:
    from numeric.optimize import Optimum
    from verify.check import Check

MOST_CHECKED_POINTS = 200


def derive(model: Model) -> Derivation:
    """Derive the model's equations and formulas, with a record of each step."""
    require_model(model)
    return Derivation(model)


def diff(old: Model, new: Model) -> Difference:
    """Which derived formulas differ between two models."""
    return Difference(derive(old), derive(new))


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
    return Solution(model, numeric.solve.solve(model, numeric.solve.Options(tol, method, step, upper)))


def check(solution: Solution, at: ArrayLike | None = None, t: float = 0) -> "Check":
    """Compare a solution with an mpmath reference found by another route, at the surplus values `at`."""
    from verify.check import Claimed, check_values

    if not isinstance(solution, Solution):
        raise RuinlabError(f"expected the result of ruinlab.solve, not {type(solution).__name__}.")
    points = as_numbers(solution.default_points() if at is None else at, "at").ravel()
    lowest = -1e300 if solution.model.facts().structure.objective.kind == "utility" else 0
    if not 0 < points.size <= MOST_CHECKED_POINTS or not all(lowest <= x < float("inf") for x in points):
        raise RuinlabError(f"a check takes 1 to {MOST_CHECKED_POINTS} surplus values, finite and not negative.")
    with showing_progress("Checking") as progress, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solution.error(points, t)  # refuses a time that makes no sense
        claimed = Claimed(solution.model, float(t), solution.value, solution.error, solution.policy, solution.allowed_error, solution.tol)
        return check_values(claimed, points.tolist(), progress)


def optimize(
    model: Model, over: Mapping[str, Sequence[float]], at: float | None = None, *, tol: float | None = None
) -> "Optimum":
    """The best fixed parameters within the ranges `over`: for the least ruin at the surplus `at`, or the largest R."""
    from numeric.optimize import optimize as search

    require_model(model)
    with showing_progress("Optimising") as progress:
        return search(model, over, at, numeric.solve.Options(tol), progress)
