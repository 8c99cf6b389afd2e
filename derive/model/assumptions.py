"""What follows from `assume` and the laws' own requirements, whatever the parameters' values."""

from collections.abc import Mapping

import sympy as sp

from derive.algebra.signs import Assumptions
from derive.algebra.tidy import algebraically, tidy
from derive.algebra.walk import symbols_of
from derive.model.facts import Facts
from derive.model.pieces import switches
from derive.model.structure import Structure

LARGEST_FACTORED, LONGEST_COMPARED = 200, 20


def required(structure: Structure) -> Assumptions:
    """What the model itself says of its parameters: its `assume` lines, and the constraints of its laws and ranges."""
    if required not in structure.memory:
        parameters = {*structure.parameters, *structure.constants}
        conditions = [part for one in structure.requirements for part in sp.And.make_args(one.condition)]
        structure.memory[required] = Assumptions(c for c in conditions if symbols_of(c) <= parameters)
    return structure.memory[required]


def assumptions_of(facts: Facts) -> Assumptions:
    """What is `required`, the meanings of the constants, and the conditions that the derivation has recorded so far.

    They say nothing of the states, the controls or the time: add those ranges with `given`.
    """
    structure = facts.structure
    parameters = {*structure.parameters, *structure.constants}
    meanings = [sp.Eq(name, meaning, evaluate=False) for name, meaning in structure.constants.items()]
    recorded = [
        question if answer else question.negated
        for question, answer in facts.answers.items()
        if answer is not None and isinstance(question, sp.Rel) and symbols_of(question) <= parameters
    ]
    return required(structure).given(*meanings, *recorded)


def parametrisation(structure: Structure) -> Mapping[sp.Symbol, sp.Expr]:
    """Each parameter in new symbols whose signs SymPy knows, so that 0 < a < b reads a = p, b = p + q.

    The new symbols cover at least the allowed region: an assumption that does not fit this scheme is left out.
    """
    if parametrisation in structure.memory:
        return structure.memory[parametrisation]
    parameters = set(structure.parameters)
    relations = [
        relation
        for requirement in structure.requirements
        for relation in sp.And.make_args(requirement.condition)
        if isinstance(relation, sp.Lt | sp.Le | sp.Gt | sp.Ge) and relation.free_symbols <= parameters
    ]
    relations.sort(key=lambda relation: (len(relation.free_symbols), sp.default_sort_key(relation)))
    mapping = _intervals(relations)
    for relation in relations:
        gap = (relation.gts - relation.lts).xreplace(mapping)
        for parameter in sorted(gap.free_symbols & parameters, key=lambda s: (not relation.gts.has(s), s.name)):
            slope = gap.diff(parameter)
            if slope.is_Rational and slope != 0 and not switches(gap, parameter):
                solved = {parameter: (_slack(relation) - gap.subs(parameter, 0)) / slope}
                mapping = {symbol: value.xreplace(solved) for symbol, value in mapping.items()} | solved
                break
    real = {parameter: sp.Dummy(parameter.name, real=True) for parameter in parameters - mapping.keys()}
    structure.memory[parametrisation] = {symbol: value.xreplace(real) for symbol, value in mapping.items()} | real
    return structure.memory[parametrisation]


def _slack(relation: sp.Rel) -> sp.Dummy:
    return sp.Dummy(positive=True) if isinstance(relation, sp.Lt | sp.Gt) else sp.Dummy(nonnegative=True)


def _intervals(relations: list[sp.Rel]) -> dict[sp.Symbol, sp.Expr]:
    """The parameters that lie between two numbers, with at least one end excluded."""
    lower = {r.gts: r for r in relations if r.gts.is_Symbol and r.lts.is_number}
    upper = {r.lts: r for r in relations if r.lts.is_Symbol and r.gts.is_number}
    mapping = {}
    for parameter in lower.keys() & upper.keys():
        low, high = lower[parameter].lts, upper[parameter].gts
        if isinstance(lower[parameter], sp.Lt | sp.Gt):
            gap = _slack(upper[parameter])
            mapping[parameter] = (high + low * gap) / (1 + gap)
        elif isinstance(upper[parameter], sp.Lt | sp.Gt):
            gap = _slack(lower[parameter])
            mapping[parameter] = (low + high * gap) / (1 + gap)
    return mapping


