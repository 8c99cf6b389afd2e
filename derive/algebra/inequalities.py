"""The sign of a polynomial with rational coefficients, in a region that is given by the signs of other polynomials.

The main step removes one variable v. If v > L, the polynomial is written in powers of v - L, and if L < v < U, in
products of powers of v - L and U - v. It is positive if all its coefficients are, and these are free of v. The other
steps factor, count roots, complete a square, divide by a known polynomial, and compare p^2 with c^2 q in p + c sqrt(q).
"""

import math
import random
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Flag
from functools import lru_cache
from itertools import groupby, product
from typing import NamedTuple

from sympy.polys.rings import PolyElement
from sympy.polys.rootisolation import dup_isolate_real_roots_list

from derive.algebra.identity import Steps, TooLongError, without_square

# Factoring cannot be interrupted, and looks for primes as large as the coefficients. So it is kept to these sizes.
MOST_TERMS, HIGHEST_DEGREE, LARGEST_COEFFICIENT = 150, 24, 10**80
# What an attempt at a polynomial is charged for each of its terms, in products of two terms.
STEPS_PER_TERM = 40
SAMPLES = 32
# A sum of floats counts as zero within this share of its terms.
ROUNDING = 1e-14


class Sign(Flag):
    """The signs that a quantity may still have. So `sign in Sign.NONNEGATIVE` says that it is never negative."""

    NEGATIVE = 1
    ZERO = 2
    POSITIVE = 4
    NONPOSITIVE = NEGATIVE | ZERO
    NONNEGATIVE = POSITIVE | ZERO
    NONZERO = NEGATIVE | POSITIVE
    UNKNOWN = NEGATIVE | ZERO | POSITIVE

    @staticmethod
    def of(number: float) -> "Sign":
        if number == 0:
            return Sign.ZERO
        return Sign.POSITIVE if number > 0 else Sign.NEGATIVE

    def __neg__(self) -> "Sign":
        return self * Sign.NEGATIVE

    def __mul__(self, other: "Sign") -> "Sign":
        return _PRODUCTS[self, other]

    def __add__(self, other: "Sign") -> "Sign":
        return _SUMS[self, other]

    def __pow__(self, power: int) -> "Sign":
        """A negative power has no value at zero."""
        base = self & Sign.NONZERO if power < 0 else self
        if power % 2:
            return base
        return (base | -base) & Sign.NONNEGATIVE

    @property
    def is_strict(self) -> bool:
        return self in (Sign.POSITIVE, Sign.NEGATIVE)


def _signs_among(numbers: Iterable[float]) -> Sign:
    return Sign(sum({Sign.of(number).value for number in numbers}))


# Numbers of two sizes show all that a sum or a product can do.
_EXAMPLES = {Sign(bits): [n for n in range(-2, 3) if Sign.of(n) in Sign(bits)] for bits in range(8)}
_PAIRS = list(product(_EXAMPLES, repeat=2))
_SUMS = {(s, t): _signs_among(a + b for a in _EXAMPLES[s] for b in _EXAMPLES[t]) for s, t in _PAIRS}
_PRODUCTS = {(s, t): _signs_among(a * b for a in _EXAMPLES[s] for b in _EXAMPLES[t]) for s, t in _PAIRS}


class Inequality(NamedTuple):
    """gap > 0 if it is strict, and otherwise gap >= 0."""

    gap: PolyElement
    strict: bool


class Bound(NamedTuple):
    """A bound numerator/denominator on a variable. The denominator is positive."""

    numerator: PolyElement
    denominator: PolyElement
    strict: bool


Region = tuple[Inequality, ...]


