import pytest
import sympy as sp

from derive.algebra.monomials import Expander, isolated, product_of

s, v, x, a, b = sp.symbols("s v x a b")


def terms(expression, positive=(s,)):
    expander = Expander([s, v, x], positive, lambda coefficient: coefficient == 0)
    return {product_of(factors): coefficient for factors, coefficient in expander.terms(expression).items()}


def test_symbolic_powers_merge_and_exponentials_split():
    assert terms(s**b * (a * s ** (1 - b) + s**-b)) == {s: a, 1: 1}
    assert terms(sp.exp(a * (x + v) + b) * sp.exp(-a * v)) == {sp.exp(a * x): sp.exp(b)}


def test_a_common_factor_leaves_a_denominator():
    assert terms(v**2 / (a * v + b * v)) == {v: 1 / (a + b)}


def test_only_what_is_positive_comes_out_of_a_root():
    assert terms(sp.sqrt(s**2)) == {s: 1}
    assert terms(sp.sqrt(v**2)) == {sp.sqrt(v**2): 1}


@pytest.mark.parametrize("side", [a * sp.exp(b * x) - 1, sp.log(2 * x + a) - b, a / (1 + b * x) ** 2 - 1])
def test_an_isolated_unknown_solves_its_equation(side):
    root = isolated(side, sp.S.Zero, x)
    assert abs(side.subs(x, root).subs({a: 3, b: 0.7})) < 1e-12


def test_an_unknown_in_two_places_is_not_isolated():
    assert isolated(x * sp.exp(x), sp.S.One, x) is None
