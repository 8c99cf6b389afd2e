"""What follows from `assume` and the laws' own requirements, whatever the parameters' values."""

from collections.abc import Mapping

import sympy as sp

from derive.algebra.signs import Assumptions, Sign
from derive.algebra.tidy import tidy
from derive.algebra.walk import symbols_of
from derive.model.structure import Structure

LONGEST_COMPARED = 20


def required(structure: Structure) -> Assumptions:
    """What the model itself says of its parameters: its `assume` lines, and the constraints of its laws and ranges."""
    if required not in structure.memory:
        parameters = {*structure.parameters, *structure.constants}
        conditions = [part for one in structure.requirements for part in sp.And.make_args(one.condition)]
        structure.memory[required] = Assumptions(c for c in conditions if symbols_of(c) <= parameters)
    return structure.memory[required]


def ranges(structure: Structure) -> list[sp.Rel]:
    """The state is positive, and each control is above its lower bound."""
    lowest = {structure.state: sp.S.Zero} | {control: low for control, (low, _) in structure.controls.items()}
    return [sp.Gt(symbol, low, evaluate=False) for symbol, low in lowest.items()]


def allowed(structure: Structure) -> Assumptions:
    """What is `required` of the parameters, with the `ranges`."""
    if allowed not in structure.memory:
        structure.memory[allowed] = required(structure).given(*ranges(structure))
    return structure.memory[allowed]


def follows(structure: Structure, condition: sp.Basic, premise: sp.Basic) -> bool:
    """Whether an inequality is sure to hold where another does, as its margin is never smaller."""
    kinds = sp.Lt | sp.Le | sp.Gt | sp.Ge
    if not (isinstance(condition, kinds) and isinstance(premise, kinds)) or sp.Tuple(condition, premise).has(sp.oo):
        return False
    if (key := (condition, premise)) not in (known := structure.recent(follows)):
        excess = (condition.gts - condition.lts) - (premise.gts - premise.lts)
        needs_more = isinstance(condition, sp.Lt | sp.Gt) and isinstance(premise, sp.Le | sp.Ge)
        test = (sp.Gt if needs_more else sp.Ge)(excess, 0, evaluate=False)
        known[key] = sp.count_ops(excess) <= LONGEST_COMPARED and allowed(structure).proves(test)
    return known[key]


def given_signs(condition: sp.Basic, signs: Mapping[sp.Expr, int]) -> sp.Basic:
    """A comparison of a product with zero, without the factors whose `signs` are known; True if none is left."""
    if not isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge) or condition.rhs != 0:
        return condition
    factors = []
    for factor in sp.Mul.make_args(condition.lhs):
        base, power = factor.as_base_exp()
        factors.append(signs[base] ** power if base in signs and power.is_Integer else factor)
    product = sp.Mul(*factors)
    if product == condition.lhs:
        return condition
    return condition.reversed.func(-product, 0) if product.could_extract_minus_sign() else condition.func(product, 0)


def reduced(structure: Structure, condition: sp.Basic) -> sp.Basic:
    """The condition without the factors whose sign is assumed; True if it is implied."""
    if not isinstance(condition, sp.Rel):
        return condition
    assumptions = allowed(structure)
    if assumptions.proves(condition):
        return sp.true
    if condition.lhs.is_Atom and condition.rhs.is_Atom or condition.has(sp.oo, -sp.oo):
        return condition.canonical
    kept, kind = [], type(condition)
    for factor in sp.Mul.make_args(tidy(condition.lhs - condition.rhs)):
        if (sign := assumptions.sign(factor)) is Sign.NEGATIVE:
            kind = type(kind(0, factor, evaluate=False).reversed)
        elif sign is not Sign.POSITIVE:
            kept.append(factor)
    return kind(sp.Mul(*kept), 0)
