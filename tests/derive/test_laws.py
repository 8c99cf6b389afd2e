"""Every law's formulas against quadrature of its density."""

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from helpers import surplus
from scipy import stats

import ruinlab
from derive.laws.base import _DECLARABLE as DECLARABLE
from derive.model.expect import expectation, law_formula
from derive.process.loss import loss_law
from numeric.compile.lambdify import vectorised

SAMPLES = [
    "Exponential(rate=0.5)",
    "Exponential(mean=3)",
    "Lomax(shape=3, scale=2)",
    "Lomax(shape=2.5, scale=0.5)",
    "Lomax(shape=1, scale=2)",
    "Pareto(shape=2.5, min=0.5)",
    "Pareto(shape=1, min=0.5)",
    "Gamma(shape=2.5, rate=2)",
    "Gamma(shape=3, scale=0.5)",
    "Erlang(shape=2, scale=0.5)",
    "Lognormal(mu=-0.5, sigma=1)",
    "Lognormal(mean=2, cv=0.5)",
    "Weibull(shape=0.75, scale=1)",
    "Weibull(shape=2, scale=1.5)",
    "Burr(shape1=2, shape2=1.5, scale=1)",
    "Burr(shape1=0.5, shape2=2, scale=2)",
    "Uniform(min=0.5, max=2)",
    "PhaseType(initial=[0.5, 0.5], generator=[[-2, 2], [0, -2]])",
    "PhaseType(initial=[1, 0, 0], generator=[[-3, 3, 0], [0, -3, 3], [1, 0, -3]])",
    "Truncated(law=Lognormal(mu=0, sigma=1), min=1.2)",
    "Custom(tail=exp(-Y^2))",
    "Custom(density=3/(1 + y)^4)",
    "SciPy(name='invgamma', a=3, scale=2)",
]
Y, Z = sp.symbols("Y z")


def facts_and_law(text):
    facts = surplus("dt - Y*dN", Y=text).facts()
    return facts, facts.structure.laws[Y]


def mean(law, function, cuts=()):
    density, (low, high) = sp.lambdify(Y, law.density(Y) * function, "mpmath"), map(float, law.support())
    return float(mp.quad(density, sorted({low, high, *(c for c in (0.1, 1, 10, 100, *cuts) if low < c < high)})))


def test_every_law_has_a_sample():
    without_density = {"Any", "Poisson", "Renewal", "Constant", "Discrete", "MarkovChain", "Mixture", "Empirical"}
    # These have tests of their own, as one takes either sign and the others have no formula for their tails.
    without_density |= {"Normal", "Compound", "Geometric"}
    assert {text.partition("(")[0] for text in SAMPLES} == DECLARABLE.keys() - without_density


