"""A period on a lattice of surplus values, rounded against the insurer or in its favour.

Ruin falls as the surplus grows, so rounding every surplus down gives an upper value, and rounding up a lower one.
"""

import math
from collections import defaultdict
from fractions import Fraction
from itertools import product

import numpy as np
import sympy as sp
from scipy.signal import fftconvolve

from derive.discrete.period import Period, affine
from derive.errors import UnsupportedError
from derive.laws import Compound
from derive.model.expect import law_formula
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, Function, vectorised
from numeric.laws.claims import Quantiles
from numeric.solvers.discrete.exact import fraction
from numeric.solvers.discrete.totals import rounded_total

# Rounding in floats must never move a value to the wrong side.
SLACK = 1e-7
FFT_NOISE = 1e-15
MOST_CELLS = 600
Pmf = tuple[int, Array]


def rounded(values: Array, up: bool) -> Array:
    return (np.ceil(values + SLACK) if up else np.floor(values - SLACK)).astype(np.int64)


def cells(facts: Facts, y: sp.Symbol, count: int, width: float | None = None) -> tuple[Array, Array]:
    """Edges that cover a law's range, evenly spaced or at even quantiles, and the probability between them."""
    law = facts.structure.laws[y]
    quantiles = Quantiles(facts, law)
    if width is None:
        inner = quantiles(np.r_[np.linspace(1, 0, count)[1:-1], 0.5 ** np.arange(1, 12) / count])
    else:
        end = float(quantiles(np.array(1e-18)))
        even = quantiles.low + width * np.arange(1, min(count, (end - quantiles.low) / width + 1))
        inner = np.r_[even, np.geomspace(even[-1] if even.size else end, end, 2000)[1:]]
    edges = np.unique(np.r_[quantiles.low, inner, min(quantiles.high, 1e100)])
    tails = np.r_[1, vectorised(facts, law_formula(facts, law.tail(y)), y)(edges[1:-1]), 0]
    return edges, -np.diff(tails)


def is_separable(one: Period) -> bool:
    """Whether the growth is discrete, and the loss a sum of terms that hold one continuous variable each."""
    if one.growth is None:
        return False
    pairs = [affine(outcome, one.x) for outcome in one.outcomes]
    terms = (term for _, loss in pairs for term in sp.Add.make_args(sp.expand_mul(loss)))
    return not any(g.free_symbols & {*one.continuous} for g, _ in pairs) and all(
        len(t.free_symbols & {*one.continuous}) < 2 for t in terms
    )


class Shifts:
    """A linear step: a convolution with the loss, then a stretch by the growth."""

    def __init__(self, facts: Facts, one: Period, spacing: Fraction, size: int, upper: bool) -> None:
        self._facts = facts
        self._one = one
        self.spacing = spacing
        self.size = size
        self._upper = upper
        self._terms: dict[sp.Expr, Pmf] = {}
        groups: dict[tuple[int, Fraction], dict[tuple[int, sp.Expr], float]] = defaultdict(lambda: defaultdict(float))
        for outcome in one.outcomes:
            growth, loss = affine(outcome, one.x)
            sure, random = (
                sp.expand_mul(loss).as_independent(*one.continuous, as_Add=True) if one.continuous else (loss, 0)
            )
            shift = (math.ceil if upper else math.floor)(fraction(facts.value(sure, 150)) / spacing)
            groups[outcome.state, fraction(facts.value(growth, 150))][shift, random] += facts.number(
                outcome.probability
            )
        if min(growth for _, growth in groups) < 0:
            raise UnsupportedError("step: the next surplus falls as the present one grows, so no bracket can be given.")
        self.groups = [
            (state, self._interval(growth), self._losses(group)) for (state, growth), group in groups.items()
        ]

    def _interval(self, growth: Fraction) -> Array | None:
        return (
            None if growth == 1 else np.maximum(rounded(np.arange(self.size + 1) * float(growth), not self._upper), 0)
        )

    def _losses(self, group: dict[tuple[int, sp.Expr], float]) -> tuple[Array, Array]:
        """The losses in lattice steps, and their probabilities."""
        parts = [(shift + self._random(random)[0], p * self._random(random)[1]) for (shift, random), p in group.items()]
        places = np.clip(
            np.concatenate([first + np.arange(p.size) for first, p in parts]), -2 * self.size, 4 * self.size
        )
        losses, index = np.unique(places, return_inverse=True)
        return losses, np.bincount(index, np.concatenate([p for _, p in parts]))

    def _random(self, loss: sp.Expr) -> Pmf:
        if loss not in self._terms:
            first, pmf, h = 0, np.ones(1), float(self.spacing)
            for y in (y for y in self._one.continuous if sp.S(loss).has(y)):
                term = vectorised(self._facts, loss.as_independent(y, as_Add=True)[1], y)
                places, masses = self._places(y, term, h)
                first = first + places.min()
                pmf = np.maximum(fftconvolve(pmf, np.bincount(places - places.min(), masses)), 0)
            self._terms[loss] = first, pmf
        return self._terms[loss]

    def _places(self, y: sp.Symbol, term: Function, h: float) -> tuple[Array, Array]:
        """One variable's term of the loss, in lattice steps, and their probabilities."""
        if isinstance(law := self._facts.structure.laws[y], Compound):
            ends = term(np.r_[h / 2 * np.arange(4 * self.size + 1), 1e100])
            if not ((rises := (np.diff(ends) >= 0).all()) or (np.diff(ends) <= 0).all()):
                raise UnsupportedError("step: the loss must rise or fall with a Compound total.")
            masses = rounded_total(self._facts, law, h / 2, 4 * self.size, up := self._upper == rises)
            losses = np.delete(ends, -2 if up else -1)
        else:
            edges, masses = cells(self._facts, y, 4 * self.size, h / 2)
            ends = term(edges)
            losses = (np.maximum if self._upper else np.minimum)(ends[:-1], ends[1:])
        return rounded(np.clip(losses / h, -2 * self.size, 4 * self.size), self._upper), masses

    def apply(self, landing: Array, beyond: float) -> Array:
        """For each next state, the mean of `landing` after one period. Below the lattice it is 1, above it `beyond`."""
        result = np.zeros_like(landing)
        for state, stretch, (losses, masses) in self.groups:
            # A stretch past the end is cut short for an upper value; for a lower one it counts as beyond.
            reach = self.size + 1 if stretch is None else min(int(stretch[-1]), 2 * self.size) + 1
            below = max(int(losses[-1]), 0)
            above = max(reach - int(losses[0]) - self.size - 1, 0)
            padded = np.concatenate([np.ones(below), landing[state], np.full(above, beyond)])
            if losses.size <= 40:
                mean = np.zeros(reach)
                for loss, mass in zip(losses.tolist(), masses.tolist(), strict=True):
                    mean += mass * padded[below - loss : below - loss + reach]
            else:
                full = fftconvolve(padded, np.bincount(losses - losses[0], masses))
                mean = np.maximum(
                    full[below - losses[0] : below - losses[0] + reach] + (FFT_NOISE if self._upper else -FFT_NOISE), 0
                )
            result[state] += (
                mean if stretch is None else np.append(mean, mean[-1] * self._upper).take(stretch, mode="clip")
            )
        return result


