"""The terms of an equation for a value function V.

An equation is a sum of terms that is set to zero:

    sum of c V_xy  +  sum of l E[V(x + h(Y)) - V(x)]  +  c V  +  f  =  0
    Derivative        JumpIntegral                       Coupling  Source

Each term can be applied to a trial function. That is the only place where its meaning is written down.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, Self

import sympy as sp

from derive.errors import UnsupportedError
from derive.model.structure import VALUE

# The change of each state that a jump moves. It may hold random variables, which each jump draws afresh.
Moves = tuple[tuple[sp.Symbol, sp.Expr], ...]


@dataclass(frozen=True)
class Trial:
    """A function of the states, to be put in for the unknown."""

    # Near the present state.
    value: sp.Expr
    # Takes the expectation over the random variables in an expression.
    mean: Callable[[sp.Expr], sp.Expr]
    # The value at other states, if `value` does not hold everywhere.
    elsewhere: Callable[[Mapping[sp.Symbol, sp.Expr]], sp.Expr] | None = None
    # The trial for another of the same player's unknowns, by its name; and the value that they make up.
    other: Callable[[str], "Trial"] | None = None
    whole: sp.Expr | None = None

    def after(self, moves: Moves) -> sp.Expr:
        states = {state: state + change for state, change in moves}
        return self.value.xreplace(states) if self.elsewhere is None else self.elsewhere(states)

    def mean_after(self, moves: Moves) -> sp.Expr:
        return self.mean(self.after(moves))


@dataclass(frozen=True)
class Term(ABC):
    @abstractmethod
    def applied(self, trial: Trial) -> sp.Expr: ...

    @property
    @abstractmethod
    def description(self) -> str:
        """For the message of a method that declines the term."""

    @property
    def expressions(self) -> list[sp.Expr]:
        return sp.flatten([getattr(self, field.name) for field in fields(self)])

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> Self:
        """With `change` applied to each of its expressions."""

        def changed(part: Any) -> Any:
            return tuple(map(changed, part)) if isinstance(part, tuple) else change(part)

        return replace(self, **{field.name: changed(getattr(self, field.name)) for field in fields(self)})


@dataclass(frozen=True)
class Derivative(Term):
    coefficient: sp.Expr
    # States, or the time, once for each differentiation.
    variables: tuple[sp.Symbol, ...]

    def applied(self, trial: Trial) -> sp.Expr:
        # One at a time, as SymPy rearranges a higher derivative, and a proof would not recognise its parts.
        return self.coefficient * reduce(sp.diff, self.variables, trial.value)

    @property
    def description(self) -> str:
        return f"a derivative in {', '.join(map(str, self.variables))} with the coefficient {self.coefficient}"


@dataclass(frozen=True)
class JumpIntegral(Term):
    rate: sp.Expr
    moves: Moves

    def applied(self, trial: Trial) -> sp.Expr:
        return self.rate * (trial.mean_after(self.moves) - trial.value)

    @property
    def description(self) -> str:
        return f"a jump in {', '.join(str(state) for state, _ in self.moves)}"


@dataclass(frozen=True)
class RenewalJump(JumpIntegral):
    """A jump under renewal arrivals, with their long-run `rate`. It has no generator until it is `embedded`."""

    wait: sp.Symbol

    def applied(self, trial: Trial) -> sp.Expr:
        raise UnsupportedError("with renewal arrivals the surplus alone is not a Markov process.")


@dataclass(frozen=True)
class Coupling(Term):
    """A multiple of the unknown itself. A discount at the rate d is the coupling -d."""

    coefficient: sp.Expr

    def applied(self, trial: Trial) -> sp.Expr:
        return self.coefficient * trial.value

    @property
    def description(self) -> str:
        return f"the value itself with the coefficient {self.coefficient}"


@dataclass(frozen=True)
class Source(Term):
    """What accrues per unit time. It may depend on the value itself."""

    amount: sp.Expr

    def applied(self, trial: Trial) -> sp.Expr:
        return self.amount.xreplace({VALUE: trial.value if trial.whole is None else trial.whole})

    @property
    def description(self) -> str:
        return f"the source term {self.amount}"


@dataclass(frozen=True)
class Spread(Term):
    """The variance per unit time of another unknown g along the process: A(g^2) - 2 g A g, for a generator A."""

    generator: tuple[Term, ...]
    of: str

    def applied(self, trial: Trial) -> sp.Expr:
        assert trial.other is not None
        g, total = trial.other(self.of), sp.S.Zero
        for term in self.generator:
            if isinstance(term, JumpIntegral):
                total += term.rate * g.mean((g.after(term.moves) - g.value) ** 2)
            elif isinstance(term, Derivative) and len(term.variables) == 2:
                total += 2 * term.coefficient * sp.Mul(*map(g.value.diff, term.variables))
        return total

    @property
    def description(self) -> str:
        return f"the variance of the {self.of}"

    @property
    def expressions(self) -> list[sp.Expr]:
        return [part for term in self.generator for part in term.expressions]

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> Self:
        return replace(self, generator=tuple(term.mapped(change) for term in self.generator))


def applied(terms: Iterable[Term], trial: Trial) -> sp.Expr:
    return sp.Add(*(term.applied(trial) for term in terms))
