"""Exponential claims with a linear drift and no diffusion: incomplete gamma functions.

The claims' tail is annulled by d/dx + beta, which turns the equation for the slope into one of first order.
"""

from collections.abc import Sequence

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.tidy import tidy
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.equations.generator import shown_equation
from derive.equations.method import Feature
from derive.equations.problem import Problem
from derive.model.facts import Facts
from derive.process.surplus import jump_tail
from derive.record.steps import Record, equation


def _parts(facts: Facts, problem: Problem) -> tuple[sp.Expr, ...] | None:
    """The rate of claims, their decay rate, and the drift's slope and intercept."""
    process, z = problem.process, sp.Dummy()
    if len(process.jumps) != 1 or (drift := linear_split(process.drift, [problem.x])) is None:
        return None
    tail = jump_tail(facts, process, z)
    decay = -tail.diff(z) / tail
    if tail.has(problem.x, sp.Piecewise) or decay.has(z) or not facts.holds(drift.get(problem.x, sp.S.Zero) > 0):
        return None
    return tail.subs(z, 0), decay, drift[problem.x], drift.get(sp.S.One, sp.S.Zero)


class IncompleteGamma(Rule):
    name = "an incomplete gamma function"
    handles = {Feature.RUIN, Feature.INJECTIONS, Feature.JUMPS, Feature.VARYING}

    def matches(self, record: Record, problem: Problem) -> bool:
        return _parts(record.facts, problem) is not None

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        rate, decay, interest, premium = _parts(record.facts, problem) or ()
        x, g, upward = problem.x, sp.Function("g"), record.facts.holds(tidy(premium) > 0)
        if not upward and problem.boundary.injects:
            raise NoClosedFormError("the drift at zero is not upward.")
        premium = record.short("B", premium)
        drift = interest * x + premium

        def lowered(slope: sp.Expr) -> sp.Expr:
            return (drift * slope).diff(x) + decay * drift * slope - rate * slope

        ode = record.step(
            "Annihilation",
            shown_equation(record.facts),
            equation(lowered(g(x))),
            f"Apply d/d{x} + {decay} to the equation; g is V'.",
        )
        shape = sp.uppergamma(rate / interest, decay * drift / interest, evaluate=False)
        slope = sp.uppergamma.fdiff(shape, 2) * decay
        record.step("First-order equation", ode, shape, "Its solution, integrated from infinity.")
        if not upward:
            note = "The surplus cannot pass the zero of the drift, so ruin is certain up to there."
            floor = tidy(-premium / interest)
            value = record.step("Boundary condition", shape, shape / sp.gamma(rate / interest), note)
            return [Interval(sp.S.Zero, floor, sp.S.One), Interval(floor, sp.oo, value)]
        weight = sp.Dummy()
        landing = 1 if problem.boundary.is_probability else weight * shape + 1 / decay
        at_zero = (drift * weight * slope + rate * (landing - weight * shape)).subs(x, 0)
        constant = record.let("C", -at_zero.xreplace({weight: 0}) / at_zero.diff(weight))
        note = "Differentiating lost one condition: the original equation at zero restores it."
        record.step("Equation at zero", shape, record.definition(constant), note)
        return [Interval(sp.S.Zero, sp.oo, constant * shape)]
