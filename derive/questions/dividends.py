"""Dividends until ruin (de Finetti's problem).

Under a barrier B everything above B is paid out. With W the solution of the equation that is zero below zero, the
value is W(x)/W'(B) up to B and rises one for one beyond, so the best barrier is where W' is least. It is the optimal
strategy only if the variational inequality holds above it too.
"""

import sympy as sp

from derive.algebra.nodes import Argmin
from derive.closed.rules import closed_form
from derive.control.hjb import hjb_section
from derive.control.reduced import value_symbol
from derive.equations.method import Feature
from derive.equations.problem import problem_of
from derive.model.facts import Facts, remembered
from derive.record.steps import Record, Section, Where, equation
from derive.verification.far.finite import why_infinite


def scale_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("W", "h"))


@remembered
def dividend_section(facts: Facts) -> Section:
    problem = problem_of(facts)
    record = Record(facts, "Dividends")
    value = value_symbol(facts)
    x = problem.x
    scale = scale_function(facts)
    inequality = hjb_section(facts).results["variational_inequality"].shown
    payout = problem.boundary.payout
    assert payout is not None
    if problem.barrier is None and (reason := why_infinite(facts)):
        return record.refuse(reason, "barrier", *(["pay_down_to"] if payout.fixed_cost != 0 else []))
    if not problem.features.isdisjoint({Feature.FIXED_COST, Feature.RESCUE, Feature.UPWARD, Feature.HORIZON}):
        if problem.barrier is not None:
            record.result("barrier", problem.barrier)
        elif problem.horizon is None:
            names = ["barrier", *(["pay_down_to"] if payout.fixed_cost != 0 else [])]
            for name in (name for name in names if name not in closed_form(facts).section.results):
                record.refuse("it has no formula here; the solution's regions give it.", name)
        return record.section
    level = facts.structure.fresh("B", "b") if problem.barrier is None else problem.barrier
    slope = sp.Subs(scale(x).diff(x), x, level) / payout.received
    record.step(
        "A barrier",
        inequality,
        sp.Tuple(
            Where(equation(value, scale(x) / slope), sp.Le(x, level, evaluate=False)),
            Where(
                equation(value, scale(level) / slope + payout.received * (x - level)), sp.Gt(x, level, evaluate=False)
            ),
        ),
        f"{scale} solves the equation and its conditions at zero, and the factor gives the slope at the barrier.",
    )
    if problem.barrier is not None:
        record.result("barrier", problem.barrier)
    elif "barrier" not in closed_form(facts).section.results:
        least = Argmin(sp.Lambda(x, scale(x).diff(x, 2)), sp.S.Zero, sp.oo)
        note = f"Where {scale}' is least. The solver tests the inequality above it, as a barrier need not be optimal."
        record.result("barrier", record.step("The best barrier", inequality, equation(level, least), note).rhs)
    return record.section
