import numpy as np
import pytest
import sympy as sp
from helpers import CLASSICAL, LOMAX, same, surplus
from scipy.integrate import quad

import ruinlab

u, s, k, r, lam, eta, theta, beta, sigma1, sigma2 = sp.symbols("u s k r lambda eta theta beta sigma1 sigma2")
PREMIUM = (k * (1 + theta) - (theta - eta)) * lam / beta


def test_generator_by_ito():
    generator = ruinlab.derive(ruinlab.load("kasumo"))["generator"]
    on_square = generator.replace(sp.Function("V"), lambda x: x**2).subs({beta: 1, k: sp.S.Half}).doit()
    drift, variance = r * u + PREMIUM, k**2 * sigma1**2 + sigma2**2 * u**2
    want = variance + 2 * u * drift + lam * (2 * k**2 - 2 * u * k)
    assert same(on_square, want.subs({beta: 1, k: sp.S.Half}))


def test_kernel_without_diffusion_has_the_retained_claims_tail():
    derivation = ruinlab.derive(ruinlab.load("kasumo", sigma1=0, sigma2=0))
    assert same(derivation["kernel"](u, s), -(r + lam * sp.exp(-beta * (u - s) / k)) / (r * u + PREMIUM))
    assert set(derivation.conditions("kernel")) == {sp.Eq(sigma1, 0), sp.Eq(sigma2, 0)}


def test_forcing_with_diffusion_has_the_retained_variance():
    slope = sp.Symbol("phi'(0)")
    forcing = ruinlab.derive(ruinlab.load("kasumo"))["forcing"](u)
    assert same(forcing, k**2 * sigma1**2 * u * slope / (sigma2**2 * u**2 + k**2 * sigma1**2))


@pytest.mark.parametrize(
    "model",
    [
        lambda: ruinlab.load("kasumo", sigma1=1, sigma2=0.2),
        lambda: ruinlab.load("kasumo", sigma1=0, sigma2=0.2),
        lambda: ruinlab.load("kasumo", sigma1=0, sigma2=0, Y=LOMAX),
        lambda: ruinlab.load("excess-of-loss"),
        lambda: surplus("(2 + tanh(x))*dt + sqrt(1 + x)*dW - Y*dN - Z/2*dM", Z=LOMAX, M="Poisson(rate=0.5)"),
        lambda: surplus("(1.5 + 0.1*max(x - 1, 0))*dt - Y*dN"),
    ],
)
def test_the_solution_satisfies_the_derived_volterra_equation(model):
    model, x = model(), 3
    derivation, solution = ruinlab.derive(model), ruinlab.solve(model)
    kernel = sp.lambdify(s, derivation["kernel"](x, s).subs({sp.Symbol(n): v for n, v in model.parameters.items()}))
    integral = quad(lambda v: kernel(v) * (1 - solution.value(v)), 0, x, points=[1, 2], epsabs=1e-11)[0]
    assert 1 - solution.value(x) + integral == pytest.approx(derivation.evaluate("forcing", x), abs=1e-8)


def test_steps_run_from_arbitrary_coefficients_to_the_law():
    rules = [step.rule for step in ruinlab.derive(ruinlab.load("kasumo")).steps]
    volterra = rules[rules.index("General form") : rules.index("The model's law") + 1]
    assert volterra.count("Integration by parts") == 2
    assert volterra[-2] == "The model's coefficients, for any law"


def test_an_unspecified_law_derives_but_does_not_solve():
    model = ruinlab.load("kasumo", Y="Any()", **CLASSICAL)
    derivation = ruinlab.derive(model)
    assert derivation["kernel"](u, s).has(sp.Function("Fbar_Y")((u - s) / k))
    assert derivation["lundberg_equation"].has(sp.Function("M_Y"))
    for ask in (lambda: derivation.evaluate("adjustment_coefficient"), lambda: ruinlab.solve(model)):
        with pytest.raises(ruinlab.RuinlabError, match=r"Any\(\)"):
            ask()


def test_a_kernel_with_a_point_mass_is_refused():
    with pytest.raises(ruinlab.RuinlabError, match="drift may jump"):
        ruinlab.derive(surplus("(2 if x < 5 else 1.2)*dt - Y*dN"))["kernel"]


@pytest.mark.parametrize(("retention", "profit"), [(0.376, True), (0.375, False)])
def test_net_profit_condition(retention, profit):
    derivation = ruinlab.derive(ruinlab.load("kasumo", k=retention, **CLASSICAL))
    assert derivation.evaluate("net_profit") is profit
    assert derivation.evaluate("certain_ruin") is not profit
    assert ("adjustment_coefficient" in derivation) is profit


@pytest.mark.parametrize(
    ("dynamics", "law", "certain"),
    [
        ("(1 + 0.02*x)*dt + 0.2*x*dW - Y*dN", LOMAX, True),
        ("(1 + 0.021*x)*dt + 0.2*x*dW - Y*dN", LOMAX, False),
        ("(9 - 0.001*x)*dt - Y*dN", LOMAX, True),
        ("(0.1 + 0.001*x)*dt - Y*dN", LOMAX, False),
        ("(1 + 0.9/(1 + x))*dt - Y*dN", "Exponential(mean=1)", True),
        ("(1 + 1.1/(1 + x))*dt - Y*dN", "Exponential(mean=1)", False),
        ("(0.5 + 0.4*tanh(x))*dt - Y*dN", LOMAX, True),
        ("(2 if x < 5 else 0.9)*dt - Y*dN", LOMAX, True),
        ("99*dt - Y*dN", "Lomax(shape=0.8, scale=1)", True),
        ("(1 + x)*dt - Y*dN", "Lomax(shape=0.8, scale=1)", False),
        ("9*dt - x*Y*dN", LOMAX, True),
    ],
)
def test_certain_ruin(dynamics, law, certain):
    assert ruinlab.derive(surplus(dynamics, Y=law)).evaluate("certain_ruin") is certain


def test_lundbergs_root_lies_in_the_transforms_domain():
    model = surplus("c*dt + dW - Y*dN - Z*dM", {"c": 4}, Z="Exponential(mean=2)", M="Poisson(rate=0.5)")
    derivation = ruinlab.derive(model)
    root = derivation.evaluate("adjustment_coefficient")
    assert 0 < root < 0.5
    assert root**2 / 2 - 4 * root + root / (1 - root) + root / (1 - 2 * root) == pytest.approx(0, abs=1e-15)
    assert float(derivation["adjustment_coefficient"].subs("c", 5)) > root
    assert derivation.status("bound") == "bound"
    assert derivation.evaluate("bound", 2) == pytest.approx(np.exp(-2 * root))


def test_a_remembered_derivation_is_not_used_on_another_branch():
    model = ruinlab.load("kasumo", **CLASSICAL)
    for overrides, has_root in [
        ({}, True),
        ({"r": 0.05}, False),
        ({"k": 0.3}, False),
        ({"sigma1": 1}, True),
        ({}, True),
    ]:
        assert ("adjustment_coefficient" in ruinlab.derive(model.replace(**overrides))) is has_root
