"""The surplus process in the model's parameters: drift, variance and jump sources."""

from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from derive.algebra.exact import finite_at
from derive.errors import UnsupportedError, located
from derive.laws import Any, MarkovChain, Renewal
from derive.laws.continuous import Exponential
from derive.model.expect import spelled_out, unfolded
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.model.structure import Dynamics
from derive.process.loss import Loss, loss_law


@dataclass(frozen=True)
class Jump:
    """At `rate`, the surplus falls by `loss`."""

    rate: sp.Expr
    loss: sp.Expr


@dataclass(frozen=True)
class Process:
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


def dynamics_of(facts: Facts) -> Dynamics:
    if facts.structure.dynamics is None:
        raise UnsupportedError("step: this needs a model in continuous time.")
    return facts.structure.dynamics


def quadratic_variation(dynamics: Dynamics) -> sp.Expr:
    """The coefficient of dt in the square of the Brownian part, by Itô's table."""
    terms = dynamics.volatilities.items()
    pairs = ((dynamics.correlation(first, second), a, b) for first, a in terms for second, b in terms)
    return sp.Add(*(a * b * rho for rho, a, b in pairs if rho != 0))


@remembered
def surplus_process(facts: Facts) -> Process:
    dynamics = dynamics_of(facts)

    def spelled(expression: sp.Expr) -> sp.Expr:
        return settled(facts, spelled_out(facts, expression))

    with located("dynamics"):
        variance = spelled(quadratic_variation(dynamics))
        if any(isinstance(law, MarkovChain) and dynamics.written.has(y) for y, law in facts.structure.laws.items()):
            raise UnsupportedError("a MarkovChain moves in steps; use it with `step`.")
        # Each value of a discrete claim, and each part of a mixture, is a source of jumps of its own.
        jumps = [
            Jump(share * spelled(facts.structure.counters[n].rate), -settled(facts, size))
            for n, jump in dynamics.jumps.items()
            for share, size in unfolded(facts, spelled(jump))
        ]
        jumps = [jump for jump in jumps if not never_falls(facts, jump)]
        # Regimes and utilities take every jump as a loss, which is all that their derivations need.
        apart = not facts.structure.controls and facts.structure.objective.kind != "utility"
        rising = [jump for jump in jumps if apart and is_upward(facts, jump)]
        return Process(
            state=facts.structure.state,
            drift=spelled(dynamics.drift),
            variance=sp.S.Zero if facts.vanishes(variance) else variance,
            jumps=tuple(jump for jump in jumps if jump not in rising),
            gains=tuple(Jump(jump.rate, -jump.loss) for jump in rising),
        )


@remembered
def is_upward(facts: Facts, jump: Jump) -> bool:
    """A jump that is neither plainly downward nor plainly upward counts as downward, and is refused as such."""
    for upward, loss in ((False, jump.loss), (True, -jump.loss)):
        with suppress(UnsupportedError):
            loss_of(facts, Jump(jump.rate, loss))
            return upward
    return False


@remembered
def renewal_wait(facts: Facts) -> sp.Symbol | None:
    """The wait between claims, unless they all arrive as Poisson processes."""
    counters = [facts.structure.counters[n] for n in dynamics_of(facts).jumps]
    waits = [c.wait for c in counters if isinstance(c, Renewal) and not isinstance(c.wait, Exponential)]
    if waits and counters[1:]:
        raise UnsupportedError("renewal arrivals cannot be combined with a second counting process.")
    return waits[0].variable if waits else None


def never_falls(facts: Facts, jump: Jump) -> bool:
    try:
        return facts.vanishes(jump.rate) or facts.vanishes(jump.loss) or loss_of(facts, jump).segments[-1].top == 0
    except UnsupportedError:
        return False


@remembered
def loss_of(facts: Facts, jump: Jump) -> Loss:
    with located("dynamics"):
        return loss_law(facts, jump.loss)


def jump_tail(facts: Facts, process: Process, z: sp.Symbol) -> sp.Expr:
    """The rate of jumps larger than z."""
    return sp.Add(*(jump.rate * loss_of(facts, jump).tail(facts, z) for jump in process.jumps))


def integrated_jump_tail(facts: Facts, process: Process, z: sp.Expr) -> sp.Expr:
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


@remembered
def levy_process(facts: Facts) -> Process | None:
    """The process, if none of its coefficients depends on the state at the parameters' values."""
    process, constants = surplus_process(facts), []
    for coefficient in process.coefficients:
        if (constant := constant_in_state(facts, coefficient)) is None:
            return None
        constants.append(constant)
    drift, variance, *parts = constants
    sources, count = tuple(map(Jump, parts[::2], parts[1::2])), len(process.jumps)
    return Process(process.state, drift, variance, sources[:count], sources[count:])


@remembered
def unspecified_laws(facts: Facts) -> list[sp.Symbol]:
    """The random variables of the process whose law is Any()."""
    step = facts.structure.step
    coefficients = surplus_process(facts).coefficients if step is None else spelled_out(facts, step)
    return [y for y, law in facts.structure.laws.items() if isinstance(law, Any) and coefficients.has(y)]


@remembered
def has_samples(facts: Facts) -> bool:
    """Whether some claims follow an empirical law."""
    waits = unfolded(facts, renewal_wait(facts) or sp.S.One)
    coefficients = sp.Tuple(surplus_process(facts).coefficients, *(wait for _, wait in waits))
    return any(law.sample and coefficients.has(y) for y, law in facts.structure.laws.items())
