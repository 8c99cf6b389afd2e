"""Lower and upper values of the ruin probability, from lattices that are refined until they agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import fft

from derive.discrete.lundberg import long_run_in_steps
from derive.discrete.period import Period, affine
from derive.errors import UnsupportedError
from derive.model.facts import Facts
from numeric.compile.lambdify import Array
from numeric.solvers.discrete.exact import Moves, fraction
from numeric.solvers.discrete.lattice import Lookups, Shifts, is_separable, kind_spacing
from numeric.solvers.discrete.sizes import Sizes

FIRST_SIZE = 2**12
LARGEST_SIZE = 2**21
# Lattice points times periods.
MOST_WORK = 6e8
MOST_ITERATIONS = 3000


@dataclass(frozen=True)
class Side:
    """One side of the bracket, shaped (state of the chain, lattice point)."""

    values: Array
    spacing: Fraction
    upper: bool
    # Whether a surplus between two points belongs with the higher one.
    rounds_up: bool

    def at(self, state: int, x: Fraction) -> float:
        index = (math.ceil if self.rounds_up else math.floor)(x / self.spacing)
        return float(self.values[state, min(index, self.values.shape[1] - 1)]) * (
            self.upper or index < self.values.shape[1]
        )

    def on(self, spacing: Fraction, size: int) -> Array:
        """Still a bound, on another lattice."""
        places = np.arange(size + 1) * float(spacing / self.spacing)
        index = (np.floor(places - 1e-7).clip(0) if self.upper else np.ceil(places + 1e-7)).astype(np.int64)
        return np.hstack([self.values, self.values[:, -1:] * self.upper]).take(index, axis=1, mode="clip")


class Bracket:
    def __init__(self, facts: Facts, one: Period, periods: float, moves: Moves | None, sizes: Sizes) -> None:
        if one.ruined_at_zero is None:
            raise UnsupportedError(
                f"objective.ruined: beyond a short horizon, ruin must be {one.x} < 0 or {one.x} <= 0."
            )
        self._facts = facts
        self._one = one
        self._periods = periods
        self._separable = is_separable(one)
        self._transition = np.array([[facts.number(p) for p in row] for row in one.transition])
        self._losses = [(loss, p) for (_, _, loss), p in moves.affine.items()] if moves else []
        self._level = self._separable and all(facts.number(affine(o, one.x)[0]) == 1 for o in one.outcomes)
        self._rate, self.scale, self._safe, self._far_bound = sizes.rate, sizes.scale, sizes.safe, sizes.far_bound
        if np.isinf(periods) and not sizes.has_far_bound:
            raise UnsupportedError(
                "ultimate ruin needs an adjustment coefficient, interest or a safe level to bound what happens far "
                f"out, and this model has none: {long_run_in_steps(facts).section.refusals['adjustment_coefficient']} "
                "Give a horizon."
            )
        self._solved: dict[tuple[float, int], tuple[Side, Side]] = {}

    def _side(self, reach: float, size: int, upper: bool, start: Side | None, hopeful: bool = False) -> Side:
        """`hopeful` takes ruin from beyond the lattice as zero, to see how much that matters."""
        spacing = kind_spacing(self._losses, reach / size, upper)
        step = (Shifts if self._separable else Lookups)(self._facts, self._one, spacing, size, upper)
        beyond = self._far_bound(float(spacing) * size) * (upper and not hopeful)

        def advance(values: Array) -> Array:
            landing = values.copy()
            landing[:, 0] = np.maximum(landing[:, 0], bool(self._one.ruined_at_zero))
            return np.minimum(self._transition @ step.apply(landing, min(beyond, values[:, -1].max())), 1)

        values = np.zeros((len(self._transition), size + 1))
        if np.isfinite(self._periods):
            for _ in range(int(self._periods)):
                values = advance(values)
        elif isinstance(step, Shifts) and self._level and len(self._transition) == 1:
            values = advance(_maximum_tail(step, self._rate, upper, bool(self._one.ruined_at_zero))[None])
        else:
            values = start.on(spacing, size) if start else values + upper
            values = _settled(
                advance, values, upper, min(MOST_ITERATIONS, int(MOST_WORK / values.size)), 0.003 / size**0.5
            )
        return Side(values, spacing, upper, bool(self._one.ruined_at_zero) if self._level else not upper)

    def _reach(self, x: float) -> float:
        """Far enough that what lies beyond the lattice hardly matters at x."""
        reach = self.scale * 2.0 ** max(math.ceil(math.log2(max(1.5 * x / self.scale, 1))), 2)
        if self._level and np.isinf(self._periods):
            return reach + (32 if len(self._transition) == 1 else 12) / self._rate
        for _ in range(12):
            if reach >= self._safe:
                return self._safe * 1.001
            careful, hopeful = (self._side(reach, FIRST_SIZE, True, None, hope) for hope in (False, True))
            point = (self._one.start, fraction(x))
            if careful.at(*point) - hopeful.at(*point) <= 1e-5 * careful.at(*point) + 1e-17:
                break
            reach *= 1.5
        return reach

    def refine(self, x: float, shortfall: Callable[[Side, Side], float]) -> tuple[Side, Side]:
        """`shortfall` is a bracket's width as a multiple of what is wanted."""
        reach, size, sides = self._reach(x), FIRST_SIZE, (None, None)
        largest = (
            LARGEST_SIZE
            if self._separable
            else max(2**23 // max(len(self._one.outcomes), 600 * bool(self._one.continuous)), FIRST_SIZE)
        )
        largest = min(
            largest,
            max(
                int(
                    MOST_WORK
                    / (self._periods if np.isfinite(self._periods) else 1)
                    / len(self._transition)
                    / (1 + 20 * bool(self._one.continuous))
                ),
                FIRST_SIZE,
            ),
        )
        while True:
            if (reach, size) not in self._solved:
                self._solved[reach, size] = (
                    self._side(reach, size, False, sides[0]),
                    self._side(reach, size, True, sides[1]),
                )
            sides = self._solved[reach, size]  # type: ignore[assignment]
            if (factor := shortfall(*self._solved[reach, size])) <= 1 or size >= largest:
                return self._solved[reach, size]
            size = min(size * 2 ** min(math.ceil(math.log2(1.2 * min(factor, 99))), 3), largest)


def _settled(advance: Callable[[Array], Array], values: Array, upper: bool, most: int, change: float) -> Array:
    """Every iterate from a bound is a bound, so stopping early only widens the bracket."""
    for _ in range(most):
        previous = values
        values = (np.minimum if upper else np.maximum)(values, advance(values))
        sample = slice(None, None, max(values.shape[1] // 2000, 1))
        if np.all(np.abs(values[:, sample] - previous[:, sample]) <= change * values[:, sample] + 1e-18):
            break
    return values


def _maximum_tail(step: Shifts, rate: float, upper: bool, inclusive: bool) -> Array:
    """Without interest, ruin is a random walk's maximum passing the surplus. Spitzer's identity gives its law.

    The transforms are taken on a circle tilted by half the adjustment coefficient, where both ends decay.
    """
    ((_, _, (losses, masses)),) = step.groups
    tilt, size = rate * float(step.spacing) / 2, step.size
    tilted = masses * np.exp(np.minimum(tilt * losses, 700))
    kept = losses < size
    if tilted[kept].sum() >= 1:
        return np.full(size + 1, float(upper))  # the lattice is too coarse to show the net profit
    length = 2 * size
    visits = fft.irfft(
        -np.log1p(-fft.rfft(np.bincount(np.maximum(losses[kept], -size) % length, tilted[kept], length))), length
    )
    visits[0], visits[size:] = 0, 0
    decay = np.exp(-tilt * np.arange(size + 2))
    pmf = fft.irfft(np.exp(fft.rfft(visits) - visits[: size + 2] @ decay), length)[: size + 2] * decay
    at_least = np.cumsum(pmf[::-1])[::-1]
    # What the wrapping round, the cut and rounding can have added or lost.
    margin = (100 * decay[-1] + 1e-13) * decay[:-1]
    return np.clip((at_least[:-1] if inclusive else at_least[1:]) + (margin if upper else -margin), 0, 1)
