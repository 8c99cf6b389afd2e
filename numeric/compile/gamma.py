"""The tail of the gamma law on arrays. For a shape a below 1 and a small z, SciPy takes microseconds a point.

There the series is summed here, with its coefficients found once:

    Q(a, z) = 1 - P - P a (sum over n >= 1 of (-z)^n / (n! (a + n))),    with  P = z^a / Gamma(1 + a).
"""

from functools import lru_cache
from typing import Any

import mpmath as mp
import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray
from scipy.special import factorial, gammaincc

# Up to this z, so many terms reach rounding. For fewer points than the last, the series does not pay.
LARGEST, TERMS, FEWEST_POINTS = 1.1, 20, 200


@lru_cache(maxsize=64)
def _series(shape: float) -> tuple[float, NDArray[Any]]:
    """log Gamma(1 + a), without the rounding of 1 + a, and the coefficients."""
    with mp.workprec(120):
        logarithm = float(mp.loggamma(1 + mp.mpf(shape)))
    n = np.arange(1, TERMS)
    return logarithm, np.r_[0, shape * (-1.0) ** n / (factorial(n) * (shape + n))]


def gamma_tail(shape: Any, z: Any) -> NDArray[Any]:
    if np.ndim(shape) or not 0 < shape < 1 or np.size(z) < FEWEST_POINTS:
        return gammaincc(shape, z)
    (logarithm, coefficients), is_small = _series(float(shape)), (z > 0) & (z <= LARGEST)
    tail, power = np.empty(z.shape), shape * np.log(z[is_small]) - logarithm
    tail[is_small] = -np.expm1(power) - np.exp(power) * polyval(z[is_small], coefficients)
    tail[~is_small] = gammaincc(shape, z[~is_small])
    return tail
