"""The probability of ruin far out, for constant coefficients. These are approximations.

With n the net drift and kappa Lundberg's function, psi(x) is close to n exp(-R x)/kappa'(R) for light tails. For heavy
ones it is close to the mean loss beyond x per unit time, over n.
"""

import sympy as sp

from derive.algebra.nodes import Implicit
from derive.algebra.tidy import tidy
from derive.equations.building import ruin_function
from derive.equations.problem import levy_surplus, problem_of, surplus_of
from derive.errors import UnsupportedError
from derive.fixed.long_run import LongRunBehaviour, long_run
from derive.fixed.lundberg import lundberg_section, mgf_limit
from derive.model.facts import Facts, remembered
from derive.process.surplus import constant_in_state, loss_of
from derive.record.steps import Record, Section, equation

CONSTANT = "cramer_lundberg_constant"


@remembered
def asymptote_section(facts: Facts) -> Section:
    record, x, run = Record(facts, "The tail"), surplus_of(facts).state, long_run(facts)
    if (process := levy_surplus(facts)) is None or run.verdict.behaviour is not LongRunBehaviour.POSSIBLE:
        return record.refuse(
            "it needs constant coefficients, and ruin that may or may not come.", CONSTANT, "asymptote"
        )
    try:
        heavy = mgf_limit(facts, process) == 0
    except UnsupportedError as error:
        return record.refuse(str(error), CONSTANT, "asymptote")
    net = constant_in_state(facts, run.section.results["net_drift"].expression.expr)
    psi = ruin_function(facts)(x)
    if heavy:
        record.refuse("the claims have a heavy tail, so ruin does not decay exponentially.", CONSTANT)
        slowest = [jump for jump in process.jumps if loss_of(facts, jump).mgf_limit(facts) == 0]
        tail = sp.Add(*(jump.rate * loss_of(facts, jump).stop_loss(facts, x) for jump in slowest)) / net
        note = (
            "Ruin from far out comes by one large claim (Embrechts and Veraverbeke). The ratio of the two sides tends "
            "to 1 if the integrated tail is subexponential, as it is for every named heavy law. It may do so slowly."
        )
        shown = record.step("Subexponential tail", equation(sp.Symbol("drift"), net), equation(psi, tail), note)
    elif problem_of(facts).wait is not None or (process.gains and process.jumps):
        return record.refuse(
            "the constant needs the law of a ladder height, which is not derived.", CONSTANT, "asymptote"
        )
    elif reason := lundberg_section(facts).refusals.get("adjustment_coefficient"):
        return record.refuse(reason, CONSTANT, "asymptote")
    else:
        root, trial = lundberg_section(facts).results["adjustment_coefficient"], sp.Dummy()
        rate = record.let(facts.structure.fresh_name("R", "gamma"), root.expression)
        explicit = root.expression.is_rational_function() and not root.expression.has(Implicit)
        slope = process.exponent(facts, trial).diff(trial).xreplace({trial: root.expression if explicit else rate})
        constant = record.let("C", tidy(net / slope) if process.jumps else sp.S.One)
        note = "The residue of the transform at -R: the net drift over the slope of Lundberg's function at R."
        record.step("The Cramér-Lundberg constant", record.definition(rate), record.definition(constant), note)
        record.result(CONSTANT, constant, "approximation")
        note = "An approximation: the ratio of the two sides tends to 1 far out."
        shown = record.step(
            "Exponential tail", record.definition(constant), equation(psi, constant * sp.exp(-rate * x)), note
        )
    record.result("asymptote", sp.Lambda(x, shown.rhs), "approximation")
    return record.section
