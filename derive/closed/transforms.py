"""Constant coefficients and claims with a rational transform: the value is a sum of exponentials.

The equation is transformed, its one unknown starting value is fixed by analyticity at the non-negative root of
kappa(s) = discount, and the remaining poles are inverted.
"""

from collections.abc import Sequence

import sympy as sp

from derive.algebra.nodes import OverRoots
from derive.algebra.tidy import tidy
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.equations.generator import shown_equation
from derive.equations.method import COSTS, Feature
from derive.equations.problem import Problem
from derive.model.expect import expectation, law_formula
from derive.model.facts import Facts
from derive.model.roots import closed_roots, coefficients_in, is_rational_in, root_between
from derive.passes.active_sets import holds_at, less
from derive.passes.penalty import creeping_penalty, penalty_rate
from derive.process.surplus import Surplus, jump_tail, loss_of
from derive.record.steps import Record, equation


def jump_transform(facts: Facts, process: Surplus, s: sp.Symbol) -> sp.Expr | None:
    """The sum of rate * E[exp(-s loss) - 1] over the jumps, where each loss is a share of its claim."""
    total = sp.S.Zero
    for jump in process.jumps:
        loss = loss_of(facts, jump)
        if loss.law is None or loss.proportion is None or loss.breaks:
            return None
        total += jump.rate * (law_formula(facts, loss.law.laplace(loss.proportion * s)) - 1)
    return total


class ExponentialSum(Rule):
    name = "a sum of exponentials"
    handles = COSTS | {Feature.JUMPS, Feature.DIFFUSION, Feature.PENALTY}
    needs = {Feature.JUMPS}

    def matches(self, record: Record, problem: Problem) -> bool:
        transform = jump_transform(record.facts, problem.process, s := sp.Dummy())
        return transform is not None and is_rational_in(transform, s)

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts, process, s = record.facts, problem.process, record.unused("s")
        a, b = record.short("A", process.diffusion), record.short("B", process.drift)
        charge = _mean_penalty(record, problem)
        jumps = sp.S(jump_transform(facts, process, s))
        mean = sp.Add(*(jump.rate * expectation(facts, jump.loss) for jump in process.jumps))
        if (a == 0 and not facts.holds(process.drift > 0)) or (
            problem.discount == 0 and not facts.holds(tidy(process.drift - mean) > 0)
        ):
            raise NoClosedFormError("the surplus has no upward drift to carry it away from zero.")
        ruin = problem.boundary.absorbing is not None
        unknown = sp.Symbol("V'(0)" if a != 0 and ruin else "V(0)")
        start, slope = ((sp.S.One, unknown) if ruin else (unknown, -sp.S.One)) if a != 0 else (unknown, sp.S.Zero)
        # The transform of the value's continuation below zero, and of what jumps to there contribute.
        outside = 1 / s if ruin else start / s - 1 / s**2
        landing = -jumps * outside + (0 if ruin else mean / s)
        exponent = Surplus(problem.x, b, 2 * a, ()).exponent(facts, -s) + jumps - problem.discount
        known = a * (s * start + slope) + b * start - landing
        transformed = equation(exponent * sp.Symbol("Vhat"), known)
        record.step("Laplace transform", shown_equation(facts), transformed, "Vhat is the transform of V.")

        pole = sp.S.Zero
        if problem.discount != 0:
            pole = record.let("Phi", root_between(facts, exponent, s, sp.S.Zero, sp.oo))
        condition = sp.factor(known).subs(s, pole)
        solved = tidy(-condition.subs(unknown, 0) / condition.diff(unknown))
        record.step(
            "Analyticity",
            transformed,
            sp.Tuple(*([record.definition(pole)] if pole != 0 else []), equation(unknown, solved)),
            f"V is bounded, so its transform has no pole at {s} = {pole}.",
        )

        top, bottom = sp.fraction(sp.factor(known.subs(unknown, solved) / exponent))
        value = _inverted(record, top, bottom, s)
        record.step(
            "Inversion", top / bottom, equation(sp.Symbol("V"), value), "One term for each pole to the left of zero."
        )
        return [Interval(sp.S.Zero, sp.oo, sp.Add(*(charge * term for term in sp.Add.make_args(value))))]


def _mean_penalty(record: Record, problem: Problem) -> sp.Expr:
    """The factor by which the penalty multiplies the value, where its mean is the same however ruin comes."""
    facts, x = record.facts, problem.x
    if problem.boundary.penalty is None:
        return sp.S.One
    charge = tidy(sp.powsimp(sp.expand(penalty_rate(facts) / jump_tail(facts, problem.process, x), power_exp=False)))
    if charge.has(x, sp.Integral) or (problem.process.variance != 0 and creeping_penalty(facts) != charge):
        raise NoClosedFormError("the mean penalty depends on the surplus before ruin, or on its cause.")
    note = "The mean penalty is the same however ruin comes, so it multiplies the value for a penalty of 1."
    return record.step("Mean penalty", problem.boundary.penalty, equation(sp.Symbol("factor"), charge), note).rhs


def _inverted(record: Record, top: sp.Expr, bottom: sp.Expr, s: sp.Symbol) -> sp.Expr:
    facts = record.facts
    term = top / bottom.diff(s) * sp.exp(s * facts.structure.state)
    roots = closed_roots(facts, bottom, s)
    if roots is None or not all(holds_at(facts, {}, less(-sp.oo, root)) for root in roots):
        return OverRoots(sp.Lambda(s, term), *coefficients_in(bottom, s))
    decaying = [root for root in reversed(roots) if holds_at(facts, {}, less(root, 0))]
    rates = [record.short(f"r_{i}", -root) for i, root in enumerate(decaying, 1)]
    weights = [tidy((top / bottom.diff(s)).subs(s, -rate)) for rate in rates]
    return sp.Add(
        *(weight * sp.exp(-rate * facts.structure.state) for weight, rate in zip(weights, rates, strict=True))
    )
