"""Empirical claims in a solver that needs a continuous tail.

Each claim is multiplied by a uniform factor around 1. That keeps the mean, and moves a value by the square of the
factor's spread, so a second solve at twice the spread shows how far.
"""

from collections.abc import Callable, Mapping

import numpy as np

from derive.errors import UnsupportedError
from derive.model.model import Model
from derive.passes.slope_form import jump_terms
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array
from numeric.laws.blurring import with_blurred_samples
from numeric.operators.chooser import Chooser
from numeric.operators.jumps import Kernel
from numeric.solvers.far_policy import Nodes
from numeric.solvers.value import ValueFunction

BLURRED_TOLERANCE = 2e-3
SPREAD = 0.04


def _coefficients(model: Model) -> Array:
    """The drift, the diffusion and the mean outflow, under plain controls."""
    facts, x = model.facts(), np.ones(1)
    chooser, kernel = Chooser(facts), Kernel(facts, jump_terms(facts))
    at = (x, *chooser.plain(x))
    return np.r_[chooser.drift(*at), chooser.diffusion(*at), kernel.integrated(*at, 1e100)]


def _require_little_bias(*models: Model) -> None:
    """Claims at a threshold are blurred to either side of it whatever the spread, which two solves cannot show."""
    true, fine, coarse = map(_coefficients, models)
    if np.any(np.abs(fine - true) > np.abs(coarse - fine) + BLURRED_TOLERANCE * np.abs(true)):
        raise UnsupportedError(
            "too many of the claims lie at a threshold where the model jumps; for this question, give them as a "
            "Discrete law, or fit a law."
        )


class Blurred(ValueFunction):
    keeps_tail = False

    def __init__(self, model: Model, tolerance: float, solve: Callable[[Model, float], ValueFunction]) -> None:
        self.tolerance = tolerance
        # The models keep their samples alive.
        self._models = [with_blurred_samples(model, spread) for spread in (SPREAD, 2 * SPREAD)]
        _require_little_bias(model, *self._models)
        self._fine, self._coarse = (solve(blurred, BLURRED_TOLERANCE / 4) for blurred in self._models)
        fine = self._fine
        self.method, self.boundary = fine.method, fine.boundary
        self.magnitude, self.horizon = fine.magnitude, fine.horizon
        self.status = fine.status
        self.scale = fine.scale
        self.barrier = fine.barrier
        self.penalty = fine.penalty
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

    def findings(self) -> Mapping[str, Finding]:
        return self._fine.findings()

    def policy_at_nodes(self) -> Nodes | None:
        return self._fine.policy_at_nodes()

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        return self._fine.policy(x, t)
