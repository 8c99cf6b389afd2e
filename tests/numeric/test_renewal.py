import numpy as np
import pytest
from helpers import LOMAX, assert_covers, surplus
from scipy.linalg import expm

import ruinlab

X = np.array([0, 0.3, 2, 10, 40])
PHASES = "PhaseType(initial=[1, 0, 0], generator=[[-3, 3, 0], [0, -3, 3], [0, 0, -3]])"


def renewal(wait, claims="Exponential(mean=1)", dynamics="2.5*dt - Y*dN"):
    return surplus(dynamics, N=f"Renewal(wait={wait})", Y=claims)


@pytest.mark.parametrize(
    ("wait", "claims"),
    [
        ("Gamma(shape=0.5, rate=1)", "Exponential(mean=1)"),
        ("Constant(value=0.5)", "Exponential(mean=1)"),
        ("Lomax(shape=3, scale=1)", "Exponential(mean=1)"),
        ("Uniform(min=0.2, max=0.8)", "Exponential(mean=1)"),
        ("Mixture(laws=[Exponential(rate=1), Exponential(rate=5)], weights=[0.4, 0.6])", PHASES),
    ],
)
def test_closed_forms_and_the_numerical_solver_agree(wait, claims):
    exact = ruinlab.solve(model := renewal(wait, claims))
    assert "Wiener-Hopf" in exact.method
    assert_covers(ruinlab.solve(model, method="adaptive"), X, exact.value(X))


def test_phase_type_claims_against_the_ladder_iteration():
    """The ladder height's initial vector is a fixed point of the waits' transform at a matrix."""
    generator, leaving, ladder = 3 * (np.eye(3, k=1) - np.eye(3)), np.array([0, 0, 3]), np.zeros(3)
    for _ in range(2000):
        whole = generator + np.outer(leaving, ladder)
        ladder = np.linalg.matrix_power(np.linalg.inv(np.eye(3) - 2.5 * whole / 4), 2)[0]
    model = renewal("Gamma(shape=2, rate=4)", PHASES)
    truth = [ladder @ expm(whole * x).sum(axis=1) for x in X]
    assert_covers(ruinlab.solve(model), X, truth, 1e-13)
    exec(ruinlab.derive(model).numpy(), module := {})
    assert module["value"](X) == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize(
    ("claims", "loss"),
    [(LOMAX, "Y"), (LOMAX, "min(Y, 2)"), ("Discrete(values=[0, 1, 2], probabilities=[0.3, 0.4, 0.3])", "Y")],
)
def test_exponential_waits_in_disguise_give_the_poisson_answer(claims, loss):
    dynamics = f"2.5*dt - {loss}*dN"
    truth = ruinlab.solve(surplus(dynamics, N="Poisson(rate=2)", Y=claims), 1e-11).sketch(X)[0]
    assert_covers(ruinlab.solve(renewal("Weibull(shape=1, scale=0.5)", claims, dynamics)), X, truth)


def test_certain_and_impossible_ruin():
    assert ruinlab.solve(renewal("Gamma(shape=2, rate=5)")).value(100) == 1
    assert ruinlab.solve(renewal("Uniform(min=1, max=2)", "Uniform(min=0, max=2)")).value(0) == 0
