"""The general solver behind a fast one, for the points at which that fails or misses its tolerance."""

from contextlib import suppress

import numpy as np

from derive.calls import BREAKDOWNS
from derive.errors import RuinlabError, UnsupportedError
from numeric.compile.lambdify import Array
from numeric.solvers.value import ValueFunction

# How a solver fails on a model that may well have an answer. Any other RuinlabError says that it has none.
FAILURES = (UnsupportedError, np.linalg.LinAlgError, *BREAKDOWNS)
# The grid is no help where the error is already below this, relative to what the tolerance is measured against.
GRID_ACCURACY = 1e-6


def misses(function: ValueFunction, value: Array, error: Array, least: float = GRID_ACCURACY) -> Array:
    """Where the error exceeds both the tolerance and `least`. A tail that lacks digits of its own does not count."""
    if function.magnitude is None or function.boundary.payout is not None:
        size = function.allowed_error(value) / function.tolerance
    else:
        size = np.full(value.shape, function.magnitude)
    return ~(error <= max(function.tolerance, least) * size) & ~np.isinf(value)


def backed_up(function: ValueFunction, x: Array, t: float) -> tuple[Array, Array]:
    """Like `anywhere`, with the better of the two answers at each point."""
    if function.fallback is None:
        return function.anywhere(x, t)
    try:
        value, error = function.anywhere(x, t)
    except FAILURES:
        if (general := function.fallback()) is not None:
            with suppress(RuinlabError):
                return general.anywhere(x, t)
        raise
    if (missed := np.flatnonzero(misses(function, value, error))).size and (general := function.fallback()):
        with suppress(RuinlabError):
            other, other_error = general.anywhere(x[missed], t)
            is_better = ~(error[missed] <= other_error)
            value, error = value.copy(), error.copy()
            value[missed[is_better]], error[missed[is_better]] = other[is_better], other_error[is_better]
    return value, error