class Inequalities:
    """Proves signs until its `steps` run out. Variables are known by their places in the polynomials' ring.

    `squares` holds, for each variable that is a square root, the numerator and denominator of its square.
    """

    def __init__(
        self,
        known: Iterable[tuple[PolyElement, Sign]],
        squares: Mapping[int, tuple[PolyElement, PolyElement]],
        steps: Steps,
    ) -> None:
        self._squares, self._steps = squares, steps
        self._shown: dict[tuple[PolyElement, bool, Region], bool] = {}
        self._nonzero: set[PolyElement] = set()
        self._points: list[list[float]] = []
        self._region: Region = ()
        # The simple ones come first, as they may give the signs of factors of the others.
        ordered = sorted(known, key=lambda pair: (_degree(pair[0]), len(pair[0])))
        for _, group in groupby(ordered, lambda pair: pair[0].is_linear):
            for polynomial, sign in group:
                self._assume(polynomial, sign)
            self._points = _sample(self._region, tuple(squares.items()))

    def sign(self, polynomial: PolyElement) -> Sign:
        return self._sign(polynomial, self._region)

    def _assume(self, polynomial: PolyElement, sign: Sign) -> None:
        if polynomial.is_ground:
            return
        constant, factors = self._factored(polynomial)
        if Sign.ZERO not in sign:
            self._nonzero.update(factor.monic() for factor, _ in factors)
        gap, sign = polynomial.ring.one, sign * Sign.of(constant)
        for factor, power in factors:
            own = self.sign(factor) ** power if len(factors) > 1 or power > 1 else Sign.UNKNOWN
            if own.is_strict:
                sign *= own
            else:
                gap *= factor**power
        for side in (1, -1):
            if sign * Sign.of(side) in Sign.NONNEGATIVE:
                self._region = _joined(self._region, [Inequality(side * gap, Sign.ZERO not in sign)])

    def _sign(self, polynomial: PolyElement, region: Region) -> Sign:
        if not polynomial:
            return Sign.ZERO
        sign = Sign.NONZERO if polynomial.monic() in self._nonzero else Sign.UNKNOWN
        for side in (1, -1):
            if self._shows(side * polynomial, False, region):
                if Sign.ZERO not in sign or self._shows(side * polynomial, True, region):
                    return Sign.of(side)
                sign &= Sign.of(side) | Sign.ZERO
        return sign

    def _shows(self, gap: PolyElement, strict: bool, region: Region) -> bool:
        """Whether gap > 0, or gap >= 0 if not `strict`, is proved throughout the region."""
        if _by_terms(gap, region) in (Sign.POSITIVE if strict else Sign.NONNEGATIVE):
            return True
        if gap.is_ground:
            return False
        if (key := (gap, strict, region)) not in self._shown:
            self._shown[key] = False
            with suppress(TooLongError):
                self._steps.spend(STEPS_PER_TERM * len(gap))
                self._shown[key] = any(self._attempts(gap, strict, region))
        return self._shown[key]

    def _attempts(self, gap: PolyElement, strict: bool, region: Region) -> Iterator[bool]:
        variables = _variables(gap)
        if any(_fails(Inequality(gap, strict), point) for point in self._points):
            return
        wanted = Sign.POSITIVE if strict else Sign.NONNEGATIVE
        constant, factors = self._factored(gap)
        if len(factors) > 1 or factors[0][1] > 1:
            signs = (self._sign(factor, region) ** power for factor, power in factors)
            yield math.prod(signs, start=Sign.of(constant)) in wanted
        if len(variables) == 1 and _is_modest(gap) and not (gap.is_linear and _is_polyhedron(region)):
            yield _by_counting_roots(gap, region) in wanted
        for known in region:
            if not known.gap.is_linear or gap.monic() == known.gap.monic():
                yield self._by_division(gap, strict, known, region)
        if roots := [v for v in self._squares if v in variables]:
            yield self._by_squaring(gap, strict, roots[-1], region)
        for v in variables:
            yield from self._by_bounds(gap, strict, v, region)
        for v in variables:
            if gap.degree(v) == 2:
                yield self._by_discriminant(gap, strict, v, region)

    def _factored(self, polynomial: PolyElement) -> tuple[int, list[tuple[PolyElement, int]]]:
        """A constant, and the factors with their powers. Most polynomials need only their common powers taken out."""
        ring = polynomial.ring
        common = tuple(map(min, zip(*polynomial, strict=True)))
        rest = polynomial.quo_term((common, ring.domain.one))
        factors = [(variable, power) for variable, power in zip(ring.gens, common, strict=True) if power]
        if rest.is_ground:
            return rest.LC, factors
        # If some variable stands in one term only, and to the first power, nothing else divides all terms.
        if any(sum(powers) == 1 for powers in zip(*rest, strict=True)) or not _is_modest(rest):
            return 1, [*factors, (rest, 1)]
        self._steps.spend(STEPS_PER_TERM * len(rest) * len(_variables(rest)))
        constant, others = _factors(rest)
        return constant, factors + others

    def _by_division(self, gap: PolyElement, strict: bool, known: Inequality, region: Region) -> bool:
        """gap = quotient * known + remainder."""
        if not set(_variables(known.gap)) <= set(_variables(gap)):
            return False
        self._steps.spend(len(gap) * len(known.gap))
        quotient, remainder = gap.div(known.gap)
        if not quotient or not self._shows(remainder, False, region):
            return False
        is_equation = any(other.gap == -known.gap for other in region)
        if not (is_equation or self._shows(quotient, False, region)):
            return False
        return (
            not strict or self._shows(remainder, True, region) or known.strict and self._shows(quotient, True, region)
        )

    def _by_bounds(self, gap: PolyElement, strict: bool, v: int, region: Region) -> Iterator[bool]:
        lower, upper, rest = self._eliminated(v, region)
        ranges = [*product(lower, upper), *product(lower, [None]), *product([None], upper)]
        for low, high in ranges:
            coefficients = self._coefficients(gap, v, low, high)
            if not all(self._shows(coefficient, False, rest) for coefficient in coefficients):
                continue
            # At an end that belongs to the range, only that end's coefficient is left.
            at_ends = [coefficients[i] for end, i in ((low, 0), (high, -1)) if end and not end.strict]
            if at_ends:
                yield not strict or all(self._shows(coefficient, True, rest) for coefficient in at_ends)
            else:
                yield not strict or any(self._shows(coefficient, True, rest) for coefficient in coefficients)

    def _eliminated(self, v: int, region: Region) -> tuple[list[Bound], list[Bound], Region]:
        """The lower and upper bounds on a variable, and what is known without it."""
        rest = tuple(known for known in region if v not in _variables(known.gap))
        lower, upper = [], []
        for gap, strict in region:
            if v in _variables(gap) and gap.degree(v) == 1:
                self._steps.spend(STEPS_PER_TERM)
                constant, slope = gap.coeff_wrt(v, 0), gap.coeff_wrt(v, 1)
                if self._shows(slope, True, rest):
                    lower.append(Bound(-constant, slope, strict))
                elif self._shows(-slope, True, rest):
                    upper.append(Bound(constant, -slope, strict))
        times = self._steps.times
        widths = [
            Inequality(
                times(high.numerator, low.denominator) - times(low.numerator, high.denominator),
                low.strict or high.strict,
            )
            for low, high in product(lower, upper)
        ]
        return lower, upper, _joined(rest, widths)

    def _coefficients(self, gap: PolyElement, v: int, low: Bound | None, high: Bound | None) -> list[PolyElement]:
        """Those of the powers of s, where v = (a + b s)/(c + d s) goes from `low` to `high` as s goes from 0 to oo."""
        ring, times = gap.ring, self._steps.times
        a, c = (low.numerator, low.denominator) if low else (-ring.one, ring.zero)
        b, d = (high.numerator, high.denominator) if high else (ring.one, ring.zero)
        s, degree = ring.gens[v], gap.degree(v)
        total, denominator = ring.zero, ring.one
        for n in range(degree, -1, -1):
            total = times(total, a + b * s) + times(gap.coeff_wrt(v, n), denominator)
            denominator = times(denominator, c + d * s)
        return [total.coeff_wrt(v, n) for n in range(degree + 1)]

    def _by_discriminant(self, gap: PolyElement, strict: bool, v: int, region: Region) -> bool:
        c, b, a = (gap.coeff_wrt(v, n) for n in range(3))
        if not (self._shows(a, strict, region) and self._shows(c, strict, region)):
            return False
        return self._shows(4 * self._steps.times(a, c) - self._steps.times(b, b), strict, region)

    def _by_squaring(self, gap: PolyElement, strict: bool, v: int, region: Region) -> bool:
        """In p + c sqrt(q), the term with the larger square gives the sign."""
        times, (top, bottom) = self._steps.times, self._squares[v]
        side = self._sign(bottom, region) & Sign.NONZERO
        if not side.is_strict:
            return False
        if side is Sign.NEGATIVE:
            top, bottom = -top, -bottom
        gap = without_square(gap, gap.ring.gens[v], top, bottom, self._steps)
        p, c = gap.coeff_wrt(v, 0), gap.coeff_wrt(v, 1)
        if self._shows(c, False, region) and self._shows(p, strict, region):
            return True
        excess = times(times(c, c), top) - times(times(p, p), bottom)
        if self._shows(c, False, region):
            if self._shows(excess, strict, region):
                return True
            if self._shows(p, False, region) and self._shows(c, True, region) and self._shows(top, True, region):
                return True
        return self._shows(p, False, region) and self._shows(-excess, strict, region)


