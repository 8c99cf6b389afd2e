import os

# The tests run on every core already.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


# One for each objective, and quick to solve.
QUICK_SEEDS = (0, 55, 2, 48, 22, 23, 24, 7, 26)


def pytest_addoption(parser):
    parser.addoption("--models", type=int, help="try this many random models in test_invariances.py")


def pytest_generate_tests(metafunc):
    if metafunc.module.__name__.endswith("test_invariances"):
        count = metafunc.config.getoption("models")
        metafunc.parametrize("seed", range(count) if count else QUICK_SEEDS)
