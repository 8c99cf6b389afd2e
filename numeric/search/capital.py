"""Inverse questions: the capital needed for a target, and the range of surplus that is worth looking at."""

import numpy as np
from scipy.optimize import brentq

from derive.errors import RuinlabError
from numeric.solvers.value import NEGLIGIBLE, ValueFunction

FARTHEST = 1e100


def _value(function: ValueFunction, x: float) -> float:
    return float(function.sketch(np.array([x]))[0][0])


def _least_surplus(function: ValueFunction, target: float, farthest: float) -> float:
    """The least x at which the value is at most the target, or infinity if that is beyond `farthest` scales."""
    low, high = 0.0, function.scale
    if _value(function, low) <= target:
        return low
    while _value(function, high) > target:
        if high > farthest * function.scale:
            return np.inf
        low, high = high, 2 * high
    excess = lambda x: np.log(max(_value(function, x), 1e-300) / target)  # noqa: E731
    return brentq(excess, low, high, xtol=1e-300, rtol=1e-14, maxiter=500, disp=False)


def capital(function: ValueFunction, target: float) -> tuple[float, float]:
    """The least surplus at which the ruin probability is at most `target`, and the error of that surplus."""
    if not NEGLIGIBLE <= target <= 1:
        raise RuinlabError(f"a target ruin probability lies between {NEGLIGIBLE:g} and 1, not at {target:g}.")
    if np.isinf(needed := _least_surplus(function, target, FARTHEST)):
        reason = " ".join(function.notes) or f"it takes more than {FARTHEST:g} typical claims."
        raise RuinlabError(f"no capital brings the ruin probability down to {target:g}: {reason}")
    error = float(function.sketch(np.array([needed]))[1][0])
    least = _least_surplus(function, target + error, FARTHEST)
    most = _least_surplus(function, target - error, FARTHEST) if error < target else np.inf
    return needed, max(needed - least, most - needed) + 1e-13 * needed


def extent(function: ValueFunction) -> float:
    """A round surplus by which the value has fallen to a fiftieth, or has at least gone some way there."""
    if not function.boundary.has_floor:
        return 10 * function.scale
    if function.boundary.payout is not None:
        reach = 1.5 * (function.barrier or 0)
    elif function.boundary.penalty is not None:
        x = function.scale * np.r_[0, 1.5 ** np.arange(-4, 12)]
        values = function.sketch(x)[0]
        # A running reward rises toward a limit, where a penalty dies away.
        sizes = np.abs(values - values[-1] * (np.abs(values).argmax() > 8))
        reach = x[sizes >= sizes.max() / 50].max()
    elif np.isinf(reach := _least_surplus(function, (start := _value(function, 0.0)) / 50, 1e2)):
        reach = max(_least_surplus(function, start * 0.7, 1e9), 50 * function.scale)
    if not 0 < reach < np.inf:
        reach = 10 * function.scale
    unit = 10.0 ** np.floor(np.log10(reach))
    return float(next(unit * n for n in (1, 2, 5, 10) if unit * n >= reach))