def _joined(region: Region, more: Iterable[Inequality]) -> Region:
    scaled = [Inequality(gap.quo_ground(abs(gap.LC)), strict) for gap, strict in more if not gap.is_ground]
    return tuple(dict.fromkeys([*region, *scaled]))


@lru_cache(maxsize=4096)
def _variables(polynomial: PolyElement) -> list[int]:
    return [v for v, degree in enumerate(polynomial.degrees()) if degree > 0]


def _degree(polynomial: PolyElement) -> int:
    return max(map(sum, polynomial), default=0)


def _is_polyhedron(region: Region) -> bool:
    return all(known.gap.is_linear for known in region)


def _is_modest(polynomial: PolyElement) -> bool:
    if len(polynomial) > MOST_TERMS or _degree(polynomial) > HIGHEST_DEGREE:
        return False
    return all(max(abs(c.numerator), c.denominator) < LARGEST_COEFFICIENT for c in polynomial.values())


@lru_cache(maxsize=1024)
def _factors(polynomial: PolyElement) -> tuple[int, list[tuple[PolyElement, int]]]:
    return polynomial.factor_list()


@lru_cache(maxsize=1024)
def _signs_of_variables(region: Region) -> dict[int, Sign]:
    """What bounds by numbers say at a glance."""
    signs: dict[int, Sign] = {}
    for gap, strict in region:
        if gap.is_linear and len(_variables(gap)) == 1 and (constant := gap.coeff(1)) <= 0:
            (v,) = _variables(gap)
            size = Sign.POSITIVE if strict or constant < 0 else Sign.NONNEGATIVE
            signs[v] = signs.get(v, Sign.UNKNOWN) & (size * Sign.of(gap.LC))
    return signs


