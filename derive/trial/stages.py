"""Solves the coefficients' ODEs from one switch to the next or, without a horizon, for their equilibrium."""

import math
from dataclasses import dataclass

import sympy as sp

from derive.algebra.exact import exact
from derive.algebra.floats import Point
from derive.algebra.flows import Equilibrium
from derive.algebra.monomials import Expander
from derive.algebra.nodes import Implicit, Root
from derive.algebra.tidy import tidy
from derive.closed.form import NoClosedFormError
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.record.steps import Record, equation
from derive.trial.odes import Backward, Formulas, Odes, in_order
from derive.trial.reduction import TrialReduction
from derive.trial.trajectory import BlowUpError, Span, Trajectory, settled_point


@dataclass(frozen=True)
class Stage:
    """The coefficients and the controls' levels from `low` to `high` in time. Without a horizon there is one stage."""

    low: sp.Expr
    high: sp.Expr
    coefficients: Formulas
    levels: Formulas
    # The ODEs' right sides on this stage's branches.
    rates: Formulas
    # The switches and the coefficients there, as the trajectory gives them. They spare a test the roots.
    stand_ins: Formulas


def _with_named_roots(record: Record, expression: sp.Basic) -> sp.Basic:
    roots = [root for root in sp.ordered(expression.atoms(Root)) if root.free_symbols <= record.facts.values.keys()]
    return expression.xreplace({root: record.short(root.function.variables[0].name, root) for root in roots})


def _resolved(record: Record, levels: Formulas, rates: Formulas) -> tuple[Formulas, Formulas]:
    """The rates with the levels put in. A constant root in a level gets a name, so that it is found once."""
    levels = {
        name: record.let(f"{name}_1", rule)
        if rule.has(Implicit) and not rule.has(TIME, *rates)
        else _with_named_roots(record, rule)
        for name, rule in levels.items()
    }
    return levels, {name: rate.xreplace(levels) for name, rate in rates.items()}


def stages_in_time(record: Record, reduction: TrialReduction, trajectory: Trajectory, horizon: sp.Expr) -> list[Stage]:
    positive = reduction.regimes[0].expander.positive
    if trajectory.failure is not None and not isinstance(trajectory.failure, BlowUpError):
        raise trajectory.failure
    stages: list[Stage] = []
    solved: Backward | None = None
    in_floats: dict[sp.Symbol, sp.Expr] = {}
    end, values, spans = horizon, {name: reduction.terminal[name] for name in reduction.rates}, trajectory.spans
    for span, earlier in zip(spans, [*spans[1:], None], strict=True):
        levels, rates = _resolved(record, span.levels, span.rates)
        solved = Backward(record, Odes(span.rates, levels, positive), end, values, solved)
        if earlier is None and isinstance(trajectory.failure, BlowUpError):
            _blow_up(record, solved, end, trajectory.failure)
        start = sp.S.Zero if earlier is None else _switch(record, solved, span, earlier, len(stages) + 1)
        stages.insert(0, stage := Stage(start, end, solved.formulas, levels, rates, in_floats))
        for time in (time for time in (start, end) if time in (0, horizon)):
            _state_branches(record, span.tests, stage, time)
        if earlier is not None:
            end, known = start, set(record.names)
            values = {
                c: record.short(f"{c}_{len(stages)}", f.xreplace({TIME: end})) for c, f in solved.formulas.items()
            }
            reached, fresh = trajectory.at(span.start), record.names.keys() - known
            in_floats[start] = exact(span.start)
            in_floats |= {name: exact(reached[c]) for c, name in values.items() if name in fresh}
    return stages


def _state_branches(record: Record, tests: list[sp.Basic], stage: Stage, time: sp.Expr) -> None:
    """Which side of its bounds each control is on, at one end of the time, becomes a condition of the result."""
    for test in (test for test in tests if isinstance(test, sp.Rel)):
        sides = [_with_named_roots(record, side).xreplace(stage.levels) for side in test.args]
        sides = [side.xreplace(stage.coefficients).xreplace({TIME: time}) for side in sides]
        if sp.Tuple(*sides).free_symbols and (stated := test.func(*sides, evaluate=False)) not in record.provisos:
            record.provisos.append(stated)


