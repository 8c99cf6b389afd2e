"""The safe level: the surplus from which some control removes all risk, and leaves a drift that is not negative.

With u the controls under which the variance and the jumps vanish, it is the least x with b(x, u) >= 0, for the drift b.
From there on the value is zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from derive.algebra.exact import finite_at
from derive.algebra.linear import linear_split
from derive.algebra.tidy import tidy
from derive.equations.problem import problem_of
from derive.model.facts import Facts, remembered
from derive.model.roots import root_between
from derive.passes.active_sets import ActiveSet, active_sets, holds_at, less
from derive.record.steps import Record, Section, equation


@dataclass(frozen=True)
class SafeLevel:
    level: sp.Expr
    controls: Mapping[sp.Symbol, sp.Expr]
    # Whether even a surplus of zero is safe.
    everywhere: bool


@dataclass(frozen=True)
class Safety:
    section: Section
    safe: SafeLevel | None


@remembered
def safety(facts: Facts) -> Safety:
    problem, record = problem_of(facts), Record(facts, "The safe level")
    x, best, drift = problem.x, None, None
    for riskless in riskless_policies(facts) if problem.boundary.has_floor else ():
        if found := _level(facts, *riskless):
            if best is None or holds_at(facts, {}, less(found.level, best.level)):
                best, drift = found, riskless[1]
    if best is None:
        reason = "at no surplus can all risk be removed for good."
        return Safety(record.refuse(reason, "safe_level"), None)
    controls = sp.Tuple(*(equation(*pair) for pair in best.controls.items()))
    riskless_drift = record.step(
        "Riskless controls",
        equation(problem.process.variance),
        sp.Tuple(*controls, equation(sp.Symbol("drift"), drift)),
        "These leave neither variance nor jumps.",
    )
    note = f"From this {x} on, that drift keeps the surplus from falling to zero, so the value vanishes."
    level = record.step("Safe level", riskless_drift, equation(sp.Symbol("level"), best.level), note).rhs
    record.result("safe_level", level)
    return Safety(record.section, best)


def riskless_policies(facts: Facts) -> list[tuple[dict[sp.Symbol, sp.Expr], sp.Expr]]:
    """Each with its drift."""
    return [found for active_set in active_sets(facts) if (found := _riskless(facts, active_set))]


def _without_aversion(facts: Facts, expression: sp.Expr) -> sp.Expr | None:
    """The limit as R grows without bound, where risk outweighs any return."""
    aversion, small = problem_of(facts).aversion, sp.Dummy()
    inverted = expression.xreplace({aversion: 1 / small})
    limit = finite_at(inverted, small, sp.S.Zero)
    return finite_at(tidy(sp.together(inverted)), small, sp.S.Zero) if limit is None else limit


def _riskless(facts: Facts, active_set: ActiveSet) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr] | None:
    """The active set's controls of least variance and their drift, if no risk is left under them."""
    problem = problem_of(facts)
    if active_set.jumps or active_set.implicit:
        return None
    variance = _without_aversion(facts, sp.Add(*(t / problem.aversion for t in sp.Add.make_args(active_set.local))))
    if variance is None or not facts.vanishes(variance):
        return None
    controls = {u: _without_aversion(facts, active_set.policy[u]) for u in problem.bounds}
    if None in controls.values():
        return None
    for u, (low, high) in problem.bounds.items():
        tests = sp.Le(low, controls[u], evaluate=False), sp.Le(controls[u], high, evaluate=False)
        if not all(holds_at(facts, {problem.x: sp.Integer(10) ** n}, *tests) for n in (-6, 0, 9)):
            return None
    return controls, problem.process.drift.xreplace(controls)


def _level(facts: Facts, controls: Mapping[sp.Symbol, sp.Expr], drift: sp.Expr) -> SafeLevel | None:
    x = facts.structure.state
    if (start := finite_at(drift, x, sp.S.Zero)) is None:
        return None
    everywhere = facts.holds(tidy(start) >= 0)
    parts = linear_split(drift, [x])
    if parts is not None and facts.holds(parts.get(x, sp.S.Zero) > 0):
        return SafeLevel(tidy(-start / parts[x]), controls, everywhere)
    if everywhere:
        return SafeLevel(sp.S.Zero, controls, everywhere)
    level = None if parts is not None else root_between(facts, drift, x, sp.S.Zero, sp.oo)
    return SafeLevel(level, controls, False) if level is not None and holds_at(facts, {}, less(0, level)) else None
