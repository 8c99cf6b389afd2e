"""Ruin in discrete time where the loss has a density, by collocation with broken lines and extrapolation.

With z the grown surplus, T the tail of the loss W and pi(w) = E max(W - w, 0), a broken line psi has the mean

    E psi(z - W) = psi(end) + T(z) (1 - psi(0)) - sum over the cells of slope * (pi(z - right) - pi(z - left)).

This is exact for the broken line, and its weights are positive. The nodes spread out with the surplus, so a heavy tail
can be followed far.
"""

from contextlib import suppress
from functools import cache

import numpy as np
import sympy as sp

from derive.algebra.linear import linear_split
from derive.discrete.period import Period, affine
from derive.errors import RuinlabError
from derive.model.expect import expectation
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, Function, vectorised

COARSEST, MOST_UNKNOWNS = 64, 2048
MOST_OUTCOMES = 24
# Each reach is so many times the last, up to so many times the scale.
STRETCH, FARTHEST = 4.0, 1e9

Move = tuple[int, float, float, Function, Function]


def smooth_moves(facts: Facts, one: Period) -> list[Move] | None:
    """For each outcome: the next state, its probability, the growth, T and pi. None unless each loss has a density."""
    if one.growth is None or one.ruined_at_zero is None or len(one.outcomes) > MOST_OUTCOMES:
        return None
    if any(facts.structure.laws[y].sample is not None for y in one.continuous):
        return None
    moves, w = [], sp.Dummy(real=True)
    for outcome in one.outcomes:
        growth, loss = affine(outcome, one.x)
        parts = linear_split(loss, one.continuous) or {}
        if growth.has(*one.continuous) or facts.number(growth) <= 0 or len(parts.keys() - {1}) != 1:
            return None
        if not any(facts.sign(factor) for y, factor in parts.items() if y != 1):
            return None
        with suppress(RuinlabError):
            means = [expectation(facts, e) for e in (sp.Piecewise((1, loss > w), (0, True)), sp.Max(loss - w, 0))]
            if not sp.Tuple(*means).has(sp.Integral, sp.oo, sp.nan):
                tail, stop_loss = (vectorised(facts, mean, w) for mean in means)
                moves.append((outcome.state, facts.number(outcome.probability), facts.number(growth), tail, stop_loss))
                continue
        return None
    return moves


class Collocation:
    def __init__(self, facts: Facts, one: Period, moves: list[Move], scale: float) -> None:
        self._moves, self._start, self._scale = moves, one.start, scale
        self._transition = np.array([[facts.number(p) for p in row] for row in one.transition])
        self._at_nodes = cache(self._solved)

    def _period(self, x: Array, nodes: Array) -> tuple[Array, Array]:
        """The weights of the nodes, shaped (next state, x, node), and the chance of ruin. Beyond the nodes psi is 0."""
        weights = np.zeros((len(self._transition), x.size, nodes.size - 1))
        ruin = np.zeros(weights.shape[:2])
        for state, p, growth, tail, stop_loss in self._moves:
            falls = tail(growth * x)
            below = np.diff(stop_loss(growth * x[:, None] - nodes), axis=1) / np.diff(nodes)
            weights[state] += p * np.diff(np.c_[falls, below.clip(0, 1)], axis=1)
            ruin[state] += p * falls
        return weights, ruin

    def _nodes(self, reach: float, cells: int) -> Array:
        return 2 * self._scale * np.sinh(np.linspace(0, np.arcsinh(reach / self._scale / 2), cells + 1))

    def _solved(self, reach: float, cells: int, periods: float) -> Array:
        nodes = self._nodes(reach, cells)
        weights, ruin = self._period(nodes[:-1], nodes)
        matrix = np.block([[p * block for p, block in zip(row, weights, strict=True)] for row in self._transition])
        forcing = (self._transition @ ruin).ravel()
        if np.isinf(periods):
            return np.linalg.solve(np.eye(forcing.size) - matrix, forcing)
        values, left = np.zeros(forcing.size), int(periods)
        # Squaring halves the periods, which pays while they are many.
        while left > forcing.size // 2:
            if left % 2:
                values = matrix @ values + forcing
            matrix, forcing, left = matrix @ matrix, matrix @ forcing + forcing, left // 2
        for _ in range(left):
            values = matrix @ values + forcing
        return values

    def _on(self, x: Array, reach: float, cells: int, periods: float) -> Array:
        """One more period from the nodes, which interpolates better than the broken line."""
        values = self._at_nodes(reach, cells, periods - 1).reshape(len(self._transition), -1)
        weights, ruin = self._period(np.minimum(x, reach), self._nodes(reach, cells))
        return self._transition[self._start] @ (np.einsum("sxn,sn->sx", weights, values) + ruin)

    def evaluate(self, x: Array, periods: float, allowed: Function) -> tuple[Array, Array]:
        if periods == 0:
            return np.zeros(x.shape), np.zeros(x.shape)
        reach, cost_of_edge = self._reach(x, periods, allowed)
        cells = COARSEST
        while True:
            coarse, middle, fine = (self._on(x, reach, cells * factor, periods) for factor in (1, 2, 4))
            value, before = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
            error = 2 * np.abs(value - before) + np.abs(fine - middle) / 10 + cost_of_edge + 1e-15
            if np.all(error <= allowed(value)) or 8 * cells * len(self._transition) > MOST_UNKNOWNS:
                return value.clip(0, 1), error
            cells *= 2

    def _reach(self, x: Array, periods: float, allowed: Function) -> tuple[float, Array]:
        """Ruin from beyond the nodes is left out. That costs at most the value there, which longer nodes show."""
        reach = self._scale * STRETCH**2
        while True:
            further = self._on(np.r_[x, reach], reach * STRETCH, 2 * COARSEST, periods)
            cost = np.full(x.shape, 2 * abs(further[-1]))
            if np.all(cost <= allowed(further[:-1]) / 10) or reach > FARTHEST * self._scale:
                return reach * STRETCH, cost
            reach *= STRETCH
