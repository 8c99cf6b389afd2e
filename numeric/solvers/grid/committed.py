"""Committed mean-variance on a grid. With W the least mean square distance of the payoff from a target,

value = the largest, over the target, of  target - 1/(2 gamma) - (gamma/2) W.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.optimize.elementwise import bracket_minimum, find_minimum

from derive.criteria.criterion import player_of
from derive.equations.embedding import embedded, target_of
from derive.errors import UnsupportedError
from derive.model.facts import Facts
from derive.model.structure import Structure
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array
from numeric.solvers.far_policy import Nodes
from numeric.solvers.grid.value import TOLERANCE, TOLERANCE_FOR_TWO, OnGrid
from numeric.solvers.several.value import SeveralStates

# Of the stencil that measures how sharply the best target is marked, in units of 1/gamma.
STEP = 0.1


class Committed(SeveralStates):
    method, keeps_tail, magnitude, is_on_grid = OnGrid.method, False, None, True

    def __init__(self, facts: Facts, tolerance: float | None) -> None:
        aversions = {player_of(regime).criterion.aversion for regime in facts.regimes()}
        if len(aversions) > 1 or (aversion := aversions.pop()) is None or aversion.free_symbols - facts.values.keys():
            raise UnsupportedError("objective.aversion: with committed = true, the grid needs a constant.")

        def started(structure: Structure) -> Structure:
            *others, target = structure.further
            further = (*others, replace(target, start=2 / aversion))
            return replace(structure, further=further, readings=tuple(map(started, structure.readings)), memory={})

        # The value is a difference, so its parts are solved more finely.
        tolerance = tolerance or (TOLERANCE_FOR_TWO if facts.structure.continuous[1:] else TOLERANCE)
        self._inner = OnGrid(facts.about(started(embedded(facts).structure)), tolerance / 4)
        super().__init__(facts, tolerance)
        self._aversion, self._target, self._name = facts.number(aversion), target_of(facts.structure).name, "value"
        self._optional = {self._target}
        self.horizon, self.scale = self._inner.horizon, self._inner.scale

    @property
    def quantities(self) -> tuple[str, ...]:
        return "value", "mean", "variance", "target"

    def _bound(self, x: Array, t: float, target: Array, index: Array) -> tuple[Array, Array]:
        """The value under a target at some of the points, and its error."""
        given = {name: np.broadcast_to(part, x.shape)[index] for name, part in self._given.items()}
        square, error = self._inner.at(given | {self._target: target}).evaluate(x[index], t)
        return target - (1 / self._aversion + self._aversion * square) / 2, self._aversion * error / 2

    def _best_target(self, x: Array, t: float) -> Array:
        def loss(target: Array, index: Array) -> Array:
            return -self._bound(x, t, target, index.astype(int))[0]

        index, unit = np.arange(x.size), 1 / self._aversion
        bracket = bracket_minimum(loss, x + 2 * unit, xl0=x + unit, xr0=x + 3 * unit, args=(index,), maxiter=30)
        found = find_minimum(loss, bracket.bracket, args=(index,), tolerances={"xatol": 1e-8 * unit})
        if not np.all(bracket.success):
            raise UnsupportedError("no target is best, so the committed value is infinite.")
        return found.x

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        target, index, step = self._best_target(x, t), np.arange(x.size), STEP / self._aversion
        (below, _), (value, error), (above, _) = (self._bound(x, t, target + k * step, index) for k in (-1, 0, 1))
        # The error varies slowly with the target, so its slope is taken to be at most its size over 1/gamma.
        target_error = self._aversion * error * step**2 / np.abs(2 * value - below - above) + 1e-6 * step
        mean = target - 1 / self._aversion
        variance = 2 * (mean - value) / self._aversion, 2 * (target_error + error) / self._aversion
        parts = {"value": (value, error), "mean": (mean, target_error), "variance": variance}
        return parts.get(self._name, (target, target_error))

    def allowed_error(self, value: Array) -> Array:
        unit = self._aversion ** (-2.0 if self._name == "variance" else -1.0)
        return self.tolerance * (1 if self._name == "value" else 100) * np.maximum(np.abs(value), self.scale + unit)

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        target = {} if self._target in self._given else {self._target: self._best_target(x, t)}
        return self._inner.at({**self._given, **target}).policy(x, t)

    def focused(self, x: Array, t: float, given: Mapping[str, Array]) -> Self:
        view = copy.copy(self)
        view._inner = self._inner.focused(x, t, {**given, self._target: self.at(given)._best_target(x, t)})
        return view

    def findings(self) -> Mapping[str, Finding]:
        return self._inner.findings()

    def policy_at_nodes(self) -> Nodes:
        return self._inner.policy_at_nodes()

    def default_points(self) -> Array:
        return self._inner.default_points()
