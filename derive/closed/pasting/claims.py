"""Claims with a rational transform, which turn the integral equation into a differential one.

With k the density of the losses times their rate, the jumps' integral is z_0, where

    z_j(x) = integral of V(x - y) k^(j)(y) over y > 0,    so that    z_j' = k^(j)(0) V + z_(j+1).

The transform of k is N(s)/P(s), so P(d/dx) removes the integral. That loses as many conditions as P has roots, and the
z_j restore them: they are continuous everywhere, and at zero they follow from the value below zero.
"""

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from derive.algebra.tidy import hoist_constants, tidy
from derive.closed.form import NoClosedFormError
from derive.model.expect import law_formula, power_and_tilt, terms_in
from derive.model.facts import Facts, remembered
from derive.model.roots import coefficients_in, is_rational_in
from derive.process.surplus import Surplus, jump_tail, loss_of
from derive.verification.means import elementary_density, integral_against

LOSS, S = sp.Dummy("y"), sp.Dummy("s")


@dataclass(frozen=True)
class Kernel:
    # The total rate; the transform of k, in S; and k as a function of LOSS, if it is a sum of real exponentials.
    rate: sp.Expr
    transform: sp.Expr
    density: sp.Expr | None

    @cached_property
    def fraction(self) -> tuple[sp.Expr, ...]:
        """N and P."""
        shape, constants = hoist_constants(self.transform, [S])
        return tuple(part.xreplace(constants) for part in sp.fraction(sp.cancel(sp.together(shape))))

    @cached_property
    def order(self) -> int:
        return len(coefficients_in(self.fraction[1], S)) - 1

    @property
    def is_completely_monotone(self) -> bool:
        """Whether it is a mixture of exponentials, as far as its form shows."""
        if self.density is None:
            return False
        return all((power_and_tilt(factor, LOSS) or (1,))[0] == 0 for factor in terms_in(self.density, LOSS))

    def derivative(self, j: int) -> sp.Expr:
        if self.density is None:
            raise NoClosedFormError("the claims' density is not a sum of powers times real exponentials.")
        return self.density.diff(LOSS, j) if j else self.density

    def moment(self, n: int) -> sp.Expr:
        """The integral of y^n k(y)."""
        return (-1) ** n * self.transform.diff(S, n).subs(S, 0)

    def against(self, facts: Facts, below_zero: sp.Expr, deepest: sp.Expr = sp.oo) -> list[sp.Expr]:
        """Each z_j at zero, for the value `below_zero` at the surplus -LOSS, and for zero below the `deepest`."""
        return [tidy(integral_against(facts, self.derivative(j), below_zero, LOSS, deepest)) for j in range(self.order)]

    def ruinous(self, facts: Facts, below_zero: sp.Expr) -> sp.Expr:
        """The transform of the part of z_0 that comes from jumps to below zero."""
        total = sp.S.Zero
        if below_zero.is_polynomial(LOSS):
            # The part for one power of the deficit has, as its slope, a multiple of that for the power before.
            part = (self.rate - self.transform) / S
            for n, coefficient in enumerate(reversed(coefficients_in(below_zero, LOSS))):
                total += coefficient * part
                part = (self.moment(n + 1) - (n + 1) * part) / S
            return total
        # P(d/dx) removes that part too, and its derivatives at zero are the z_j.
        starts, denominator = self.against(facts, below_zero), self.fraction[1]
        for n, coefficient in enumerate(reversed(coefficients_in(denominator, S))):
            total += coefficient * sp.Add(*(starts[j] * S ** (n - 1 - j) for j in range(n)))
        return total / denominator


def jump_transform(facts: Facts, process: Surplus, s: sp.Symbol) -> sp.Expr | None:
    """The sum of rate * E[exp(-s loss) - 1] over the jumps, where each loss is a share of its claim."""
    total = sp.S.Zero
    for jump in process.jumps:
        loss = loss_of(facts, jump)
        if loss.law is None or loss.proportion is None or loss.breaks:
            return None
        total += jump.rate * (law_formula(facts, loss.law.laplace(loss.proportion * s)) - 1)
    return total


@remembered
def kernel_of(facts: Facts, process: Surplus) -> Kernel | None:
    """None unless the losses have a rational transform, and are the same at every surplus."""
    jumps = sp.Tuple(*(part for jump in process.jumps for part in (jump.rate, jump.loss)))
    if process.gains or jumps.has(process.state):
        return None
    transform = jump_transform(facts, process, S)
    if transform is None or not is_rational_in(transform, S):
        return _from_the_tail(facts, process)
    rate = sp.Add(*(jump.rate for jump in process.jumps))
    return Kernel(rate, transform + rate, _density(facts, process))


def _density(facts: Facts, process: Surplus) -> sp.Expr | None:
    density = sp.S.Zero
    for jump in process.jumps:
        loss = loss_of(facts, jump)
        assert loss.law is not None
        if (own := elementary_density(facts, loss.law)) is None or own.has(sp.I):
            return None
        density += jump.rate * own.xreplace({loss.law.variable: LOSS / loss.proportion}) / loss.proportion
    return density


def _from_the_tail(facts: Facts, process: Surplus) -> Kernel | None:
    """A loss that is no share of its claim may still be exponential, as the excess of one over a deductible is."""
    tail, transform = jump_tail(facts, process, LOSS), sp.S.Zero
    for factor, coefficient in terms_in(tail, LOSS).items():
        power, tilt = power_and_tilt(factor, LOSS) or (None, sp.S.Zero)
        if power != 0 or tilt == 0:
            return None
        transform += coefficient * tilt / (tilt - S)
    return Kernel(tail.subs(LOSS, 0), transform, -tail.diff(LOSS))
