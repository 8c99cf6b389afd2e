"""The one-period loss, its law, and the recursion for ruin within n periods."""

from functools import cmp_to_key

import sympy as sp

from derive.discrete.period import Period, affine, period
from derive.equations.building import ruin_function
from derive.language.expectation import Expectation
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.passes.active_sets import holds_at, less
from derive.record.steps import Record, Section, Where, equation

LONGEST_TABLE = 100


@remembered
def loss_section(facts: Facts) -> Section:
    one, record = period(facts), Record(facts, "One period")
    x, w = one.x, facts.structure.fresh("W", "L")
    motion = equation(sp.Symbol(f"{x}_next"), one.step)
    if one.loss is None:
        record.refuse(f"the step is not linear in {x}.", "loss", "growth", "loss_law")
    else:
        note = f"The step is the growth factor times {x}, less the loss {w}."
        record.step(
            "Loss and growth", motion, sp.Tuple(equation(w, one.loss), equation(sp.Symbol("growth"), one.growth)), note
        )
        record.result("loss", one.loss)
        record.result("growth", one.growth)
        _law(record, one, w)
    _recursion(record, one, motion)
    return record.section


def _law(record: Record, one: Period, w: sp.Symbol) -> None:
    facts = record.facts
    if one.continuous or len(one.outcomes) > LONGEST_TABLE:
        record.refuse(f"the loss takes more than {LONGEST_TABLE} values; use P(...) of it.", "loss_law")
        return
    law: dict[sp.Expr, sp.Expr] = {}
    for outcome in one.outcomes:
        value = settled(facts, affine(outcome, one.x)[1])
        law[value] = law.get(value, 0) + one.transition[one.start][outcome.state] * outcome.probability

    def order(first: sp.Expr, second: sp.Expr) -> int:
        return holds_at(facts, {}, less(second, first)) - holds_at(facts, {}, less(first, second))

    values = sorted(law, key=cmp_to_key(order))
    rows = (equation(sp.Function("P")(value), law[value]) for value in values)
    record.step("The law of the loss", equation(w, one.loss), sp.Tuple(*rows), "P(w) is the probability of the loss w.")
    record.result("loss_law", sp.Tuple(*(sp.Tuple(value, law[value]) for value in values)))


def _recursion(record: Record, one: Period, motion: sp.Eq) -> None:
    structure = record.facts.structure
    n = structure.fresh("n", "k")
    psi = ruin_function(record.facts)
    chain = [one.chain] if one.chain is not None else []
    before = [structure.fresh("i", "j")] * len(chain)
    following = sp.Piecewise((1, one.ruined.xreplace({one.x: one.step})), (psi(n - 1, one.step, *chain), True))
    recursion = equation(psi(n, one.x, *before), Expectation(following))
    note = "Ruin within n periods comes at the first step, or within the remaining ones."
    note += f" The expectation is given that {one.chain} was last {before[0]}." if chain else ""
    record.step(
        "First-step analysis", motion, sp.Tuple(Where(recursion, n >= 1), equation(psi(0, one.x, *before))), note
    )
    record.result("recursion", recursion)
