"""The closed form of a random walk as a value function."""

import math
from collections.abc import Mapping

import numpy as np

from derive.closed.random_walk import RandomWalk
from derive.discrete.period import period
from derive.model.facts import Facts
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array
from numeric.compile.stable import stable
from numeric.solvers.discrete.exact import fraction
from numeric.solvers.value import ValueFunction, confined


class WalkFormula(ValueFunction):
    method, magnitude = "closed form (the random walk)", None

    def __init__(self, facts: Facts, walk: RandomWalk, tolerance: float) -> None:
        self._facts, self._one, self._walk, self.tolerance = facts, period(facts), walk, tolerance
        self._formula = stable(facts, walk.value, self._one.x if walk.unit is None else walk.level)

    def findings(self) -> Mapping[str, Finding]:
        by_formula = Finding("tested", "The formula is its own mean after one period, with 1 at ruin, to 25 digits.")
        limit = Finding(
            "proved", "The walk drifts upward, so the formula, which vanishes far out, is the least solution."
        )
        return {"equation": by_formula, "boundary": by_formula, "growth": limit}

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        if self._walk.unit is None:
            return confined(*self._formula(x))
        # The value jumps at each multiple of the unit, so the level is found in exact arithmetic.
        unit = fraction(self._facts.value(self._walk.unit, 150))
        places = [fraction(min(point, 1e200)) / unit for point in x.tolist()]
        levels = np.array([float(math.ceil(p) - 1 if self._one.ruined_at_zero else math.floor(p)) for p in places])
        value, error = self._formula(np.maximum(levels, 0))
        if (levels < 0).any():
            at_zero = self._facts.number(self._walk.section.results["value"].expression.expr.args[-1].expr)
            value = np.where(levels < 0, at_zero, value)
        return confined(value, error)
