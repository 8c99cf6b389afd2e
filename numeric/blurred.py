"""Empirical claims in a solver that needs a continuous tail.

Each claim is multiplied by a uniform factor around 1. That keeps the mean, and moves a value by the square of the
factor's spread, so a second solve at twice the spread shows how far.
"""

from collections.abc import Callable

import numpy as np

from derive.language.model import Model, with_blurred_samples
from numeric.lambdify import Array
from numeric.value import ValueFunction

BLURRED_TOLERANCE = 2e-3
SPREAD = 0.04


class Blurred(ValueFunction):
    keeps_tail = False

    def __init__(self, model: Model, tolerance: float | None, solve: Callable[[Model, float], ValueFunction]) -> None:
        self.tolerance = tolerance or BLURRED_TOLERANCE
        # The models keep their samples alive.
        self._models = [with_blurred_samples(model, spread) for spread in (SPREAD, 2 * SPREAD)]
        self._fine, self._coarse = (solve(blurred, BLURRED_TOLERANCE / 4) for blurred in self._models)
        fine = self._fine
        self.method, self.kind, self.magnitude, self.horizon = fine.method, fine.kind, fine.magnitude, fine.horizon
        self.status, self.scale, self.barrier, self.penalty = fine.status, fine.scale, fine.barrier, fine.penalty
        blurring = f"each claim is spread evenly by {SPREAD:.0%} either way; the error includes what that changes."
        self.notes = (*fine.notes, blurring)

    @property
    def switches(self) -> tuple[float, ...]:  # type: ignore[override]
        return self._fine.switches

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        value, error = self._fine.evaluate(x, t)
        # The two solves cross here and there, so each point takes the largest gap around it.
        around = np.outer(x, np.linspace(0.8, 1.2, 9)).ravel()
        gaps = np.abs(self._fine.sketch(around, t)[0] - self._coarse.sketch(around, t)[0]).reshape(x.size, 9)
        return value, error + gaps.max(axis=1)

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        return self._fine.policy(x, t)
