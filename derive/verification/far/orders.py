"""How fast an expression grows towards the ends of its variables' ranges.

Towards an end, let y be the variable's size or, if the end is zero, one over it. An `Order` is y^power exp(rate y), and
a `Size` is a product of orders, one for each end. An expression is at most a constant times the sum of its `sizes`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce

import sympy as sp

from derive.algebra.nodes import Named
from derive.algebra.signs import Sign
from derive.errors import UnsupportedError
from derive.language.expectation import Mean
from derive.model.expect import expectation, law_formula, mgf_limit
from derive.model.pieces import linear_parts
from derive.verification.far.region import Region

# A logarithm grows more slowly than any power, and so than this one.
SLIGHT = sp.Rational(1, 100)
# Stands for a degree that is finite, but not known.
ANY_DEGREE = sp.Integer(1000)
MOST_SIZES = 200


@dataclass(frozen=True)
class Order:
    power: sp.Expr = sp.S.Zero
    rate: sp.Expr = sp.S.Zero

    def __add__(self, other: "Order") -> "Order":
        """That of a product."""
        return Order(sp.expand(self.power + other.power), sp.expand(self.rate + other.rate))

    def __mul__(self, exponent: sp.Expr | int) -> "Order":
        """That of a power."""
        return Order(sp.expand(self.power * exponent), sp.expand(self.rate * exponent))


BOUNDED, LINEAR = Order(), Order(sp.S.One)


@dataclass(frozen=True)
class End:
    variable: sp.Symbol
    # Infinity, minus infinity or zero.
    point: sp.Expr


Size = Mapping[End, Order]


def compare(region: Region, first: Order, second: Order = BOUNDED) -> int | None:
    """1 if the first grows faster, and -1 if it grows more slowly."""
    side = region.side(sp.expand(first.rate - second.rate))
    return region.side(sp.expand(first.power - second.power)) if side == 0 else side


def is_at_most(region: Region, first: Order, second: Order = BOUNDED) -> bool:
    return compare(region, first, second) in (0, -1)


def ends_of(region: Region, variable: sp.Symbol) -> list[End]:
    low, high = region.ranges[variable]
    points = [end for end in (high, low) if end.is_infinite]
    if region.side(low) != 1 and region.side(high) != -1:
        points.append(sp.S.Zero)
    return [End(variable, point) for point in points]


def growing(region: Region, size: Size) -> Size:
    """The ends towards which it is not shown to stay bounded."""
    return {end: order for end, order in size.items() if not is_at_most(region, order)}


def is_bounded(region: Region, expression: sp.Expr) -> bool:
    found = sizes(region, expression)
    return found is not None and not any(growing(region, size) for size in found)


def sizes(region: Region, e: sp.Expr) -> list[Size] | None:
    """None if no bound is found."""
    if not region.variables_in(e):
        return [{}] if e != 0 else []
    if e.is_Symbol:
        return [_of_a_variable(region, e)]
    if e.is_Add:
        return _together(sizes(region, term) for term in e.args)
    if e.is_Mul:
        return _of_a_product(region, e)
    if e.is_Pow:
        return _of_a_power(region, *e.args)
    if isinstance(e, sp.exp):
        return _of_an_exponential(region, e.exp)
    if isinstance(e, sp.Abs):
        return sizes(region, e.args[0])
    if region.is_bounded(e):
        return [{}]
    if isinstance(e, sp.log):
        return _together([[{}], *(_of_a_power(region, e.args[0], side * SLIGHT) for side in (1, -1))])
    if isinstance(e, sp.sinh | sp.cosh):
        return sizes(region, e.rewrite(sp.exp))
    if isinstance(e, sp.Min | sp.Max):
        return _of_an_extreme(region, e)
    if isinstance(e, sp.Piecewise):
        return _together(sizes(narrower, piece) for narrower, piece in region.cases(e))
    if isinstance(e, Mean):
        return mean_sizes(region, e.args[0])
    return sizes(region, e.written_out()) if isinstance(e, Named) else None


def _of_a_variable(region: Region, variable: sp.Symbol) -> Size:
    return {end: LINEAR * (1 if end.point.is_infinite else -1) for end in ends_of(region, variable)}


def _together(parts: Iterable[list[Size] | None]) -> list[Size] | None:
    found: list[Size] = []
    for part in parts:
        if part is None:
            return None
        found += [size for size in part if size not in found]
    return found if len(found) <= MOST_SIZES else None


def _times(first: Size, second: Size) -> Size:
    orders = {end: first.get(end, BOUNDED) + second.get(end, BOUNDED) for end in {**first, **second}}
    return {end: order for end, order in orders.items() if order != BOUNDED}


def _raised(size: Size, exponent: sp.Expr) -> Size:
    return {end: order * exponent for end, order in size.items()}


def _of_a_product(region: Region, e: sp.Expr) -> list[Size] | None:
    constant, varying = e.as_independent(*region.ranges, as_Add=False)
    # A parameter that is zero switches its term off.
    if any(region.facts.values.get(factor) == 0 for factor in sp.Mul.make_args(constant)):
        if region.side(constant) == 0:
            return []
    found: list[Size] | None = [{}]
    for factor in sp.Mul.make_args(varying):
        if found is None or (part := sizes(region, factor)) is None:
            return None
        found = _together([_times(size, other)] for size in found for other in part)
    return found


def _of_a_power(region: Region, base: sp.Expr, exponent: sp.Expr) -> list[Size] | None:
    if region.variables_in(exponent):
        return _of_an_exponential(region, exponent * sp.log(base))
    if base.is_Symbol and region.is_constant(exponent):
        return [_raised(_of_a_variable(region, base), exponent)]
    side = region.side(exponent)
    if side in (0, 1):
        found = sizes(region, base)
        return None if found is None else [_raised(size, exponent) for size in found] or [{}]
    if side == -1 and (least := least_size(region, base)) is not None:
        return [_raised(least, exponent)]
    if side == -1 and _is_algebraic(region, base) and region.proves(base, Sign.NONZERO):
        # A continuous algebraic function grows no faster than some power.
        far = (end for variable in region.variables_in(base) for end in ends_of(region, variable))
        return [{end: Order(ANY_DEGREE) for end in far if end.point.is_infinite}]
    return None


def _is_algebraic(region: Region, e: sp.Expr) -> bool:
    if e.is_Symbol or region.is_constant(e):
        return e not in region.timed
    if e.is_Pow:
        return bool(e.exp.is_Rational and e.exp > 0) and _is_algebraic(region, e.base)
    return bool(e.is_Add or e.is_Mul) and all(_is_algebraic(region, part) for part in e.args)


def _rates(region: Region, exponent: sp.Expr) -> tuple[Size, sp.Expr]:
    """The size of the exponential of the linear terms, and the other terms."""
    found: Size = {}
    rest = sp.S.Zero
    for term in sp.Add.make_args(sp.expand_mul(exponent)):
        variables = region.variables_in(term)
        line = linear_parts(term, variables[0]) if len(variables) == 1 else None
        if line is None:
            rest += term
        else:
            far = [end for end in ends_of(region, variables[0]) if end.point.is_infinite]
            found = _times(found, {end: Order(rate=line[1] * sp.sign(end.point)) for end in far})
    return found, rest


def _of_an_exponential(region: Region, exponent: sp.Expr) -> list[Size] | None:
    linear, rest = _rates(region, exponent)
    if region.extent(rest)[1] != sp.oo:
        return [linear]
    if region.extent(exponent)[1] != sp.oo:
        return [{}]
    # A bounded factor of a variable, such as a share that is kept, is put at its extremes.
    for u in region.variables_in(rest):
        if region.is_bounded(u) and u not in region.timed and linear_parts(exponent, u) is not None:
            return _together(sizes(region, sp.exp(exponent.xreplace({u: end}))) for end in region.ranges[u])
    for extreme in sp.ordered(rest.atoms(sp.Min, sp.Max)):
        return _together(sizes(region, sp.exp(exponent.xreplace({extreme: one}))) for one in extreme.args)
    return None


def _of_an_extreme(region: Region, e: sp.Min | sp.Max) -> list[Size] | None:
    side = 1 if isinstance(e, sp.Min) else -1
    if all(region.side(region.extent(side * one)[0]) in (0, 1) for one in e.args):
        # Any one of them is a bound, and one without controls is the most useful.
        controls = region.facts.structure.controls
        return sizes(region, min(e.args, key=lambda one: (one.has(*controls), len(region.variables_in(one)))))
    if region.side(region.extent(-side * e)[0]) in (0, 1):
        # As in max(Y - d, 0), the terms that only lessen it do not count.
        terms = (term for one in e.args for term in sp.Add.make_args(one))
        return _together(
            sizes(region, term) for term in terms if region.side(region.extent(side * term)[0]) not in (0, 1)
        )
    return _together(sizes(region, one) for one in e.args)


def least_size(region: Region, e: sp.Expr) -> Size | None:
    """A size of which the expression's absolute value is at least a positive multiple."""
    if not region.variables_in(e):
        return {} if region.proves(e, Sign.NONZERO) else None
    if e.is_Symbol:
        return _of_a_variable(region, e)
    if e.is_Mul:
        parts = [least_size(region, factor) for factor in e.args]
        return None if None in parts else reduce(_times, (part for part in parts if part is not None))
    if e.is_Pow and region.side(e.exp) == 1:
        return None if (least := least_size(region, e.base)) is None else _raised(least, e.exp)
    if isinstance(e, sp.exp):
        linear, rest = _rates(region, e.exp)
        return linear if region.extent(rest)[0] != -sp.oo else None
    if e.is_Add and any(all(region.proves(term, sign) for term in e.args) for sign in _WEAK_SIGNS):
        known = [least for term in e.args if (least := least_size(region, term)) is not None]
        if known and len(region.variables_in(e)) == 1:
            return largest(region, known) or known[0]
        return {} if {} in known else next(iter(known), None)
    low, high = region.extent(e)
    return {} if region.side(low) == 1 or region.side(high) == -1 else None


