"""Lundberg's equation kappa(R) = 0, where the generator maps exp(-R x) to kappa(R) exp(-R x), and its bound."""

from dataclasses import replace

import sympy as sp

from derive.equations.building import ruin_function
from derive.equations.problem import levy_surplus, surplus_of
from derive.errors import UnsupportedError
from derive.fixed.long_run import LongRunBehaviour, long_run
from derive.model.expect import spelled_out
from derive.model.facts import Facts, Guard, remembered
from derive.model.pieces import settled
from derive.model.roots import root_between
from derive.process.surplus import Surplus, loss_of
from derive.record.steps import Record, Section, Where, equation

NAMES = ("adjustment_coefficient", "bound")


def mgf_limit(facts: Facts, process: Surplus) -> sp.Expr:
    """The largest rate at which every jump has an exponential moment."""
    return settled(facts, sp.Min(sp.oo, *(loss_of(facts, jump).mgf_limit(facts) for jump in process.jumps)))


@remembered
def lundberg_section(facts: Facts) -> Section:
    x = surplus_of(facts).state
    record = Record(facts, "Lundberg's equation")
    rate = facts.structure.fresh("R", "gamma")
    if (process := levy_surplus(facts)) is None:
        reason = f"the coefficients depend on {x}, so no single exponential solves the generator's equation."
        return record.refuse(reason, "lundberg_equation", *NAMES)
    try:
        limit = mgf_limit(facts, process)
    except UnsupportedError as error:
        return record.refuse(str(error), "lundberg_equation", *NAMES)
    if limit == 0:
        reason = "the claims have a heavy tail: no exponential moment is finite."
        return record.refuse(reason, "lundberg_equation", *NAMES)
    if process.jumps and process.variance != 0:
        process = replace(
            process, drift=record.short("B", process.drift), variance=2 * record.short("A", process.diffusion)
        )
    lundberg = record.step(
        "Exponential trial",
        sp.exp(-rate * x),
        Where(equation(process.exponent(facts, rate)), sp.And(rate > 0, limit == sp.oo or rate < limit)),
        "The generator annuls the exponential, taken below zero as well, within the claims' exponential moments.",
    )
    record.result("lundberg_equation", lundberg.args[0])
    if (verdict := long_run(facts).verdict).behaviour in (LongRunBehaviour.CERTAIN, LongRunBehaviour.IMPOSSIBLE):
        return record.refuse(f"Lundberg's equation has no positive root, as {verdict}", *NAMES)
    return state_bound(record, lundberg, rate, limit)


def state_bound(record: Record, lundberg: Where, rate: sp.Symbol, limit: sp.Expr) -> Section:
    """The equation's positive root, and the bound that it gives."""
    facts, x = record.facts, record.facts.structure.state
    ends_finite = any(facts.holds(spelled_out(facts, law.mgf_stays_finite())) for law in facts.structure.laws.values())
    falls_short = Guard(sp.Lt(lundberg.args[0].lhs, 0, evaluate=False), sp.Tuple(rate, limit))
    if ends_finite and limit != sp.oo and facts.holds(falls_short):
        return record.refuse("the claims' exponential moments end before Lundberg's equation has a root.", *NAMES)
    root = record.let(rate.name, root_between(record.facts, lundberg.args[0].lhs / rate, rate, sp.S.Zero, limit))
    record.step(
        "Positive root",
        lundberg,
        record.definition(root),
        "The left side is convex, and falls from zero under a net profit, so it has one root in this range.",
    )
    record.result("adjustment_coefficient", root)
    bound = sp.Le(ruin_function(facts)(x), sp.exp(-rate * x), evaluate=False)
    note = "The exponential is a martingale that is at least 1 at ruin."
    record.step("Optional stopping", record.definition(root), bound, note)
    record.result("bound", sp.Lambda(x, bound.rhs), "bound")
    return record.section
