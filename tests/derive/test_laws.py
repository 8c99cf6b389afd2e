"""Every law's formulas against quadrature of its density."""

import mpmath as mp
import pytest
import sympy as sp
from helpers import surplus

import ruinlab
from derive.expect import expectation, law_formula
from derive.laws import DECLARABLE
from derive.loss import loss_law

SAMPLES = [
    "Exponential(rate=0.5)",
    "Exponential(mean=3)",
    "Lomax(shape=3, scale=2)",
    "Lomax(shape=2.5, scale=0.5)",
    "Lomax(shape=1, scale=2)",
]
Y, Z = sp.symbols("Y z")


def facts_and_law(text):
    facts = surplus("dt - Y*dN", Y=text).facts()
    return facts, facts.structure.laws[Y]


def mean(law, function, cuts=()):
    density = sp.lambdify(Y, law.density(Y) * function, "mpmath")
    return float(mp.quad(density, sorted({0, 0.1, 1, 10, 100, *cuts, mp.inf})))


def test_every_law_has_a_sample():
    assert {text.partition("(")[0] for text in SAMPLES} == DECLARABLE.keys() - {
        "Any",
        "Poisson",
        "Constant",
        "Discrete",
        "MarkovChain",
    }


@pytest.mark.parametrize("text", SAMPLES)
def test_formulas(text):
    facts, law = facts_and_law(text)
    y = sp.Rational(3, 2)
    assert mean(law, 1) == pytest.approx(1, rel=1e-10)
    assert float(law.tail(y)) == pytest.approx(mean(law, sp.Piecewise((1, y < Y), (0, True)), [1.5]), rel=1e-10)
    assert float(law.integrated_tail(y)) == pytest.approx(mean(law, sp.Min(Y, y), [1.5]), rel=1e-10)
    assert float(law.laplace(y)) == pytest.approx(mean(law, sp.exp(-y * Y)), rel=1e-10)
    assert float(expectation(facts, sp.Min(Y, y) ** 2)) == pytest.approx(mean(law, sp.Min(Y, y) ** 2, [1.5]), rel=1e-10)
    if (first := law_formula(facts, law.moment(1))) != sp.oo:
        assert float(first) == pytest.approx(mean(law, Y), rel=1e-8)
    if (limit := law.mgf_limit()) > 0:
        assert float(law.mgf(limit / 2)) == pytest.approx(mean(law, sp.exp(limit / 2 * Y)), rel=1e-10)


def test_divergent_expectations_are_infinite():
    facts, _ = facts_and_law("Lomax(shape=2, scale=1)")
    assert expectation(facts, Y) == 1
    assert expectation(facts, Y**2 - Y) == expectation(facts, sp.exp(Y / 1000)) == sp.oo
    assert expectation(facts_and_law("Exponential(rate=1)")[0], sp.exp(2 * Y)) == sp.oo


@pytest.mark.parametrize(
    "loss",
    [
        Y / 2,
        sp.Min(Y, 2),
        sp.Max(Y - 1, 0),
        Y + 1,
        sp.Min(Y, 1) + sp.Max(Y - 3, 0) / 2,
        sp.Piecewise((Y, Y > 1), (0, True)),
    ],
)
def test_the_law_of_a_retained_loss(loss):
    facts, law = facts_and_law("Lomax(shape=3, scale=2)")
    retained, cuts = loss_law(facts, loss), [0.25, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6]
    for z in (sp.Rational(1, 2), sp.Rational(3, 2), sp.Rational(5, 2)):
        exceeds = sp.Piecewise((1, loss > z), (0, True))
        assert float(retained.tail(facts, Z).subs(Z, z)) == pytest.approx(mean(law, exceeds, cuts), abs=1e-10)
        assert float(retained.integrated_tail(facts, z)) == pytest.approx(mean(law, sp.Min(loss, z), cuts), abs=1e-10)


@pytest.mark.parametrize(("jump", "message"), [("Y*Z", "several random variables"), ("Y^2", "not piecewise linear")])
def test_other_jumps_are_refused(jump, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        ruinlab.solve(surplus(f"9*dt - {jump}*dN", Z="Exponential(mean=1)"))
