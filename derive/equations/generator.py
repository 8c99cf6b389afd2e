"""The generator of the surplus process, by Itô's formula.

For dX = b dt + sum_i s_i dW_i + sum_j h_j(Y) dN_j, where N_j has the rate l_j,

    A V = b V' + (1/2) sum_ik rho_ik s_i s_k V'' + sum_j l_j E[V(x + h_j(Y)) - V(x)].
"""

import sympy as sp

from derive.language.expectation import Mean
from derive.laws import Composite
from derive.model.expect import law_formula, spelled_out, support
from derive.model.facts import Facts, remembered
from derive.process.surplus import dynamics_of, quadratic_variation
from derive.record.steps import Record, Section, equation


def unknown_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("V", "U"))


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
        law, y = facts.structure.laws[variable], facts.structure.fresh("y" if len(variables) == 1 else f"y{i + 1}", "w")
        weighted = expression.xreplace({variable: y}) * law_formula(facts, law.density(y))
        expression = sp.Integral(weighted, (y, *support(facts, law)))
    return expression


@remembered
def generator_section(facts: Facts) -> Section:
    structure, dynamics = facts.structure, dynamics_of(facts)
    record, x, value = Record(facts, "The generator"), structure.state, unknown_function(facts)
    motion = dynamics.shown(x)
    differential, dt = motion.lhs, sp.Symbol("dt", commutative=False)
    if structure.constants:
        named = [equation(symbol, definition) for symbol, definition in structure.constants.items()]
        spelled = [equation(symbol, spelled_out(facts, symbol)) for symbol in structure.constants]
        record.step("Definitions", sp.Tuple(*named), sp.Tuple(*spelled), "Expectations are taken under the given laws.")
    variance = quadratic_variation(dynamics)
    if dynamics.volatilities:
        record.step(
            "Itô's table",
            motion,
            equation(differential**2, variance * dt),
            "Between jumps. The product of two Brownian differentials is their correlation times dt.",
        )
    local = variance / 2 * value(x).diff(x, 2) + dynamics.drift * value(x).diff(x)
    jumps = [
        structure.counters[counter].rate * (averaged(facts, value(x + spelled_out(facts, size))) - value(x))
        for counter, size in dynamics.jumps.items()
    ]
    applied = sp.Function(f"A{value}")(x)
    generator = record.step(
        "Itô's formula",
        motion,
        equation(applied, local + sp.Add(*jumps)),
        f"The mean of d{value} per unit time: Brownian terms average to zero, and each dN to its rate.",
    ).rhs
    record.result("generator", spelled_out(facts, generator))
    return record.section
