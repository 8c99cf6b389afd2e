import operator
import random

import mpmath as mp
import pytest
import sympy as sp

import ruinlab
from derive.algebra.nodes import Root
from derive.algebra.signs import Assumptions, Sign
from derive.algebra.walk import UndefinedError, accurate_value, real
from derive.model.assumptions import required

a, b, c, p, r, t, T, x, y = sp.symbols("a b c p r t T x y")
POSITIVE, NONNEGATIVE, ZERO, UNKNOWN = Sign.POSITIVE, Sign.NONNEGATIVE, Sign.ZERO, Sign.UNKNOWN
HORIZON = [r > 0, t >= 0, t <= T]

KNOWN = [
    ([a > 0, b > a], b**2 - a**2, POSITIVE),
    ([a < c, b < c], 2 * c - a - b, POSITIVE),
    ([a >= 0, a <= 1], 2 - a**2, POSITIVE),
    ([a >= 0, a <= 1], a - a**2, NONNEGATIVE),
    ([x > 0, x < b], b * x - x**2, POSITIVE),
    ([a > 0, b > 0, c > a * b], c / a - b, POSITIVE),
    ([a > 0], a - b, UNKNOWN),
    ([], a**2 - a * b + b**2, NONNEGATIVE),
    ([sp.Ne(a, b)], a**2 - 2 * a * b + b**2, POSITIVE),
    ([abs(p) < 1], 1 - p**2, POSITIVE),
    ([p**2 <= 1, a > 0], a - a * p**2, NONNEGATIVE),
    ([a**2 + b**2 > c**2, x > 0], sp.expand((a**2 + b**2 - c**2) * (1 + x)), POSITIVE),
    ([x > 0, x < 3], x**4 - 3 * x**3 + 9, POSITIVE),
    ([x > 0, x < 3], x**4 - 3 * x**3 + 8, UNKNOWN),
    ([x**2 < 2], 3 - 2 * x, POSITIVE),
    ([a > 0, b > 0], sp.sqrt(a**2 + b) - a, POSITIVE),
    ([b > 0], sp.sqrt(a**2 + b) + a, POSITIVE),
    ([a > 0, b > 0], sp.sqrt(a) + sp.sqrt(b) - sp.sqrt(a + b), POSITIVE),
    (HORIZON, 1 - sp.exp(-r * (T - t)), NONNEGATIVE),
    ([r > 0, t < T], (1 - sp.exp(-2 * r * (T - t))) / r, POSITIVE),
    (HORIZON, sp.exp(r * T) - sp.exp(r * t), NONNEGATIVE),
    ([r > 0, x > 0, x < b], sp.exp(r * b) - sp.exp(r * x), POSITIVE),
    ([x > 0, p > 0, p < 1], -(x**p).diff(x, 2), POSITIVE),
    ([x > 0, x < b, p > 0], 1 - (x / b) ** p, POSITIVE),
    ([x >= 0], x**p, NONNEGATIVE),
    ([], x**p, UNKNOWN),
    ([a > b, b > 0], sp.log(a / b), POSITIVE),
    ([], sp.Max(a, b) - sp.Min(a, c), NONNEGATIVE),
    ([a > 0], sp.Abs(a) - a, ZERO),
    ([x > 0], sp.Piecewise((1 - x, x < 1), (x, True)), POSITIVE),
    ([sp.Eq(a, 2 * b), b > 0], a - b, POSITIVE),
    ([sp.Eq(a**2, b**2 + 1)], a**4 - (b**2 + 1) ** 2, ZERO),
    ([a >= b, a <= b], sp.exp(a) - sp.exp(b), ZERO),
    ([a > 1], a - sp.log(2), POSITIVE),
    ([a > 0], a + Root(sp.Lambda(y, sp.exp(y) - 2 - a * y), sp.S.Zero, sp.oo), POSITIVE),
    ([a > 0], sp.Integral(sp.exp(-(y**3)) * y, (y, 0, a)), POSITIVE),
    ([], sp.exp(x) - 1 - x, NONNEGATIVE),
    ([r > 0, t < T], -((1 - sp.exp(-r * (T - t))) / r).diff(r), POSITIVE),
    ([x > 0], x - sp.log(1 + x), POSITIVE),
    ([x > 0, p > 1], (1 + x) ** p - 1 - p * x, POSITIVE),
    ([a > 0, b > 0], sp.log(a * b**2) - sp.log(a) - 2 * sp.log(b), ZERO),
    ([a > 0, x > 0], (a * x) ** (p / (p - 1)) - a * x * a ** (1 / (p - 1)) / x ** (1 / (1 - p)), ZERO),
    ([a > b], sp.sqrt(a**2 - 2 * a * b + b**2) - a + b, ZERO),
    ([], sp.sqrt(a**2) - a, NONNEGATIVE),
    ([], (a**3 - a**2 * b) / (a - b), NONNEGATIVE),
    ([], sp.Symbol("s", positive=True) + a**2, POSITIVE),
]