def _by_terms(polynomial: PolyElement, region: Region) -> Sign:
    signs, total = _signs_of_variables(region), Sign.ZERO
    for powers, coefficient in polynomial.items():
        factors = (signs.get(v, Sign.UNKNOWN) ** power for v, power in enumerate(powers) if power)
        total += math.prod(factors, start=Sign.of(coefficient))
        if total is Sign.UNKNOWN:
            break
    return total


def _by_counting_roots(polynomial: PolyElement, region: Region) -> Sign:
    """In one variable all signs are constant between the roots, so each root and one point between two tell all."""
    (v,) = _variables(polynomial)
    own = [known for known in region if _variables(known.gap) == [v] and _is_modest(known.gap)]
    dense = [
        [one.coeff_wrt(v, n).LC for n in range(one.degree(v), -1, -1)]
        for one in (polynomial, *(known.gap for known in own))
    ]
    field = polynomial.ring.domain
    roots = dup_isolate_real_roots_list(dense, field, strict=True, fast=True)
    ends = [end for interval, _ in roots for end in interval] or [field.zero]
    between = [ends[0] - 1, *((a + b) / 2 for a, b in zip(ends[1:-1:2], ends[2::2], strict=True)), ends[-1] + 1]
    places = [(interval[0], vanishing) for interval, vanishing in roots] + [(point, {}) for point in between]
    taken = []
    for point, vanishing in places:
        value, *gaps = (
            0 if i in vanishing else sum(c * point**n for n, c in enumerate(reversed(coefficients)))
            for i, coefficients in enumerate(dense)
        )
        if all(gap > 0 or gap == 0 and not known.strict for gap, known in zip(gaps, own, strict=True)):
            taken.append(value)
    return _signs_among(taken)


