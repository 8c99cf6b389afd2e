"""The first passage of a Brownian motion within a horizon, by the reflection principle.

A state whose volatility is s(x) becomes a Brownian motion in z, the integral of 1/s from zero. If its drift m is then
constant, ruin within the time u, under the discount d, has the value

    exp(-(m + g) z) Phi((g u - z)/sqrt(u)) + exp((g - m) z) Phi((-g u - z)/sqrt(u)),    with g = sqrt(m^2 + 2 d).
"""

from collections.abc import Sequence

import sympy as sp

from derive.algebra.identity import is_zero
from derive.algebra.tidy import tidy
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.equations.method import Feature
from derive.equations.problem import Problem
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.record.steps import Record, equation


def _standardised(facts: Facts, problem: Problem) -> tuple[sp.Expr, sp.Expr] | None:
    """z and its drift, if the variance is a constant times a power of a linear function."""
    x, variance = problem.x, problem.process.variance
    if variance.has(sp.Piecewise, sp.Min, sp.Max) or not facts.holds(variance.subs(x, 0) > 0):
        return None
    volatility = sp.sqrt(variance.subs(x, 0))
    if volatility.has(sp.Abs) or volatility.is_Pow:
        volatility = sp.powdenest(volatility, force=True)
        volatility = -volatility if facts.holds(volatility < 0) else volatility
    z, relative = x / volatility, sp.S.Zero
    if variance.has(x):
        # For c (x + k)^(2 p), this is (x + k)/p.
        length = tidy(sp.cancel(sp.powsimp(2 * variance / variance.diff(x))))
        if (inverse := tidy(length.diff(x))).has(x) or inverse == 0:
            return None
        shift, power = tidy(length.subs(x, 0) / inverse), 1 / inverse
        ratio, relative = 1 + x / shift, 1 / length
        z = (
            shift
            / volatility
            * (sp.log(ratio) if facts.vanishes(power - 1) else (ratio ** (1 - power) - 1) / (1 - power))
        )
    drift = z.diff(x) * (problem.process.drift - variance * relative / 2)
    if not (is_zero(drift.diff(x)) or facts.vanishes(tidy(drift.diff(x)))):
        return None
    return z, tidy(drift.subs(x, 0))


class FirstPassage(Rule):
    name = "the reflection principle"
    handles = {Feature.RUIN, Feature.HORIZON, Feature.DISCOUNT, Feature.DIFFUSION, Feature.VARYING}
    needs = {Feature.HORIZON, Feature.DIFFUSION}

    def matches(self, record: Record, problem: Problem) -> bool:
        return _standardised(record.facts, problem) is not None

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        standard = _standardised(record.facts, problem)
        assert standard is not None and problem.horizon is not None
        z, drift = standard
        if not record.facts.holds(problem.horizon > 0):
            raise NoClosedFormError("no time is left before the horizon.")
        shown = sp.Tuple(equation(record.unused("z"), z), equation(sp.Symbol("drift"), drift))
        record.step(
            "A standard Brownian motion",
            sp.Tuple(),
            shown,
            "In this variable the volatility is 1 and the drift constant.",
        )
        drift, left = record.short("m", drift), problem.horizon - TIME
        rate = drift if problem.discount == 0 else record.let("g", sp.sqrt(drift**2 + 2 * problem.discount))
        parts = (sp.exp(-(drift + g) * z) * sp.erfc((z - g * left) / sp.sqrt(2 * left)) / 2 for g in (rate, -rate))
        note = "The paths that end below zero, and the mirror images of those that touch zero and return."
        value = record.step("Reflection", shown, equation(sp.Symbol("V"), sp.Add(*parts)), note).rhs
        return [Interval(sp.S.Zero, problem.horizon, value)]
