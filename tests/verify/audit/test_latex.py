"""LaTeX is read as the model language would have it, or refused."""

import pytest
import sympy as sp

from derive.errors import RuinlabError
from derive.language.parser import Scope, parse_expression
from verify.audit.latex import from_latex

NAMES = ["a", "b", "x", "eta", "theta", "lambda", "mu2", "sigma_1", "safe_level", "pi", "ab", "cap", "σ"]


def read(text):
    return parse_expression(text, Scope(sp.Symbol, {name: sp.Function(name) for name in ("V", "dV", "d2V", "E")}))


@pytest.mark.parametrize(
    ("latex", "meaning"),
    [
        (r"a(\eta - \theta)", "a*(eta - theta)"),
        (r"\frac12\lambda\mu_2 b^2 V''(x) - V^{\prime}(x)^2", "lambda*mu2*b^2*d2V(x)/2 - dV(x)^2"),
        (r"\left(\frac{a}{b}\right)^{2}\sqrt[3]{x}", "(a/b)^2*x^(1/3)"),
        (r"\exp\left\{-\sigma_1^2 x\right\} + e^{-x/2} - \mathrm{e}^x", "exp(-sigma_1^2*x) + exp(-x/2) - exp(x)"),
        (r"\mathbb{E}[x \wedge 2b] + (x - a)^+", "E(min(x, 2*b)) + max(x - a, 0)"),
        (r"\lambda\theta^2/2 + \ln x - \ln(1 + x)", "lambda*theta^2/2 + log(x) - log(1 + x)"),
        (r"1.5\cdot 10^{-9}\,\text{safe\_level}.", "1.5e-9*safe_level"),
        (r"-a^2 + 2\pi |x| + \left|b\right|", "-a^2 + 2*pi*abs(x) + abs(b)"),
        (r"\min\{a, b\} cap\,\sigma", "min(a, b)*cap*σ"),
        (r"\sqrt{a}\big(b + x\big)[1 - x]^{\theta}", "sqrt(a)*(b + x)*(1 - x)^theta"),
    ],
)
def test_reading(latex, meaning):
    assert read(from_latex(latex, NAMES, ["V", "dV", "d2V", "E"])) == read(meaning)


@pytest.mark.parametrize(
    ("latex", "message"),
    [
        ("a/bx", "ambiguous"),
        ("x^23", "ambiguous"),
        (r"\ln a x", "ambiguous"),
        (r"a + b \wedge x", "ambiguous"),
        ("2ab", "ambiguous"),
        (r"\thetta", "cannot read"),
        (r"\mu_3", "unknown name"),
        (r"\frac{a}{b", "braces"),
        ("(a", "not closed"),
        (r"\int_0^x a", "cannot read"),
        (r"\sqrt{" * 200 + "a" + "}" * 200, "nested too deeply|cannot read"),
    ],
)
def test_refusal(latex, message):
    with pytest.raises(RuinlabError, match=message):
        from_latex(latex, NAMES, [])
