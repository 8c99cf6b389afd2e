"""Claims with a rational transform, which turn the integral equation into a differential one.

With k the density of the losses times their rate, the jumps' integral is z_0, where

    z_j(x) = integral of V(x - y) k^(j)(y) over y > 0,    so that    z_j' = k^(j)(0) V + z_(j+1).

The transform of k is N(s)/P(s), so P(d/dx) removes the integral. That loses as many conditions as P has roots, and the
z_j restore them: they are continuous everywhere, and at zero they follow from the value below zero.
"""

from dataclasses import dataclass

import sympy as sp

from derive.algebra.tidy import hoist_constants, tidy
from derive.closed.form import NoClosedFormError
from derive.closed.proof.means import elementary_density, integral_against
from derive.closed.transforms import jump_transform
from derive.model.expect import power_and_tilt, terms_in
from derive.model.facts import Facts
from derive.model.roots import HIGHEST_POWER, coefficients_in
from derive.process.surplus import Surplus, loss_of

LOSS, S = sp.Dummy("y"), sp.Dummy("s")
MOST_ORDER = 6


@dataclass(frozen=True)
class Kernel:
    # The total rate; k as a function of LOSS; and N and P, in S.
    rate: sp.Expr
    density: sp.Expr
    numerator: sp.Expr
    denominator: sp.Expr

    @property
    def order(self) -> int:
        return len(coefficients_in(self.denominator, S)) - 1

    @property
    def is_completely_monotone(self) -> bool:
        """Whether it is a mixture of exponentials, as far as its form shows."""
        return all((power_and_tilt(factor, LOSS) or (1,))[0] == 0 for factor in terms_in(self.density, LOSS))

    def derivative(self, j: int) -> sp.Expr:
        return self.density.diff(LOSS, j) if j else self.density

    def against(self, facts: Facts, below_zero: sp.Expr | int, deepest: sp.Expr = sp.oo) -> list[sp.Expr]:
        """Each z_j at zero, for the value `below_zero` at the surplus -LOSS, and for zero below the `deepest`."""
        return [tidy(integral_against(facts, self.derivative(j), below_zero, LOSS, deepest)) for j in range(self.order)]


def _is_modest(transform: sp.Expr) -> bool:
    """A gamma law of a large whole shape has a rational transform, but one that could never be written out."""
    return all(abs(power.exp) <= HIGHEST_POWER for power in transform.atoms(sp.Pow) if power.exp.is_Integer)


def kernel_of(facts: Facts, process: Surplus) -> Kernel | None:
    """None unless each loss is a share of a claim whose density is a sum of powers times exponentials."""
    if process.gains or sp.Tuple(*(part for jump in process.jumps for part in (jump.rate, jump.loss))).has(
        process.state
    ):
        return None
    rate, density = sp.Add(*(jump.rate for jump in process.jumps)), sp.S.Zero
    if (transform := jump_transform(facts, process, S)) is None or not _is_modest(transform):
        return None
    for jump in process.jumps:
        loss = loss_of(facts, jump)
        assert loss.law is not None
        if (own := elementary_density(facts, loss.law)) is None or own.has(sp.I):
            return None
        density += jump.rate * own.xreplace({loss.law.variable: LOSS / loss.proportion}) / loss.proportion
    shape, constants = hoist_constants(transform + rate, [S])
    numerator, denominator = (part.xreplace(constants) for part in sp.fraction(sp.cancel(sp.together(shape))))
    if (kernel := Kernel(rate, density, numerator, denominator)).order > MOST_ORDER:
        raise NoClosedFormError(f"the claims' transform has more than {MOST_ORDER} poles.")
    return kernel
