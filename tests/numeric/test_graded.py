"""The quick first stage, against the marching solver at a far tighter tolerance."""

import numpy as np
import pytest
from helpers import CLASSICAL, LOMAX

import ruinlab
from numeric.solvers.fixed.graded import Graded

X = np.r_[0, np.geomspace(1e-8, 1e5, 150)]
FAR_AND_RARE = "Mixture(laws=[Lomax(shape=3, scale=2), Exponential(mean=1e7)], weights=[1 - 1e-8, 1e-8])"


@pytest.mark.parametrize(
    "law", [LOMAX, "Lomax(shape=1.5, scale=1e6)", "Gamma(shape=0.5, rate=1)", "Lognormal(mu=0, sigma=1)", FAR_AND_RARE]
)
@pytest.mark.parametrize("settings", [CLASSICAL, {"sigma1": 0, "sigma2": 0}, {}, {"sigma1": 1, "sigma2": 0.15}])
def test_the_error_covers_the_truth(law, settings):
    model = ruinlab.load("kasumo", Y=law, **settings)
    solution, truth = ruinlab.solve(model), ruinlab.solve(model, 1e-10, method="adaptive")
    x = X[(50 if law.startswith("Gamma") else np.inf) > X]
    assert np.all(np.abs(solution.value(x) - truth.sketch(x)[0]) <= solution.error(x) + truth.error(x))


def test_it_finds_the_start_under_interest():
    model = ruinlab.load("kasumo", Y=LOMAX, k=1, sigma1=0, sigma2=0)
    solution = ruinlab.solve(model)
    assert isinstance(solution._function, Graded)
    assert abs(solution.value(0) - 0.6250862434197919) <= solution.error(0) <= 1e-9
