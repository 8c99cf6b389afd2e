"""The numerical solvers find a control's best value where a search from a start, one control at a time, does not."""

import numpy as np
import pytest
from scipy.optimize import brute

import ruinlab

INF = float("inf")
X = np.array([0.5, 2.0])
EXPONENTIAL = {"kind": "utility", "utility": "-exp(-x)", "horizon": 1}
LINEAR = {"kind": "utility", "utility": "x", "horizon": 1}


def solved(drift, objective, method="auto", **keys):
    model = ruinlab.Model(state="x", dynamics=f"({drift})*dt + dW", objective=objective, **keys)
    return ruinlab.solve(model, method=method)


def test_controls_that_gain_only_together_on_the_grid():
    solution = solved("u*w - u - w", LINEAR, "grid", controls={"u": [0, 3], "w": [0, 3]})
    assert solution.value(X) == pytest.approx(X + 3, rel=1e-5)


def test_controls_that_gain_only_together_under_policy_iteration():
    def loss(point):
        u, w = point
        return -(0.2 + 3 * (u * w) ** 2 / (1 + (u * w) ** 2) - (u + w) / 2)

    drift = -brute(loss, [(0, 4), (0, 4)], full_output=True)[1]
    controls = {"u": [0, INF], "w": [0, INF]}
    solution = solved("0.2 + 3*(u*w)^2/(1 + (u*w)^2) - (u + w)/2", {"kind": "ruin"}, controls=controls)
    assert solution.value(X) == pytest.approx(np.exp(-2 * drift * X), rel=1e-4)


def test_controls_that_gain_only_together_in_another_unit_of_money():
    def ruin(unit):
        dynamics = "(0.2*m + 3*m*(u*w)^2/(m^4 + (u*w)^2) - (u + w)/2)*dt + m*dW"
        keys = {"parameters": {"m": unit}, "controls": {"u": [0, INF], "w": [0, INF]}, "objective": {"kind": "ruin"}}
        return ruinlab.solve(ruinlab.Model(state="x", dynamics=dynamics, **keys)).value(X * unit)

    assert ruin(10_000) == pytest.approx(ruin(1), abs=1e-5)


def test_a_narrow_peak_in_an_endless_range():
    u = np.linspace(3, 3.6, 60001)
    drift = np.max(0.5 - 0.1 * (u - 1) ** 2 + 2 * np.exp(-400 * (u - 3.3) ** 2))
    text = "0.5 - 0.1*(u - 1)^2 + 2*exp(-400*(u - 3.3)^2)"
    solution = solved(text, EXPONENTIAL, "grid", controls={"u": [-INF, INF]})
    assert solution.value(X) == pytest.approx(-np.exp(0.5 - drift - X), rel=1e-4)


def test_without_a_saddle_point_optimality_is_open():
    solution = solved("(u - h)^2", LINEAR, "grid", controls={"u": [0, 1]}, adversary={"h": [0, 1]})
    assert solution.value(X) == pytest.approx(X, abs=1e-5)
    assert not solution.verified
    assert "no saddle point" in solution.verification["optimality"].statement
