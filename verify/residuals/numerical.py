"""The equation from the model's text at one point, for a solution that is known by its numbers alone.

Derivatives are central differences, and a jump's mean is a quadrature. Both are taken twice, finely and coarsely, and
the gap between the two says how far the result can be trusted.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from derive.model.structure import derived_name
from numeric.compile.lambdify import Array
from verify.claimed import Claimed
from verify.simulation.coefficients import PathCoefficients

# The finer difference's step, as a share of a state's size; and the panels of the finer quadrature, over one claim.
STEP, PANELS = 0.01, 600
OFFSETS = np.arange(-2.0, 3)
FIRST, SECOND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
# A rival control differs from the given one by these shares of its size.
MOVES = (-0.5, -0.1, 0.1, 0.5)


@dataclass(frozen=True)
class Balance:
    total: float
    # The sum of the sizes of the terms, and the uncertainty of the total.
    size: float
    error: float


class NumericalEquation:
    def __init__(self, model: PathCoefficients, claimed: Claimed, states: Array, t: float, steps: Array) -> None:
        """`steps` are those of the differences, in each state and in the time."""
        self._model, self._claimed, self._point, self._steps = model, claimed, np.r_[states, t], steps
        self._known: dict[tuple[str, int], tuple[float, Array, Array]] = {}

    def controls(self) -> Array:
        given = dict(zip(self._claimed.model.states, self._point[1:-1, None], strict=True))
        policy = self._claimed.policy_at(self._point[:1], self._point[-1], given)
        return np.clip([policy[name][0] for name in self._model.controls], -self._model.huge, self._model.huge)

    def _at(self, name: str, points: Array) -> Array:
        given = dict(zip(self._claimed.model.states, points[1:-1], strict=True))
        return self._claimed.quantity_at(name, points[0], points[-1], given)

    def _derivatives(self, name: str, coarseness: int) -> tuple[float, Array, Array]:
        """The value, the gradient in the states and the time, and the second derivatives."""
        if (name, coarseness) not in self._known:
            moves = np.diag(self._steps * coarseness)
            gradient, hessian = np.zeros(len(moves)), np.zeros(moves.shape)
            for i in (moving := np.flatnonzero(self._steps)):
                line = self._at(name, self._point[:, None] + np.outer(moves[i], OFFSETS))
                gradient[i], hessian[i, i] = line @ FIRST / moves[i, i], line @ SECOND / moves[i, i] ** 2
            for i, k in combinations(moving[moving < len(moves) - 1], 2):
                offsets = np.array([a * moves[i] + b * moves[k] for a, b in product(OFFSETS, OFFSETS)])
                square = self._at(name, self._point[:, None] + offsets.T).reshape(OFFSETS.size, -1)
                hessian[i, k] = hessian[k, i] = FIRST @ square @ FIRST / (moves[i, i] * moves[k, k])
            self._known[name, coarseness] = self._at(name, self._point[:, None]).item(), gradient, hessian
        return self._known[name, coarseness]

    def _outcomes(self, name: str, row: int, table: Array, coarseness: int) -> Iterator[tuple[Array, Array]]:
        """For each kind of jump, the rate of each outcome and the quantity after it."""
        model = self._model
        for event, rate in enumerate(model.rates(table)[:, 0].tolist()):
            if rate:
                changes, chances = model.outcomes(event, table, PANELS // coarseness)
                before = np.repeat(table, chances.size, axis=1)
                after = before.copy()
                after[: model.count] += changes
                values = self._at(name, after[: model.count + 1])
                if list(model.aims.values())[row].injection is None and len(model.normals):
                    values = np.where((model.margins(after) < 0).any(axis=0), model.charge(before, after)[row], values)
                yield rate * chances, values

    def _terms(self, player: str, controls: Array, coarseness: int) -> Array:
        model, table = self._model, np.r_[self._point, controls][:, None]
        row, name = list(model.aims).index(player), derived_name("value", player)
        volatilities = model.volatilities(table).reshape(model.count, model.brownians)
        covariances, drifts = volatilities @ volatilities.T, np.r_[model.drifts(table)[:, 0], 1]

        def generator(quantity: str) -> list[float | Array]:
            value, gradient, hessian = self._derivatives(quantity, coarseness)
            jumps = (rates @ (after - value) for rates, after in self._outcomes(quantity, row, table, coarseness))
            return [*(drifts * gradient), *(covariances * hessian[:-1, :-1] / 2).flat, *jumps]

        terms = [*generator(name), model.accrual(table, self._derivatives(name, coarseness)[0])[row, 0]]
        if aversion := model.aversion(table)[row, 0]:
            # The aversion is that of the present state, so its own change is taken back out of the value's.
            mean, variance = derived_name("mean", player), derived_name("variance", player)
            level, gradient, _ = self._derivatives(mean, coarseness)
            spread = gradient[:-1] @ covariances @ gradient[:-1]
            spread += sum(rates @ (after - level) ** 2 for rates, after in self._outcomes(mean, row, table, coarseness))
            if not model.aims[player].running:
                terms = [*generator(mean), *(-aversion / 2 * np.array(generator(variance)))]
            terms.append(-aversion / 2 * spread)
        return np.array(terms)

    def balance(self, player: str, controls: Array, reference: Array | None = None) -> Balance:
        """The equation's left side; or its gain over that under the `reference` controls."""
        terms = [self._terms(player, controls, coarseness) for coarseness in (1, 2)]
        fine, coarse = (part.sum() for part in terms)
        error = np.abs(terms[0] - terms[1]).sum()
        if reference is not None:
            own = [self._terms(player, reference, coarseness) for coarseness in (1, 2)]
            fine, coarse = fine - own[0].sum(), coarse - own[1].sum()
            error = abs(fine - coarse)
        return Balance(float(fine), float(np.abs(terms[0]).sum()), float(error))

    def rivals(self, controls: Array, rows: list[int]) -> Iterator[Array]:
        """One of these controls at a time is moved nearby, and to each finite bound."""
        bounds = self._model.bounds(np.r_[self._point, controls][:, None]).reshape(-1, 2)
        for row in rows:
            low, high = bounds[row]
            size = min(high - low, abs(controls[row]) or self._claimed.extent / 10)
            values = [controls[row] + share * size for share in MOVES] + [self._claimed.extent / 10]
            for value in {float(np.clip(one, low, high)) for one in (*values, low, high)} - {controls[row]}:
                if np.isfinite(value):
                    yield np.where(np.arange(controls.size) == row, value, controls)


def steps_at(model: PathCoefficients, claimed: Claimed, states: Mapping[int, float], t: float) -> Array:
    """They keep within each state's range and above its floor. They are zero for what does not vary smoothly."""
    steps = np.zeros(model.count + 1)
    table = np.r_[list(states.values()), t, np.zeros(len(model.controls))][:, None]
    margins = model.margins(table)[:, 0]
    for i in model.continuous:
        size = abs(states[i]) + (claimed.extent / 10 if i == 0 else 0) or 1
        low = claimed.lowest if i == 0 else model.low[i]
        room = min(states[i] - low, model.high[i] - states[i], *margins[model.normals[:, i] != 0], np.inf)
        steps[i] = min(STEP * size, room / 8)
    if claimed.horizon:
        steps[-1] = min(STEP * claimed.horizon, t / 4, (claimed.horizon - t) / 8)
    return steps
