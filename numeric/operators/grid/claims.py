"""Quadrature over the claims of one jump, for every node and every trial of the controls at once.

A claim's range is cut at its quantiles, and wherever a given function of it changes sign: at the kinks of the jump, and
where it ends in ruin. Each panel has a Gauss rule, whose weights are scaled to the panel's exact probability.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from derive.laws import Law
from derive.model.expect import law_formula, sampled_claims, support
from derive.model.facts import Facts
from numeric.compile.lambdify import Array
from numeric.operators.grid.formula import Formula, Point
from numeric.quadrature.gauss import gauss

# The edges of the panels, as minus the logarithm of the tail. The far ones are for a heavy tail or a growing payoff.
HAZARDS = np.array([0.002, 0.05, 0.3, 0.9, 1.9, 3.3, 5.3, 8, 11.5, 16.5, 23])
FAR_HAZARDS = np.array([32, 45, 64, 90, 128, 180])
LOWER_TAIL = np.array([1e-13, 1e-10, 1e-7, 3e-5])
# A sample is merged into this many groups for each Gauss point.
GROUPS_A_POINT = 48
# Of the method of false position, for a function that is not linear in the claim.
ROOT_STEPS = 5

Edges = Array


@dataclass(frozen=True)
class Cut:
    """A claim's range is cut where a function of it passes each of the levels, which run along the last axis."""

    function: Callable[[Array], Array]
    levels: Array
    # Whether it is linear between the cuts that come before it.
    is_linear: bool


class Growth(Enum):
    """How fast a function that is averaged may grow with the claim."""

    BOUNDED = auto()
    POWER = auto()
    EXPONENTIAL = auto()


@dataclass(frozen=True)
class Rule:
    claims: Array
    chances: Array
    # The claims in the last panel. If they matter to a mean, it is infinite.
    remote: Array


