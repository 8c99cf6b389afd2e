"""Renewal arrivals, seen just after each claim.

The surplus is not a Markov process, so it has no generator. But from claim to claim it is a random walk with the step
c W - loss, for the premium rate c and the wait W. So psi(x) = E psi(x + c W - loss). Time zero starts a new wait.
"""

from dataclasses import replace

import sympy as sp

from derive.algebra.tidy import tidy
from derive.equations.problem import problem_of, surplus_of
from derive.equations.system import Equation
from derive.errors import UnsupportedError
from derive.model.expect import expectation, unfolded
from derive.model.facts import Facts, remembered
from derive.process.surplus import Jump, Surplus, loss_of
from derive.process.terms import JumpIntegral


@remembered
def claim_walk(facts: Facts) -> Surplus:
    """One step: `jumps` holds the losses and `gains` the premium of a wait, each with its probability for a rate."""
    process, wait = surplus_of(facts), problem_of(facts).wait
    assert wait is not None
    mean = expectation(facts, wait)
    losses = tuple(Jump(tidy(jump.rate * mean), jump.loss) for jump in process.jumps)
    gains = tuple(Jump(share, process.drift * length) for share, length in unfolded(facts, wait))
    return Surplus(process.state, sp.S.Zero, sp.S.Zero, losses, gains)


def tilted_mean(facts: Facts, parts: tuple[Jump, ...], tilt: sp.Expr) -> sp.Expr:
    """E exp(tilt size). What the parts leave over has the size zero."""
    return 1 + sp.Add(*(part.rate * (expectation(facts, sp.exp(tilt * part.loss)) - 1) for part in parts))


def require_a_density(facts: Facts) -> None:
    step = claim_walk(facts)
    if not any(loss_of(facts, part).law for part in (*step.jumps, *step.gains)):
        raise UnsupportedError("discrete waits cannot be combined with discrete claims; write the walk with `step`.")


def embedded(facts: Facts, equation: Equation) -> Equation:
    """The equation of the walk. A claim that costs nothing still ends a wait."""
    problem, losses = problem_of(facts), claim_walk(facts).jumps
    x, gain = problem.x, surplus_of(facts).drift * problem.wait
    idle = Jump(tidy(1 - sp.Add(*(jump.rate for jump in losses))), sp.S.Zero)
    steps = (JumpIntegral(jump.rate, ((x, gain - jump.loss),)) for jump in (*losses, idle) if jump.rate != 0)
    return replace(equation, terms=tuple(steps))