def _blow_up(record: Record, solved: Backward, end: sp.Expr, failure: BlowUpError) -> None:
    if (riccati := solved.riccati.get(failure.coefficient)) is not None and riccati.pole is not None:
        time = record.step(
            "Blow-up", sp.Tuple(), equation(sp.Symbol("t"), end - riccati.pole), "The denominator vanishes."
        )
        record.result("blow_up_time", time.rhs)
    else:
        record.result("blow_up_time", sp.Float(failure.time, 8), "approximation")
    raise failure


def _switch(record: Record, solved: Backward, span: Span, earlier: Span, number: int) -> sp.Symbol:
    assert span.switch is not None
    gap, facts = _with_named_roots(record, span.switch.xreplace(span.levels)), record.facts
    time = solved.closed_root(gap)
    if time is None or not math.isclose(_number(facts.given(record.names), time), span.start, abs_tol=1e-6 * span.end):
        reach = min(span.end - span.start, earlier.end - earlier.start) / 10
        digits = 1 - math.floor(math.log10(reach))
        bracket = (exact(round(span.start + side * reach, digits)) for side in (-1, 1))
        unknown = record.unused("theta")
        time = Root(sp.Lambda(unknown, gap.xreplace(solved.formulas).xreplace({TIME: unknown})), *bracket)
    name = record.let(f"t_{number}", time)
    functions = {c: sp.Function(c.name)(name) for c in solved.formulas} | {TIME: name}
    note = "A control meets a bound, or a coefficient changes its formula. The equations go on from the values here."
    record.step("Switch", equation(gap.xreplace(functions)), record.definition(name), note)
    record.provisos.append(name > 0)
    record.result(f"switch_time.{number}", name)
    return name


def _number(facts: Facts, expression: sp.Expr) -> float:
    value = facts.truth(sp.Lt(expression, sp.oo, evaluate=False))
    return facts.number(expression) if value else math.nan


def stationary_stage(record: Record, reduction: TrialReduction) -> Stage:
    facts = record.facts
    odes, point = settled_point(facts, reduction)
    levels, rates, tests = odes.branches(point)
    levels, rates = _resolved(record, levels, rates)
    positive = reduction.regimes[0].expander.positive
    rates = {name: Expander(rates, positive, facts.vanishes).expanded(rate) for name, rate in rates.items()}
    for group in in_order(rates):
        record.names.update(_equilibrium(record, group, rates, point, Expander(group, positive, facts.vanishes)))
        note = "Of the solutions, the one that the coefficients approach as a horizon recedes."
        given = sp.Tuple(*(equation(rates[name]) for name in group))
        record.step("Equilibrium", given, sp.Tuple(*map(record.definition, group)), note)
    formulas = {name: record.names[name] for name in rates}
    at_values = facts.given(record.names)
    for name in rates:
        if not math.isclose(
            at_values.number(name), point[name], rel_tol=1e-4, abs_tol=1e-12 * max(map(abs, point.values()))
        ):
            raise NoClosedFormError(f"the formula for {name} is not the equilibrium that its equation approaches.")
    _state_branches(record, tests, stage := Stage(sp.S.Zero, sp.oo, formulas, levels, {}, {}), sp.S.Zero)
    return stage


def _equilibrium(record: Record, group: list[sp.Symbol], rates: Formulas, point: Point, expander: Expander) -> Formulas:
    y = group[0]
    terms = expander.terms(rates[y])
    by_power = {dict(f).get(y, sp.S.Zero): c for f, c in terms.items() if all(base == y for base, _ in f)}
    if len(group) == 1 and len(by_power) == len(terms):
        c, b, a = (by_power.get(power, sp.S.Zero) for power in (0, 1, 2))
        # The rates are derivatives in t, so a root is stable where their slope is positive.
        if by_power.keys() <= {0, 1}:
            record.provisos.append(sp.Gt(b, 0, evaluate=False))
            return {y: tidy(-c / b)}
        if len(by_power) == 2 and abs(point[y]) > 1e-20:
            (low, one), (high, other) = by_power.items()
            if tidy(high - low) in (1, -1) or point[y] > 0:
                return {y: tidy(-one / other) ** tidy(1 / (high - low))}
        if by_power.keys() <= {0, 1, 2}:
            return {y: (sp.sqrt(b**2 - 4 * a * c) - b) / (2 * a) if c != 0 else sp.S.Zero}
    near = sp.Tuple(*(exact(float(f"{point[name]:.6g}")) for name in group))
    equations = sp.Lambda(tuple(group), sp.Tuple(*(rates[name] for name in group)))
    return {name: Equilibrium(i, equations, near) for i, name in enumerate(group)}
