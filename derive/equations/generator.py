"""The section of a derivation that shows the generator, as `derive.process.process` gives it."""

from functools import partial

import sympy as sp

from derive.equations.building import unknown_function
from derive.equations.problem import equation_of
from derive.language.expectation import Mean
from derive.laws import Composite
from derive.model.expect import law_formula, spelled_out, support
from derive.model.facts import Facts, remembered
from derive.process.process import dynamics_of, process_of
from derive.process.terms import Trial
from derive.record.steps import Record, Section, equation


def averaged(facts: Facts, expression: sp.Expr) -> sp.Expr:
    """The expectation over the random variables in the expression, written as integrals."""
    variables = [variable for variable in facts.structure.laws if expression.has(variable)]
    for variable in variables:
        if isinstance(law := facts.structure.laws[variable], Composite):
            parts = ((law_formula(facts, p), law_formula(facts, value)) for p, value in law.components())
            return sp.Add(*(p * averaged(facts, expression.xreplace({variable: value})) for p, value in parts))
    if any(facts.structure.laws[variable].sample for variable in variables):
        return Mean(expression)
    for i, variable in enumerate(variables):
        law = facts.structure.laws[variable]
        y = facts.structure.fresh("y" if len(variables) == 1 else f"y{i + 1}", "w")
        weighted = expression.xreplace({variable: y}) * law_formula(facts, law.density(y))
        expression = sp.Integral(weighted, (y, *support(facts, law)))
    return expression


@remembered
def generator_section(facts: Facts) -> Section:
    structure, dynamics = facts.structure, dynamics_of(facts.structure)
    record = Record(facts, "The generator")
    x = structure.state
    value = unknown_function(facts)
    motion = dynamics.shown(x)
    differential, dt = motion.lhs, sp.Symbol("dt", commutative=False)
    if structure.constants:
        named = [equation(symbol, definition) for symbol, definition in structure.constants.items()]
        spelled = [equation(symbol, spelled_out(facts, symbol)) for symbol in structure.constants]
        record.step("Definitions", sp.Tuple(*named), sp.Tuple(*spelled), "Expectations are taken under the given laws.")
    process = process_of(structure)
    if dynamics.volatilities:
        record.step(
            "Itô's table",
            motion,
            equation(differential**2, process.covariance(0, 0) * dt),
            "Between jumps. The product of two Brownian differentials is their correlation times dt.",
        )
    trial = Trial(value(x), lambda after: averaged(facts, spelled_out(facts, after)))
    generator = record.step(
        "Itô's formula",
        motion,
        equation(sp.Function(f"A{value}")(x), process.generator(trial)),
        f"The mean of d{value} per unit time: Brownian terms average to zero, and each dN to its rate.",
    ).rhs
    record.result("generator", spelled_out(facts, generator))
    return record.section


def shown_equation(facts: Facts) -> sp.Eq:
    """The system's equation, with its expectations written as integrals."""
    whole = equation_of(facts)
    return equation(whole.applied(Trial(whole.unknown, partial(averaged, facts))))
