from dataclasses import replace

import numpy as np
import pytest
from helpers import CLASSICAL, LOMAX, surplus

import ruinlab
from ruinlab.api import as_claimed
from verify.reference import Goal
from verify.references.spectral import spectral_reference
from verify.residuals.numbers import Equation


@pytest.mark.parametrize(
    ("model", "at", "route"),
    [
        (lambda: ruinlab.load("kasumo", r=0, sigma2=0), [0, 1e-7, 5, 600], "partial fractions"),
        (lambda: ruinlab.load("classical", Y=LOMAX), [0, 1, 1e6], "Talbot"),
        (lambda: ruinlab.load("classical", loading=-0.1), [1], "net profit"),
        (lambda: ruinlab.load("kasumo", sigma1=0, sigma2=0.3), [0, 50], "Chebyshev"),
        (lambda: ruinlab.load("kasumo", sigma1=1, sigma2=0.4), [1], "Chebyshev"),
        (lambda: ruinlab.load("kasumo", sigma1=0, sigma2=0, Y=LOMAX), [0, 10], "Chebyshev"),
        (lambda: ruinlab.load("kasumo", k=0.1), [5, 20], "Chebyshev"),
        (lambda: ruinlab.load("excess-of-loss"), [0, 2, 3.5], "Chebyshev"),
        (lambda: surplus("(2 if x < 5 else 1.2)*dt - Y*dN"), [1, 5, 6], "Chebyshev"),
        (lambda: surplus("1.2*dt - (1 + 1/(1 + x))/2*Y*dN"), [1], "Chebyshev"),
    ],
)
def test_a_right_answer_passes(model, at, route):
    check = ruinlab.check(ruinlab.solve(model()), at)
    assert check.passed, check.rows
    assert route in check.method and check.digits >= 30
    assert all(row.reference_error <= min(1e-10, 1e-8 * row.reference) for row in check.rows)


def test_the_two_references_agree():
    model = ruinlab.load("classical", Y=LOMAX, loading=0.5)
    reference = spectral_reference(model.facts(), [1, 100], Goal(1e-10, 1e-8, 0), lambda _: None)
    for value, error, talbot in zip(
        reference.values, reference.errors, [0.504343093187182, 0.0009375514639618864], strict=True
    ):
        assert abs(value - talbot) <= error + 1e-15


@pytest.mark.parametrize("overrides", [CLASSICAL, {"sigma1": 0, "sigma2": 0}])
def test_a_value_that_is_off_by_a_little_fails(overrides):
    solution = ruinlab.solve(ruinlab.load("kasumo", **overrides))
    honest = solution.value
    solution.value = lambda x: honest(x) + 3e-8
    check = ruinlab.check(solution, [1])
    assert not check and "the difference exceeds the tolerance" in check.rows[0].faults


def test_a_wrong_tail_fails_however_small():
    solution = ruinlab.solve(ruinlab.load("classical"))
    honest = solution.value
    solution.value = lambda x: honest(x) * np.where(np.asarray(x) > 100, 1.00001, 1)
    assert ruinlab.check(solution, [1]) and not ruinlab.check(solution, [600])


def test_an_error_estimate_that_is_too_small_fails():
    solution = ruinlab.solve(ruinlab.load("classical"))
    honest = solution.value
    solution.value = lambda x: honest(x) + 1e-9
    assert ruinlab.check(solution, [1]).rows[0].faults == ("the difference exceeds the stated error",)


def test_the_residual_rejects_another_models_solution():
    model = ruinlab.load("kasumo", sigma1=1, Y=LOMAX)
    answers = (as_claimed(ruinlab.solve(solved), [2], 0)[0] for solved in (model, model.replace(k=0.81)))
    equations = (Equation(replace(claimed, model=model), np.array([[2.0]]), 0) for claimed in answers)
    right, wrong = (equation.terms("", np.zeros((0, 1, 1))) for equation in equations)
    assert abs(right.total) < 1e-9 * right.size and abs(wrong.total) > max(1e-4 * wrong.size, 100 * wrong.error)


@pytest.mark.parametrize("law", ["Pareto(shape=3, min=1)", "Weibull(shape=0.6, scale=1)"])
def test_kinked_and_singular_laws_are_checked(law):
    check = ruinlab.check(ruinlab.solve(ruinlab.load("classical", Y=law)), [0, 5])
    assert check.passed and "double precision" in check.method
