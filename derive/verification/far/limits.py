"""The leading terms of an expression as one variable goes to an end of its range, and its upper limit there."""

from dataclasses import dataclass, field

import sympy as sp

from derive.algebra.signs import Sign
from derive.model.expect import terms_in
from derive.model.pieces import choose_branches, linear_parts
from derive.verification.far.orders import BOUNDED, LINEAR, End, Order, Size, compare, growing, largest, sizes
from derive.verification.far.region import LARGE, Region

# The variable's size or, towards zero, one over it.
FAR = sp.Dummy("y", positive=True)
OUTWARD = End(FAR, sp.oo)

_LIMITS = {sp.tanh: sp.S.One, sp.erf: sp.S.One, sp.sign: sp.S.One, sp.atan: sp.pi / 2}


@dataclass(frozen=True)
class Term:
    """Far out it is the coefficient, which may hold other variables, times something of that order."""

    coefficient: sp.Expr
    order: Order
    # The rest of the term, unless its ratio to the order tends to 1.
    factor: sp.Expr | None = None


@dataclass(frozen=True)
class Limit:
    """An upper limit. It leaves out the terms that die away but hold other variables that are not bounded."""

    level: sp.Expr
    # Of each such term, the size in the other variables and the order at which it dies away.
    spills: list[tuple[Size, Order]] = field(default_factory=list)


def towards(region: Region, expression: sp.Expr, end: End) -> tuple[Region, sp.Expr]:
    """In the variable FAR, on the branches that hold near the end."""
    far = region.where({FAR: (sp.S.One, sp.oo)})
    place = sp.sign(end.point) * FAR if end.point.is_infinite else 1 / FAR

    def decide(test: sp.Rel) -> bool | None:
        side = far_sign(far, test.lhs - test.rhs)
        return None if side is None else bool(test.func(side, 0))

    return far, choose_branches(sp.S(expression).xreplace({end.variable: place}), decide)


def far_sign(far: Region, e: sp.Expr) -> int | None:
    term = leading(far, e)
    return None if term is None else far.side(term.coefficient)


def leading(far: Region, e: sp.Expr) -> Term | None:
    """Of an expression whose only variable is FAR. The coefficient is zero only if the expression is."""
    if far.is_constant(e):
        return Term(e, BOUNDED)
    if e == FAR:
        return Term(sp.S.One, LINEAR)
    if far.variables_in(e) != [FAR] or not e.args:
        return None
    if isinstance(e, sp.exp):
        line = linear_parts(e.exp, FAR)
        if line is not None and far.is_constant(sp.Tuple(*line)):
            return Term(sp.exp(line[0]), Order(rate=line[1]))
        return None
    parts = [leading(far, part) for part in e.args if isinstance(part, sp.Expr)]
    known = [part for part in parts if part is not None]
    if len(known) < len(e.args):
        return None
    if e.is_Mul:
        return Term(sp.Mul(*(part.coefficient for part in known)), sum((part.order for part in known), BOUNDED))
    if e.is_Add:
        return _leading_of_a_sum(far, known)
    inner, side = known[0], far.side(known[0].coefficient)
    if e.is_Pow and far.is_constant(e.exp) and (side == 1 or (side == -1 and e.exp.is_Integer)):
        return Term(inner.coefficient**e.exp, inner.order * e.exp)
    if isinstance(e, sp.Abs) and side is not None:
        return Term(side * inner.coefficient, inner.order)
    if type(e) in _LIMITS and side and compare(far, inner.order) == 1:
        return Term(side * _LIMITS[type(e)], BOUNDED)
    return None


def _leading_of_a_sum(far: Region, terms: list[Term]) -> Term | None:
    while terms:
        if (top := _highest(far, terms)) is None:
            return None
        total = sp.Add(*(term.coefficient for term in top))
        if far.side(total) in (1, -1):
            return Term(total, top[0].order)
        # What is left of terms that cancel is not known. Terms that are zero leave nothing.
        if any(far.side(term.coefficient) != 0 for term in top):
            return None
        terms = [term for term in terms if term not in top]
    return Term(sp.S.Zero, BOUNDED)


def _highest(far: Region, terms: list[Term]) -> list[Term] | None:
    top = terms[:1]
    for term in terms[1:]:
        if (side := compare(far, term.order, top[0].order)) is None:
            return None
        top = [term] if side > 0 else [*top, term] if side == 0 else top
    return top


