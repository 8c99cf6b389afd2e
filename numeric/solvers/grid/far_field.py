"""Ruin without a horizon or a discount. A grid takes the surplus to be safe at its far end, which need not be so.

Far from zero the surplus moves like a diffusion with the variance 2a and the net drift

    m(x) = x (A log)(x),

for the generator A. It escapes if m stays positive. The chance of falling back from x is about exp(-I(x)), where I is
the integral of m/a. A grid ends where that has become negligible, and does not see if I falls again further out.
"""

from collections.abc import Mapping

import numpy as np
from scipy.integrate import cumulative_trapezoid

from derive.errors import UnsupportedError
from derive.model.facts import Facts
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array
from numeric.operators.grid.formula import Formula, Point, by_claim
from numeric.operators.grid.system import CompiledSystem
from numeric.operators.grid.terms import Terms
from numeric.solvers.grid.layout import Layout
from numeric.solvers.grid.survey import Motion, corners
from numeric.solvers.several.value import SeveralStates
from numeric.solvers.value import constant_findings

# In scales.
PLACES, SHIFT = np.geomspace(0.1, 1e9, 480), 1e3
# A grid ends where I has reached about the first of these. Below the second, I means a ruin probability that matters.
OUT_OF_SIGHT, NEGLIGIBLE = 15, 20
POINTS, SQUARINGS = 3, 40


class CertainRuinError(UnsupportedError):
    """Under every policy."""


class CertainRuin(SeveralStates):
    method, is_on_grid = "a survey of the net drift far from zero", True

    def __init__(self, facts: Facts, reason: str, tolerance: float) -> None:
        super().__init__(facts, tolerance)
        self.notes = (reason,)

    def findings(self) -> Mapping[str, Finding]:
        return constant_findings(Finding("tested", self.notes[0]))

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        return np.ones(x.shape), np.zeros(x.shape)


def require_escape(system: CompiledSystem, layout: Layout) -> None:
    first = system.terms[0]
    is_endless = system.horizon is None and all(terms.rest_slope.is_zero for terms in system.terms)
    is_simple = len(system.unknowns) == 1 and all(len(jump.claims) < 2 for jump in system.jumps)
    if not (is_endless and is_simple and system.boundary.vanishes) or (rest := _at_rest(system, layout)) is None:
        return
    for i in first.floors:
        others = [system.states[k] for k in first.floors if k != i]
        # Where two surpluses drive each other, the motion of one alone says nothing.
        if not any(formula.holds(*others) for terms in system.terms for formula in _moving(terms, i)):
            _survey(system, layout, i, rest)


def _moving(terms: Terms, i: int) -> list[Formula]:
    """The coefficients of one state's motion."""
    generator = terms.generator
    jumps = [part for jump in generator.jumps if i in jump.changes for part in (jump.rate, jump.changes[i])]
    return [generator.drifts[i], *([generator.diffusions[i, i]] if (i, i) in generator.diffusions else []), *jumps]


def _survey(system: CompiledSystem, layout: Layout, i: int, rest: Point) -> None:
    """Along the axis of one state that can be ruined."""
    name, floor, scale = system.states[i], system.terms[0].floors[i], layout.spans[i].scale
    x = np.unique(np.r_[floor + scale * PLACES, [place for place in system.breaks(name) if place > floor]])
    if x[-1] > layout.spans[i].highest:
        return
    drift, exponent = _net_motion(system, i, {**layout.point, **rest, name: x}, scale)
    if np.all(drift[:, -1] <= 0) and _can_fall(system, i, {**layout.point, **rest}, [floor, *x[::20]]):
        if system.controls or rest or system.has_sources or not system.boundary.is_probability:
            raise UnsupportedError(f"far from zero {name} does not seem to grow on average, so ruin may be certain.")
        raise CertainRuinError(
            f"ruin is certain, as far from zero {name} does not grow on average. A survey shows it, not a proof."
        )
    peak = np.maximum.accumulate(exponent, axis=1)
    if (is_hidden := ((peak > OUT_OF_SIGHT) & (exponent < np.minimum(peak - 1, NEGLIGIBLE))).all(axis=0)).any():
        raise UnsupportedError(
            f"ruin is very unlikely before {name} drifts down again, as near {x[is_hidden][0]:.3g}. "
            "A grid cannot weigh the two against each other."
        )


