import mpmath as mp
import numpy as np
import pytest

from numeric.compile.gamma import gamma_tail


@pytest.mark.parametrize("shape", [1e-6, 0.01, 0.67, 0.999, 2.5])
def test_the_tail_keeps_its_digits(shape):
    z = np.r_[0, np.geomspace(1e-30, 1, 150), np.linspace(1, 3, 60)]
    with mp.workdps(30):
        exact = [float(mp.gammainc(shape, point, mp.inf, regularized=True)) for point in z]
    assert gamma_tail(shape, z) == pytest.approx(exact, rel=2e-14, abs=0)
