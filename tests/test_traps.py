"""Random models of the kinds in which a solution of the equation need not be the value.

Every closed form is compared with the general solver, and a value is refused as infinite just where it is. The models
of one kind share their structure, so a derivation that is remembered for other values is tried too.

A few seeds run by default. For the long run: pytest tests/test_traps.py --models 200 -n auto -rs
"""

import random
import warnings

import numpy as np
import pytest

import ruinlab

INF = float("inf")


def s_shaped_drift(between):
    """Spending helps little at first, so doing nothing is a local optimum."""
    return {
        "dynamics": "(a*m + m*(u/m)^p/(1 + (u/m)^p) - cost*u)*dt + m*dW",
        "parameters": {"a": between(0.1, 0.4), "p": round(between(1.5, 4.5)), "cost": between(0.35, 0.7)},
        "controls": {"u": [0, "8*m"]},
        "objective": {"kind": "ruin"},
    }, True


def s_shaped_prevention(between):
    return {
        "dynamics": "(3*m - u)*dt - Y*dN",
        "parameters": {"a": between(0.5, 2), "k": between(0.8, 3), "g": between(0.2, 0.5)},
        "random": {"N": "Poisson(rate=0.5 + a/(1 + (u/(k*m))^4))", "Y": "Exponential(mean=1.2*m)"},
        "controls": {"u": [0, "10*m"]},
        "objective": {"kind": "utility", "utility": "-exp(-g*x/m)", "horizon": 2},
    }, True


def growth_near_the_discount(between):
    mu, sigma, excess = between(0.02, 0.06), between(0.1, 0.3), between(-0.03, 0.03) or 0.01
    return {
        "dynamics": "mu*x*dt + sigma*x*dW",
        "parameters": {"mu": mu, "sigma": sigma, "delta": round(2 * mu + sigma**2 + excess, 6)},
        "objective": {"kind": "reward", "running": "x^2/m", "discount": "delta"},
    }, excess > 0


def consumption_near_the_edge(between):
    """Merton's problem is finite just where the discount exceeds (1 - g)(r + mu^2/(2 g sigma^2))."""
    g, mu, excess = between(0.3, 0.7), between(0.04, 0.07), between(-0.015, 0.03) or 0.01
    edge = (1 - g) * (0.04 + mu**2 / (2 * g * 0.04))
    return {
        "dynamics": "(0.04*x + mu*a - c)*dt + 0.2*a*dW",
        "parameters": {"g": g, "mu": mu, "delta": round(edge + excess, 6)},
        "controls": {"a": [-INF, INF], "c": [0, INF]},
        "objective": {"kind": "reward", "running": "m*(c/m)^(1 - g)/(1 - g)", "discount": "delta"},
    }, excess > 0


def steered_within_a_range(between):
    """The target lies inside the range or beyond its end."""
    return {
        "dynamics": "-0.1*x*dt + 0.1*m*dW",
        "parameters": {"aim": between(-1, 1), "k": between(0.5, 2)},
        "controls": {"u": [-INF, INF]},
        "states": {"y": {"dynamics": "u*dt", "start": "m", "range": [0, INF]}},
        "objective": {"kind": "cost", "running": "((y - aim*m)^2 + k*u^2)/m", "discount": 0.1},
    }, True


def bounded_rate_with_erlang_claims(between):
    """Near this premium a threshold is not always optimal."""
    return {
        "dynamics": "(c*m - u)*dt - Y*dN",
        "parameters": {"c": between(20.6, 24), "top": between(5, 19)},
        "random": {"Y": "Gamma(shape=2, scale=m)", "N": "Poisson(rate=10)"},
        "controls": {"u": [0, "top*m"]},
        "objective": {"kind": "reward", "running": "u", "at_ruin": 0, "discount": 0.1},
    }, True


KINDS = (
    s_shaped_drift,
    s_shaped_prevention,
    growth_near_the_discount,
    consumption_near_the_edge,
    steered_within_a_range,
    bounded_rate_with_erlang_claims,
)


def drawn(seed):
    draw = random.Random(seed)
    keys, is_finite = KINDS[seed % len(KINDS)](lambda low, high: round(draw.uniform(low, high), 3))
    money = keys["parameters"]["m"] = draw.choice([1, 10_000])
    return ruinlab.Model(state="x", **keys), money * np.array([0.5, 1, 3]), is_finite


def test_a_formula_agrees_with_the_general_solver(seed):
    model, x, is_finite = drawn(seed)
    if not is_finite:
        for method in ("auto", "grid"):
            with pytest.raises(ruinlab.RuinlabError, match="infinite"):
                ruinlab.solve(model, method=method)
        return
    if "value" not in (derivation := ruinlab.derive(model)):
        assert "infinite" not in derivation.refusals["value"]
        return
    formula = ruinlab.solve(model)
    assert formula.verified, formula.notes
    with warnings.catch_warnings(action="ignore", category=ruinlab.AccuracyWarning):
        try:
            grid = ruinlab.solve(model, 1e-3, method="grid")
            value, error = grid.value(x), grid.error(x)
        except ruinlab.RuinlabError as refusal:
            assert "value is infinite" not in str(refusal)
            pytest.skip(str(refusal))
    assert np.all(np.abs(formula.value(x) - value) <= 3 * (error + formula.error(x)))
