"""Ruin within a short horizon under discrete laws, with every comparison made in exact arithmetic."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction

import mpmath as mp
import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from derive.algebra.exact import exact
from derive.algebra.walk import Walk
from derive.discrete.period import Period, affine
from derive.model.facts import Facts
from numeric.compile.lambdify import Array

MOST_WORK = 12_000_000
MOST_REACHED = 20_000
MOST_ARRAY_WORK, WIDEST_STEP, UNDERFLOW = 5e9, 2000, 1e-300


def fraction(value: object) -> Fraction:
    """An irrational number is taken to the precision at which it was computed."""
    if isinstance(value, mp.mpf):
        return Fraction(*mp.libmp.to_rational(value._mpf_))
    return value if isinstance(value, Fraction) else Fraction(*map(int, exact(value).as_numer_denom()))


class Moves:
    """The distinct ways in which a period can turn out."""

    def __init__(self, facts: Facts, one: Period) -> None:
        self._facts, self._one = facts, one
        self.transition = np.array([[facts.number(p) for p in row] for row in one.transition])
        # (next state, growth, loss): probability, where the step is linear with a positive growth.
        self.affine: dict[tuple[int, Fraction, Fraction], float] = defaultdict(float)
        for outcome in one.outcomes if one.growth is not None and one.ruined_at_zero is not None else ():
            growth, loss = (fraction(facts.value(part, 150)) for part in affine(outcome, one.x))
            self.affine[outcome.state, growth, loss] += facts.number(outcome.probability)
        if any(growth <= 0 for _, growth, _ in self.affine):
            self.affine.clear()
        self._general: dict[tuple[int, sp.Expr], float] = defaultdict(float)
        for outcome in () if self.affine else one.outcomes:
            self._general[outcome.state, facts.at_values(outcome.step)] += facts.number(outcome.probability)

    @property
    def branches(self) -> int:
        return len(self.affine or self._general)

    def following(self, x: Fraction) -> list[tuple[int, Fraction | None, float]]:
        """The next state, the next surplus or None for ruin, and the probability given that state."""
        if self.affine:
            after = [(state, growth * x - loss, p) for (state, growth, loss), p in self.affine.items()]
            return [(state, None if y < 0 or (y == 0 and self._one.ruined_at_zero) else y, p) for state, y, p in after]
        one, walk = self._one, Walk({self._one.x: x})
        with mp.workprec(150):
            after = [(state, fraction(walk(step)), p) for (state, step), p in self._general.items()]
            return [
                (state, None if Walk({**self._facts.values, one.x: y})(one.ruined) else y, p) for state, y, p in after
            ]

    def forward(self, x: Fraction, periods: float, most: int) -> tuple[float, dict[tuple[int, Fraction], float], int]:
        """The chance of ruin, where the other paths stand, and how many periods fitted into `most` moves."""
        ruin, standing, taken = 0.0, {(self._one.start, x): 1.0}, 0
        while taken < periods and standing and (most := most - len(standing) * self.branches) >= 0:
            ahead: dict[tuple[int, Fraction], float] = defaultdict(float)
            for (state, surplus), mass in standing.items():
                for following, y, p in self.following(surplus):
                    if (weight := mass * p * self.transition[state, following]) and y is None:
                        ruin += weight
                    elif weight and y is not None:
                        ahead[following, y] += weight
            standing, taken = ahead, taken + 1
        return ruin, standing, taken if standing else int(min(periods, 10**9))


def over_reachable_states(moves: Moves, start: tuple[int, Fraction]) -> float | None:
    """Ultimate ruin from a start that leads to finitely many states, as one linear system. None if they are many."""
    index, order, ruin = {start: 0}, [start], []
    rows, columns, chances = [], [], []
    for i, (state, surplus) in enumerate(order):
        if len(order) * moves.branches > MOST_REACHED or surplus.denominator.bit_length() > 1000:
            return None
        ruin.append(0.0)
        for following, y, p in moves.following(surplus):
            if (weight := p * moves.transition[state, following]) and y is None:
                ruin[i] += weight
            elif weight and y is not None:
                if (following, y) not in index:
                    index[following, y] = len(order)
                    order.append((following, y))
                rows.append(i)
                columns.append(index[following, y])
                chances.append(weight)
    matrix = sparse.csr_array((chances, (rows, columns)), shape=(len(order), len(order)))
    if not any(ruin):
        return 0.0
    # From the other states ruin cannot come, and they would make the system singular.
    at_risk = np.isfinite(csgraph.dijkstra(matrix.T, indices=np.flatnonzero(ruin), min_only=True, unweighted=True))
    system = sparse.eye_array(int(at_risk.sum())) - matrix[at_risk][:, at_risk]
    return float(spsolve(system.tocsc(), np.array(ruin)[at_risk])[0])


def by_thresholds(moves: Moves, one: Period, periods: int) -> Callable[[Array], Array] | None:
    """Each path ruins every surplus up to its own threshold, so one law of thresholds serves them all.

    Going back a period maps a threshold T to (loss + max(T, 0))/growth. They are whole numbers over one denominator.
    None if there are too many.
    """
    losses = math.lcm(*(loss.denominator for _, _, loss in moves.affine))
    if (on_lattice := _on_a_lattice(moves, one, periods, losses)) is not None:
        return on_lattice
    growths = math.lcm(*(growth.numerator for _, growth, _ in moves.affine))
    laws, unit, work = [{0: 1.0} for _ in moves.transition], losses, 0
    for left in reversed(range(periods)):
        size, wanted = sum(map(len, laws)), range(len(laws)) if left else [one.start]
        earlier: list[dict[int, float]] = [defaultdict(float) for _ in laws]
        for (state, growth, loss), p in moves.affine.items():
            shift, factor = int(loss * unit), int(growths / growth)
            for previous in (i for i in wanted if moves.transition[i, state]):
                if (work := work + len(laws[state])) > MOST_WORK:
                    return None
                law, weight = earlier[previous], p * moves.transition[previous, state].item()
                for threshold, mass in laws[state].items():
                    moved = (threshold + shift) * factor
                    law[moved if moved > 0 or not left else 0] += weight * mass
        laws, unit = earlier, unit * growths
        ratio, grown = sum(map(len, laws)) / size, sum(map(len, laws))
        if (
            grown > 2000
            and grown * max(left, min(ratio if ratio > 2.5 else 1, 50) ** min(left - 1, 50)) > MOST_WORK / 2
        ):
            return None
    thresholds = sorted(laws[one.start])
    beyond = np.r_[
        np.cumsum([laws[one.start][threshold] for threshold in reversed(thresholds)], dtype=np.longdouble)[::-1], 0
    ].astype(float)
    search = bisect_left if one.ruined_at_zero else bisect_right
    return lambda x: beyond[[search(thresholds, fraction(point) * unit) for point in x.tolist()]] if periods else 0 * x


def _on_a_lattice(moves: Moves, one: Period, periods: int, parts: int) -> Callable[[Array], Array] | None:
    """Without interest the thresholds stay multiples of one unit, so their law is an array that each period shifts."""
    unit = Fraction(math.gcd(*(int(loss * parts) for _, _, loss in moves.affine)) or 1, parts)
    shifts = [(state, int(loss / unit), p) for (state, _, loss), p in moves.affine.items()]
    gain, loss = max(0, *(-shift for _, shift, _ in shifts)), max(0, *(shift for _, shift, _ in shifts))
    if any(growth != 1 for _, growth, _ in moves.affine) or not periods or gain + loss > WIDEST_STEP:
        return None
    laws, work = np.ones((len(moves.transition), 1)), 0
    for _ in range(periods):
        # Its entries stand for the thresholds from -gain on.
        moved = np.zeros((len(laws), gain + laws.shape[1] + loss))
        for state, shift, p in shifts:
            moved[state, gain + shift : gain + shift + laws.shape[1]] += p * laws[state]
        moved = moves.transition @ moved if len(laws) > 1 else moved
        laws = moved[:, gain:].copy()
        laws[:, 0] += moved[:, :gain].sum(axis=1)
        while laws.shape[1] > 1 and laws[:, -1].max() < UNDERFLOW:
            laws = laws[:, :-1]
        if (work := work + len(shifts) * laws.size) > MOST_ARRAY_WORK:
            return None
    beyond = np.r_[np.cumsum(moved[one.start, ::-1], dtype=np.longdouble)[::-1], 0].astype(float)

    def ruin(x: Array) -> Array:
        places = (fraction(point) / unit for point in x.tolist())
        first = (math.ceil(place) if one.ruined_at_zero else math.floor(place) + 1 for place in places)
        return beyond[[min(gain + threshold, beyond.size - 1) for threshold in first]]

    return ruin