class Lookups:
    """Any step that rises with the surplus. Each cell of the continuous variables takes its worst or best corner."""

    def __init__(self, facts: Facts, one: Period, spacing: Fraction, size: int, upper: bool) -> None:
        self.spacing, self.size, self._moves = spacing, size, []
        x = float(spacing) * np.arange(size + 1)
        count = max(int((MOST_CELLS / len(one.outcomes)) ** (1 / max(len(one.continuous), 1))), 3)
        cut = [cells(facts, y, count) for y in one.continuous]
        for outcome in one.outcomes:
            step = vectorised(facts, outcome.step, one.x, *one.continuous)
            for cell in product(*(range(masses.size) for _, masses in cut)):
                corners = np.array(
                    [
                        step(x, *corner)
                        for corner in product(*(edges[i : i + 2] for (edges, _), i in zip(cut, cell, strict=True)))
                    ]
                )
                if np.isnan(corners).any() or (np.diff(corners) < -1e-12 * np.abs(corners[:, 1:]) - 1e-9 * x[1]).any():
                    raise UnsupportedError(
                        "step: the next surplus does not rise with the present one, so no bracket can be given."
                    )
                places = rounded(
                    np.clip((corners.min if upper else corners.max)(axis=0) / x[1], -2, size + 2), not upper
                )
                mass = facts.number(outcome.probability) * math.prod(
                    masses[i] for (_, masses), i in zip(cut, cell, strict=True)
                )
                self._moves.append((outcome.state, mass, (places + 1).astype(np.int32)))

    def apply(self, landing: Array, beyond: float) -> Array:
        result = np.zeros_like(landing)
        padded = np.pad(landing, ((0, 0), (1, 1)), constant_values=((0, 0), (1, beyond)))
        for state, mass, places in self._moves:
            result[state] += mass * padded[state].take(places, mode="clip")
        return result


def kind_spacing(losses: list[tuple[Fraction, float]], least: float, upper: bool) -> Fraction:
    """A spacing just above `least` that rounds a few losses least: not at all, if they share a unit."""
    unit = (
        Fraction(math.gcd(*(w.numerator for w, _ in losses)), math.lcm(*(w.denominator for w, _ in losses)))
        if losses
        else 0
    )
    if unit >= least:
        return Fraction(unit) / int(unit / Fraction(least))
    trials = least * (1 + 0.3 * np.random.default_rng(0).random(max(2_000_000 // max(len(losses), 10), 1)))
    sign = 1 if upper else -1
    cost = sum((p * np.mod(-sign * float(w) / trials, 1) for w, p in losses), np.zeros(trials.size))
    return Fraction(float(trials[np.argmin(cost)]))
