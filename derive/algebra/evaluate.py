"""The values of a model's symbols, from which an expression is estimated in double precision or computed exactly."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import sympy as sp

from derive.algebra.estimate import Estimates, compiled
from derive.algebra.walk import Value, Walk, accurate_value

Points = tuple[tuple[sp.Symbol, Value], ...]
MOST_EXTENSIONS = 200


class Evaluator:
    """Values for some symbols, which may be expressions in each other, and all that has been computed from them."""

    def __init__(
        self, known: Mapping[sp.Basic, Value], estimates: Estimates | None = None, points: Points = ()
    ) -> None:
        self.known, self.points = known, points
        self.estimates = Estimates(known) if estimates is None else estimates
        # The derivations that have been found to hold at these values, each with the answers that it rests on.
        self.served: dict[Hashable, Any] = {}
        self._walks: dict[int, Walk] = {}
        self._extensions: dict[Points, Evaluator] = {}

    def given(self, points: Points) -> "Evaluator":
        if not points:
            return self
        if (extension := self._extensions.get(points)) is None:
            if len(self._extensions) > MOST_EXTENSIONS:
                self._extensions.clear()
            extension = Evaluator({**self.known, **dict(points)}, self.estimates, self.points + points)
            self._extensions[points] = extension
        return extension

    def estimate(self, expression: sp.Basic) -> tuple[float, float]:
        """The value in double precision, and a bound on its error, which is not finite if there is no estimate."""
        return self.estimates[compiled(expression, self.points)]

    def __call__(self, expression: sp.Basic, bits: int = 60) -> Value:
        """A real number that is right to `bits`, or a truth value. Raises UndefinedError if there is none."""
        return accurate_value(expression, bits, self.known, self._walks)


def as_float(value: Value) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
