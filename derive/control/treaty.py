"""The sections on a treaty of free form: its pointwise first-order condition, its shape, and the best one."""

from collections.abc import Mapping

import sympy as sp

from derive.algebra.tidy import tidy
from derive.model.expect import spelled_out
from derive.model.facts import Facts, Guard, remembered
from derive.model.pieces import choose_branches, linear_parts
from derive.model.structure import TIME, Treaty
from derive.record.steps import Record, Result, Section, equation

RESTRICTED = "with jumps, the best treaty's shape depends on the value itself. This is the best of the shape shown"
HUGE_CLAIM = sp.Integer(10) ** 30


def is_best(facts: Facts, treaty: Treaty) -> bool:
    """Whether no treaty of any other shape does better."""
    return facts.holds(spelled_out(facts, treaty.is_best_if))


def shape_of(facts: Facts, treaty: Treaty) -> sp.Expr:
    """Without the bounds that the parameters' values keep it from."""
    claim, positive = treaty.claim, sp.Dummy(positive=True)
    return choose_branches(spelled_out(facts, treaty.shape), lambda test: facts.truth(test.xreplace({claim: positive})))


def _in_words(facts: Facts, treaty: Treaty) -> str:
    """By the treaty's line for large claims. The words rest on these questions, but the formulas do not."""
    some = dict.fromkeys((*treaty.indices, *facts.structure.states, *facts.structure.controls, TIME), sp.S.One)
    shape = shape_of(facts, treaty).xreplace(some)
    far = choose_branches(shape, lambda test: facts.truth(Guard(test, sp.Tuple(treaty.claim, HUGE_CLAIM))))
    if (line := linear_parts(far, treaty.claim)) is None:
        return "Small claims are kept whole, and ever less of each further unit of a large one."
    if facts.holds(Guard(sp.Eq(line[1], 0, evaluate=False))):
        return "This is an excess-of-loss treaty."
    if facts.holds(Guard(sp.Eq(line[0], 0, evaluate=False))):
        return "This is a quota share."
    return "Small claims are kept whole, and a share of the excess of large ones: a mixture of a cap and a quota."


@remembered
def treaty_section(facts: Facts) -> Section:
    record = Record(facts, "The treaty")
    for control, treaty in facts.structure.treaties.items() if not facts.structure.readings else ():
        if treaty.dynamics is None:
            continue
        gain, (index, *multipliers) = spelled_out(facts, treaty.gain), treaty.indices
        note = (
            f"The equation holds {control} inside means, so it is optimised for each claim. {index} stands for -V'/V''"
        )
        note += "." if treaty.is_tolerance else ", up to a factor."
        note += "".join(f" {nu} is the multiplier of a mean that enters in another way." for nu in multipliers)
        record.step(
            "Claim by claim", treaty.dynamics.shown(facts.structure.state), equation(sp.Symbol("gain"), gain), note
        )
        condition = record.step("Pointwise first-order condition", gain, equation(tidy(gain.diff(control))))
        record.result(f"foc.{control}", condition.lhs)
        words = _in_words(facts, treaty) + ("" if is_best(facts, treaty) else f" But {RESTRICTED}.")
        note = f"{words} From here on, {', '.join(map(str, treaty.indices))} is chosen in its place."
        shape = record.step("The treaty's shape", condition, equation(control, shape_of(facts, treaty)), note).rhs
        record.result(f"treaty.{control}", shape)
    return record.section


def best_treaty_section(facts: Facts, results: Mapping[str, Result]) -> Section:
    """Where there are formulas for the numbers that the shape leaves open."""
    record = Record(facts, "The best treaty")
    for control, treaty in facts.structure.treaties.items() if not facts.structure.readings else ():
        rules = {u: results.get(f"policy.{u}") for u in facts.structure.controls if treaty.shape.has(u)}
        if found := [rule for rule in rules.values() if rule is not None and None not in rules.values()]:
            for rule in found:
                record.names.update(rule.branch.names)
            shape = shape_of(facts, treaty)
            best = shape.xreplace({u: rule.shown.expr for u, rule in zip(rules, found, strict=True)})
            shown = record.step("The retained claim", shape, equation(control, best)).rhs
            record.result(f"policy.{control}", sp.Lambda((*found[0].shown.variables, treaty.claim), shown))
    return record.section
