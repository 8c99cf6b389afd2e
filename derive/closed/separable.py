"""Utility at a horizon, where the value separates: V(x, t) is the utility of a certainty equivalent linear in x.

That is so for a constant absolute risk aversion with a linear interest term, and for an aversion gamma/(x + k) in a
model that scales with x + k.
"""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.nodes import Argmin
from derive.algebra.tidy import algebraically, tidy
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.closed.ratio import abridged
from derive.closed.switching import best_by_interval, bound_gaps, probes, solutions
from derive.control.exponent import Exponent, least_exponent
from derive.equations.method import SPECTRALLY_NEGATIVE, TERMINAL_UTILITY, Feature
from derive.equations.problem import Problem
from derive.errors import UnsupportedError
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.passes.active_sets import ActiveSet, active_sets, admissible, holds_at, is_beaten, less
from derive.record.steps import Record, equation


def _tolerance(facts: Facts, problem: Problem) -> dict[sp.Expr, sp.Expr] | None:
    """-U'/U'' by powers of x, if it is linear and the utility is increasing and concave."""
    if not active_sets(facts) or (curvature := problem.utility.diff(problem.x, 2)) == 0:
        return None
    slope = problem.utility.diff(problem.x)
    parts = linear_split(tidy(sp.powsimp(tidy(-slope / curvature))), [problem.x])
    if parts is None or not facts.holds(parts[problem.x if problem.x in parts else sp.S.One] > 0):
        return None
    inside = 1 - parts.get(sp.S.One, 0) / parts[problem.x] if problem.x in parts else sp.S.Zero
    return parts if holds_at(facts, {problem.x: inside}, less(0, slope)) else None


def _worth(problem: Problem, equivalent: sp.Expr) -> sp.Expr:
    return sp.exp(-problem.discount * (problem.horizon - TIME)) * problem.utility.xreplace({problem.x: equivalent})


class ExponentialUtility(Rule):
    name = "separation for exponential utility"
    handles = TERMINAL_UTILITY | SPECTRALLY_NEGATIVE

    def matches(self, record: Record, problem: Problem) -> bool:
        parts, x = _tolerance(record.facts, problem), problem.x
        interest = problem.process.drift.diff(x)
        rest = sp.Tuple(*problem.process.coefficients[1:], *problem.bounds.values())
        return parts is not None and x not in parts and not interest.has(x, *problem.bounds) and not rest.has(x)

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts, x, rate = record.facts, problem.x, problem.aversion
        final = 1 / (_tolerance(facts, problem) or {})[sp.S.One]
        interest = problem.process.drift.diff(x)
        interest = sp.S.Zero if facts.vanishes(interest) else interest
        growth = sp.exp(interest * (problem.horizon - TIME))
        record.step(
            "Separation",
            problem.utility,
            equation(rate, final * growth),
            f"Try the utility of p(t) {x} + q(t). "
            f"The terms in {x} give p, and so the risk aversion {rate} at each time.",
        )
        try:
            found = [least_exponent(record, r, abridged(record, r).local.subs(x, 0)) for r in active_sets(facts)]
        except UnsupportedError as error:
            raise NoClosedFormError(str(error)) from None
        exponents = [exponent for exponent in found if exponent is not None]
        intervals: list[Interval] = []
        cost = sp.S.Zero
        for start, end, exponent in reversed(_in_time(record, problem, exponents, final, interest)):
            accrued = _accrued(facts, exponent.kappa, rate, final * growth, interest, end)
            value = _worth(problem, x * growth - (cost + accrued) / final)
            record.step(
                "Integration in time",
                equation(sp.Symbol("kappa"), exponent.kappa),
                equation(sp.Symbol("V"), value),
                "kappa is the generator's least rate on the exponential; -q times the final aversion is its integral.",
            )
            policy = {u: rule.xreplace({rate: final * growth}) for u, rule in exponent.policy.items()}
            intervals.insert(0, Interval(start, end, value, policy))
            cost += accrued.subs(TIME, start)
        return intervals


def _in_time(
    record: Record, problem: Problem, exponents: list[Exponent], final: sp.Expr, interest: sp.Expr
) -> list[Any]:
    facts, rate = record.facts, problem.aversion

    def best_at(time: sp.Expr) -> Exponent | None:
        here, best = {rate: final * sp.exp(interest * (problem.horizon - time))}, None
        for e in exponents:
            # An active set that cannot be evaluated may still be the best.
            if (
                e.active_set.implicit
                and holds_at(facts, here, less(rate, e.limit))
                and not holds_at(facts, here, less(e.kappa, sp.oo))
            ):
                return None
            if holds_at(facts, here, less(rate, e.limit), less(e.kappa, sp.oo)) and admissible(
                facts, e.active_set, e.policy, here
            ):
                if best is None or holds_at(facts, here, less(e.kappa, best.kappa)):
                    best = e
        return best

    gaps = [gap for e in exponents for _, _, gap in bound_gaps(facts, e.active_set, dict(e.policy))]
    aversions = [
        r for gap in gaps if interest != 0 and not gap.has(Argmin) for r in solutions(facts, gap, rate) if r != 0
    ]
    return best_by_interval(
        facts, sp.S.Zero, problem.horizon, [problem.horizon - sp.log(r / final) / interest for r in aversions], best_at
    )


