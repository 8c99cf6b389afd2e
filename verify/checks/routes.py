"""The registry of the routes that a check can take, and the one that finds the value anew in mpmath."""

import math
from collections.abc import Sequence
from dataclasses import replace

import mpmath as mp
import numpy as np

from derive.errors import RuinlabError, UnsupportedError, located
from numeric.solvers.value import NEGLIGIBLE, RELATIVE_FACTOR
from verify.checks import numbers
from verify.checks.discrete import check_in_steps
from verify.checks.expectations import expectation_conditions
from verify.checks.formula import check_formulas
from verify.checks.result import MARGIN, Check, precise_rows
from verify.checks.simulated import check_by_simulation
from verify.claimed import Claimed
from verify.reference import DIGITS, Goal, Progress, Reference
from verify.references.horizon import horizon_reference
from verify.references.laplace import laplace_reference
from verify.references.spectral import spectral_reference
from verify.references.surplus import surplus_of


def check_values(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check:
    with located(claimed.model.source), mp.workdps(DIGITS):
        # An infinite value, such as that of a power utility at zero, has no digits to check.
        if not (points := [x for x, value in zip(points, claimed.value(points), strict=True) if np.isfinite(value)]):
            raise RuinlabError("the value is not finite at any of these points, so there is nothing to check.")
        checks = (route(claimed, points, progress) for route in ROUTES)
        check = next(check for check in checks if check is not None)
        expectations = expectation_conditions(claimed, max(points) or claimed.extent / 13)
        return replace(check, conditions=(*check.conditions, *expectations))


def check_by_reference(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    if claimed.is_on_grid or (reference := _reference(claimed, points, progress)) is None:
        return None
    rows = precise_rows(claimed, points, reference)
    progress("the equation")
    # Derivatives of a solution are less exact than its values, hence the square root.
    misses = numbers.misses_at(claimed, claimed.states(np.array(points)), math.sqrt(claimed.tolerance))
    if numbers.EQUATION in misses:
        rows = [row.with_residual(*pair) for row, pair in zip(rows, misses[numbers.EQUATION].T, strict=True)]
    return Check(tuple(rows), reference.method, reference.digits, claimed.tolerance)


def _reference(claimed: Claimed, points: Sequence[float], progress: Progress) -> Reference | None:
    """The probability of ruin under a fixed policy can be found anew, in high precision."""
    facts, tolerance = claimed.facts, claimed.tolerance
    goal = Goal(tolerance / MARGIN, RELATIVE_FACTOR * tolerance / MARGIN, NEGLIGIBLE / MARGIN)
    try:
        if claimed.horizon is not None:
            return horizon_reference(facts, points, claimed.t, Goal(goal.absolute, math.inf, 0), progress)
        if surplus_of(facts).discount != 0:
            return None
        return laplace_reference(facts, points, goal, progress) or spectral_reference(facts, points, goal, progress)
    except UnsupportedError:
        return None


# From the most accurate to the most general. A route that does not apply returns None.
ROUTES = (check_in_steps, check_by_reference, check_formulas, check_by_simulation)
