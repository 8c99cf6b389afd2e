import os

import pytest

# The tests run on every core already.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# For each file of random models, seeds that cover its kinds and are quick to solve.
QUICK_SEEDS = {"test_invariances": (0, 55, 2, 48, 22, 23, 24, 7, 26), "test_traps": range(12)}


def pytest_addoption(parser):
    parser.addoption("--models", type=int, help="try this many random models")


def pytest_generate_tests(metafunc):
    if (quick := QUICK_SEEDS.get(metafunc.module.__name__.rpartition(".")[2])) is not None:
        count = metafunc.config.getoption("models")
        metafunc.parametrize("seed", range(count) if count else quick)


@pytest.fixture
def first_run_only(monkeypatch):
    """A check adds no paths to its first run. That may leave it too coarse to pass, but it still `agrees`."""
    monkeypatch.setattr("verify.checks.simulated.MOST_WORK", 0)


@pytest.fixture
def no_proof(monkeypatch):
    """The derivation takes any candidate for right, so that a spoiled one reaches the check."""
    from derive.verification.findings import Finding

    monkeypatch.setattr("derive.verification.prover._settled", lambda *_: Finding("tested", "It was not looked at."))
