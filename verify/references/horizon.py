"""Ruin within a horizon for constant coefficients, from its transform in both the surplus and the time.

With kappa as in `verify.references.laplace` and Phi(q) the root of kappa = q to the right of zero,
E exp(-q tau) has the transform (kappa(s)/s - q/Phi)/(kappa(s) - q) in the surplus. Both inversions are by Euler
summation along a Bromwich line (Abate and Whitt, A Unified Framework for Numerically Inverting Laplace Transforms),
since mpmath's own take real values only.
"""

from collections.abc import Sequence

import mpmath as mp

from derive.algebra.mpsolve import crossing
from derive.model.facts import Facts
from numeric.compile.lambdify import precise, precise_number
from verify.reference import DIGITS, Goal, Progress, Reference
from verify.references.laplace import S, exponent_and_drift
from verify.references.surplus import surplus_of
from verify.stated import written_out

METHOD = "inversion of the transform in the surplus and in time"
TERMS = (15, 19, 28, 42)


def _euler(terms: int) -> list[tuple[mp.mpc, mp.mpf]]:
    """f(t) is about the real part of the sum of weight * transform(node/t)/t."""
    tails = [mp.fsum(mp.binomial(terms, j) for j in range(k, terms + 1)) / 2**terms for k in range(1, terms + 1)]
    shares, line = [mp.mpf(0.5), *[1] * terms, *tails], terms * mp.ln10 / 3
    return [(mp.mpc(line, mp.pi * k), (-1) ** k * mp.exp(line) * share) for k, share in enumerate(shares)]


def horizon_reference(
    facts: Facts, points: Sequence[float], t: float, goal: Goal, progress: Progress
) -> Reference | None:
    """None if the transform is not known, or the inversion falls short."""
    process, horizon = surplus_of(facts), written_out(facts, facts.structure.objective.horizon)
    if (left := precise_number(facts, horizon) - t) <= 0:
        return None
    if (parts := exponent_and_drift(facts, process)) is None or not (
        process.diffusion != 0 or facts.holds(process.drift > 0)
    ):
        return None

    def inverted(terms: int) -> list[mp.mpf]:
        kappa = precise(facts, parts[0], S)
        rule = _euler(terms)
        discount = precise_number(facts, process.discount)
        rates, roots = [node / left + discount for node, _ in rule], list[mp.mpc]()
        first = crossing(lambda s: kappa(s) - rates[0].real, mp.mpf(0), mp.inf)
        for q in rates:
            start = roots[-1] if roots else first
            roots.append(mp.findroot(lambda s, q=q: kappa(s) / q - 1, (start, start * mp.mpc(1, 0.05)), maxsteps=200))
        if min(root.real for root in roots) <= 0:
            raise ValueError("a root was lost")
        values = []
        for x in points:
            progress(f"{METHOD} at {x:g}, {terms} terms")
            if x == 0:
                creeps = process.diffusion != 0
                inner = [
                    1 if creeps else 1 - q / (precise_number(facts, process.drift) * root)
                    for q, root in zip(rates, roots, strict=True)
                ]
            else:
                line = [
                    (s, weight / (2 * x), kappa(s)) for node, weight in rule for s in (node / x, node.conjugate() / x)
                ]
                inner = [
                    mp.fsum(w * (k / s - q / root) / (k - q) for s, w, k in line)
                    for q, root in zip(rates, roots, strict=True)
                ]
            values.append(mp.fsum(weight * (v / node).real for (node, weight), v in zip(rule, inner, strict=True)))
        return values

    previous = None
    for terms in TERMS:
        with mp.workdps(digits := DIGITS + terms):
            try:
                values = inverted(terms)
            except (ValueError, ZeroDivisionError):
                return None
        if previous is not None:
            errors = [abs(a - b) for a, b in zip(values, previous, strict=True)]
            if max(errors) <= goal.absolute:
                return Reference(values, errors, METHOD, digits)
        previous = values
    return None
