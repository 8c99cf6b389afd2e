"""The root and the integral of a function of one float, whatever its unit. They need only NumPy and SciPy."""

import math
from collections.abc import Callable

import numpy as np


def crossing(function: Callable[[float], float], low: float, high: float, clipped: bool) -> float:
    """Where the function turns from negative to positive. If it does not, NaN or, if `clipped`, an end."""
    from scipy.optimize import brentq

    def point(u: float) -> float:
        if math.isinf(low):
            return high - np.exp(-u) if math.isfinite(high) else np.sinh(u)
        return low + np.exp(u) if math.isinf(high) else low + (high - low) / (1 + np.exp(-u))

    # The bracket is sought on a logarithmic scale, from a start that is no round number.
    near = 0.077
    step = 1.0 if function(point(near)) < 0 else -1.0
    for _ in range(30 if math.isfinite(low + high) else 150):
        if (function(point(near + step)) < 0) != (step > 0):
            # The function may jump across zero, even at zero itself. Then this comes to a long bisection.
            return brentq(function, point(near), point(near + step), xtol=1e-300, rtol=1e-15, maxiter=200, disp=False)
        near += step
    return (high if step > 0 else low) if clipped else math.nan


def integral(function: Callable[[float], float], low: float, high: float) -> float:
    """The range is cut around the distance from `low` at which most of the mass lies."""
    from scipy.integrate import quad

    def finite(y: float) -> float:
        return value if math.isfinite(value := function(y)) else 0.0

    if low >= high:
        return -integral(function, high, low) if low > high else 0.0
    if math.isinf(low):
        middle = min(high, 0.0)
        return integral(lambda y: function(-y), -middle, math.inf) + integral(function, middle, high)
    distances = min(high - low, 2.0**52) * 4.0 ** -np.arange(1, 52 if math.isinf(high) else 8)
    unit = max(distances, key=lambda distance: abs(finite(low + distance)) * distance)
    end = (high - low) / unit
    edges = [0, *(cut for cut in (4, 64) if cut < end), end]
    parts = (
        quad(lambda u: finite(low + unit * u), start, stop, epsabs=0, epsrel=1e-13, limit=200, full_output=1)[0]
        for start, stop in zip(edges, edges[1:], strict=False)
    )
    return unit * sum(parts)