def _at_rest(system: CompiledSystem, layout: Layout) -> Point | None:
    """The level to which each state without a floor reverts. None if one has none."""
    found, point = {}, next(corners(system, 0, layout.point))
    for i, (state, drift) in enumerate(zip(system.states, system.terms[0].generator.drifts, strict=True)):
        if i in system.terms[0].floors:
            continue
        if not (pull := Formula(system.facts, drift.expression.diff(state))(point)) < 0:
            return None
        found[state] = np.asarray(point[state] - drift(point) / pull)
    return found


def _can_fall(system: CompiledSystem, i: int, point: Point, places: list[float]) -> bool:
    """From each of them, whatever the regime and the controls."""
    points = [{**point, system.states[i]: np.array(place)} for place in places]
    motions = (Motion(t, i, at) for t in system.terms for one in points for at in corners(system, t.regime, one))
    return all(motion.is_risky or motion.drift < 0 for motion in motions)


def _net_motion(system: CompiledSystem, i: int, point: Point, scale: float) -> tuple[Array, Array]:
    """m and I, under the best of a few policies, and averaged over the regimes that follow each regime in the end."""
    x, count = point[system.states[i]], len(system.terms)
    drifts, diffusions = np.full((count, x.size), -np.inf), np.zeros((count, x.size))
    switching = np.zeros((x.size, count, count))
    for terms in system.terms:
        for controls in _policies(system, terms.regime, point, x, scale):
            drift, diffusion = _in_one_regime(
                terms, i, at := {**point, **controls}, x - terms.floors[i] + SHIFT * scale
            )
            is_better = drift > drifts[terms.index]
            drifts[terms.index, is_better], diffusions[terms.index, is_better] = drift[is_better], diffusion[is_better]
        for jump in terms.generator.jumps:
            switching[:, terms.index, jump.target] += jump.rate(at) * (jump.target != terms.index)
    leaving = switching.sum(axis=2)
    steps = np.eye(count) + (switching - leaving[..., None] * np.eye(count)) / (2 * leaving.max() or 1)
    for _ in range(SQUARINGS):
        steps = steps @ steps
        steps /= steps.sum(axis=2, keepdims=True)
    drift, diffusion = (np.einsum("xik,kx->ix", steps, part) for part in (drifts, diffusions))
    return drift, cumulative_trapezoid(drift / np.maximum(diffusion, 1e-3 * np.abs(drift) * scale), x, initial=0)


def _policies(system: CompiledSystem, regime: int, point: Point, x: Array, scale: float) -> list[Point]:
    """Each control on its own at several sizes, with the others at zero or at an upper bound."""
    bounds = system.bounds(regime, point)
    sizes = [sign * size for sign in (1, -1) for size in (0, 0.1, 1, scale, 100 * scale, x / 100, x / 10)]
    usual = [[np.clip(0, *ends) for ends in bounds], [np.where(np.isfinite(b), b, np.clip(0, a, b)) for a, b in bounds]]
    found: list[Point] = [dict(zip(system.controls, base, strict=True)) for base in usual]
    for base in found[:2]:
        for control, ends in zip(system.controls, bounds, strict=True):
            found += [{**base, control: np.clip(size, *ends)} for size in sizes]
    return found


def _in_one_regime(terms: Terms, i: int, point: Point, x: Array) -> tuple[Array, Array]:
    """The logarithm is that of `x`, a shifted surplus. So near zero these are the plain mean and variance."""
    generator = terms.generator
    diffusion = generator.diffusions[i, i](point) + 0 * x if (i, i) in generator.diffusions else 0 * x
    drift = generator.drifts[i](point) - diffusion / x
    for jump in (jump for jump in generator.jumps if i in jump.changes):
        at, chances = by_claim(point), np.ones(1)
        for claim in jump.claims:
            rule = claim.rule(at, POINTS)
            at, chances = {**at, claim.variable: rule.claims}, rule.chances
        # A claim that ruins counts as one that takes most of the surplus.
        change = x[:, None] * np.log1p(np.maximum(jump.changes[i](at) / x[:, None], -0.9))
        drift = drift + jump.rate(point) * (chances * change).sum(axis=-1)
        diffusion = diffusion + jump.rate(point) * (chances * change**2).sum(axis=-1) / 2
    return drift, diffusion