_WEAK_SIGNS = (Sign.NONNEGATIVE, Sign.NONPOSITIVE)


def largest(region: Region, found: list[Size]) -> Size | None:
    """At each end, the largest of their orders."""
    orders: dict[End, Order] = {}
    for end in dict.fromkeys(end for size in found for end in size):
        first, *others = (size.get(end, BOUNDED) for size in found)
        for other in others:
            if (side := compare(region, other, first)) is None:
                return None
            first = other if side > 0 else first
        orders[end] = first
    return orders


def mean_sizes(region: Region, e: sp.Expr) -> list[Size] | None:
    """Those of the mean of its absolute value over the claims. None unless that mean is shown to be finite."""
    found, laws = sizes(region, e), region.facts.structure.laws
    if found is None:
        return None
    for size in found:
        if not all(has_mean(region, end, order) for end, order in size.items() if end.variable in laws):
            return None
    return _together([{end: order for end, order in size.items() if end.variable not in laws}] for size in found)


def has_mean(region: Region, end: End, order: Order) -> bool:
    """Whether a function of a claim, with that order at that end of its range, has a finite mean there."""
    if is_at_most(region, order):
        return True
    facts, claim = region.facts, end.variable
    law = facts.structure.laws[claim]
    try:
        limit = mgf_limit(facts, law)
    except (UnsupportedError, NotImplementedError):
        limit = sp.S.Zero
    if end.point != sp.oo:
        # Only a normal law reaches minus infinity, and it has all moments there too.
        return end.point == -sp.oo and limit == sp.oo and not law.is_tabulated
    if limit == sp.oo or region.side(limit - order.rate) == 1:
        return True
    if region.side(order.rate) != 0:
        return False
    if order.power.is_Number and order.power >= ANY_DEGREE:
        return False
    try:
        mean = law_formula(facts, expectation(facts, claim**order.power))
    except (UnsupportedError, NotImplementedError):
        return False
    return not mean.has(sp.oo, sp.Integral, sp.Piecewise, Mean)
