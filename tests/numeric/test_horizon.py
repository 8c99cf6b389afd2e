"""Ruin within a horizon, against formulas that the product does not know."""

import numpy as np
import pytest
from helpers import LOMAX, assert_covers, surplus
from scipy import integrate, special, stats

import ruinlab

X = np.array([0, 0.01, 0.7, 3, 20])


def within(horizon, dynamics, **random):
    return surplus(dynamics, objective={"kind": "ruin", "horizon": horizon}, **random)


def exponential_claims(c, x, horizon):
    """The density of the time of ruin is a pair of Bessel functions."""

    def density(t):
        u = x + c * t
        z = 2 * np.sqrt(t * u)
        return np.exp(z - t - u) * (special.ive(0, z) - c * t / u * special.ive(2, z))

    return integrate.quad(density, 0, horizon, points=np.geomspace(1e-3, 0.99, 60) * horizon, epsabs=1e-11, limit=300)[
        0
    ]


@pytest.mark.parametrize(("c", "horizon"), [(1.2, 0.01), (1.2, 3000), (1, 5000), (0.8, 2000)])
def test_short_and_long_horizons_under_any_loading(c, horizon):
    solution, x = ruinlab.solve(within(horizon, f"{c}*dt - Y*dN")), np.r_[X, 100, 400]
    for left in (horizon, horizon / 3.7):
        truth = [exponential_claims(c, point, left) for point in x]
        assert np.all(np.abs(solution.within(x, left) - truth) <= solution.error(x, horizon - left) + 1e-9)


@pytest.mark.parametrize(("drift", "unit"), [(0.5, 1), (-0.3, 1e6), (0, 1e-4)])
def test_brownian_motion(drift, unit):
    truth = stats.norm.cdf((-X - 4 * drift) / 2) + np.exp(-2 * drift * X) * stats.norm.cdf((4 * drift - X) / 2)
    assert_covers(ruinlab.solve(within(4, f"{drift * unit}*dt + {unit}*dW")), X * unit, truth)


def test_interest():
    """Where the rate of claims equals the force of interest, the answer is elementary."""
    truth = np.exp(-X) * -np.expm1(-2.5 * 0.8) / 2.5
    assert_covers(ruinlab.solve(within(0.8, "(1.5 + x)*dt - Y*dN")), X, truth)


def test_a_long_horizon_nears_ultimate_ruin():
    model = ruinlab.load("kasumo", Y=LOMAX)
    assert_covers(ruinlab.solve(model.replace(horizon=1000)), X, ruinlab.solve(model).value(X), 1e-8)


@pytest.mark.parametrize("claims", ["Constant(value=1)", [1, 1]])
def test_kinks_off_the_lattice(claims):
    """With unit claims and a surplus below 1, the first claim ruins until the surplus has reached 1."""
    solution, x = ruinlab.solve(within(0.5, "1.25*dt - Y*dN", Y=claims)), np.array([0, 0.3751, 0.6, 0.9999, 1.0])
    second = 1 - np.exp(-(rest := np.maximum(0.5 - (1 - x) / 1.25, 0))) * (1 + rest)
    first = -np.expm1(rest - 0.5)
    assert_covers(solution, x, first + (1 - first) * second)


def test_a_cap_by_both_solvers():
    lattice = ruinlab.solve(model := within(10, "1.1*dt - min(Y, 2.3)*dN", Y=LOMAX))
    lines = ruinlab.solve(model.replace(discount=1e-12), 1e-5)
    assert "lattice" in lattice.method and "lines" in lines.method
    x = np.linspace(0, 12, 500)
    for t in (0, 7.3):
        value, error = lines.sketch(x, t)
        assert np.all(np.abs(lattice.value(x, t) - value) <= error + lattice.error(x, t))


def test_a_sample_under_diffusion():
    sample, atoms = [0.5, 1, 1, 2.2], "Discrete(values=[0.5, 1, 2.2], probabilities=[0.25, 0.5, 0.25])"
    solution, truth = (ruinlab.solve(ruinlab.load("finite-horizon", Y=law, sigma=1)) for law in (sample, atoms))
    assert_covers(solution, X, truth.value(X), truth.error(X))


def test_the_error_shows_a_layer_that_is_too_young_to_resolve():
    solution, x = ruinlab.solve(within(4, "dW"), method="adaptive"), np.geomspace(1e-9, 1, 200)
    for t in 4 - np.array([1e-12, 1e-8, 1e-5, 1e-3]):
        value, error = solution.sketch(x, t)
        assert np.all(np.abs(value - 2 * stats.norm.cdf(-x / np.sqrt(4 - t))) <= error)


def test_the_step_that_travels_through_the_dual_model():
    """By Kendall's identity, the time of ruin has the density x/t times that of the surplus at zero."""

    def density(t, x):
        z = 2 * np.sqrt(t * (t - x))
        return x / t * np.exp(z + x - 2 * t) * special.ive(1, z) * 2 * t / z

    x = np.array([0.5, 1.9, 1.999, 2.001, 2.1])
    truth = [np.exp(-point) + integrate.quad(density, point, 2, args=(point,))[0] if point < 2 else 0 for point in x]
    value, error = ruinlab.solve(within(2, "-dt + Y*dN"), 1e-4).sketch(x)
    assert np.all(np.abs(value - truth) <= error) and error.max() < 0.01
