"""A power of the distance to the safe level, pasted smoothly to what lies below where a control meets a bound.

With the safe level s, the trial V = (s - x)^kappa has R = -V''/V' = (kappa - 1)/(s - x). Where the distance s - x
cancels from the equation, what is left is an equation for kappa.
"""

from collections.abc import Sequence

import sympy as sp

from derive.algebra.nodes import Root
from derive.algebra.tidy import algebraically, tidy
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.closed.linear import basis, linear_coefficients, power_series
from derive.closed.ratio import is_explicit_diffusion, normalised, quadratures
from derive.closed.switching import bound_gaps, solutions
from derive.control.safe import SafeLevel, safety
from derive.equations.method import COSTS, Feature
from derive.equations.problem import Problem, problem_of
from derive.model.facts import Facts
from derive.model.roots import closed_roots, root_between
from derive.passes.active_sets import ActiveSet, active_sets, admissible, holds_at, less
from derive.record.steps import Record, equation


def _exponent_equation(facts: Facts, active_set: ActiveSet, level: sp.Expr, power: sp.Symbol) -> sp.Expr | None:
    """The active set's equation for (level - x)^power, if the distance cancels out of it."""
    problem, distance = problem_of(facts), sp.Dummy(positive=True)
    trial = distance**power
    aversion = trial.diff(distance, 2) / trial.diff(distance)
    ratio = -trial / trial.diff(distance)
    terms = sp.Add.make_args(
        active_set.local.xreplace({problem.x: level - distance, problem.aversion: sp.powsimp(tidy(aversion))})
    )
    if not facts.vanishes(tidy(algebraically(sp.cancel, sp.Add(*terms) / distance).diff(distance))):
        return None
    # The terms that are free of the power cancel among themselves, but for the one in the distance.
    plain = sp.Add(*(term for term in terms if not term.has(power)))
    return (sp.Add(*terms) - plain + problem.discount * ratio).subs(distance, 1) + tidy(plain.subs(distance, 1))


def _outer_active_set(facts: Facts, safe: SafeLevel, power: sp.Symbol) -> tuple[ActiveSet, sp.Expr, sp.Expr]:
    """The active set that holds just below the safe level, its equation for the power, and the power."""
    problem, best = problem_of(facts), None
    for active_set in active_sets(facts):
        if (condition := _exponent_equation(facts, active_set, safe.level, power)) is None:
            continue
        root = root_between(facts, condition, power, sp.S.One, sp.oo)
        if isinstance(root, Root) and closed_roots(facts, condition, power) is not None:
            continue  # all of its roots are known, and none is above 1
        near = safe.level * (1 - sp.Rational(1, 10**12))
        here = {problem.x: near, problem.aversion: (root - 1) / (safe.level - near)}
        if holds_at(facts, {}, less(1, root)) and admissible(facts, active_set, active_set.policy, here):
            if best is None or holds_at(facts, {}, less(best[2], root)):
                best = active_set, condition, root
    if best is None:
        raise NoClosedFormError("no power of the distance to the safe level solves the equation.")
    return best


class PowerOfDistance(Rule):
    name = "a power of the distance to the safe level"
    handles = COSTS | {Feature.CONTROLS, Feature.DIFFUSION, Feature.VARYING}

    def matches(self, record: Record, problem: Problem) -> bool:
        return is_explicit_diffusion(record.facts) and safety(record.facts).safe is not None

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts, x, safe = record.facts, problem.x, safety(record.facts).safe
        assert safe is not None
        active_set, condition, root = _outer_active_set(facts, safe, record.unused("kappa"))
        level, power = record.let(f"{x}_safe", safe.level), record.let("kappa", root)
        record.step(
            "Power trial",
            sp.Tuple((level - x) ** power),
            sp.Tuple(equation(condition), record.definition(power)),
            "The distance cancels from the equation. The root above 1 makes the value convex.",
        )
        record.result("exponent", power)
        if not (sharpe := -2 * active_set.local.coeff(problem.aversion, -1)).has(x, problem.aversion):
            record.result("squared_sharpe_ratio", sharpe)
        policy = {
            u: active_set.policy[u].xreplace({problem.aversion: (power - 1) / (level - x)}) for u in problem.bounds
        }
        for u, rule in policy.items():
            record.result(f"outer_policy.{u}", sp.Lambda(x, rule))
        switch, held = _switch(record, active_set, policy, level)
        _state_active_set(facts, safe)
        beyond = Interval(level, sp.oo, sp.S.Zero, safe.controls)
        if switch is None:
            outer = Interval(sp.S.Zero, level, (1 - x / level) ** power, policy)
            intervals = normalised(record, [outer, beyond], power / level)
        else:
            outer = Interval(switch, level, ((level - x) / (level - switch)) ** power, policy)
            slope = power / (level - switch)
            if problem.discount == 0:
                inner, start = quadratures(record, switch, sp.S.One, slope)
            else:
                inner, start = _pasted(record, dict(active_set.held) | held, switch, slope)
            intervals = normalised(record, [*inner, outer, beyond], start)
            if problem.discount != 0:
                power_series(record, *_inner(facts, dict(active_set.held) | held)[1], intervals[0].value)
        low = intervals[-2].low
        record.result("constant.power", intervals[-2].value.subs(x, low) / (level - low) ** power)
        return intervals


