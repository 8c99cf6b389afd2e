"""Where the march begins. Below that point, survival is impossible or too unlikely to matter."""

from dataclasses import dataclass

import numpy as np

from derive.errors import UnsupportedError
from numeric.compile.lambdify import Array
from numeric.quadrature.gauss import composite
from numeric.solvers.fixed.slope_problem import SlopeProblem


@dataclass(frozen=True)
class Start:
    """At `point`, phi is `value` and its slope is `slope`, up to a common factor.

    Between `floor` and `point`, phi is the power `exponent` of the distance from the floor; below, it is zero.
    """

    floor: float
    point: float
    value: float
    slope: float
    exponent: float = 0.0
    # A bound on the chance of survival from the floor, where that is not in fact zero.
    skipped: float = 0.0


def natural_start(problem: SlopeProblem, offset: float) -> Start:
    """The start at zero, or at the last point that the surplus cannot pass. `offset` is small and relative."""
    if (floor := _last_impassable(problem)) is not None:
        return _singular_start(problem, floor * (1 + 4 * offset**1.5), offset * floor)
    a, b, rate = _at(problem, 0.0)
    nearby = _at(problem, problem.survey[0])[0]
    if np.isfinite([a, b, rate]).all() and (a > 0 or (nearby == 0 and b > 0)):
        return regular_start(problem, 0.0)
    return _singular_start(problem, 0.0, offset**2 * problem.scale)


def regular_start(problem: SlopeProblem, point: float, skipped: float = 0.0) -> Start:
    a, b, rate = _at(problem, point)
    value, slope = (0.0, 1 / problem.scale) if a > 0 else (1.0, rate / b)
    return Start(point, point, value, slope, skipped=skipped)


def _singular_start(problem: SlopeProblem, floor: float, distance: float) -> Start:
    """Just above the floor phi is a power of the distance, whose exponent is the larger root of a quadratic."""
    distance = (floor + distance) - floor
    a, b, rate = _at(problem, floor + distance)
    if rate == 0 and floor > 0 and abs(b) < 1e-6 * abs(problem.drift(floor / 2)):
        raise UnsupportedError(f"at {problem.state} = {floor:.6g} the surplus comes to rest, which is not supported.")
    square, linear = a / distance**2, b / distance - a / distance**2
    radical = np.sqrt(linear**2 + 4 * square * rate)
    exponent = 2 * rate / (linear + radical) if linear > 0 else (radical - linear) / (2 * square)
    return Start(floor, floor + distance, 1.0, exponent / distance, exponent)


def _at(problem: SlopeProblem, x: float) -> tuple[float, float, float]:
    return float(problem.diffusion(x)), float(problem.drift(x)), float(problem.kernel(x, 0.0))


def _last_impassable(problem: SlopeProblem) -> float | None:
    """With no diffusion and no upward drift, nothing carries the surplus past a point."""

    def blocked(x: Array) -> Array:
        return (problem.diffusion(x) == 0) & (problem.drift(x) <= 0)

    if not (found := np.flatnonzero(blocked(problem.survey))).size:
        return None
    if found[-1] >= problem.survey.size - (1 if np.isfinite(problem.ceiling) else 60):
        raise UnsupportedError("the drift keeps returning to zero or below, so there is no level from which to escape.")
    low, high = problem.survey[found[-1] : found[-1] + 2]
    for _ in range(10):
        grid = np.linspace(low, high, 65)
        low, high = grid[np.flatnonzero(blocked(grid[:-1])).max(initial=0) :][:2]
    return float(low)


def restart_point(problem: SlopeProblem, low: float, high: float, folds: float) -> float | None:
    """The last point of [low, high] from which phi still grows by the factor exp(folds) before `high`."""
    x = np.linspace(low, high, 33)
    rates = _growth_rates(problem, x)
    for _ in range(16):
        least = np.minimum(rates[:-1], rates[1:]) * np.diff(x)
        ahead = np.cumsum(least[::-1])[::-1]
        coarse = (ahead - least < folds) & (np.maximum(rates[:-1], rates[1:]) * np.diff(x) > np.minimum(least + 1, 8))
        if not coarse.any():
            break
        cells = np.flatnonzero(coarse)[-16:]
        extra = (x[cells, None] + np.diff(x)[cells, None] * np.arange(1, 8) / 8).ravel()
        x, order = np.unique(np.r_[x, extra], return_index=True)
        rates = np.r_[rates, _growth_rates(problem, extra)][order]
    least = np.minimum(rates[:-1], rates[1:]) * np.diff(x)
    enough = np.flatnonzero(np.cumsum(least[::-1])[::-1] >= folds)
    return float(x[enough[-1]]) if enough.size else None


def _growth_rates(problem: SlopeProblem, x: Array) -> Array:
    """The rate k at which exp(k x) solves the equation with its coefficients frozen at x, to 1%."""
    z, weights = composite(np.unique(np.r_[0, problem.scale * 2.0 ** np.arange(-30, 50), problem.breaks]), 4)
    kernel = problem.kernel(x[:, None], z) * weights
    a, b = problem.diffusion(x), problem.drift(x)
    low, high = np.full(x.shape, -50.0), np.full(x.shape, 80.0)
    for _ in range(14):
        middle = (low + high) / 2
        rate = np.exp(middle) / problem.scale
        slower = a * rate + b < np.sum(kernel * np.exp(-rate[:, None] * z), axis=1)
        low, high = np.where(slower, middle, low), np.where(slower, high, middle)
    return np.exp(low) / problem.scale
