"""The two sides of a relation at one point, and whether their difference is real."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import mpmath as mp
import sympy as sp

from derive.algebra.walk import UndefinedError
from derive.errors import RuinlabError
from verify.audit.points import BITS, Point, digits, distinct_parts
from verify.audit.symbols import Derived, Unknown

AGREEMENT = 1e-30
# A difference of this share of the terms shows at a low precision too, which is quick.
PLAIN = 1e-3
# An exponential with a lower exponent than this is lost beside 1.
VANISHING = -80


class OneSidedError(UndefinedError):
    """One side has a value there, and the other has none."""

    def __init__(self, side: str, formula: sp.Expr) -> None:
        super().__init__(f"the {side} side has no value there.")
        self.side, self.formula = side, formula


@dataclass(frozen=True)
class Comparison:
    """`excess` is by how much the relation fails, and `allowed` what errors and rounding account for."""

    relation: sp.Rel
    left: Any
    right: Any
    excess: Any
    allowed: Any

    @property
    def fails(self) -> bool:
        return self.excess > self.allowed

    @property
    def size(self) -> Any:
        return max(abs(self.left), abs(self.right))

    @property
    def is_lost_in_rounding(self) -> bool:
        """Whether the sides may agree only because what tells them apart has died away."""
        return bool(self.excess) and abs(self.excess) > 1e-34 * self.size

    def shown(self) -> tuple[str, str]:
        count = (
            10
            if not self.excess or not mp.isfinite(self.excess)
            else max(10, 3 - int(mp.log10(abs(self.excess) / self.size)))
        )
        count = min(count, 40) if self.fails else 10
        return digits(self.left, count), digits(self.right, count)


def is_printed(side: sp.Basic) -> bool:
    """Whether it holds nothing that the engine supplies."""
    return not side.has(Derived, Unknown)


def compare(point: Point, relation: sp.Rel, rounded: tuple[bool, bool], bits: int = BITS) -> Comparison:
    if not all(isinstance(side, sp.Expr) for side in relation.args):
        raise RuinlabError("an equation or a condition cannot be one side of a relation; name it under `quantity`.")
    (left, a), (right, b) = _sides(point, relation, rounded, bits)
    with mp.workprec(bits):
        gap, size = 0 if left == right else left - right, max(abs(left), abs(right))
        excess = abs(gap) if isinstance(relation, sp.Eq) else gap if "<" in relation.rel_op else -gap
        if relation.rel_op in ("<", ">") and gap == 0 and not a + b:
            _require_a_true_tie(point, relation)
            return Comparison(relation, left, right, 0, -1)
        found = Comparison(relation, left, right, excess, a + b + (AGREEMENT * size if mp.isfinite(size) else 0))
    if found.fails and bits == BITS and not a + b and mp.isfinite(excess):
        terms = _size_of_terms(point, relation.lhs) + _size_of_terms(point, relation.rhs)
        if mp.isfinite(terms) and excess <= AGREEMENT * terms:
            return replace(found, allowed=AGREEMENT * terms)
        # Noise from a root or an integral changes with the precision, and a real difference stays.
        with suppress(UndefinedError):
            if excess > PLAIN * terms and abs(compare(point, relation, rounded, BITS // 4).excess / excess - 1) < 1e-6:
                return found
        again = compare(point, relation, rounded, 2 * BITS)
        if abs(again.excess - excess) > 1e-6 * abs(excess):
            if again.excess > 1e-10 * abs(excess):
                raise UndefinedError("the two sides cannot be computed accurately enough.")
            return replace(again, allowed=abs(excess))
    return found


def _sides(point: Point, relation: sp.Rel, rounded: tuple[bool, bool], bits: int) -> list[tuple[Any, Any]]:
    found, failures = [], []
    for name, side, is_rounded in zip(("left", "right"), relation.args, rounded, strict=True):
        try:
            found.append(point.measure(side, bits, is_rounded))
        except UndefinedError as error:
            failures.append((name, side, error))
    if len(failures) == 1:
        raise OneSidedError(*failures[0][:2]) from None
    if failures:
        raise failures[0][2]
    return found


def _size_of_terms(point: Point, expression: sp.Expr) -> Any:
    """What the expression would come to if nothing in it cancelled."""
    if expression.is_Add or expression.is_Mul:
        return (mp.fsum if expression.is_Add else mp.fprod)(_size_of_terms(point, part) for part in expression.args)
    return abs(point.measure(expression)[0])


def _require_a_true_tie(point: Point, relation: sp.Rel) -> None:
    """1 - exp(-1000) is less than 1, though no working precision shows it."""
    for part in distinct_parts(relation):
        if isinstance(part, sp.exp | sp.erfc) and part.free_symbols <= {*point.variables, *point.case.facts.values}:
            try:
                is_lost = 0 < point.measure(part)[0] < mp.exp(VANISHING)
            except UndefinedError:
                continue
            if is_lost:
                raise UndefinedError("the two sides differ by too little to tell which is larger.")
