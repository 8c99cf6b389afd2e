"""A polynomial that stands in for a costly formula on a bounded interval."""

import numpy as np
from numpy.polynomial import chebyshev

from numeric.compile.lambdify import Array, Values

DEGREE = 19
PLACES = chebyshev.chebpts1(DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(PLACES, DEGREE))
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(row), (0, DEGREE - i)) for i, row in enumerate(np.eye(DEGREE + 1))])
# Bounds how much interpolation magnifies the errors at its points.
LEBESGUE = 3


def interpolated(formula: Values, low: float, high: float, slack: float) -> Values:
    """The formula itself, unless its interpolant is good to the relative error `slack` throughout."""
    values, errors = formula(low + (high - low) * (PLACES + 1) / 2)
    series = _TO_SERIES @ values
    powers = series @ _TO_POWERS
    error = LEBESGUE * errors.max() + 4 * np.abs(series[-2:]).sum() + 1e-14 * np.abs(powers).sum()
    if not error <= slack * np.abs(values).min():
        return formula

    def polynomial(x: Array) -> tuple[Array, Array]:
        place, total = (2 * x - (low + high)) / (high - low), np.zeros(x.shape)
        for coefficient in powers[::-1].tolist():
            total *= place
            total += coefficient
        return total, np.full(x.shape, error)

    return polynomial