def far_terms(far: Region, e: sp.Expr) -> list[Term]:
    """The terms of an expression in FAR and other variables."""
    found = []
    for factor, coefficient in terms_in(e, FAR).items():
        if coefficient == 0:
            continue
        if (exact := leading(far, factor)) is not None:
            # Unless it is a plain power or exponential, it has lower terms too.
            is_plain = all(part.as_base_exp()[0] in (FAR, sp.E) for part in sp.Mul.make_args(factor))
            found.append(Term(coefficient * exact.coefficient, exact.order))
            found += [] if is_plain or compare(far, exact.order) != 1 else [_remainder(coefficient, factor, exact)]
            continue
        bounds = sizes(far, factor)
        own = None if bounds is None else largest(far, [{OUTWARD: size.get(OUTWARD, BOUNDED)} for size in bounds])
        found.append(Term(coefficient, Order(rate=sp.oo) if own is None else own.get(OUTWARD, BOUNDED), factor))
    return found


def _remainder(coefficient: sp.Expr, factor: sp.Expr, exact: Term) -> Term:
    """Of a lower order than the leading term, and so felt only if that cancels."""
    gauge = FAR**exact.order.power * sp.exp(exact.order.rate * FAR)
    return Term(coefficient, exact.order + Order(-sp.Rational(1, 10**6)), factor - exact.coefficient * gauge)


def upper_limit(region: Region, expression: sp.Expr, end: End, is_local: bool = False) -> Limit:
    """Whatever the other variables are or, if `is_local`, while the other states stay bounded."""
    far, e = towards(region, expression, end)
    terms = far_terms(far, e)
    free = [u for u in region.facts.structure.controls if u in region.ranges]
    spills: list[tuple[Size, Order]] = []
    lasting = []
    for term in terms:
        whole = term.coefficient * (1 if term.factor is None else term.factor)
        dies = compare(far, term.order) == -1
        is_small = dies or (is_local and compare(far, term.order) == 0)
        if is_small and is_local and not whole.has(*free):
            continue
        others = _other_sizes(far, whole) if is_small else None
        if others is not None and is_local:
            others = [size for size in others if any(one.variable in free for one in size)]
        if others == [] or (others is not None and far.side(far.extent(whole)[1]) in (0, -1)):
            continue
        if others is not None and not is_local:
            spills += [(size, term.order) for size in others]
        elif is_small and far.proves(whole, Sign.NONPOSITIVE):
            continue
        elif is_small:
            return Limit(sp.oo)
        else:
            lasting.append(term)
    level = _level(far, lasting, is_local)
    return Limit(LARGE if is_local and level != sp.oo else level, spills)


def _other_sizes(far: Region, e: sp.Expr) -> list[Size] | None:
    """Those that grow with a variable other than FAR."""
    found = sizes(far, e)
    if found is None:
        return None
    others = (growing(far, {end: order for end, order in size.items() if end != OUTWARD}) for size in found)
    return [size for size in others if size]


def _level(far: Region, terms: list[Term], is_local: bool) -> sp.Expr:
    # A term that is never positive need not be known.
    terms = [t for t in terms if t.factor is None or not far.proves(t.coefficient * t.factor, Sign.NONPOSITIVE)]
    while terms:
        if any(term.order.rate == sp.oo for term in terms) or (top := _highest(far, terms)) is None:
            return sp.oo
        terms = [term for term in terms if term not in top]
        total = sp.Add(*(term.coefficient * (1 if term.factor is None else term.factor) for term in top))
        high = far.extent(total)[1]
        if compare(far, top[0].order) == 0:
            return LARGE if high == sp.oo and _other_sizes(far, total) == [] else high
        if all(term.factor is None for term in top) and far.side(high) == -1:
            # It outweighs the lower terms, unless those grow with another variable.
            if all(_is_outweighed(far, term, is_local) for term in terms):
                return -sp.oo
        elif far.side(high) != 0 and not far.proves(total, Sign.NONPOSITIVE):
            return sp.oo
    return sp.S.Zero


def _is_outweighed(far: Region, term: Term, is_local: bool) -> bool:
    whole = term.coefficient * (1 if term.factor is None else term.factor)
    if is_local and not whole.has(*far.facts.structure.controls):
        return True
    return _other_sizes(far, whole) == [] or far.proves(whole, Sign.NONPOSITIVE)
