"""What a closed form is, and what a rule is."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import sympy as sp

from derive.algebra.nodes import Hh
from derive.equations.method import Method
from derive.equations.problem import Problem
from derive.record.steps import Record


@dataclass(frozen=True)
class Interval:
    """The value and the policy from `low` to `high`: in the state or, where there is a horizon, in time."""

    low: sp.Expr
    high: sp.Expr
    value: sp.Expr
    policy: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # -V''/V', given where the value is in quadratures.
    aversion: sp.Expr | None = None
    # On the interval where dividends are paid, the level that a payment leaves, if that is not its lower end.
    landing: sp.Expr | None = None

    @cached_property
    def is_special(self) -> bool:
        return self.value.has(Hh, sp.uppergamma)


class NoClosedFormError(Exception):
    """A rule that matched could not go through. The message says why."""


class Rule(Method, ABC):
    # What a reader of the numbers should know.
    notes: tuple[str, ...] = ()

    @abstractmethod
    def matches(self, record: Record, problem: Problem) -> bool:
        """Whether the equation has the rule's shape."""

    @abstractmethod
    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        """The intervals in ascending order, in the record's names."""
