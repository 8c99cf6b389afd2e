"""A process with any number of states, and its generator by Itô's formula.

    dX_i = b_i dt + sum over k of s_ik dW_k + sum over j of h_ij(Y) dN_j

The Brownian motions have the correlations rho, and N_j has the rate l_j. With c = s rho s', the generator is

    A V = sum of b_i V_i + (1/2) sum of c_ik V_ik + sum of l_j E[V(x + h_j(Y)) - V(x)].
"""

from collections.abc import Iterator, Mapping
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
    """As it is written, in the model's own named constants. A finite-valued state enters by its jumps alone."""
    motions = {structure.state: dynamics_of(structure)}
    motions |= {state.symbol: state.dynamics for state in structure.further if state.dynamics is not None}
    continuous = [motions[state] for state in structure.continuous]
    brownians = list(dict.fromkeys(brownian for motion in continuous for brownian in motion.volatilities))
    return Process(
        states=structure.continuous,
        drifts=tuple(motion.drift for motion in continuous),
        volatilities=tuple(tuple(m.volatilities.get(w, sp.S.Zero) for w in brownians) for m in continuous),
        correlations=tuple(tuple(continuous[0].correlation(one, other) for other in brownians) for one in brownians),
        jumps=(*_counted_jumps(structure, motions), *_switches(structure)),
    )


def _counted_jumps(structure: Structure, motions: Mapping[sp.Symbol, Dynamics]) -> Iterator[JumpIntegral]:
    """One jump moves all the states that hold its counting process, with one draw of the claims for all."""
    used = [name for name in structure.counters if any(name in motion.jumps for motion in motions.values())]
    for name in used:
        counter = structure.counters[name]
        moves = tuple((state, motion.jumps[name]) for state, motion in motions.items() if name in motion.jumps)
        if isinstance(counter, Renewal) and not isinstance(counter.wait, Exponential):
            if len(used) > 1:
                raise UnsupportedError("renewal arrivals cannot be combined with a second counting process.")
            yield RenewalJump(counter.rate, moves, counter.wait.variable)
        else:
            yield JumpIntegral(counter.rate, moves)


def _switches(structure: Structure) -> Iterator[JumpIntegral]:
    """From the present regime, by the rows of the generators."""
    for state in structure.further:
        if state.generator:
            present = structure.regime[state.symbol]
            for value, rate in zip(state.values, state.generator[state.values.index(present)], strict=True):
                if value != present:
                    yield JumpIntegral(rate, ((state.symbol, value - present),))
