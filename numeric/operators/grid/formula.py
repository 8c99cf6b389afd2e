"""An expression of the system, compiled for the states, the time, the controls and the claims that it holds."""

from collections.abc import Mapping

import numpy as np
import sympy as sp

from derive.model.facts import Facts
from numeric.compile.lambdify import Array, vectorised

# Arrays that broadcast against each other, with the grid's nodes along the last axis.
Point = Mapping[sp.Symbol, Array]


class Formula:
    def __init__(self, facts: Facts, expression: sp.Expr) -> None:
        self.expression = sp.S(expression)
        self.variables = tuple(sp.ordered(self.expression.free_symbols - facts.values.keys()))
        self._function = vectorised(facts, self.expression, *self.variables)
        self._constant = None if self.variables else self._function()
        self.is_zero = self._constant is not None and bool(self._constant == 0)

    def __call__(self, point: Point) -> Array:
        if self._constant is not None:
            return self._constant
        return self._function(*(point[variable] for variable in self.variables))

    def holds(self, *variables: sp.Symbol) -> bool:
        return not set(variables).isdisjoint(self.variables)


def by_claim(point: Point) -> dict[sp.Symbol, Array]:
    """With a further last axis, along which a claim takes its values."""
    return {variable: np.asarray(values)[..., None] for variable, values in point.items()}