@pytest.mark.parametrize("text", SAMPLES)
def test_formulas(text):
    (facts, law), y = facts_and_law(text), sp.Rational(3, 2)
    pairs = [
        (1, 1),
        (law.tail(y), sp.Piecewise((1, y < Y), (0, True))),
        (law.integrated_tail(y), sp.Min(Y, y)),
        (law.laplace(y), sp.exp(-y * Y)),
        (expectation(facts, sp.Min(Y, y) ** 2), sp.Min(Y, y) ** 2),
    ]
    if (limit := law_formula(facts, law.mgf_limit())) > 0:
        pairs.append((law.mgf(rate := min(limit / 2, sp.S.One)), sp.exp(rate * Y)))
    for formula, function in pairs:
        assert facts.number(law_formula(facts, sp.S(formula))) == pytest.approx(mean(law, function, [1.5]), rel=1e-10)
    if law_formula(facts, law.moment(1)) != sp.oo:
        for formula, function in ((law.moment(1), Y), (law.stop_loss(y), sp.Max(Y - y, 0))):
            assert facts.number(law_formula(facts, formula)) == pytest.approx(mean(law, function, [1.5]), rel=1e-8)
    assert vectorised(facts, law_formula(facts, law.integrated_tail(Z)), Z)(1.5) == pytest.approx(
        mean(law, sp.Min(Y, y), [1.5]), rel=1e-10
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Pareto(shape=3, scale=2)", "which Pareto law is meant"),
        ("Gamma(shape=2, rate=1, scale=1)", "rate or the scale"),
        ("Uniform(min=2, max=1)", "min < max"),
        ("Mixture(laws=[Exponential(rate=1), Constant(value=1)], weights=[0.5, 0.6])", "sum to 1.1"),
        ("PhaseType(initial=[1, 0], generator=[[-1, 1], [1, -1]])", "absorption"),
        ("Custom(tail=2*exp(-y))", "must be 1 at its min"),
        ("Custom(density=exp(-2*y))", "integrate to 1"),
        ("Custom(tail=(1 + 5*y)*exp(-y))", "cannot rise"),
        ("SciPy(name='norm')", "negative values"),
    ],
)
def test_a_bad_law_is_named(text, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        facts_and_law(text)


@pytest.mark.parametrize("law", ["Burr(shape1=0.5, shape2=2, scale=2)", "Custom(tail=1/(1 + y))", stats.invgamma(1)])
def test_an_infinite_mean_makes_ruin_certain(law):
    assert ruinlab.solve(surplus("9*dt - Y*dN", Y=law)).value(5) == 1


def test_one_law_by_four_routes():
    phases, tail = "PhaseType(initial=[1, 0], generator=[[-2, 2], [0, -2]])", "Custom(tail=(1 + 2*y)*exp(-2*y))"
    laws = stats.gamma(2, scale=0.5), phases, tail, stats.gengamma(2, 1, scale=0.5)
    first, *others = (ruinlab.solve(surplus("(1.2 + x/20)*dt - Y*dN", Y=law)).value([0, 3]) for law in laws)
    assert others == [pytest.approx(first, abs=1e-10)] * 3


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


@pytest.mark.parametrize(("jump", "mean"), [("Y*Z", 1), ("Y^2", 2)])
def test_a_jump_of_any_form_is_ruinous_from_zero_by_its_mean(jump, mean):
    solution = ruinlab.solve(surplus(f"9*dt - {jump}*dN", Z="Exponential(mean=1)"), 1e-3)
    assert solution.value(0) == pytest.approx(mean / 9, abs=1e-3)


@pytest.mark.parametrize(
    "law", [stats.geninvgauss(2.3, 1.5), stats.mielke(2, 3), stats.invweibull(1.05), stats.triang(0.2, scale=2.5)]
)
def test_scipy_laws_with_unsound_tails_slow_decay_or_kinks(law):
    solution = ruinlab.solve(surplus("30*dt - Y*dN", Y=law))
    assert solution.value(0) == pytest.approx(law.mean() / 30, rel=1e-9)


def test_kinks_of_a_scipy_density_are_found():
    for law, kinks in ((stats.trapezoid(0.25, 0.5), [0.25, 0.5]), (stats.loglaplace(3), [1]), (stats.chi(3), [])):
        assert [float(k) for k in facts_and_law(law)[1].kinks()] == pytest.approx(kinks, rel=1e-5)


def test_a_tail_that_is_singular_at_its_end():
    # This beta law has the tail (1 - y/2)^(3/2). Below 2 the slope of survival solves a convolution equation.
    solution = ruinlab.solve(surplus("dt - Y*dN", Y=stats.beta(1, 1.5, scale=2)))

    def transform(s):
        # The tail is continued beyond 2 by its Taylor series, which leaves the solution below 2 alone.
        return sum(mp.binomial(1.5, k) * (-0.5) ** k * mp.factorial(k) / s ** (k + 1) for k in range(30))

    survival = mp.invertlaplace(lambda s: 0.2 / (s * (1 - transform(s))), 0.5)
    assert solution.value(0.5) == pytest.approx(1 - float(survival), abs=1e-10)


def test_a_scipy_law_in_a_control_problem():
    laws = stats.gengamma(2, 1, scale=0.5), "Gamma(shape=2, rate=2)"
    first, second = (ruinlab.solve(ruinlab.load("eisenberg-schmidli-classical", Z=law)).value([0, 1]) for law in laws)
    assert first == pytest.approx(second, abs=1e-6)


def test_exponential_moments_that_end_before_a_root():
    model = ruinlab.load("classical", Y="Custom(tail=exp(-y)/(1 + y)^3)", loading=7)
    assert ruinlab.solve(model).bound(1) is None
    with pytest.raises(ruinlab.RuinlabError, match="moments end before"):
        ruinlab.derive(model)["asymptote"]
    assert ruinlab.solve(model.replace(loading=0.25)).bound(1) > np.exp(-1)