def _state_active_set(facts: Facts, safe: SafeLevel) -> None:
    """Say under what condition the controls that start from a bound at the safe level leave it, or stay on it."""
    problem = problem_of(facts)
    free = next((other for other in active_sets(facts) if not other.held), None)
    for u, (low, high) in problem.bounds.items():
        if free is not None and safe.controls[u] in (low, high):
            pull = free.policy[u].coeff(problem.aversion, -1)
            facts.truth((pull > 0) if safe.controls[u] == low else (pull < 0))


def _switch(
    record: Record, active_set: ActiveSet, policy: dict[sp.Symbol, sp.Expr], level: sp.Symbol
) -> tuple[sp.Symbol | None, dict[sp.Symbol, sp.Expr]]:
    """The highest level below the safe one at which a control meets a bound, if it is positive, and that bound."""
    facts = record.facts
    x, best = facts.structure.state, None
    for u, end, gap in bound_gaps(facts, active_set, policy):
        distance = sp.Dummy()
        for root in (level - d for d in solutions(facts, gap.xreplace({x: level - distance}), distance)):
            if holds_at(facts, {}, less(root, level)) and (best is None or holds_at(facts, {}, less(best[0], root))):
                best = root, u, end, gap
    if best is None:
        record.refuse("no control meets a bound below the safe level.", "switch_level")
        return None, {}
    root, u, end, gap = best
    switch = record.let(f"{x}_s", root)
    record.step("Switch level", equation(gap + end, end), record.definition(switch), f"Here {u} meets its bound.")
    record.result("switch_level", switch)
    positive = holds_at(facts, {}, less(0, switch))
    record.provisos.append(sp.Gt(switch, 0) if positive else sp.Le(switch, 0))
    return (switch, {u: end}) if positive else (None, {})


def _inner(facts: Facts, held: dict[sp.Symbol, sp.Expr]) -> tuple[ActiveSet, tuple[sp.Expr, sp.Expr, sp.Expr]]:
    active_set = next(active_set for active_set in active_sets(facts) if active_set.held == held)
    if (coefficients := linear_coefficients(facts, active_set)) is None:
        raise NoClosedFormError(
            "below the switch level the discounted equation is not linear with a constant variance."
        )
    return active_set, coefficients


def _pasted(
    record: Record, held: dict[sp.Symbol, sp.Expr], switch: sp.Symbol, slope: sp.Expr
) -> tuple[list[Interval], sp.Expr]:
    """The linear active set's solution that has the value 1 and the given downward slope at the switch level."""
    facts = record.facts
    problem = problem_of(facts)
    x, (active_set, coefficients) = problem.x, _inner(facts, held)
    pair = [solution / solution.subs(x, switch) for solution in basis(record, *coefficients)]
    first, second = (record.let("h", solution.diff(x).subs(x, switch)) for solution in pair)
    weight = record.let("w", (first + slope) / (first - second))
    shape = (1 - weight) * pair[0] + weight * pair[1]
    record.step(
        "Smooth pasting",
        sp.Tuple(*map(record.definition, (first, second))),
        sp.Tuple(record.definition(weight), equation(sp.Symbol("V"), shape)),
        "The value and its slope are continuous at the switch level; by the equation, so is its curvature.",
    )
    return [Interval(sp.S.Zero, switch, shape, active_set.policy)], -shape.diff(x).subs(x, 0)