@pytest.mark.parametrize(("conditions", "expression", "sign"), KNOWN, ids=[str(case[1]) for case in KNOWN])
def test_signs(conditions, expression, sign):
    assumptions = Assumptions(conditions)
    assert assumptions.sign(expression) is sign
    assert assumptions.sign(-expression) is -sign
    assert assumptions.is_zero(expression) == (sign is ZERO)


def test_conditions():
    positive = Assumptions([a > 0])
    assert positive.given(b > a).proves((b > 0) & sp.Ne(a, b)) and not positive.proves(b > 0)
    assert positive.proves((x > 0) | (x < a)) and not positive.proves((x < 0) | (x > a))
    assert positive.proves(1 / a < sp.oo)
    assert not positive.proves(sp.Lt(sp.Integral(y**-a, (y, 1, sp.oo)), sp.oo, evaluate=False))


def test_the_larger_root_of_a_quadratic_moves_one_way_with_each_coefficient():
    root = (a + b + c + sp.sqrt((a + b + c) ** 2 - 4 * a * b)) / (2 * b)
    positive = Assumptions([a > 0, b > 0, c > 0])
    assert [positive.sign(root.diff(symbol)) for symbol in (a, b, c)] == [POSITIVE, -POSITIVE, POSITIVE]
    assert positive.proves(root > 1)


def test_a_model_s_assumptions_are_those_that_it_states():
    assumed = required(ruinlab.load("eisenberg-schmidli-diffusion").facts().structure)
    eta, theta, delta, m = sp.symbols("eta theta delta m")
    assert assumed.proves(theta**2 > eta**2) and not assumed.proves(delta > m)


def test_a_question_too_long_for_its_steps_is_left_open():
    symbols = sp.symbols("s:12")
    assert Assumptions([s > 0 for s in symbols]).sign(sum(symbols) ** 40 - symbols[0] ** 40) is UNKNOWN


def random_expression(draw, depth):
    if depth == 0:
        return draw.choice([a, b, x, a, b, x, sp.S.One, sp.S(2), sp.S.Half])
    u, v = random_expression(draw, depth - 1), random_expression(draw, draw.randrange(depth))
    if draw.random() < 0.7:
        return draw.choice([operator.add, operator.sub, operator.sub, operator.mul, operator.truediv])(u, v)
    return draw.choice(
        [
            lambda: u**2,
            lambda: sp.sqrt(u),
            lambda: sp.exp(u),
            lambda: sp.log(u),
            lambda: u ** draw.choice([a, b - 1, sp.Rational(1, 3)]),
            lambda: sp.Abs(u, evaluate=False),
            lambda: draw.choice([sp.Min, sp.Max])(u, v),
            lambda: sp.Piecewise((u, x < a), (v, True)),
        ]
    )()


def sign_at(expression, point):
    """None unless every part has a real value there."""
    try:
        values = [
            accurate_value(part, 60, point, walks)
            for walks in [{}]
            for part in sp.preorder_traversal(expression)
            if isinstance(part, sp.Expr)
        ]
    except (UndefinedError, OverflowError):
        return None
    return Sign.of(values[0]) if all(mp.isfinite(real(value)) for value in values) else None


def check_random_signs(seed, rounds):
    """The number of signs that were claimed. The points are simple fractions, so that they also meet ends and ties."""
    draw, claimed = random.Random(seed), 0
    numbers = [sp.Rational(n, 2) for n in (-6, -2, -1, 0, 1, 2, 3, 4, 9)]
    for _ in range(rounds):
        points = [{symbol: draw.choice(numbers) for symbol in (a, b, x)} for _ in range(150)]
        conditions = []
        try:
            expression = random_expression(draw, draw.choice([2, 3]))
            gaps = [random_expression(draw, draw.choice([0, 0, 1, 1, 2])) for _ in range(4)]
        except (TypeError, ValueError):
            continue
        for gap in gaps:
            # Each assumption holds at the first point, so that some point meets them all.
            if points and (sign := sign_at(gap, points[0])):
                kinds = {POSITIVE: [sp.Gt, sp.Ge] * 2 + [sp.Ne], ZERO: [sp.Ge, sp.Le, sp.Eq]}.get(sign, [sp.Lt, sp.Le])
                conditions.append(draw.choice(kinds)(gap, 0, evaluate=False))
        if (claim := Assumptions(conditions).sign(expression)) is UNKNOWN:
            continue
        claimed += 1
        examples = {Sign.NEGATIVE: -1, ZERO: 0, POSITIVE: 1}
        for point in points:
            if all((sign := sign_at(one.lhs, point)) and one.func(examples[sign], 0) for one in conditions):
                assert (sign_at(expression, point) or claim) in claim, (conditions, expression, point)
    return claimed


def test_no_claimed_sign_is_false_at_a_point():
    assert check_random_signs(seed=1, rounds=70) > 20
