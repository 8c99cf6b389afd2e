"""Constant coefficients: the ruin probability from its Laplace transform, 1/s - kappa'(0)/kappa(s).

kappa(s) is the logarithm of E exp(s X_1). It is built from the dynamics and each law's transform, and owes nothing
to the integral equations.
"""

from collections.abc import Sequence

import mpmath as mp
import sympy as sp

from derive.algebra.mpsolve import polynomial_roots
from derive.algebra.special import Special
from derive.model.facts import Facts
from derive.model.roots import is_rational_in
from numeric.compile.lambdify import precise, precise_number
from verify.reference import DIGITS, Goal, Progress, Reference, flat
from verify.references.surplus import Surplus, surplus_of
from verify.stated import written_out

MOST_DIGITS = 50
MOST_INVERSIONS = 20
S = sp.Dummy("s")


def laplace_reference(facts: Facts, points: Sequence[float], goal: Goal, progress: Progress) -> Reference | None:
    """None if the coefficients vary, a transform is not known in the cut plane, or the inversion falls short."""
    process = surplus_of(facts)
    if (parts := exponent_and_drift(facts, process)) is None:
        return None
    exponent, net = parts
    with mp.workdps(DIGITS):
        if not process.losses and process.diffusion == 0:
            return flat(points, int(precise_number(facts, net) < 0), "the sign of the drift")
        if precise_number(facts, net) <= 0:
            return flat(points, 1, "the net profit condition, from the transform")
    rational = is_rational_in(facts.at_values(exponent), S)
    method = "partial fractions of the Laplace transform" if rational else "Talbot inversion of the Laplace transform"

    if not rational and len(points) > MOST_INVERSIONS:
        return None

    def at_precision(digits: int) -> list[mp.mpf]:
        with mp.workdps(digits):
            start = 1 - precise_number(facts, net / process.drift) if process.diffusion == 0 else mp.mpf(1)
            invert = (_by_residues if rational else _by_talbot)(facts, exponent, net)
            values = []
            for x in points:
                progress(f"{method} at {x:g}, {digits} digits")
                values.append(invert(mp.mpf(x)) if x > 0 else start)
            return values

    digits, previous = DIGITS, at_precision(DIGITS)
    while True:
        digits += max(digits // 2 if digits > DIGITS else 0, 6)
        values = at_precision(digits)
        errors = [abs(a - b) + abs(a) * mp.mpf(10) ** -DIGITS for a, b in zip(values, previous, strict=True)]
        reference, previous = Reference(values, errors, method, digits), values
        if goal.is_met(reference):
            return reference
        if digits > MOST_DIGITS:
            return None


def exponent_and_drift(facts: Facts, process: Surplus) -> tuple[sp.Expr, sp.Expr] | None:
    """kappa(s) and kappa'(0), if the coefficients are constant."""
    if process.coefficients.has(process.state):
        return None
    exponent, net = process.diffusion * S**2 + process.drift * S, process.drift
    for loss in process.losses:
        if loss.law is None or len(loss.pieces) > 1 or loss.breaks:
            return None
        share = loss.pieces[0].slope
        exponent += loss.rate * (written_out(facts, loss.law.laplace(share * S)) - 1)
        mean = written_out(facts, loss.law.moment(1))
        net = -sp.oo if sp.oo in (mean, -net) else net - loss.rate * share * mean
    return None if exponent.has(sp.Integral, Special) else (exponent, net)


def _by_residues(facts: Facts, exponent: sp.Expr, net: sp.Expr) -> mp.mpf:
    """The pole at zero cancels; each other root r of kappa adds -net exp(r x)/kappa'(r)."""
    top = sp.numer(sp.cancel(sp.together(facts.at_values(exponent) / S)))
    coefficients = [precise_number(facts, c) for c in sp.Poly(top, S).all_coeffs()]
    roots = polynomial_roots(coefficients)
    slope, drift = precise(facts, exponent.diff(S), S), precise_number(facts, net)
    return lambda x: mp.re(mp.fsum(-drift * mp.exp(root * x) / slope(root) for root in roots))


def _by_talbot(facts: Facts, exponent: sp.Expr, net: sp.Expr) -> mp.mpf:
    digits = mp.mp.dps
    # The inversion raises the working precision, and the transform cancels near zero.
    with mp.workdps(3 * digits):
        transform = precise(facts, 1 / S - net / exponent, S)
    return lambda x: mp.invertlaplace(transform, x, method="talbot", degree=digits)
