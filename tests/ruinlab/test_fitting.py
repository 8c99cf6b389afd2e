import numpy as np
import pytest
from matplotlib.figure import Figure

import ruinlab

CLAIMS = np.random.default_rng(1).lognormal(0, 1, 4000)
REPORTED = CLAIMS[CLAIMS > 0.5]


def test_estimates_with_closed_forms():
    fits = ruinlab.fit(REPORTED, threshold=0.5, laws=["Exponential", "Pareto"])
    assert fits["Exponential"].parameters["rate"] == pytest.approx(1 / (REPORTED.mean() - 0.5), rel=1e-6)
    assert fits["Pareto"].parameters["shape"] == pytest.approx(1 / np.log(REPORTED / 0.5).mean(), rel=1e-6)


def test_the_true_law_is_found_from_truncated_claims():
    fits = ruinlab.fit(REPORTED, threshold=0.5, laws=["Gamma", "Lognormal", "Exponential"])
    assert fits.best.parameters == pytest.approx({"mu": 0, "sigma": 1}, abs=0.1)
    empirical, *_, fitted = fits.plot(ruinlab.load("classical"), Figure().subplots()).lines
    assert (empirical.get_label(), fitted.get_label()) == ("empirical", "fitted Lognormal")
    assert fitted.get_ydata() == pytest.approx(empirical.get_ydata(), abs=0.05)


def test_a_fit_that_runs_away_says_so():
    assert "no maximum" in ruinlab.fit(np.linspace(1, 2, 50), laws="Lomax").best.remark


def test_a_threshold_above_all_claims_is_refused():
    with pytest.raises(ruinlab.RuinlabError, match="from the threshold on"):
        ruinlab.fit(CLAIMS, threshold=1e9)


def test_a_fit_that_its_own_limit_beats_is_doubted():
    fits = ruinlab.fit(1 + np.random.default_rng(0).pareto(1.3, 500), laws=["Burr", "Pareto"])
    assert fits["Burr"].remark and fits.best.name == "Pareto"