def implied(structure: Structure, condition: sp.Basic) -> bool:
    """Whether the condition is sure to hold for all allowed parameters and every positive state."""
    if not isinstance(condition, sp.Rel):
        return condition is sp.true
    mapping = {**parametrisation(structure), structure.state: sp.Dummy(positive=True)}
    for control, (low, _) in structure.controls.items():
        mapping[control] = sp.Dummy(real=True) if low == -sp.oo else low.xreplace(mapping) + sp.Dummy(positive=True)
    difference = (condition.lhs - condition.rhs).xreplace(mapping)
    if condition.func(difference, 0) is sp.true:
        return True
    if sp.count_ops(difference) > LARGEST_FACTORED or not difference.is_rational_function():
        return False
    return condition.func(algebraically(sp.factor, difference), 0) is sp.true


def follows(structure: Structure, condition: sp.Basic, premise: sp.Basic) -> bool:
    """Whether an inequality is sure to hold where another does, as its margin is never smaller."""
    kinds = sp.Lt | sp.Le | sp.Gt | sp.Ge
    if not (isinstance(condition, kinds) and isinstance(premise, kinds)) or sp.Tuple(condition, premise).has(sp.oo):
        return False
    if (key := (condition, premise)) not in (known := structure.recent(follows)):
        excess = (condition.gts - condition.lts) - (premise.gts - premise.lts)
        needs_more = isinstance(condition, sp.Lt | sp.Gt) and isinstance(premise, sp.Le | sp.Ge)
        test = (sp.Gt if needs_more else sp.Ge)(excess, 0, evaluate=False)
        known[key] = sp.count_ops(excess) <= LONGEST_COMPARED and implied(structure, test)
    return known[key]


def _divides_with_sign(structure: Structure, factor: sp.Expr, sign: int) -> bool:
    """A denominator is never zero, so it need only have the sign inside its parameters' ranges, as 1 - rho^2 has."""
    base, power = factor.as_base_exp()
    if not (power.is_negative and power.is_odd):
        return False
    relations = [
        r for one in structure.requirements for r in sp.And.make_args(one.condition) if isinstance(r, sp.Le | sp.Ge)
    ]
    inside = _intervals([sp.Lt(relation.lts, relation.gts, evaluate=False) for relation in relations])
    return implied(structure, sp.Gt(sign * base.xreplace(inside), 0, evaluate=False))


def _is_finite_by_form(condition: sp.Rel) -> bool:
    """Whether it says only that a ratio of polynomials is finite. A single parameter may be set to infinity."""
    if not isinstance(condition, sp.Lt | sp.Gt) or not (condition.gts == sp.oo or condition.lts == -sp.oo):
        return False
    side = condition.lts if condition.gts == sp.oo else condition.gts
    return bool(sp.denom(side) != 1 and side.is_rational_function() and not side.has(sp.oo, -sp.oo))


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
    if implied(structure, condition):
        return sp.true
    if _is_finite_by_form(condition):
        return sp.true
    if condition.lhs.is_Atom and condition.rhs.is_Atom or condition.has(sp.oo, -sp.oo):
        return condition.canonical
    kept, kind = [], type(condition)
    for factor in sp.Mul.make_args(tidy(condition.lhs - condition.rhs)):
        if implied(structure, factor < 0) or _divides_with_sign(structure, factor, -1):
            kind = type(kind(0, factor, evaluate=False).reversed)
        elif not (implied(structure, factor > 0) or _divides_with_sign(structure, factor, 1)):
            kept.append(factor)
    return kind(sp.Mul(*kept), 0)