class Claim:
    def __init__(self, facts: Facts, law: Law, growth: Growth) -> None:
        self.variable, self.sample = law.variable, sampled_claims(facts, law)
        self._growth, self.is_heavy = growth, False
        # Whether the density is far from a polynomial on the panels, as a power is.
        self._is_steep = True
        self._steady_edges: Edges | None = None
        self.formulas: list[Formula] = []
        if self.sample is None:
            parts = law.tail(self.variable), law.density(self.variable)
            self.formulas = [Formula(facts, law_formula(facts, part)) for part in parts]
            self._tail, self._density = self.formulas
            self._low, self._high = (Formula(facts, end) for end in support(facts, law))
            self._kinks = [Formula(facts, law_formula(facts, kink)) for kink in law.kinks()]
            self.formulas += [self._low, self._high]
            if all(set(formula.variables) <= {self.variable} for formula in self.formulas):
                self._steady_edges = self._edges({})

    def quantiles(self, point: Point, tails: Array) -> Array:
        """By bisection in the logarithm of the claim's size, which suits any unit of money."""
        low, high = self._low(point), self._high(point)

        def claim(position: Array) -> Array:
            if np.all(np.isfinite(low)):
                return np.minimum(low + np.exp(position), high)
            return np.minimum(1e-40 * np.sinh(position), high)

        position, stride = np.zeros(tails.shape), 256.0
        for _ in range(44):
            is_short = self._tail({**point, self.variable: claim(position)}) > tails
            position = position + np.where(is_short, stride, -stride)
            stride /= 2
        return claim(position)

    def _edges(self, point: Point) -> Edges:
        low = self._low(point)
        edges = self.quantiles(point, np.exp(-np.r_[HAZARDS, FAR_HAZARDS]))
        near, twice = edges[..., HAZARDS.size - 1], edges[..., HAZARDS.size + 1]
        self.is_heavy = not np.all(twice - edges[..., 0] < 3 * (near - edges[..., 0]))
        if self._growth is not Growth.EXPONENTIAL and not self.is_heavy:
            edges = edges[..., : HAZARDS.size]
        first, second = edges[..., 0] - low, edges[..., 1] - low
        # Under a density that is smooth and positive at the least claim, distances from it go as the hazards do.
        self._is_steep = self.is_heavy or not np.allclose(second / first, HAZARDS[1] / HAZARDS[0], rtol=0.1)
        below = low + 0 * edges[..., :1] if np.all(np.isfinite(low)) else self.quantiles(point, 1 - LOWER_TAIL)
        edges = _joined([below, edges, *(np.atleast_1d(kink(point)) for kink in self._kinks)])
        # The quantiles of a bounded law crowd at its top.
        if edges.ndim == 1:
            is_apart = np.diff(edges, append=np.inf) > 1e-6 * np.abs(edges)
            edges = np.r_[edges[0], edges[1:][is_apart[1:]]]
        return edges

    def typical(self, point: Point) -> Array:
        """A claim of middling size."""
        return np.array([self.sample.mean()]) if self.sample is not None else self.quantiles(point, np.array([0.3]))

    def rule(self, point: Point, points: int, stages: Sequence[Sequence[Cut]] = ()) -> Rule:
        """With this many Gauss points a panel. Each stage's cuts are looked for between the edges so far."""
        if self.sample is not None:
            return self._grouped(self.sample, GROUPS_A_POINT * points)
        edges = quantiles = self._edges(point) if self._steady_edges is None else self._steady_edges
        for cuts in stages:
            edges = _joined([edges, *(_crossings(cut, edges) for cut in cuts)])
        tails = np.fmax(self._tail({**point, self.variable: edges}), 0)
        tails[..., 0], tails[..., -1] = 1, 0
        claims, weights = self._gauss(edges, self._low(point), points)
        density = self._density({**point, self.variable: claims}) + 0 * claims
        weights = weights * np.where(np.isfinite(density), density, 0).reshape(*claims.shape[:-1], -1, points)
        totals = (weights @ np.ones(points))[..., None]
        chances = np.where(totals > 0, weights / totals, 1 / points) * -np.diff(tails)[..., None]
        may_diverge = self._growth is Growth.EXPONENTIAL or (self._growth is Growth.POWER and self.is_heavy)
        remote = claims > quantiles[..., -2:-1] if may_diverge else np.zeros(1, bool)
        return Rule(claims, chances.reshape(claims.shape), remote)

    def _gauss(self, edges: Edges, low: Array, points: int) -> tuple[Array, Array]:
        """In the logarithm of the distance from the least claim, in which a power is smooth."""
        shares, weights = gauss(points)
        starts, ends = edges[..., :-1, None], edges[..., 1:, None]
        claims = starts + (ends - starts) * shares
        factors = np.ones(())
        if self._is_steep and np.all(np.isfinite(low)):
            origin = np.asarray(low)[..., None]
            is_wide = (ends - origin > 3 * (starts - origin)) & (starts > origin)
            distances = (starts - origin) * np.exp(np.log((ends - origin) / (starts - origin)) * shares)
            claims, factors = np.where(is_wide, origin + distances, claims), np.where(is_wide, distances, 1)
        return claims.reshape(*claims.shape[:-2], -1), weights * factors

    @staticmethod
    def _grouped(sample: Array, count: int) -> Rule:
        """The groups thin out toward the largest claims, which lie far apart."""
        tails = np.linspace(1, 0, count + 1) ** 2
        starts = np.unique(np.rint((1 - tails) * sample.size).astype(int))
        if sample.size <= count:
            starts = np.arange(sample.size + 1)
        sizes = np.diff(starts)
        return Rule(np.add.reduceat(sample, starts[:-1]) / sizes, sizes / sample.size, np.zeros(sizes.size, bool))


def _joined(parts: Sequence[Edges]) -> Edges:
    if len(parts) == 1:
        return parts[0]
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.sort(np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1))


def _crossings(cut: Cut, edges: Edges) -> Array:
    """The first for each level. Where there is none, the first edge stands in, which cuts nothing."""
    edges, values = np.broadcast_arrays(edges, cut.function(edges))
    is_below = values[..., None, :] < cut.levels[..., None]
    # The first edge that lies on the other side of the level, and its place among the edges of all rows.
    passed = (is_below != is_below[..., :1]).argmax(axis=-1)
    place = passed + np.arange(0, edges.size, edges.shape[-1]).reshape(*edges.shape[:-1], 1)
    low, high = left, right = edges.take(place - 1), edges.take(place)
    at_left, at_right = values.take(place - 1) - cut.levels, values.take(place) - cut.levels
    for _ in range(0 if cut.is_linear else ROOT_STEPS):
        middle = np.clip(right - at_right * (right - left) / (at_right - at_left), low, high)
        middle = np.where(np.isfinite(middle), middle, right)
        left, at_left, right, at_right = right, at_right, middle, cut.function(middle) - cut.levels
    crossing = np.clip(right - at_right * (right - left) / (at_right - at_left), low, high)
    return np.where(passed > 0, np.where(np.isfinite(crossing), crossing, right), edges[..., :1])
