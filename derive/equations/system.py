"""A system: equations for unknown functions of the states, and the optimisations over the controls in them.

optimum over the controls of (sum of the terms applied to V) = 0,  under the boundary conditions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import sympy as sp

from derive.criteria.boundary import Boundary
from derive.criteria.criterion import Bounds
from derive.process.terms import Term, Trial, applied


@dataclass(frozen=True)
class Equation:
    # Applied to the states and, where there is a horizon, the time.
    unknown: sp.Expr
    terms: tuple[Term, ...]
    boundary: Boundary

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
