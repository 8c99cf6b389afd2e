"""What a refuted formula should have been, in the paper's own symbols, and which of its terms is at fault."""

from collections import Counter
from collections.abc import Iterator, Mapping

import sympy as sp

from derive.algebra.changes import changes, size
from derive.algebra.identity import is_zero
from derive.algebra.tidy import algebraically, tidy
from derive.language.unparse import unparse
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from verify.audit.equations import residual
from verify.audit.symbols import Unknown, with_exact_decimals

LONGEST = 150


def in_own_symbols(facts: Facts, formula: sp.Expr, printed: sp.Basic, definitions: Mapping[str, sp.Expr]) -> sp.Expr:
    """With the names that the paper uses put back, wherever that makes the formula shorter."""
    if size(formula) > LONGEST:
        return formula
    constants = {name: meaning for name, meaning in facts.structure.constants.items() if printed.has(name)}
    for name, written in (*constants.items(), *((sp.Symbol(n), meaning) for n, meaning in definitions.items())):
        meaning = spelled_out(facts, written)
        forms = [formula, formula.subs(meaning, name)]
        for parameter in sp.ordered(meaning.free_symbols & formula.free_symbols):
            if (slope := meaning.diff(parameter)) != 0 and not slope.has(parameter):
                forms.append(_tidied(formula.xreplace({parameter: (name - meaning.subs(parameter, 0)) / slope})))
        formula = min(forms, key=size)
    return formula


def _tidied(expression: sp.Expr) -> sp.Expr:
    if isinstance(expression, sp.Function | sp.Pow) and not isinstance(expression, sp.Piecewise):
        return expression.func(*map(_tidied, expression.args))
    if expression.is_Add or expression.is_Mul:
        return tidy(expression.func(*map(_tidied, expression.args)))
    return expression


def differing_parts(printed: sp.Expr, right: sp.Expr) -> Iterator[str]:
    """Of a formula. Nothing if most of it differs."""
    printed = with_exact_decimals(printed)
    if size(printed) + size(right) > LONGEST:
        return
    forms = [(printed, right), *((rewrite(printed), rewrite(right)) for rewrite in (_expanded, _tidied))]
    found = min((list(changes(*pair)) for pair in forms), key=lambda c: sum(size(i.old) + size(i.new) for i in c))
    if len(found) > 3 or sum(size(c.old) + size(c.new) for c in found) >= size(printed) + size(right):
        return
    for change in found:
        old, new, nothing = _text(change.old), _text(change.new), {"term": 0, "factor": 1}.get(change.role)
        if change.old == nothing:
            yield f"The {change.role} {new} is missing."
        else:
            yield f"The {change.role} {old} should " + ("not be there." if change.new == nothing else f"be {new}.")


def differing_terms(facts: Facts, printed: sp.Basic, derived: sp.Basic) -> Iterator[str]:
    """Of an equation, which may have been multiplied through: the terms whose ratio is not the commonest."""
    first, second = (_by_unknowns(facts, with_exact_decimals(residual(side))) for side in (printed, derived))
    ratios = [sp.factor(first[key] / second[key]) for key in first if key in second]
    if not ratios or (scale := Counter(ratios).most_common(1)[0])[1] < min(2, len(second) - 1):
        return
    for key in sp.ordered(first.keys() | second.keys()):
        said, true = tidy(first.get(key, sp.S.Zero)), tidy(scale[0] * second.get(key, sp.S.Zero))
        if not is_zero(said - true) and size(said) + size(true) <= LONGEST:
            what = "The constant term" if key == 1 else f"The coefficient of {_text(key)}"
            yield f"{what} is {_text(said)}, and should be {_text(true)}."


def _by_unknowns(facts: Facts, expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    varying = [Unknown] if expression.has(Unknown) else list(expression.free_symbols - facts.values.keys())
    terms: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(_expanded(expression)):
        key = sp.Mul(*(factor for factor in sp.Mul.make_args(term) if factor.has(*varying)))
        terms[key] = terms.get(key, sp.S.Zero) + term / key
    return terms


def _expanded(expression: sp.Expr) -> sp.Expr:
    return algebraically(sp.expand, expression)


def _text(expression: sp.Basic) -> str:
    return unparse(expression).replace("**", "^")
