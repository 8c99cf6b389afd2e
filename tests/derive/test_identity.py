import pytest
import sympy as sp

from derive.algebra.identity import Prover, is_zero
from derive.algebra.nodes import Hh

a, b, x = sp.symbols("a b x")
ROOT = (-b + sp.sqrt(b**2 + 4 * a)) / 2


@pytest.mark.parametrize(
    "identity",
    [
        ROOT**2 + b * ROOT - a,
        1 / (x - a) - 1 / (x + a) - 2 * a / (x**2 - a**2),
        (sp.exp(x / 2) + 1) * (sp.exp(x / 2) - 1) - sp.exp(x) + 1,
        x * (x + 1) ** a - (x + 1) ** (a + 1) + (x + 1) ** a,
        Hh(a, x).diff(x, 2) + x * Hh(a, x).diff(x) - a * Hh(a, x),
    ],
)
def test_an_identity_is_proved_and_a_near_one_is_not(identity):
    assert is_zero(identity)
    assert not is_zero(identity + x / 10**80)


def test_the_sign_of_a_root_is_not_assumed():
    assert not is_zero(sp.sqrt(x**2 + 2 * x + 1) - x - 1)


def test_the_algebra_is_limited_in_steps():
    long = (a + b + x) ** 6 - sp.expand((a + b + x) ** 6)
    assert Prover().is_zero(long) and not Prover(products=50).is_zero(long)
