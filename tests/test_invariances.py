"""Properties of randomly composed models that need no reference value.

A few seeds run by default. For the long run: pytest tests/test_invariances.py --models 200 -n auto -rs
"""

import warnings
from functools import lru_cache

import numpy as np
import pytest
from random_models import Recipe, Wording

import ruinlab

PLAIN = Wording()
WORDINGS = {
    "thousandths": Wording(money=1e-3),
    "millions": Wording(money=1e6),
    "time": Wording(time=365),
    "names": Wording(renamed=True),
    "split": Wording(split=True),
    "amounts": Wording(converted=True, money=250),
    "bound": Wording(far_bound=1e5),
}
# The share of the value that may be lost by following a policy from a table, as the loss is of second order.
TABULATION = 2e-3


@lru_cache(maxsize=4)
def solved(model):
    return ruinlab.solve(model)


@pytest.fixture
def values(request):
    """The value and its error. The long run passes over a refusal or a warning: it looks for what is silently wrong."""

    def of(model, x):
        try:
            with warnings.catch_warnings(action="error"):
                return solved(model).value(x), solved(model).error(x)
        except (ruinlab.RuinlabError, ruinlab.AccuracyWarning) as reason:
            if (
                not request.config.getoption("models")
                or "cannot be right" in str(reason)
                or "a fault in" in str(reason)
            ):
                raise
            pytest.skip(str(reason))

    return of


@pytest.mark.parametrize("name", WORDINGS)
def test_the_wording_does_not_matter(seed, name, values):
    recipe, wording = Recipe.drawn(seed), WORDINGS[name]
    value, error = values(recipe.model(PLAIN), recipe.points(PLAIN))
    other, other_error = np.divide(values(recipe.model(wording), recipe.points(wording)), recipe.unit_of_value(wording))
    assert np.all(np.abs(other - value) <= error + other_error + 1e-13 * np.abs(value)), recipe


def test_freezing_the_policy(seed, values):
    """At the optimal rule the value is the same, and at any other it is no better."""
    recipe = Recipe.drawn(seed)
    model, x = recipe.model(PLAIN), recipe.points(PLAIN)
    value, error = values(model, x)
    bounds = {u.name: ends for u, ends in model.facts().structure.controls.items()}
    if not bounds:
        return
    knots = np.array([0, 0.1, 0.3, 0.6, 1, 1.5, 2.2, 3, 4.5, 6, 9, 14, 20])
    if recipe.objective == "power":
        knots = knots[1:]
    with warnings.catch_warnings(action="ignore", category=ruinlab.AccuracyWarning):
        table, between = (solved(model).policy(at) for at in (knots, (knots[1:] + knots[:-1]) / 2))
    table, between = ({u: np.minimum(rule, 1e3) for u, rule in rules.items()} for rules in (table, between))
    is_faithful = all(np.allclose((table[u][1:] + table[u][:-1]) / 2, between[u], rtol=0.02, atol=0) for u in bounds)
    is_timeless = "T" not in str(model.facts().structure.objective.horizon) or dict(recipe.numbers)["r"] == 0
    for factor in (1, 0.8):
        frozen = model.replace(**{u: rule_through(knots, factor * table[u], *bounds[u]) for u in bounds})
        other, other_error = values(frozen, x)
        loss = (value - other) * (1 if recipe.maximises else -1)
        assert np.all(loss >= -error - other_error), recipe
        if factor == 1 and is_faithful and is_timeless:
            assert np.all(loss <= error + other_error + TABULATION * np.abs(value).max()), recipe


def rule_through(knots, controls, low, high):
    """A broken line, as the text of a rule that keeps its bounds."""
    controls = np.array([float(f"{control:.5g}") for control in controls])
    if np.ptp(controls) <= 1e-4 * np.abs(controls).max():
        return float(controls[0])
    turns = np.diff(np.r_[0, np.diff(controls) / np.diff(knots), 0])
    kinks = [f"{turn:.9g}*max(x - {knot}, 0)" for knot, turn in zip(knots, turns, strict=True) if abs(turn) > 1e-9]
    rule = " + ".join([f"{controls[0]}", *kinks])
    rule = rule if low.is_infinite else f"max({rule}, {low})"
    return rule if high.is_infinite else f"min({rule}, {high})"
