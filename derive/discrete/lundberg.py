"""Net profit, Lundberg's equation and the martingale bound for a step G x - W.

Discounted to time zero, the surplus falls by W/G in the first period. If E exp(R W/G) <= 1 from each state of the chain
and G >= 1, then by Jensen's inequality exp(-R times the discounted surplus) is a supermartingale.
"""

from dataclasses import dataclass

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.nodes import Root
from derive.algebra.signs import Assumptions, between
from derive.discrete.period import Period, affine, period
from derive.equations.building import ruin_function
from derive.errors import UnsupportedError
from derive.fixed.long_run import LongRunBehaviour, Verdict
from derive.language.expectation import is_unspecified
from derive.model.expect import expectation, mgf_limit, support
from derive.model.facts import Facts, remembered
from derive.model.pieces import smooth_pieces
from derive.passes.active_sets import holds_at, less
from derive.record.steps import Record, Section, equation

NAMES = ("lundberg_equation", "adjustment_coefficient", "bound")


@dataclass(frozen=True)
class LongRunInSteps:
    section: Section
    verdict: Verdict


def surely(facts: Facts, one: Period, tests: list[sp.Basic]) -> bool:
    """Whether each test holds for every value of the continuous variables."""
    if not one.continuous:
        return holds_at(facts, {}, *tests)
    ends = {y: support(facts, facts.structure.laws[y]) for y in one.continuous}
    ranges = Assumptions(between(y, facts.pin(low), facts.pin(high)) for y, (low, high) in ends.items())
    return all(
        ranges.proves(t.func(facts.pin(t.lhs - t.rhs), 0)) if t.has(*ends) else holds_at(facts, {}, t) for t in tests
    )


@remembered
def long_run_in_steps(facts: Facts) -> LongRunInSteps:
    one, record = period(facts), Record(facts, "Net profit and Lundberg's equation")
    undecided = Verdict(LongRunBehaviour.UNDECIDED, "no criterion applies")
    if one.loss is None or one.ruined_at_zero is None:
        reason = f"the step is not linear in {one.x}, or ruin is not a fall to zero."
        return LongRunInSteps(record.refuse(reason, "net_profit", *NAMES), undecided)
    pairs = [affine(outcome, one.x) for outcome in one.outcomes]
    try:
        mean = expectation(facts, one.loss)
    except UnsupportedError as error:
        return LongRunInSteps(record.refuse(str(error), "net_profit", *NAMES), undecided)
    record.step("Mean loss", one.loss, equation(sp.Symbol("mean"), mean), "There is a net profit if it is negative.")
    record.result("mean_loss", mean)
    record.result("net_profit", less(mean, 0))
    if not surely(facts, one, [sp.Ge(growth, 1, evaluate=False) for growth, _ in pairs]):
        return LongRunInSteps(
            record.refuse("the surplus may shrink, and the bound needs a growth factor of at least 1.", *NAMES),
            undecided,
        )
    if surely(facts, one, [sp.Le(loss, 0, evaluate=False) for _, loss in pairs]):
        verdict = Verdict(LongRunBehaviour.IMPOSSIBLE, "no period brings a loss, so a positive surplus stays positive")
        return LongRunInSteps(record.refuse(str(verdict), *NAMES), verdict)
    if not is_unspecified(mean) and not facts.holds(less(mean, 0)):
        level = one.chain is None and all(facts.vanishes(growth - 1) for growth, _ in pairs)
        verdict = (
            Verdict(LongRunBehaviour.CERTAIN, "the net profit condition fails, and there is no interest", -mean)
            if level
            else undecided
        )
        return LongRunInSteps(
            record.refuse(str(verdict) if level else "the net profit condition fails.", *NAMES), verdict
        )
    _coefficients(record, one, pairs)
    return LongRunInSteps(record.section, Verdict(LongRunBehaviour.POSSIBLE, "the net profit condition holds", -mean))


def _domain(facts: Facts, one: Period, exponents: list[sp.Expr]) -> sp.Expr | None:
    """The largest R at which each exp(R exponent) has a mean; None if an exponent is not linear far out."""
    limits = [sp.oo]
    for y in one.continuous:
        law = facts.structure.laws[y]
        for exponent in exponents if support(facts, law)[1] == sp.oo else ():
            parts = linear_split(smooth_pieces(facts, exponent, y, *support(facts, law))[-1].expression, [y])
            if parts is None or (slope := parts.get(y, sp.S.Zero)).has(*one.continuous):
                return None
            if facts.holds(slope > 0):
                limits.append(mgf_limit(facts, law) / slope)
    return sp.Min(*limits)


def _coefficients(record: Record, one: Period, pairs: list[tuple[sp.Expr, sp.Expr]]) -> None:
    facts = record.facts
    rate = facts.structure.fresh("R", "gamma")
    exponents = [loss / growth for growth, loss in pairs]
    try:
        limit = _domain(facts, one, exponents)
    except UnsupportedError as error:
        record.refuse(str(error), *NAMES)
        return
    if limit in (0, None):
        reason = "the loss has a heavy tail: no exponential moment is finite."
        record.refuse(reason if limit == 0 else "the discounted loss has no exponential moment in closed form.", *NAMES)
        return
    terms = [o.probability * expectation(facts, sp.exp(rate * e)) for o, e in zip(one.outcomes, exponents, strict=True)]
    roots = []
    for state, row in enumerate(one.transition):
        left = sp.Add(*(row[outcome.state] * term for outcome, term in zip(one.outcomes, terms, strict=True)))
        suffix = "" if one.chain is None else f".{state}"
        note = (
            f"After state {state} of {one.chain}. " if suffix else ""
        ) + "The left side is convex, and starts downward."
        record.step("Lundberg's equation", sp.exp(rate * one.loss / one.growth), equation(left, 1), note)
        record.result(f"lundberg_equation{suffix}", equation(left, 1))
        root = record.let(f"{rate}_{state}" if suffix else rate.name, Root(sp.Lambda(rate, left - 1), sp.S.Zero, limit))
        roots.append(root)
        if not is_unspecified(left) and not holds_at(facts, {}, less(0, root)):
            where = f" after state {state}" if suffix else ""
            record.refuse(f"Lundberg's equation has no positive root{where}.", *NAMES[1:])
            return
        record.result(f"adjustment_coefficient{suffix}", root)
    least = record.let(rate.name, sp.Min(*roots)) if one.chain is not None else roots[0]
    record.result("adjustment_coefficient", least)
    bound = sp.Le(ruin_function(facts)(one.x), sp.exp(-least * one.x), evaluate=False)
    note = (
        "It needs a net profit, a loss that can be positive, an exponential moment, and a growth factor of at least 1."
    )
    record.step(
        "Optional stopping",
        sp.Tuple(*map(record.definition, roots)),
        sp.Tuple(*([record.definition(least)] if one.chain is not None else []), bound),
        note,
    )
    record.result("bound", sp.Lambda(one.x, bound.rhs), "bound")
