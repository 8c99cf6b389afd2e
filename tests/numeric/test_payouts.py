"""Dividends with costs, treaties of free form and jumps of any form, each against a route of its own."""

import math

import numpy as np
import pytest
from payout_models import CARA, CLAIMS, MODELS, SIZES, TREATY, model
from scipy.optimize import minimize

import ruinlab

X = [0.5, 2]


@pytest.mark.parametrize("name", ["lumps with claims", "rescue with claims", "a rate with claims", "lumps and rescue"])
def test_the_formula_and_the_grid_agree(name):
    formula, grid = (ruinlab.solve(MODELS[name](), 1e-4, method=method) for method in ("closed-form", "grid"))
    assert np.all(np.abs(formula.value(X) - grid.value(X)) <= grid.error(X))


@pytest.mark.parametrize(
    "name",
    [
        "a treaty with dividends",
        "a treaty of jumps under utility",
        "a treaty of jumps under ruin",
        "normal jumps with dividends",
    ],
)
def test_it_passes_the_check(name, first_run_only):
    assert ruinlab.check(ruinlab.solve(MODELS[name]()), [2]).agrees


def test_no_other_pair_of_levels_pays_more():
    up, down = np.roots([1.2**2 / 2, 0.8, -0.08])[::-1]

    def scale(x):
        return math.exp(up * x) - math.exp(down * x)

    best = minimize(
        lambda z: (0.3 - 0.75 * (z[1] - z[0])) / (scale(z[1]) - scale(z[0])), [2, 6], method="Nelder-Mead", tol=1e-10
    )
    solution = ruinlab.solve(ruinlab.load("dividend-lumps"))
    assert solution.value(1) == pytest.approx(-best.fun * scale(1), rel=1e-9)
    assert solution.payment([1, 10]) == pytest.approx([0, 10 - best.x[0]], abs=1e-4)


def test_the_premium_principle_gives_the_shape():
    """One after the other, as a derivation that is remembered must not keep the words for other values."""
    for theta, eta, words in [(0.3, 0, "excess-of-loss"), (0.25, 0.08, "mixture"), (0, 0.3, "quota share")]:
        derivation = ruinlab.derive(ruinlab.load("any-treaty", theta=theta, eta=eta))
        assert words in " ".join(step.note for step in derivation.steps)


def test_no_condition_on_a_treaty_is_idle():
    conditions = ruinlab.derive(ruinlab.load("any-treaty")).conditions("value")
    assert {"eta > 0", "theta > 0"} <= set(map(str, conditions))
    assert len(conditions) == 3


def test_a_free_treaty_beats_every_quota():
    priced = "(1.3 - E(Y) - 0.3*E(Y - R))*dt + sqrt(E(R^2))*dW"
    free = ruinlab.solve(model(priced, CARA, random=SIZES, controls=TREATY))
    quota = ruinlab.solve(model(priced.replace("R", "(q*Y)"), CARA, random=SIZES, controls={"q": [0, 1]}))
    assert free.value(1) > quota.value(1)
    assert free.policy(1, given={"Y": [0.1, 5]})["R"] == pytest.approx([0.1, 0.3 / 0.5])


@pytest.mark.parametrize("law", ["Gamma(shape=2.5, rate=2)", "Lomax(shape=3, scale=2)", "Lognormal(mean=1, cv=2)"])
def test_the_cap_under_an_exponential_utility_is_the_same_for_any_law(law):
    assert str(ruinlab.derive(ruinlab.load("best-cap", Y=law))["policy.d"].expr) == "log(theta + 1)/m"


def test_a_treaty_outside_a_mean_is_refused():
    with pytest.raises(ruinlab.RuinlabError, match="needs a mean"):
        model("(1 - R)*dt - R*dN", CARA, random=CLAIMS, controls=TREATY)