def _accrued(
    facts: Facts, kappa: sp.Expr, rate: sp.Symbol, aversion: sp.Expr, interest: sp.Expr, end: sp.Expr
) -> sp.Expr:
    """The integral of kappa from t to `end`, as R moves exponentially."""
    total, s = sp.S.Zero, facts.structure.fresh("s", "tau")
    for term in sp.Add.make_args(kappa):
        coefficient, power = term.as_coeff_exponent(rate)
        if interest == 0 or not term.has(rate):
            total += term.xreplace({rate: aversion}) * (end - TIME)
        elif not coefficient.has(rate):
            total += coefficient * (aversion**power - aversion.subs(TIME, end) ** power) / (power * interest)
        else:
            total += sp.Integral(term.xreplace({rate: aversion.subs(TIME, s)}), (s, TIME, end))
    return total


class PowerUtility(Rule):
    name = "separation for power utility"
    handles = TERMINAL_UTILITY | {Feature.DIFFUSION, Feature.VARYING}

    def matches(self, record: Record, problem: Problem) -> bool:
        parts = _tolerance(record.facts, problem)
        return parts is not None and problem.x in parts

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts = record.facts
        x = problem.x
        wealth = sp.Dummy(positive=True)
        shift = sp.Dummy()
        parts, left = _tolerance(facts, problem) or {}, problem.horizon - TIME
        aversion, final = 1 / parts[x], tidy(parts.get(sp.S.One, 0) / parts[x])
        for active_set in (active_set for active_set in active_sets(facts) if not active_set.implicit):
            # With the wealth w = x + k(t), the equation is k' = g0(k) and p'/p = g1, if g = g1 w + g0(k).
            scaled = algebraically(
                sp.expand, active_set.local.xreplace({x: wealth - shift, problem.aversion: aversion / wealth})
            )
            if (found := _scaling(facts, scaled, wealth, shift, final, left)) is None:
                continue
            cost, reserve = found
            policy = {
                u: rule.xreplace({problem.aversion: aversion / (x + reserve)}) for u, rule in active_set.policy.items()
            }
            if _is_best_throughout(facts, problem, active_set, aversion, reserve):
                equivalent = sp.exp(-cost * left) * (x + reserve) - final
                note = (
                    "Try the utility of p(t) (x + k(t)), less a constant. The wealth x + k cancels from the equation."
                )
                value = record.step(
                    "Separation", problem.utility, equation(sp.Symbol("V"), _worth(problem, equivalent)), note
                ).rhs
                return [Interval(sp.S.Zero, problem.horizon, value, {u: tidy(rule) for u, rule in policy.items()})]
        raise NoClosedFormError("the model does not scale with the wealth, so the value does not separate.")


def _scaling(
    facts: Facts, scaled: sp.Expr, wealth: sp.Symbol, shift: sp.Symbol, final: sp.Expr, left: sp.Expr
) -> tuple[sp.Expr, sp.Expr] | None:
    """g1 and k(t)."""
    still = tidy(algebraically(sp.cancel, scaled.subs(shift, final) / wealth))
    if not still.has(wealth):
        return still, final
    if (parts := linear_split(scaled, [wealth, shift])) is None:
        return None
    income, interest = -parts.get(sp.S.One, 0), parts.get(shift, sp.S.Zero)
    if facts.vanishes(interest):
        return tidy(parts.get(wealth, sp.S.Zero)), final + income * left
    return tidy(parts.get(wealth, sp.S.Zero)), tidy(income / interest) * (
        1 - sp.exp(-interest * left)
    ) + final * sp.exp(-interest * left)


def _is_best_throughout(
    facts: Facts, problem: Problem, active_set: ActiveSet, aversion: sp.Expr, reserve: sp.Expr
) -> bool:
    for time in (sp.S.Zero, problem.horizon):
        for wealth in probes(sp.S.Zero, sp.oo):
            here = {problem.x: wealth - reserve.subs(TIME, time), problem.aversion: aversion / wealth}
            if not admissible(facts, active_set, active_set.policy, here) or is_beaten(facts, active_set, here):
                return False
    return True
