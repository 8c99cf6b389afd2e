"""A system: equations for unknown functions of the states, and the optimisations over the controls in them.

optimum over the controls of (sum of the terms applied to V) = 0,  under the boundary conditions.

A player's value may be made of several unknowns, as a mean less a multiple of a variance is. The player then optimises
the same combination of their equations, and each of these holds under the controls that result.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from derive.criteria.boundary import Boundary
from derive.criteria.criterion import Bounds
from derive.errors import RuinlabError
from derive.model.states import regime_in_words
from derive.process.terms import Derivative, Source, Term, Trial, applied


@dataclass(frozen=True)
class Equation:
    # Applied to the continuous states and, where there is a horizon, the time.
    unknown: sp.Expr
    terms: tuple[Term, ...]
    boundary: Boundary
    # The value of each finite-valued state. Jumps of these couple the equation to the others of its name.
    regime: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # The unknown's derived name, such as value, mean or value.insurer.
    name: str = "value"

    def applied(self, trial: Trial) -> sp.Expr:
        """The left side, with the trial function for the unknown."""
        return applied(self.terms, trial)

    @property
    def has_source(self) -> bool:
        return any(isinstance(term, Source) for term in self.terms)

    def coefficient(self, *variables: sp.Symbol) -> sp.Expr:
        """Of the derivative in these variables."""
        derivatives = (term for term in self.terms if isinstance(term, Derivative))
        return sp.Add(*(term.coefficient for term in derivatives if term.variables == variables))

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "Equation":
        """With `change` applied to each expression in the terms."""
        return replace(self, terms=tuple(term.mapped(change) for term in self.terms))


@dataclass(frozen=True)
class Stake:
    """One player's value in one regime: the weight of each equation's unknown in it, by the equation's index."""

    player: str
    regime: int
    weights: Mapping[int, sp.Expr]

    def combined(self, parts: Sequence[sp.Expr] | Mapping[int, sp.Expr]) -> sp.Expr:
        return sp.Add(*(weight * parts[index] for index, weight in self.weights.items()))


@dataclass(frozen=True)
class Optimisation:
    """The controls that are chosen together, to make a stake's equations largest or least."""

    stake: Stake
    bounds: Mapping[sp.Symbol, Bounds]
    maximises: bool
    is_adversary: bool = False
    # A leader knows how all the other controls respond. Those are chosen at once, each given the rest.
    leads: bool = False


@dataclass(frozen=True)
class System:
    states: tuple[sp.Symbol, ...]
    equations: tuple[Equation, ...]
    # In the order in which they are carried out: adversaries first, and a leader last.
    optimisations: tuple[Optimisation, ...]
    stakes: tuple[Stake, ...]

    def regime_after(self, equation: Equation, states: Mapping[sp.Symbol, sp.Expr]) -> int:
        """The index of the equation that holds once a jump has moved the states to these values."""
        after = {state: states.get(state, state).xreplace(equation.regime) for state in equation.regime}
        for index, other in enumerate(self.equations):
            if (other.name, other.regime) == (equation.name, after):
                return index
        start, end = regime_in_words(equation.regime), ", ".join(f"{state} = {value}" for state, value in after.items())
        raise RuinlabError(f"states: {start}, a jump leads to {end}, which is not among the values.")

    def stake_of(self, index: int) -> Stake:
        return next(stake for stake in self.stakes if index in stake.weights)

    def trial(self, equation: Equation, values: Sequence[sp.Expr], mean: Callable[[sp.Expr], sp.Expr]) -> Trial:
        """For one equation, given a function for the unknown of each."""
        stake = self.stake_of(index := self.equations.index(equation))

        def elsewhere(states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
            moved = {state: states[state] for state in self.states if state in states}
            return values[self.regime_after(equation, states)].xreplace(moved)

        def other(name: str) -> Trial:
            return self.trial(
                next(self.equations[k] for k in stake.weights if self.equations[k].name == name), values, mean
            )

        return Trial(values[index], mean, elsewhere, other, stake.combined(values))
