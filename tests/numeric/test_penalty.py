"""Gerber-Shiu functions and upward jumps."""

import numpy as np
import pytest
from helpers import LOMAX, assert_covers, injections, surplus

import ruinlab

X = np.array([0, 0.3, 2, 10, 60])


def charged(penalty, dynamics="1.2*dt - Y*dN", discount=0, **random):
    return surplus(dynamics, objective={"kind": "ruin", "penalty": penalty, "discount": discount}, **random)


@pytest.mark.parametrize(
    ("penalty", "mean"),
    [("deficit^3", 6), ("exp(-2*deficit)", 1 / 3), ("1 if deficit > 1.5 else 0", np.exp(-1.5)), ("-1 - deficit", -2)],
)
@pytest.mark.parametrize(("premium", "discount"), [(1.2, 0), (1.2, 0.05), (0.8, 0)])
def test_the_deficit_of_an_exponential_claim_is_exponential(penalty, mean, premium, discount):
    dynamics = f"{premium}*dt - Y*dN"
    plain = ruinlab.solve(surplus(dynamics, objective={"kind": "ruin", "discount": discount}))
    for method in ("auto", "adaptive"):
        assert_covers(ruinlab.solve(charged(penalty, dynamics, discount), method=method), X, mean * plain.value(X))


@pytest.mark.parametrize(
    ("penalty", "law", "mean"),
    [
        ("deficit", "Lomax(shape=4, scale=3)", 1.5),
        ("surplus_before", "Gamma(shape=2, rate=2)", 0.75),
        ("surplus_before*deficit", "Uniform(min=0, max=2)", 1 / 3),
        ("sqrt(deficit)", "Constant(value=1)", 2 / 3),
        ("exp(-deficit)", "Lomax(shape=2, scale=1)", 0.4036526376768059),
    ],
)
def test_from_zero_the_ladder_height_gives_the_value(penalty, law, mean):
    assert_covers(ruinlab.solve(charged(penalty, Y=law)), [0], mean / 1.2)


def test_oscillation_and_claims_make_up_ruin():
    """Ruin by oscillation is half the variance times the slope of survival, over the net drift."""
    solution = ruinlab.solve(surplus("1.2*dt + 0.5*dW - Y*dN"))
    psi, causes = ruinlab.derive(solution.model)["value"], solution.causes()
    oscillation = np.array([float(-0.125 / 0.2 * psi.expr.diff().subs(*psi.variables, x)) for x in X])
    assert_covers(causes["oscillation"], X, oscillation, 1e-13)
    assert_covers(causes["claim"], X, solution.value(X) - oscillation, 1e-13)
    assert ruinlab.solve(surplus("1.2*dt - Y*dN")).causes()["oscillation"].value(1) == 0


@pytest.mark.parametrize("dynamics", ["1.2*dt - Y*dN", "(1.2 + 0.05*x)*dt + 0.7*dW - Y*dN"])
def test_the_solution_satisfies_the_volterra_form(dynamics):
    model = charged("1 + deficit*surplus_before", dynamics, 0.1)
    derivation, solution = ruinlab.derive(model), ruinlab.solve(model)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    kernel = np.array([derivation.evaluate("kernel", 2, s) for s in (nodes + 1).tolist()])
    left = solution.value(2) + weights @ (kernel * solution.value(nodes + 1))
    assert left == pytest.approx(derivation.evaluate("forcing", 2), rel=1e-6)


def test_a_penalty_in_closed_form_is_checked():
    solution = ruinlab.solve(charged("deficit^2", discount=0.05))
    assert "closed form" in solution.method and ruinlab.check(solution, [0, 2]).passed
    assert solution.value(-3) == 9


@pytest.mark.parametrize("penalty", ["deficit^3", "deficit^2"])
def test_an_infinite_penalty_is_refused(penalty):
    with pytest.raises(ruinlab.RuinlabError, match="infinite"):
        ruinlab.solve(charged(penalty, Y=LOMAX))


@pytest.mark.parametrize(
    "model",
    [
        surplus("-0.8*dt + Y*dN"),
        surplus("-0.8*dt + 0.5*dW + Y*dN", Y="Gamma(shape=0.5, scale=2)"),
        surplus("-dt + Y*dN", objective=injections(0.1), Y="Constant(value=1.3)"),
    ],
)
def test_the_dual_model_in_closed_form_and_numerically(model):
    exact = ruinlab.solve(model)
    assert "exponential" in exact.method
    assert_covers(ruinlab.solve(model, method="adaptive"), X[:4], exact.value(X[:4]))


def test_jumps_in_both_directions():
    """Exponential claims overshoot exponentially, whatever the gains."""
    derivation = ruinlab.derive(model := ruinlab.load("two-sided", G="Uniform(min=0, max=1)"))
    rate = derivation.evaluate("adjustment_coefficient")
    assert_covers(ruinlab.solve(model), X, (1 - rate) * np.exp(-rate * X))
    assert "not of Volterra type" in derivation.refusals["kernel"]
    assert ruinlab.solve(model.replace(mu=1)).value(50) == 1
