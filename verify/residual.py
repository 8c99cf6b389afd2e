"""How well a solution satisfies the original integro-differential equation.

Only the solution's values are used. Derivatives come from local polynomial fits, and the jump term is integrated
against the claim's density with the jump exactly as the dynamics state it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.integrate import tanhsinh

from derive.expect import law_formula
from derive.facts import Facts
from derive.process import Jump, loss_of, surplus_process
from numeric.lambdify import Array, vectorised

Values = Callable[[Array], Array]


@dataclass(frozen=True)
class Residual:
    """Both relative to the sum of the sizes of the equation's terms."""

    size: float
    error: float


def ruin_residual(facts: Facts, psi: Values, x: float) -> Residual:
    """At one positive surplus. `psi` must be 1 below zero."""
    process = surplus_process(facts)
    a, b = (float(vectorised(facts, c, process.state)(x)) for c in (process.diffusion, process.drift))
    here = float(psi(np.array([x]))[0])
    terms, error = _local_terms(psi, x, a, b)
    for jump in process.jumps:
        rate = float(vectorised(facts, jump.rate, process.state)(x))
        mean, quadrature_error = _mean_after_jump(facts, jump, psi, x, here)
        terms, error = [*terms, rate * mean, -rate * here], error + rate * quadrature_error
    size = sum(map(abs, terms))
    return Residual(abs(sum(terms)) / size, error / size) if size > 0 else Residual(0.0, 0.0)


def _local_terms(psi: Values, x: float, a: float, b: float) -> tuple[list[float], float]:
    """a psi'' and b psi', from the width of fit at which they change least."""

    def terms(low: float, high: float) -> Array:
        fit = Chebyshev.interpolate(psi, 10, (low, high))
        return np.array([a * fit.deriv(2)(x), b * fit.deriv()(x)])

    widths = x / 2 * 3.0 ** -np.arange(12)
    table = np.array([terms(x - width, x + width) for width in widths])
    noise = 1e-14 * psi(np.array([x])) * (100 * a / widths**2 + 10 * abs(b) / widths)
    errors = np.abs(np.diff(table, axis=0)).sum(axis=1) + noise[1:]
    best = int(np.argmin(errors)) + 1
    # At a kink the two sides differ, and the equation holds on each with its own coefficients.
    kink = np.abs(terms(x - widths[best], x) - terms(x, x + widths[best])).sum()
    return list(table[best]), float(errors[best - 1] + kink)


def _mean_after_jump(facts: Facts, jump: Jump, psi: Values, x: float, here: float) -> tuple[float, float]:
    state, loss = facts.structure.state, loss_of(facts, jump)
    if loss.law is None:
        return float(psi(np.atleast_1d(x - vectorised(facts, jump.loss, state)(x)))[0]), 0.0
    y = loss.law.variable
    size, density = (
        vectorised(facts, jump.loss, state, y),
        vectorised(facts, law_formula(facts, loss.law.density(y)), y),
    )
    # Cut where the loss has a kink, where it just ruins, and at every scale in between.
    ends = [end for segment in loss.segments for end in (segment.low, segment.high)]
    ruinous = [segment.claim(state) for segment in loss.segments if segment.slope != 0]
    marks = np.array([float(vectorised(facts, mark, state)(x)) for mark in ends + ruinous])
    low, high = marks[0], marks[len(ends) - 1]
    ladder = np.outer(marks[np.isfinite(marks)], np.r_[2.0 ** np.arange(-40, 40), 1 - 2.0 ** -np.arange(2, 30, 3)])
    cuts = np.unique(np.clip(np.r_[marks, ladder.ravel()], low, high))
    cuts = cuts[np.r_[True, np.diff(cuts) > 1e-12 * cuts[:-1]]]

    def integrand(claim: Array) -> Array:
        claim = np.minimum(claim, 1e300)
        return np.nan_to_num(psi((x - size(x, claim)).ravel()).reshape(claim.shape) * density(claim), posinf=0)

    result = tanhsinh(integrand, cuts[:-1], cuts[1:], atol=1e-14 * here + 1e-300, rtol=1e-11, maxlevel=6)
    return float(np.sum(result.integral)), float(np.nansum(result.error))
