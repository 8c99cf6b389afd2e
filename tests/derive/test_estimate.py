"""The running error bound covers the exact value, and a close call is never settled by it."""

import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from derive.algebra.evaluate import Evaluator
from derive.algebra.nodes import Hh
from derive.algebra.walk import real

A, B, C = sp.symbols("a b c")
FORMULAS = [
    (-B + sp.sqrt(B**2 - 4 * A * C)) / (2 * A),
    sp.exp(A * B) - 1 - A * B,
    sp.log(1 + A**2) * sp.Abs(C) ** B,
    sp.Piecewise((sp.Max(A, B) / 3, A * B < C), (C - A, True)),
    Hh(A, B) / Hh(A - 1, C),
]
NUMBERS = st.decimals(-9, 9, places=3).map(lambda number: sp.Rational(str(number)))


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.sampled_from(FORMULAS), NUMBERS, NUMBERS, NUMBERS)
def test_the_bound_covers_the_error(formula, a, b, c):
    evaluator = Evaluator({A: a, B: b, C: c})
    value, error = evaluator.estimate(formula)
    if error < 1:
        assert abs(real(evaluator(formula)) - value) <= error + 1e-16 * abs(value)


def test_a_close_call_is_left_open():
    evaluator = Evaluator({A: sp.Rational(1, 10), B: sp.Rational(2, 10), C: sp.Rational(3, 10)})
    assert [evaluator.estimate(test)[0] for test in (A + B > C, A + B > 2 * C, A < B)] == [0, -1, 1]
