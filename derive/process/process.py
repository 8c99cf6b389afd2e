"""A process with any number of states, and its generator by Itô's formula.

    dX_i = b_i dt + sum over k of s_ik dW_k + sum over j of h_ij(Y) dN_j

The Brownian motions have the correlations rho, and N_j has the rate l_j. With c = s rho s', the generator is

    A V = sum of b_i V_i + (1/2) sum of c_ik V_ik + sum of l_j E[V(x + h_j(Y)) - V(x)].
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import sympy as sp

from derive.errors import UnsupportedError
from derive.laws import Renewal
from derive.laws.continuous import Exponential
from derive.model.structure import Dynamics, Structure
from derive.process.terms import Derivative, JumpIntegral, RenewalJump, Term, Trial, applied

Vector = tuple[sp.Expr, ...]


@dataclass(frozen=True)
class Process:
    states: tuple[sp.Symbol, ...]
    drifts: Vector
    # A row for each state, and a column for each Brownian motion.
    volatilities: tuple[Vector, ...]
    correlations: tuple[Vector, ...]
    jumps: tuple[JumpIntegral, ...]

    def covariance(self, first: int, second: int) -> sp.Expr:
        """The coefficient of dt in the product of two states' differentials, by Itô's table."""
        return sp.Add(
            *(
                one * other * correlation
                for one, row in zip(self.volatilities[first], self.correlations, strict=True)
                for other, correlation in zip(self.volatilities[second], row, strict=True)
                if correlation != 0
            )
        )

    @property
    def terms(self) -> tuple[Term, ...]:
        """Those of the generator. A mixed derivative stands for both of its orders."""
        second = [
            Derivative(self.covariance(i, k) / (2 if i == k else 1), (self.states[i], self.states[k]))
            for i, k in combinations_with_replacement(range(len(self.states)), 2)
        ]
        first = [Derivative(drift, (state,)) for state, drift in zip(self.states, self.drifts, strict=True)]
        return *second, *first, *self.jumps

    def generator(self, trial: Trial) -> sp.Expr:
        return applied(self.terms, trial)


def dynamics_of(structure: Structure) -> Dynamics:
    if structure.dynamics is None:
        raise UnsupportedError("step: this needs a model in continuous time.")
    return structure.dynamics


def process_of(structure: Structure) -> Process:
    """As it is written, in the model's own named constants."""
    dynamics, x = dynamics_of(structure), structure.state
    jumps: list[JumpIntegral] = []
    for name, change in dynamics.jumps.items():
        counter = structure.counters[name]
        if isinstance(counter, Renewal) and not isinstance(counter.wait, Exponential):
            if len(dynamics.jumps) > 1:
                raise UnsupportedError("renewal arrivals cannot be combined with a second counting process.")
            jumps.append(RenewalJump(counter.rate, ((x, change),), counter.wait.variable))
        else:
            jumps.append(JumpIntegral(counter.rate, ((x, change),)))
    brownians = dynamics.volatilities
    correlations = tuple(tuple(dynamics.correlation(one, other) for other in brownians) for one in brownians)
    return Process((x,), (dynamics.drift,), (tuple(brownians.values()),), correlations, tuple(jumps))
