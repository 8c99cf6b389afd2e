"""Arrays of integrals in double precision, for laws whose integrals have no formula."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive.errors import UnsupportedError

# In natural logarithms of the distance from the lower limit.
PANELS = np.arange(-72.0, 1, 6)
UNBOUNDED = np.r_[np.arange(-96.0, 96, 6), 96, 140, 230, 400, 700]


def integrals(function: Callable[..., Any], low: ArrayLike, high: ArrayLike, *others: ArrayLike) -> NDArray[Any]:
    """Of function(y, *others), whose mass may lie at any scale beyond `low`."""
    from scipy.integrate import tanhsinh

    if np.all(np.asarray(low) == -np.inf):
        middle = np.minimum(high, 0)
        below = integrals(lambda y, *rest: function(-y, *rest), -middle, np.inf, *others)
        return below + integrals(function, middle, high, *others)
    start, end, *rest = (
        a[..., None] for a in np.broadcast_arrays(*(np.asarray(v, float) for v in (low, high, *others)))
    )

    def stretched(v: NDArray[Any], origin: NDArray[Any], *arguments: NDArray[Any]) -> NDArray[Any]:
        return np.nan_to_num(function(origin + np.exp(v), *arguments) * np.exp(v), posinf=0)

    with np.errstate(all="ignore"):
        reach = np.log(np.maximum(end - start, 1e-300))
        edges = np.minimum(UNBOUNDED, reach) if (reach > 40).any() else reach + PANELS
        edges = np.concatenate([edges[..., :1] - 600, edges], axis=-1)
        found = tanhsinh(stretched, edges[..., :-1], edges[..., 1:], args=(start, *rest), atol=1e-290, maxlevel=7)
    total, error = found.integral.sum(axis=-1), np.nan_to_num(found.error).sum(axis=-1)
    if np.any(error > 1e-9 * np.abs(found.integral).sum(axis=-1) + 1e-200):
        raise UnsupportedError("an integral over the law could not be computed accurately; it may have a kink.")
    return np.where(end[..., 0] > start[..., 0], total, 0.0)
