"""The default solver against closed forms that are written out here."""

import mpmath as mp
import numpy as np
import pytest
from helpers import CLASSICAL, LOMAX, surplus

import ruinlab


def assert_solves(model, x, want):
    solution, want = ruinlab.solve(model, method="adaptive"), np.array(want, float)
    miss = np.abs(solution.value(x) - want)
    assert np.all(miss <= np.minimum(1e-8, 1e-6 * want))
    assert np.all(miss <= solution.error(x) + 1e-15 * want)


def segerdahl(c, r, rate, x):
    """Exponential claims of mean 1 with interest. Under a negative premium, survival starts at -c/r."""
    with mp.workdps(40):
        c, r, rate = (mp.mpf(str(value)) for value in (c, r, rate))
        shape, start = rate / r, max(c / r, 0)
        total = mp.gammainc(shape, start) + start**shape * mp.exp(-start) / shape
        return [mp.gammainc(shape, c / r + point) / total if c / r + point > 0 else 1 for point in x]


@pytest.mark.parametrize(
    ("c", "r", "rate", "x"),
    [
        (1.2, 0.05, 1, [0, 1, 50, 160]),
        (0.5, 0.05, 1, [0, 5, 10, 60]),
        (0.5, 0.0001, 1, [0, 4800, 5000, 5600]),
        (0, 0.1, 1, [0, 1, 10, 40]),
        (-0.5, 0.05, 1, [0, 10, 20, 30, 80]),
        (-1, 1, 0.2, [0.5, 1.001, 1.5, 20]),
    ],
)
def test_interest_with_any_premium(c, r, rate, x):
    assert_solves(surplus(f"({c} + {r}*x)*dt - Y*dN", N=f"Poisson(rate={rate})"), x, segerdahl(c, r, rate, x))


def test_far_into_a_light_tail():
    x = np.array([0, 700, 3000])
    assert_solves(ruinlab.load("classical"), x, np.exp(-x / 6) / 1.2)


def test_money_in_millions():
    x = np.array([0, 1e6, 3e8])
    assert_solves(ruinlab.load("classical", Y="Exponential(mean=1e6)"), x, np.exp(-x / 6e6) / 1.2)


@pytest.mark.parametrize(
    ("dynamics", "psi"),
    [
        ("dt + 2*dW", lambda x: mp.exp(-x / 2)),
        ("(x - 3)*dt + dW", lambda x: mp.erfc(x - 3) / mp.erfc(-3)),
        ("2/(1 + x)*dt + dW", lambda x: (1 + x) ** -3),
        ("0.55*(1 + x)*dt + (1 + x)*dW", lambda x: (1 + x) ** mp.mpf("-0.1")),
        ("(0.25 + x/2)*dt + sqrt(x)*dW", lambda x: mp.erfc(mp.sqrt(x))),
    ],
)
def test_pure_diffusions(dynamics, psi):
    x = [0, 0.5, 3, 12]
    assert_solves(surplus(dynamics), x, [psi(mp.mpf(point)) for point in x])


def test_claims_of_a_sure_size():
    x, rho = [0, 0.5, 1, 2, 3.5], 1 / mp.mpf("1.2")
    erlang = [
        1 - (1 - rho) * sum((rho * (j - u)) ** j / mp.fac(j) * mp.exp(rho * (u - j)) for j in range(int(u) + 1))
        for u in x
    ]
    assert_solves(surplus("1.2*dt - dN"), x, erlang)


def test_a_rare_catastrophe_is_not_cut_off():
    model = surplus("3*dt - Y*dN - Z*dM", M="Poisson(rate=1e-14)", Z="Exponential(mean=1e7)")
    assert ruinlab.solve(model, method="adaptive").value(1000) == pytest.approx(1e-7 / 2 * np.exp(-1e-4), rel=1e-6)


def test_a_narrow_feature_is_not_stepped_over():
    plain, dented = (ruinlab.solve(surplus(f"(1.1 - {d}*exp(-400*(x - 30)^2))*dt - Y*dN")).value(29) for d in (0, 0.5))
    assert dented > 1.001 * plain


def test_certain_and_impossible_ruin_say_why():
    certain = ruinlab.solve(ruinlab.load("kasumo", k=0.3, **CLASSICAL))
    assert certain.value([0, 1e9]).tolist() == [1, 1]
    assert "net profit" in certain.notes[0]
    assert "volatility" in ruinlab.solve(ruinlab.load("kasumo", sigma2=0.4)).notes[0]
    assert ruinlab.solve(surplus("x*dt + x*dW")).value(1) == 0


def test_a_value_does_not_depend_on_earlier_questions():
    solution = ruinlab.solve(ruinlab.load("kasumo", Y=LOMAX))
    before = solution.value(5)
    solution.value(1e9)
    assert solution.value(5) == before


def test_a_missed_tolerance_is_announced():
    solution = ruinlab.solve(ruinlab.load("kasumo", sigma2=0.3), tol=1e-14)
    with pytest.warns(ruinlab.AccuracyWarning, match="tolerance 1e-14 is missed"):
        solution.value(1)


def test_a_coefficient_that_is_undefined_somewhere_is_refused():
    with pytest.raises(ruinlab.RuinlabError, match="drift is not a finite real number"):
        ruinlab.solve(surplus("(2 + sqrt(x - 1))*dt - Y*dN"))


def test_capital():
    solution = ruinlab.solve(ruinlab.load("classical"), method="adaptive")
    targets = np.array([0.9, 0.01, 1e-30])
    miss = np.abs(solution.capital(targets) - np.maximum(-6 * np.log(1.2 * targets), 0))
    assert np.all(miss <= solution.capital_error(targets)) and solution.capital_error(0.01) < 1e-7
    with pytest.raises(ruinlab.RuinlabError, match="no capital .* ruin is certain"):
        ruinlab.solve(ruinlab.load("classical", loading=0)).capital(0.01)
    with pytest.raises(ruinlab.RuinlabError, match="target"):
        solution.capital(0)


def test_a_level_that_cannot_be_fallen_through_is_safe():
    psi = [float(mp.quad(lambda y: mp.exp(y * y - 10 * y), [x, 2])) for x in (0, 1)]
    assert_solves(surplus("(5 - x)*dt + (1 if x < 2 else 0)*dW"), [1, 3], [psi[1] / psi[0], 0])
    assert ruinlab.solve(surplus("dt + (x - 2)*dW")).value(3) == 0
    stopping = ruinlab.solve(surplus("0.5*dt - Y*dN", N="Poisson(rate=1 if x < 5 else 0)"))
    assert stopping.value([4, 6]) == pytest.approx([1 - (2 * np.exp(4) - 1) / (2 * np.exp(5) - 1), 0])


def test_a_claim_with_a_fixed_cost():
    assert ruinlab.solve(surplus("3*dt - (Y + 0.5)*dN")).value(0) == pytest.approx(0.5, abs=1e-12)


def test_the_error_covers_a_logarithmic_tail():
    solution = ruinlab.solve(surplus("(1/(2*(x + 3)) + 1/((x + 3)*log(x + 3)))*dt + dW"))
    with pytest.warns(ruinlab.AccuracyWarning):
        assert abs(solution.value(20) - np.log(3) / np.log(23)) <= solution.error(20)
