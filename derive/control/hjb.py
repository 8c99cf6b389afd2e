"""The section on the HJB equation: the system as it is shown, and the conditions for the best controls.

With H the sum of the equation's terms, a control u solves dH/du = 0 or sits on a bound. The conditions that are linear
are solved in R = -V''/V', and each active set then has a reduced equation that is free of those controls.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import sympy as sp

from derive.algebra.nodes import NamedMatrix
from derive.algebra.tidy import tidy
from derive.control.payments import rescue_conditions
from derive.criteria.boundary import Absorbing, Barrier, Condition, Reflecting, Terminal, Vanishing
from derive.criteria.criterion import player_of
from derive.equations.generator import averaged, generator_section
from derive.equations.problem import Problem, equation_of, problem_of
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME
from derive.passes.active_sets import ActiveSet, active_sets
from derive.passes.penalty import creeping_penalty, penalty_rate
from derive.passes.vector import matrix_system
from derive.process.surplus import Surplus
from derive.process.terms import JumpIntegral, Term, Trial, applied
from derive.record.steps import Extremum, Record, Section, Where, equation


def value_symbol(facts: Facts) -> sp.Expr:
    """V(x), or V(x, t) where there is a horizon."""
    return equation_of(facts).unknown


def _shown(facts: Facts, terms: Iterable[Term]) -> sp.Expr:
    """The terms applied to the unknown. A penalty is shown as a term of its own, with V zero below zero."""
    charged = 0 if problem_of(facts).boundary.penalty is None else penalty_rate(facts)
    return applied(terms, Trial(value_symbol(facts), partial(averaged, facts))) + charged


def _other_terms(facts: Facts, process: Surplus) -> sp.Expr:
    """All but the drift and the diffusion, with the jumps of the given process."""
    x = process.state
    unchanged = [
        term
        for term in equation_of(facts).terms
        if not isinstance(term, JumpIntegral) and getattr(term, "variables", None) not in ((x,), (x, x))
    ]
    return _shown(facts, [*unchanged, *(term for term in process.terms if isinstance(term, JumpIntegral))])


def _local_terms(facts: Facts, diffusion: sp.Expr, drift: sp.Expr) -> sp.Expr:
    local = Surplus(facts.structure.state, drift, 2 * diffusion, ())
    return applied(local.terms, Trial(value_symbol(facts), partial(averaged, facts)))


def in_derivatives(facts: Facts, expression: sp.Expr) -> sp.Expr:
    problem, value = problem_of(facts), value_symbol(facts)
    return expression.xreplace({problem.aversion: -value.diff(problem.x, 2) / value.diff(problem.x)})


def reduced_equation(facts: Facts, active_set: ActiveSet) -> sp.Eq:
    slope = value_symbol(facts).diff(problem_of(facts).x)
    local = sp.Add(*(-slope * in_derivatives(facts, term) for term in sp.Add.make_args(active_set.local)))
    return equation(local + _other_terms(facts, replace(problem_of(facts).process, jumps=active_set.jumps)))


def boundary_conditions(facts: Facts) -> sp.Tuple:
    shown = [part for condition in equation_of(facts).boundary.conditions for part in _statements(facts, condition)]
    return sp.Tuple(*shown)


def _statements(facts: Facts, condition: Condition) -> list[sp.Basic]:
    problem, value = problem_of(facts), value_symbol(facts)
    x, slope = problem.x, value.diff(problem.x)
    match condition:
        case Terminal(horizon, payoff):
            ending = equation(value.subs(TIME, horizon), payoff)
            return [Where(ending, x >= 0) if problem.boundary.has_floor else ending]
        case Vanishing():
            return [equation(value.subs(x, sp.oo), 0)]
        case Barrier(_, level, received):
            return [equation(sp.Subs(slope, x, sp.oo if level is None else level), received)]
        case Reflecting() if problem.boundary.absorbing is not None:
            return []
        case Absorbing() if problem.boundary.reflecting is not None:
            return rescue_conditions(value, x, problem.boundary.reflecting.worth, problem.process.variance != 0)
        case Absorbing(_, payoff, is_penalty):
            below = equation(value, 0 if is_penalty else payoff)
            edge = equation(value.subs(x, 0), creeping_penalty(facts))
        case Reflecting():
            below, edge = equation(value, value.subs(x, 0) - x), equation(slope.subs(x, 0), -1)
    if problem.process.variance.has(*problem.bounds, x):
        return [Where(below, x < 0), Where(edge, sp.Symbol("variance") > 0)]
    if problem.process.variance != 0 or facts.holds(problem.process.drift < 0):
        return [Where(below, x < 0), edge]
    return [Where(below, x < 0)]


@remembered
def hjb_section(facts: Facts) -> Section:
    problem, value = problem_of(facts), value_symbol(facts)
    record = Record(facts, "The HJB equation" if problem.bounds else "The equation for the value")
    x = problem.x
    coefficients = matrix_system(facts) or problem.process
    hjb = _local_terms(facts, coefficients.diffusion, coefficients.drift) + _other_terms(facts, problem.process)
    best = Extremum(sp.Symbol("sup" if problem.maximises else "inf"), sp.Tuple(*problem.bounds), hjb)
    record.step(
        "Dynamic programming" if problem.bounds else "Martingale condition",
        generator_section(facts).steps[-1].output,
        equation(best if problem.bounds else hjb),
        f"{value.func} is {player_of(facts).criterion.meaning}."
        + (" Nothing after the horizon counts." if problem.boundary.has_floor and problem.horizon is not None else ""),
    )
    record.result("hjb", hjb)
    if problem.boundary.penalty is not None:
        omega = equation(sp.Function(facts.structure.fresh_name("omega", "Omega"))(x), penalty_rate(facts))
        note = "The penalty that jumps incur per unit time. If ruin is certain, the value need not vanish far out."
        record.result(
            "penalty_rate", sp.Lambda(x, record.step("The penalty's term", problem.boundary.penalty, omega, note).rhs)
        )
    note = (
        "The condition at zero holds where the surplus diffuses there, or drifts down."
        if problem.boundary.has_floor
        else ""
    )
    record.result("boundary_conditions", record.step("Boundary conditions", hjb, boundary_conditions(facts), note))
    if problem.bounds:
        _first_order_conditions(record, problem, hjb)
        _active_sets(record, problem, hjb)
    return record.section


def _first_order_conditions(record: Record, problem: Problem, hjb: sp.Expr) -> None:
    facts = record.facts
    system = matrix_system(facts)
    process, rest = problem.process, _other_terms(facts, problem.process)
    conditions = {}
    for u in problem.bounds:
        if system is not None and u in system.controls:
            diffusion, drift = system.gradients[u]
        else:
            diffusion, drift = tidy(process.diffusion.diff(u)), tidy(process.drift.diff(u))
        conditions[u] = _local_terms(facts, diffusion, drift) + rest.diff(u)
        record.result(f"foc.{u}", conditions[u])
    if system is not None and system.tables:
        record.step("Matrices", hjb, sp.Tuple(*map(_written_out, system.tables)), "The coefficients of the controls.")
    note = "The derivative in " + ", then ".join(map(str, problem.bounds)) + "." if system is None else ""
    record.step("First-order conditions", hjb, sp.Tuple(*map(equation, conditions.values())), note)


def _written_out(table: NamedMatrix) -> sp.Eq:
    return equation(sp.Symbol(table.args[0].name), sp.ImmutableMatrix(table.rows))


def _active_sets(record: Record, problem: Problem, hjb: sp.Expr) -> None:
    facts = record.facts
    if not (found := active_sets(facts)):
        record.refuse("there are too many combinations of bounds to list the active sets.", "reduced")
    slope = value_symbol(facts).diff(problem.x)
    for active_set in found:
        rules = {u: in_derivatives(facts, active_set.policy[u]) for u in problem.bounds if u in active_set.policy}
        free = {u: rule for u, rule in rules.items() if u not in active_set.held}
        if free and not active_set.held:
            stationary = sp.Tuple(*(equation(*pair) for pair in free.items()))
            record.step("Stationary point", hjb, stationary, "The conditions that are linear, solved jointly.")
            for u, rule in free.items():
                record.result(f"stationary.{u}", rule)
            # -V' g is minimised for a cost, where V' < 0, and maximised for a utility, where V' > 0.
            sign = sp.Lt if problem.maximises else sp.Gt
            curved = [
                sign(tidy(-slope * in_derivatives(facts, c)), 0, evaluate=False)
                for c in active_set.reduction.curvatures
            ]
            note = "The pivots of the Hessian in the controls, in the order of elimination."
            record.result("second_order", record.step("Second-order condition", stationary, sp.Tuple(*curved), note))
        reduced = reduced_equation(facts, active_set)
        open_controls = ", ".join(map(str, active_set.implicit))
        record.step(
            "Active bounds: "
            + (", ".join(f"{u} = {end}" for u, end in active_set.held.items()) or "no control on a bound"),
            hjb,
            sp.Tuple(*(equation(*pair) for pair in free.items() if active_set.held), reduced),
            f"{open_controls} must solve its first-order condition, which is not linear." if open_controls else "",
        )
        record.result(f"reduced.{active_set.label}", reduced)
