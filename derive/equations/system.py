"""A system: equations for unknown functions of the states, and the optimisations over the controls in them.

optimum over the controls of (sum of the terms applied to V) = 0,  under the boundary conditions.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from derive.criteria.boundary import Boundary
from derive.criteria.criterion import Bounds
from derive.errors import RuinlabError
from derive.model.states import regime_in_words
from derive.process.terms import Term, Trial, applied


@dataclass(frozen=True)
class Equation:
    # Applied to the continuous states and, where there is a horizon, the time.
    unknown: sp.Expr
    terms: tuple[Term, ...]
    boundary: Boundary
    # The value of each finite-valued state. Jumps of these couple the equation to the others.
    regime: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)

    def applied(self, trial: Trial) -> sp.Expr:
        """The left side, with the trial function for the unknown."""
        return applied(self.terms, trial)

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "Equation":
        """With `change` applied to each expression in the terms."""
        return replace(self, terms=tuple(term.mapped(change) for term in self.terms))


@dataclass(frozen=True)
class Optimisation:
    """The controls that are chosen together, to make the left side of the equation for `unknown` largest or least."""

    unknown: sp.Expr
    bounds: Mapping[sp.Symbol, Bounds]
    maximises: bool


@dataclass(frozen=True)
class System:
    states: tuple[sp.Symbol, ...]
    equations: tuple[Equation, ...]
    # In the order in which they are carried out.
    optimisations: tuple[Optimisation, ...]

    def optimisation_of(self, equation: Equation) -> Optimisation | None:
        return next((found for found in self.optimisations if found.unknown == equation.unknown), None)

    def regime_after(self, equation: Equation, states: Mapping[sp.Symbol, sp.Expr]) -> int:
        """The index of the equation that holds once a jump has moved the states to these values."""
        after = {state: states.get(state, state).xreplace(equation.regime) for state in equation.regime}
        for index, other in enumerate(self.equations):
            if other.regime == after:
                return index
        start, end = regime_in_words(equation.regime), ", ".join(f"{state} = {value}" for state, value in after.items())
        raise RuinlabError(f"states: {start}, a jump leads to {end}, which is not among the values.")

    def trial(self, equation: Equation, values: Sequence[sp.Expr], mean: Callable[[sp.Expr], sp.Expr]) -> Trial:
        """For one equation, given a function for the unknown of each."""

        def elsewhere(states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
            moved = {state: states[state] for state in self.states if state in states}
            return values[self.regime_after(equation, states)].xreplace(moved)

        return Trial(values[self.equations.index(equation)], mean, elsewhere)
