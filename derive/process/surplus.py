"""A process with one state, in the form that the fast solvers and the closed-form rules take.

    dX = b dt + sqrt(2 a) dW - sum of loss dN + sum of gain dM

b is the drift and a the diffusion coefficient, half the variance. T(z) is the rate of jumps that lose more than z.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import sympy as sp

from derive.algebra.exact import finite_at
from derive.errors import UnsupportedError, located
from derive.model.expect import expectation
from derive.model.facts import Facts, remembered
from derive.process.loss import Loss, loss_law
from derive.process.terms import Derivative, JumpIntegral, Term, Trial, applied


@dataclass(frozen=True)
class Jump:
    """At `rate`, the surplus falls by `loss`."""

    rate: sp.Expr
    loss: sp.Expr


@dataclass(frozen=True)
class Surplus:
    """Terms that the parameters' values switch off entirely are left out."""

    state: sp.Symbol
    drift: sp.Expr
    variance: sp.Expr
    jumps: tuple[Jump, ...]
    # The upward jumps. The `loss` of each is the size of the gain.
    gains: tuple[Jump, ...] = ()

    @property
    def diffusion(self) -> sp.Expr:
        """The coefficient of the second derivative in the generator."""
        return self.variance / 2

    @property
    def coefficients(self) -> sp.Tuple:
        sources = (*self.jumps, *self.gains)
        return sp.Tuple(self.drift, self.variance, *(part for jump in sources for part in (jump.rate, jump.loss)))

    @property
    def signed_jumps(self) -> tuple[Jump, ...]:
        """All of them, with a gain as a negative loss."""
        return (*self.jumps, *(Jump(gain.rate, -gain.loss) for gain in self.gains))

    @property
    def terms(self) -> tuple[Term, ...]:
        """Those of its generator."""
        x = self.state
        jumps = (JumpIntegral(jump.rate, ((x, -jump.loss),)) for jump in self.signed_jumps)
        return Derivative(self.diffusion, (x, x)), Derivative(self.drift, (x,)), *jumps

    def exponent(self, facts: Facts, rate: sp.Expr) -> sp.Expr:
        """Lundberg's function: the generator applied to exp(-rate x), over exp(-rate x), for constant coefficients."""
        trial = Trial(sp.exp(-rate * self.state), partial(expectation, facts))
        return applied(self.terms, trial).xreplace({self.state: 0})


@remembered
def is_upward(facts: Facts, jump: Jump) -> bool:
    """A jump that is neither plainly downward nor plainly upward counts as downward, and is refused as such."""
    for upward, loss in ((False, jump.loss), (True, -jump.loss)):
        with suppress(UnsupportedError):
            loss_of(facts, Jump(jump.rate, loss))
            return upward
    return False


def never_falls(facts: Facts, jump: Jump) -> bool:
    try:
        return facts.vanishes(jump.rate) or facts.vanishes(jump.loss) or loss_of(facts, jump).segments[-1].top == 0
    except UnsupportedError:
        return False


@remembered
def loss_of(facts: Facts, jump: Jump) -> Loss:
    with located("dynamics"):
        return loss_law(facts, jump.loss)


def jump_tail(facts: Facts, process: Surplus, z: sp.Symbol) -> sp.Expr:
    """The rate of jumps larger than z."""
    return sp.Add(*(jump.rate * loss_of(facts, jump).tail(facts, z) for jump in process.jumps))


def integrated_jump_tail(facts: Facts, process: Surplus, z: sp.Expr) -> sp.Expr:
    """The mean loss per unit time, with each jump capped at z."""
    return sp.Add(*(jump.rate * loss_of(facts, jump).integrated_tail(facts, z) for jump in process.jumps))


def constant_in_state(facts: Facts, expression: sp.Expr) -> sp.Expr | None:
    """The expression without the state, if it does not depend on it at the parameters' values."""
    state = facts.structure.state
    if not expression.has(state):
        return expression
    for point in (sp.S.Zero, sp.S.One):
        if (constant := finite_at(expression, state, point)) is not None:
            return constant if facts.vanishes(expression - constant) else None
    return None
