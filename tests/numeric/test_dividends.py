import numpy as np
import pytest
from helpers import LOMAX, assert_covers, surplus

import ruinlab

X = np.array([0, 0.01, 1, 3, 5, 20])
DIVIDENDS = {"kind": "dividends", "discount": 0.05}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("dividends", {}),
        ("dividends", {"c": 1.05}),
        ("dividends", {"barrier": 2}),
        ("dividends", {"barrier": 300}),
        ("dividends-reinsurance", {"b": 1}),
        ("dividends-reinsurance", {}),
    ],
)
def test_closed_forms_and_the_numerical_solvers_agree(name, settings):
    model = ruinlab.load(name, **settings)
    exact, numerical = ruinlab.solve(model), ruinlab.solve(model, method="adaptive")
    assert "closed form" in exact.method and numerical.status == "exact"
    assert_covers(numerical, X, exact.value(X), exact.error(X))
    assert numerical.barrier == pytest.approx(ruinlab.derive(model).evaluate("barrier"), rel=1e-9)
    assert numerical.policy(X).get("b", 0) == pytest.approx(exact.policy(X).get("b", 0), abs=1e-7)


def test_a_diffusion_pays_the_drift_over_the_discount_at_its_barrier():
    solution = ruinlab.solve(ruinlab.load("dividends-reinsurance", theta=0.8))
    assert_covers(solution, [solution.barrier], 0.5 / 0.05)
    assert solution.value(1) > ruinlab.solve(solution.model.replace(b=1)).value(1)


def test_a_barrier_without_a_closed_form_is_best_among_barriers():
    model = surplus("(1.5 + 0.02*x)*dt + 0.3*dW - Y*dN", objective=DIVIDENDS, Y=LOMAX)
    barrier = ruinlab.derive(model).evaluate("barrier")
    values = [ruinlab.solve(model.replace(barrier=barrier * f)).value(1) for f in (0.999, 1, 1.001)]
    assert values[0] < values[1] > values[2] and values[1] == pytest.approx(ruinlab.solve(model).value(1), rel=1e-10)


def test_where_no_barrier_is_optimal_the_bands_are_found():
    """Azcue and Muler, Optimal Reinsurance and Dividend Distribution Policies in the Cramér-Lundberg Model."""
    model = ruinlab.load("dividends", c=21.4, lambda_=10, delta=0.1, Y="Gamma(shape=2, rate=1)")
    solution = ruinlab.solve(model)
    assert solution.status == "exact" and solution.value(1) == pytest.approx(1 + 21.4 / 10.1)
    assert [region.action for region in solution.regions()] == ["pay", "wait", "pay"]
    assert [region.high for region in solution.regions()[:2]] == pytest.approx([1.803, 10.216], abs=0.01)
    assert solution.payment([1, 5, 12]) == pytest.approx([1, 0, 12 - 10.216], abs=0.01)
    with pytest.raises(ruinlab.RuinlabError, match="no single barrier"):
        ruinlab.derive(model).evaluate("barrier")


def test_the_unit_of_money_does_not_matter():
    small, large = (
        ruinlab.solve(ruinlab.load("dividends", c=1.5 * unit, Y=f"Gamma(shape=2, scale={unit / 2})"))
        for unit in (1, 1e7)
    )
    assert large.barrier == pytest.approx(1e7 * small.barrier, rel=1e-9)


@pytest.mark.parametrize(
    ("dynamics", "discount", "message"),
    [("(1 + 0.1*x)*dt + dW", 0.05, "infinite"), ("dt + dW", 0, "positive discount")],
)
def test_refusals(dynamics, discount, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        ruinlab.solve(surplus(dynamics, objective={"kind": "dividends", "discount": discount}))


def invested(dynamics, **keys):
    return ruinlab.Model(state="x", dynamics=dynamics, objective={"kind": "dividends", "discount": 0.05}, **keys)


def test_an_investment_that_beats_the_discount_makes_them_infinite():
    model = invested("(1 + 0.08*a*x)*dt + dW1 + 0.3*a*x*dW2", controls={"a": [0, 1]})
    with pytest.raises(ruinlab.RuinlabError, match="with a = 1, the surplus earns more than the discount"):
        ruinlab.solve(model)


def test_a_crash_counts_against_the_interest():
    model = invested("(1 + 0.08*x)*dt + dW - 0.5*x*dK", random={"K": "Poisson(rate=0.15)"})
    assert ruinlab.check(ruinlab.solve(model)).passed
