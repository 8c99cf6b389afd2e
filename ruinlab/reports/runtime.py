"""What an exported module needs beyond NumPy and SciPy's own functions. This source is copied into it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, linalg, optimize

from numeric.compile.logarithms import log_hh


def _values(defaults: dict[str, float], overrides: dict[str, float]) -> dict[str, float]:
    if unknown := overrides.keys() - defaults.keys():
        raise TypeError(f"unknown parameters: {sorted(unknown)}")
    return defaults | overrides


def _each(function: Callable[..., float], *arguments: Any) -> Any:
    """Point by point, so that only the branch that applies is computed."""
    with np.errstate(all="ignore"):
        if not arguments:
            return float(function())
        return np.vectorize(function, otypes=[float])(*(np.asarray(a, float) for a in arguments))[()]


def _hh(order: float, z: Any) -> Any:
    return (order + 2) * _hh(order + 2, z) + z * _hh(order + 1, z) if order < 0 else np.exp(log_hh(order, z))


def _integral(function: Callable[[float], float], low: float, high: float) -> float:
    """Cut around the octave that holds the most mass, so that the unit of money does not matter."""
    if low >= high:
        return -_integral(function, high, low) if low > high else 0.0
    if np.isinf(low):
        middle = min(high, 0.0)
        return _integral(lambda y: function(-y), -middle, np.inf) + _integral(function, middle, high)
    distances = min(high - low, 2.0**60) * 4.0 ** -np.arange(1, 60 if np.isinf(high) else 8)
    peak = max(distances, key=lambda d: np.nan_to_num(abs(function(low + d)) * d))
    cuts = [low, *(cut for cut in low + peak * 4.0 ** np.arange(-1, 4) if cut < high), high]

    def scaled(u: float) -> float:
        return np.nan_to_num(function(low + peak * u))

    edges = [(cut - low) / peak for cut in cuts]
    pairs = zip(edges[:-1], edges[1:], strict=True)
    return peak * sum(integrate.quad(scaled, a, b, epsabs=0, epsrel=1e-12, full_output=1)[0] for a, b in pairs)


def _root(function: Callable[[float], float], low: float, high: float, clipped: bool) -> float:
    """Where the function turns from negative to positive."""
    steps = 1.003 * 2.0 ** np.arange(-40, 41)
    if np.isinf(low):
        points = high - steps[::-1] if np.isfinite(high) else np.r_[-steps[::-1], steps]
    else:
        points = low + (steps if np.isinf(high) else (high - low) * steps / (1 + steps))
    values = np.array([function(point) for point in points])
    rising = np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))
    if not rising.size:
        return (low if values[0] >= 0 else high) if clipped else np.nan
    return optimize.brentq(function, *points[rising[-1] : rising[-1] + 2], xtol=1e-300, rtol=1e-15)


def _over_roots(term: Callable[[complex], complex], coefficients: list[float]) -> Any:
    return np.real(sum(term(root) for root in np.roots(coefficients) if root.real < 0))


def _other_roots(root: complex, coefficients: list[float]) -> Any:
    others = sorted((q for q in np.roots(coefficients) if q.real < 0), key=lambda q: abs(q - root))[1:]
    return np.prod([q / (q - root) for q in others])


def _solved(rates: Callable[..., Any], end: float, values: list[float], time: float) -> Any:
    if time == end:
        return values

    def run(**tolerances: Any) -> Any:
        return integrate.solve_ivp(
            lambda t, y: rates(t, *y), (end, time), np.array(values, float), "DOP853", **tolerances
        )

    # A rough run shows each component's unit.
    found = run(rtol=1e-12, atol=1e-13 * np.abs(run(rtol=1e-3, atol=1e-9).y).max(axis=1) + 1e-300)
    return found.y[:, -1] if found.success else np.full(len(values), np.nan)


def _equilibrium(rates: Callable[..., Any], near: list[float]) -> Any:
    found = optimize.root(lambda y: rates(*y), np.array(near, float), tol=1e-13)
    return found.x if found.status in (1, 3) else np.full(len(near), np.nan)


def _propagated(matrix: Any, start: Any, span: float) -> Any:
    return (linalg.expm(matrix * span) @ start)[:, 0]


def _decaying(matrix: Any, places: list[int], values: list[float], x: float) -> Any:
    """By the Schur form, which stays accurate where eigenvalues repeat."""
    balanced, scales = linalg.matrix_balance(np.array(matrix, float), permute=False)
    rates = np.sort(np.r_[linalg.eigvals(balanced).real, 0])
    count = len(places)
    block, vectors, _ = linalg.schur(balanced, sort=lambda real, _: real < (rates[count - 1] + rates[count]) / 2)
    modes = scales @ vectors[:, :count]
    return modes @ linalg.expm(block[:count, :count] * x) @ linalg.solve(modes[places], np.array(values, float))
