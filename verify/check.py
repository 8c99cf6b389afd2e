"""The cross-check: a solution against an mpmath reference, and against the original equation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import mpmath as mp
import numpy as np

from derive.errors import located
from derive.language.model import Model
from numeric.lambdify import Array
from numeric.value import NEGLIGIBLE, RELATIVE_FACTOR
from verify.laplace import laplace_reference
from verify.reference import Goal, Progress
from verify.residual import ruin_residual
from verify.spectral import spectral_reference

# How much more accurate the reference must be than the tolerance that it checks.
MARGIN = 100


@dataclass(frozen=True)
class Row:
    x: float
    value: float
    error: float
    reference: mp.mpf
    reference_error: float
    difference: float
    # Relative to the size of the equation's terms; None at the boundary or at a kink.
    residual: float | None
    faults: tuple[str, ...]


@dataclass(frozen=True)
class Check:
    rows: tuple[Row, ...]
    method: str
    digits: int
    tolerance: float

    @property
    def passed(self) -> bool:
        return not any(row.faults for row in self.rows)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        worst = max(abs(row.difference) for row in self.rows)
        return f"<Check {'passed' if self.passed else 'FAILED'}: largest difference {worst:.1e} from {self.method}>"


def check_values(
    model: Model,
    value: Callable[[Array], Array],
    error: Callable[[Array], Array],
    tolerance: float,
    points: Sequence[float],
    progress: Progress,
) -> Check:
    facts = model.facts()
    wanted = Goal(tolerance, RELATIVE_FACTOR * tolerance, NEGLIGIBLE)
    goal = Goal(wanted.absolute / MARGIN, wanted.relative / MARGIN, wanted.floor / MARGIN)
    with located(model.source):
        reference = laplace_reference(facts, points, goal, progress) or spectral_reference(
            facts, points, goal, progress
        )
    progress("the residual")
    rows, xs = [], np.array(points, float)
    for x, got, stated, true, slack in zip(xs, value(xs), error(xs), reference.values, reference.errors, strict=True):
        difference = float(mp.fsub(got, true, exact=True))
        residual = ruin_residual(facts, value, x) if x > 0 and true > NEGLIGIBLE else None
        # Derivatives of a solution are less exact than its values, hence the square root.
        solves = residual is None or residual.size <= math.sqrt(tolerance) + 10 * residual.error
        measured = residual is not None and (residual.error <= math.sqrt(tolerance) or not solves)
        tests = {
            "the difference exceeds the tolerance": abs(difference) <= wanted.allowed(true),
            "the difference exceeds the stated error": abs(difference) <= stated + slack + math.ulp(got),
            "the reference is not accurate enough to tell": slack <= goal.allowed(true),
            "the equation is not satisfied": solves,
        }
        faults = tuple(fault for fault, passed in tests.items() if not passed)
        size = residual.size if residual and measured else None
        rows.append(Row(float(x), float(got), float(stated), true, float(slack), difference, size, faults))
    return Check(tuple(rows), reference.method, reference.digits, tolerance)
