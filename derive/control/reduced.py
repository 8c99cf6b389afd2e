"""The conditions for the best controls in one state, where they can be solved further.

The first-order conditions that are linear are solved in R = -V''/V', and each active set then has a reduced equation
that is free of those controls. Many controls are kept in matrices.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import sympy as sp

from derive.algebra.nodes import NamedMatrix
from derive.algebra.tidy import tidy
from derive.equations.generator import averaged
from derive.equations.problem import Problem, equation_of, problem_of
from derive.model.facts import Facts
from derive.passes.active_sets import ActiveSet, active_sets
from derive.passes.penalty import penalty_rate
from derive.passes.vector import matrix_system
from derive.process.surplus import Surplus
from derive.process.terms import JumpIntegral, Term, Trial, applied
from derive.record.steps import Record, equation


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


def left_side(facts: Facts) -> sp.Expr:
    """The equation's terms applied to the unknown."""
    process = problem_of(facts).process
    coefficients = matrix_system(facts) or process
    return _local_terms(facts, coefficients.diffusion, coefficients.drift) + _other_terms(facts, process)


def reduce_by_controls(record: Record, hjb: sp.Expr) -> None:
    problem = problem_of(record.facts)
    _first_order_conditions(record, problem, hjb)
    _active_sets(record, problem, hjb)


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
