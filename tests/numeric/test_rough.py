"""Empirical claims, against the same claims as a discrete law in the adaptive solver."""

import pickle

import numpy as np
import pytest
from helpers import surplus

import ruinlab

X = [0, 0.01, 1, 2.3, 10, 30]
ATOMS = "Discrete(values=[0, 0.7, 1, 3.1], probabilities=[0.2, 0.2, 0.4, 0.2])"
SAMPLE = np.random.default_rng(0).exponential(1, 3000)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("classical", {}),
        ("excess-of-loss", {}),
        ("kasumo", {"sigma1": 0, "sigma2": 0}),
        ("kasumo", {"sigma1": 1, "sigma2": 0, "r": 0}),
        ("kasumo", {}),
        ("kasumo", {"sigma1": 0.3, "sigma2": 0.1}),
    ],
)
def test_the_error_covers_the_truth(name, settings):
    solution = ruinlab.solve(ruinlab.load(name, Y=[1, 0.7, 0, 1, 3.1], **settings))
    miss = np.abs(solution.value(X) - ruinlab.solve(ruinlab.load(name, Y=ATOMS, **settings)).value(X))
    assert np.all(miss <= solution.error(X)) and np.all(solution.error(X) <= 1e-6)


def test_a_million_claims_lie_near_their_law():
    quantiles = -np.log((np.arange(10**6) + 0.5) / 10**6)
    solution = ruinlab.solve(ruinlab.load("classical", Y=quantiles))
    assert solution.value(X) == pytest.approx(
        ruinlab.solve(ruinlab.load("classical", Y="Exponential(mean=1)")).value(X), abs=1e-5
    )
    assert "1,000,000 claims" in solution.notes[0]


def test_a_file_is_found_from_its_model_and_read_anew(tmp_path):
    law = "Empirical(file='claims.csv', column='Loss')"
    (tmp_path / "m.toml").write_text(
        f'state = "x"\ndynamics = "4*dt - Y*dN"\nobjective.kind = "ruin"\n[random]\nN = "Poisson(rate=1)"\nY = "{law}"'
    )
    for claims, mean in (("1\n3", 2), ("1\n5", 3)):
        (tmp_path / "claims.csv").write_text(f"Loss\n{claims}\n")
        model = pickle.loads(pickle.dumps(ruinlab.load(tmp_path / "m.toml")))
        assert ruinlab.solve(model).value(0) == pytest.approx(mean / 4, abs=1e-6)


def test_the_check_and_the_adjustment_coefficient(first_run_only):
    model = ruinlab.load("classical", Y=SAMPLE, loading=0.2)
    rate = ruinlab.derive(model).evaluate("adjustment_coefficient")
    assert np.mean(np.expm1(rate * SAMPLE)) == pytest.approx(1.2 * rate * SAMPLE.mean(), rel=1e-10)
    assert ruinlab.check(ruinlab.solve(model), [2]).agrees


@pytest.mark.parametrize(
    ("name", "settings"), [("kasumo", {"k": 0.3, "sigma1": 0, "sigma2": 0}), ("classical", {"discount": 0.05})]
)
def test_the_error_covers_what_blurring_changes(name, settings):
    solution = ruinlab.solve(ruinlab.load(name, Y=[1, 0.7, 0, 1, 3.1], **settings))
    miss = np.abs(solution.value(X) - ruinlab.solve(ruinlab.load(name, Y=ATOMS, **settings)).value(X))
    assert np.all(miss <= solution.error(X))


def test_a_sample_serves_a_control_problem():
    model, x = ruinlab.load("eisenberg-schmidli-classical"), [0, 1, 3]
    solution, truth = ruinlab.solve(model.replace(Z=-np.log((np.arange(5000) + 0.5) / 5000))), ruinlab.solve(model)
    assert np.all(np.abs(solution.value(x) - truth.value(x)) <= solution.error(x))
    assert solution.policy(x)["b"] == pytest.approx(truth.policy(x)["b"], abs=0.02)
    assert "spread evenly" in solution.notes[-1]


@pytest.mark.parametrize(
    "dynamics",
    [
        "(2 + P(Y >= 1) + 2*P(Y < 0.7) + 4*P(Y > 0) + 8*P(Y <= 1) + P(Y >= 0))*dt - Y*dN",
        "2*dt - (Y if Y >= 1 else 0)*dN",
        "2*dt - (Y if Y > 1 else 0)*dN",
        "3*dt - (Y + 1 if Y > 0 else 0)*dN",
        "3*dt - (0 if Y < 1 else (Y + 1 if Y > 1 else 0.5))*dN",
    ],
)
def test_claims_that_equal_a_threshold(dynamics):
    solution, truth = (ruinlab.solve(surplus(dynamics, Y=law)) for law in ([1, 0.7, 0, 1, 3.1], ATOMS))
    assert solution.value(X) == pytest.approx(truth.value(X), abs=1e-6)


def test_a_sample_that_cannot_be_blurred_goes_to_the_grid():
    model = surplus("2*dt - (Y if Y >= 1 else 0)*dN", Y=[1, 0.7, 0, 1, 3.1]).replace(discount=0.05)
    atoms = model.replace(Y="Discrete(values=[0, 1, 3.1], probabilities=[0.4, 0.4, 0.2])")
    solution = ruinlab.solve(model, 1e-3)
    assert "grid" in solution.method and solution.value(2) == pytest.approx(ruinlab.solve(atoms).value(2), abs=1e-3)


def test_a_truncated_sample_is_its_larger_claims(tmp_path, first_run_only):
    np.savetxt(path := tmp_path / "claims.csv", SAMPLE, header="Loss", comments="")
    law = f"Truncated(law=Empirical(file='{path.as_posix()}', column='Loss'), min=0.5)"
    solution, truth = (ruinlab.solve(ruinlab.load("classical", Y=claims)) for claims in (law, SAMPLE[SAMPLE > 0.5]))
    assert solution.value(X) == pytest.approx(truth.value(X), abs=1e-6)
    assert ruinlab.check(solution, [2]).agrees
