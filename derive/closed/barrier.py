"""Dividends from a diffusion, with a control that scales all the risk.

The value starts as a power of the surplus. From the level at which the control meets its bound, the coefficients are
constant, and it is a sum of two exponentials up to the barrier.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp
from sympy.core.symbol import Str

from derive.algebra.nodes import Named
from derive.algebra.special import WrightOmega
from derive.algebra.tidy import tidy
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.closed.pasting.payouts import Family, barrier_strategy
from derive.closed.ratio import is_explicit_diffusion
from derive.closed.switching import bound_gaps, solutions
from derive.equations.method import Feature
from derive.equations.problem import Problem
from derive.model.roots import closed_roots
from derive.passes.active_sets import active_sets, admissible, holds_at, less
from derive.record.steps import Record, equation


def _on_its_bound(
    record: Record, problem: Problem, held: dict[sp.Symbol, sp.Expr], start: sp.Expr, ratio: sp.Expr
) -> tuple[list[Interval], sp.Expr]:
    """From `start` on, where V/V' is `ratio`. Returns the intervals, and V' at `start`."""
    facts, x, s = record.facts, problem.x, record.unused("s")
    exponent = problem.process.diffusion.xreplace(held) * s**2 + problem.process.drift.xreplace(held) * s
    exponent -= problem.discount
    if len(roots := closed_roots(facts, exponent, s) or []) != 2:
        raise NoClosedFormError("below the barrier the value is not a sum of two exponentials.")
    roots = roots if holds_at(facts, {}, less(0, roots[0])) else roots[::-1]
    rise, fall = record.let("r_1", roots[0]), record.let("r_2", -roots[1])
    shape = (1 + fall * ratio) * sp.exp(rise * (x - start)) - (1 - rise * ratio) * sp.exp(-fall * (x - start))
    record.step(
        "Two exponentials",
        equation(exponent),
        sp.Tuple(record.definition(rise), record.definition(fall), equation(sp.Symbol("W"), shape)),
        f"The rates solve the characteristic equation, and the weights give W/W' its value at {start}.",
    )
    intervals = barrier_strategy(record, problem, Family(sp.S.Zero, shape), start)
    return [replace(part, policy=held) for part in intervals], tidy(intervals[0].value.diff(x).subs(x, start))


class PowerThenBarrier(Rule):
    name = "a power, then two exponentials below a barrier"
    handles = {Feature.DIVIDENDS, Feature.DISCOUNT, Feature.CONTROLS, Feature.DIFFUSION, Feature.TAX}

    def matches(self, record: Record, problem: Problem) -> bool:
        shaped = len(problem.bounds) == 1 and problem.is_homogeneous
        return shaped and is_explicit_diffusion(record.facts) and not active_sets(record.facts)[0].held

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts, x, interior = record.facts, problem.x, active_sets(record.facts)[0]
        # The equation without its discount is -V' (level + gain/R).
        level, rest = sp.expand(-interior.local).as_independent(problem.aversion, as_Add=True)
        if (gain := tidy(rest * problem.aversion)).has(problem.aversion) or not facts.holds(gain > 0):
            raise NoClosedFormError("the control does not scale the risk, so the value does not start as a power.")
        if not facts.vanishes(level):
            return _with_a_cost(record, problem, gain, tidy(-level))
        power = record.let("gamma", tidy(problem.discount / (problem.discount + gain)))
        record.step("Power trial", x**power, record.definition(power), "The surplus cancels from the equation.")
        record.result("exponent", power)
        policy = {u: tidy(rule.xreplace({problem.aversion: (1 - power) / x})) for u, rule in interior.policy.items()}
        met = [
            (root, {u: end})
            for u, end, gap in bound_gaps(facts, interior, policy)
            for root in solutions(facts, gap, x)
            if holds_at(facts, {}, less(0, root))
        ]
        if len(met) != 1 or not all(
            admissible(facts, interior, policy, {x: met[0][0] / n, problem.aversion: (1 - power) / x})
            for n in (2, 10**9)
        ):
            raise NoClosedFormError("the control does not rise from zero to one of its bounds.")
        switch, held = record.let(f"{x}_s", met[0][0]), met[0][1]
        meeting = sp.Tuple(*(equation(policy[u], bound) for u, bound in held.items()))
        record.step("Switch level", meeting, record.definition(switch), "From here on the control is on its bound.")
        record.result("switch_level", switch)
        intervals, slope = _on_its_bound(record, problem, held, switch, switch / power)
        start = Interval(sp.S.Zero, switch, slope * switch / power * (x / switch) ** power, policy)
        return [start, *intervals]


def _with_a_cost(record: Record, problem: Problem, gain: sp.Expr, cost: sp.Expr) -> list[Interval]:
    """Removing all risk leaves the drift -cost. The surplus and the value are then explicit in the ratio p = V/V':

    R = gain/(cost + discount p),    dp/dx = 1 + p R,    d log V'/dx = -R.
    """
    facts, x, interior, discount = record.facts, problem.x, active_sets(record.facts)[0], problem.discount
    ratio = record.unused("p")
    aversion = gain / (cost + discount * ratio)
    policy = {u: tidy(rule.xreplace({problem.aversion: aversion})) for u, rule in interior.policy.items()}
    (control,) = policy
    ends = [
        (root, {u: end}) for u, end, gap in bound_gaps(facts, interior, policy) for root in solutions(facts, gap, ratio)
    ]
    # The risk that is kept grows with the ratio, so the later of the two bounds is the one that it meets.
    if not facts.holds(cost > 0) or len(ends) != 2:
        raise NoClosedFormError("the control does not rise to one of its bounds.")
    last, held = ends[holds_at(facts, {}, less(ends[0][0], ends[1][0]))]
    if not facts.holds(last > 0):
        record.step(
            "No free control",
            equation(control, policy[control]),
            equation(control, held[control]),
            "It is on its bound from zero on.",
        )
        return _on_its_bound(record, problem, held, sp.S.Zero, sp.S.Zero)[0]
    power, shift = (
        record.let("gamma", tidy(discount / (discount + gain))),
        record.let("k", tidy(cost / (discount + gain))),
    )
    surplus = power * ratio + (1 - power) * shift * sp.log(1 + ratio / shift)
    odds = power / (1 - power)
    inverse = shift * (WrightOmega(odds + sp.log(odds) + x / ((1 - power) * shift)) / odds - 1)
    meeting = record.let("p_s", last)
    switch = record.let(f"{x}_s", surplus.xreplace({ratio: meeting}))
    shown = sp.Tuple(*map(record.definition, (power, shift)), equation(x, surplus), equation(ratio, inverse))
    note = f"With {ratio} = V/V', the surplus is explicit in {ratio}. WrightOmega(z) is the w with w + log(w) = z."
    record.step("The ratio as the variable", equation(problem.aversion, aversion), shown, note)
    levels = sp.Tuple(*map(record.definition, (meeting, switch)))
    record.step(
        "Switch level", equation(policy[control], held[control]), levels, "From here on the control is on its bound."
    )
    record.result("switch_level", switch)
    intervals, slope = _on_its_bound(record, problem, held, switch, meeting)
    named = Named(Str(ratio.name), sp.Lambda(bound := sp.Dummy(x.name), inverse.xreplace({x: bound})), x)
    value = slope * named * ((named + shift) / (meeting + shift)) ** (power - 1)
    start = Interval(sp.S.Zero, switch, value, {control: policy[control].xreplace({ratio: named})})
    return [start, *intervals]
