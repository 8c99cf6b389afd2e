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
