"""The sections on ruin when the waits W between claims have any law (Sparre Andersen's model).

The equation is psi(x) = E psi(x + c W - loss), with psi = 1 below zero; see `derive.passes.embedding`.
"""

from functools import partial

import sympy as sp

from derive.algebra.tidy import algebraically, tidy
from derive.equations.building import ruin_function
from derive.equations.generator import averaged
from derive.equations.problem import equation_of
from derive.errors import UnsupportedError
from derive.fixed.long_run import LongRunBehaviour, long_run
from derive.fixed.lundberg import NAMES, mgf_limit, state_bound
from derive.model.facts import Facts, remembered
from derive.passes.embedding import claim_walk, embedded, tilted_mean
from derive.process.process import dynamics_of
from derive.process.terms import Trial
from derive.record.steps import Record, Section, Where, equation


@remembered
def renewal_section(facts: Facts) -> Section:
    record = Record(facts, "The renewal equation")
    x = facts.structure.state
    psi = ruin_function(facts)
    # The steps' probabilities add up to 1, so the sum of their changes is the mean less psi.
    changes = embedded(facts, equation_of(facts)).applied(Trial(psi(x), partial(averaged, facts)))
    mean = algebraically(sp.expand_mul, changes).xreplace({psi(x): 0})
    statement = record.step(
        "The first claim",
        dynamics_of(facts.structure).shown(x),
        Where(equation(psi(x), mean), x >= 0),
        "Only a claim can ruin, and after each one the process starts anew. Time zero starts a new wait.",
    )
    conditions = sp.Tuple(Where(equation(psi(x), 1), x < 0), equation(psi(sp.oo), 0))
    record.step("Boundary conditions", statement, conditions, "The value at infinity applies unless ruin is certain.")
    record.result("equation", statement.args[0])
    record.result("boundary_conditions", conditions)
    record.refuse("with renewal arrivals the surplus alone is not a Markov process.", "generator", "hjb")
    reason = "the equation is of Wiener-Hopf type, not of Volterra type: a wait takes the surplus upward."
    return record.refuse(reason, "kernel", "forcing")


@remembered
def renewal_lundberg(facts: Facts) -> Section:
    record = Record(facts, "Lundberg's equation")
    step = claim_walk(facts)
    rate = facts.structure.fresh("R", "gamma")
    try:
        limit = mgf_limit(facts, step)
    except UnsupportedError as error:
        return record.refuse(str(error), "lundberg_equation", *NAMES)
    if limit == 0:
        return record.refuse(
            "the claims have a heavy tail: no exponential moment is finite.", "lundberg_equation", *NAMES
        )
    left = tidy(tilted_mean(facts, step.jumps, rate)) * tidy(tilted_mean(facts, step.gains, -rate)) - 1
    lundberg = record.step(
        "Exponential trial",
        sp.exp(-rate * step.state),
        Where(equation(left), sp.And(rate > 0, limit == sp.oo or rate < limit)),
        "One step of the walk leaves the exponential's mean unchanged.",
    )
    record.result("lundberg_equation", lundberg.args[0])
    if (verdict := long_run(facts).verdict).behaviour in (LongRunBehaviour.CERTAIN, LongRunBehaviour.IMPOSSIBLE):
        return record.refuse(f"Lundberg's equation has no positive root, as {verdict}", *NAMES)
    return state_bound(record, lundberg, rate, limit)