# Points of the region prove nothing. They only save the search for a proof of what is false.


@lru_cache(maxsize=4096)
def _in_floats(polynomial: PolyElement) -> list[tuple[float, list[tuple[int, int]]]]:
    return [(float(c), [(v, n) for v, n in enumerate(powers) if n]) for powers, c in polynomial.terms()]


def _terms_at(polynomial: PolyElement, point: list[float]) -> list[float]:
    try:
        return [c * math.prod([point[v] ** n for v, n in powers]) for c, powers in _in_floats(polynomial)]
    except OverflowError:
        return [math.nan]


def _fails(inequality: Inequality, point: list[float]) -> bool:
    terms = _terms_at(inequality.gap, point)
    total, rounding = sum(terms), ROUNDING * sum(map(abs, terms))
    return total <= rounding if inequality.strict else total < -rounding


@lru_cache(maxsize=256)
def _sample(region: Region, squares: tuple[tuple[int, tuple[PolyElement, PolyElement]], ...]) -> list[list[float]]:
    """Each variable in turn moves to a random place between the bounds that the others set. Roots follow suit."""
    if not region:
        return []
    draw, points = random.Random(0), []
    point = [1.0] * region[0].gap.ring.ngens
    lines = {
        v: [(gap.coeff_wrt(v, 0), gap.coeff_wrt(v, 1), strict) for gap, strict in region if gap.degree(v) == 1]
        for v in range(len(point))
        if v not in dict(squares)
    }

    def value(polynomial: PolyElement) -> float:
        return sum(_terms_at(polynomial, point))

    for _ in range(SAMPLES):
        for v, own in lines.items():
            point[v] = _place_above([(value(constant), value(slope), strict) for constant, slope, strict in own], draw)
            for root, (top, bottom) in squares:
                square = value(top) / (value(bottom) or math.nan)
                point[root] = math.sqrt(square) if square >= 0 else math.nan
        if all(map(math.isfinite, point)) and not any(_fails(known, point) for known in region):
            points.append(point.copy())
    return points


def _place_above(lines: list[tuple[float, float, bool]], draw: random.Random) -> float:
    """A random v at which each line a + b v is positive, if there is any. One that is not strict may be zero."""
    low = max((-a / b for a, b, _ in lines if b > 0 and math.isfinite(a)), default=-math.inf)
    high = min((-a / b for a, b, _ in lines if b < 0 and math.isfinite(a)), default=math.inf)
    ends = [-a / b for a, b, strict in lines if b and not strict and -a / b in (low, high)]
    if ends and draw.random() < 1 / 4:
        return draw.choice(ends)
    step = math.exp(draw.gauss(0, 2))
    if math.isinf(low):
        return draw.choice((step, -step)) if math.isinf(high) else high - step
    return (low + high * step) / (1 + step) if low < high < math.inf else low + step
