import numpy as np
import pytest
from helpers import CLASSICAL, LOMAX, surplus

import ruinlab

pytestmark = pytest.mark.filterwarnings("ignore::ruinlab.AccuracyWarning")


@pytest.mark.parametrize("overrides", [{"sigma1": 0}, {"sigma1": 2}, {"sigma1": 0, "r": 0, "Y": LOMAX}])
def test_fourth_order(overrides):
    model, x = ruinlab.load("kasumo", sigma2=0, **overrides), np.array([2, 4, 8])
    truth = ruinlab.solve(model).value(x)
    errors = [
        np.abs(ruinlab.solve(model, method="block-by-block", step=h, upper=120).value(x) - truth).max()
        for h in (0.05, 0.025)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize("overrides", [CLASSICAL, {"sigma1": 0, "sigma2": 0, "Y": LOMAX}, {"sigma1": 2, "sigma2": 0.2}])
def test_the_error_covers_the_grid_and_the_cut_tail(overrides):
    model, x = ruinlab.load("kasumo", **overrides), np.array([0, 0.333, 5, 50, 5000])
    solution = ruinlab.solve(model, method="block-by-block")
    assert np.all(np.abs(solution.value(x) - ruinlab.solve(model).value(x)) <= solution.error(x))
    assert solution.error(x).max() < 0.01


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [({}, "step below 3.5e-08"), ({"sigma1": 0}, "unbounded"), ({"sigma1": 2, "sigma2": 0.3}, "not levelled off")],
)
def test_it_says_what_it_cannot_resolve(overrides, reason):
    with pytest.raises(ruinlab.RuinlabError, match=f"cannot resolve .*{reason}"):
        ruinlab.solve(ruinlab.load("kasumo", **overrides), method="block-by-block", step=0.05, upper=100)


def test_the_error_covers_rare_large_claims_beyond_the_grid():
    model = surplus("(3 + 0.001*x)*dt - Y*dN - Z*dK", K="Poisson(rate=1e-5)", Z="Exponential(mean=1e4)")
    solution = ruinlab.solve(model, method="block-by-block", step=0.05, upper=20)
    assert abs(solution.value(3) - ruinlab.solve(model).value(3)) <= solution.error(3)
