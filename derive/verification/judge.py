"""Settles one identity or one inequality on an extent: by algebra where that can, and otherwise by numbers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import mpmath as mp
import sympy as sp

from derive.algebra.floats import Point
from derive.algebra.flows import Solved
from derive.algebra.nodes import Argmin
from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError
from derive.model.facts import Guard
from derive.model.pieces import switches
from derive.model.scan import Scan
from derive.model.structure import TIME
from derive.record.steps import Record
from derive.verification.candidate import Candidate
from derive.verification.extent import Extent, at
from derive.verification.precise import Sampler, nested_integrals, own_integrals
from derive.verification.proofs import Proofs, under_policy, with_powers_split, without_positive_factor

# How a numerical evaluation breaks down.
FAILURES = (RuinlabError, ArithmeticError, ValueError, TypeError, mp.libmp.NoConvergence)
# With one of these, a formula is not analytic, so a few points say nothing about the others.
KINKS = (sp.Piecewise, sp.Min, sp.Max, sp.Abs, sp.Heaviside, Argmin)


class Way(IntEnum):
    """How a statement was settled, from the strongest way to a failure."""

    ALGEBRA = 0
    PRECISION = 1
    SCAN = 2
    OPEN = 3
    FAILED = 4


@dataclass(frozen=True)
class Verdict:
    way: Way
    # The signs of constants that a proof took from the model's values, or the point at which a statement fails.
    signs: tuple[sp.Basic, ...] = ()
    point: Point | None = None

    def __bool__(self) -> bool:
        return self.way is not Way.FAILED

    @property
    def is_shown(self) -> bool:
        return self.way < Way.OPEN

    def __and__(self, other: "Verdict") -> "Verdict":
        return Verdict(max(self.way, other.way), (*self.signs, *other.signs), self.point or other.point)


PROVED, FAILED = Verdict(Way.ALGEBRA), Verdict(Way.FAILED)


class Judge:
    def __init__(self, record: Record, candidate: Candidate) -> None:
        self._record, self._candidate, self.sampler = record, candidate, Sampler(record, candidate)
        # Its questions govern the reuse of the result, but are no conditions of it.
        self.facts = record.facts.branch().knowing(record.names)
        nested = nested_integrals(record)
        self.names = {name: meaning.xreplace(nested) for name, meaning in record.names.items()}
        self._proofs = Proofs(record, candidate)

    def vanishes(self, terms: Sequence[sp.Expr], extent: Extent, is_local: bool = False) -> Verdict:
        """Whether the terms add up to zero, with the controls at the policy."""
        total = sp.Add(*terms)
        if self._is_zero(total, extent, is_local):
            return PROVED
        if is_local:
            terms = [term.xreplace(own_integrals(extent)) for term in terms]
            total = sp.Add(*terms)
        try:
            if not self.sampler.cancels(terms, extent, is_local):
                return FAILED
        except FAILURES:
            return FAILED
        verdict = Verdict(Way.PRECISION)
        kinks = [kink for kink in _kinks(under_policy(total, extent)) if kink.has(*extent.spans)]
        if not all(self._keeps_its_branch(kink, extent) for kink in kinks):
            verdict &= self.scanned(total, extent) & self.scanned(-total, extent)
        return verdict

    def never_positive(self, expression: sp.Expr, extent: Extent) -> Verdict:
        """With the controls at the policy."""
        reduced = without_positive_factor(expression, extent)
        return self.proved(under_policy(reduced, extent), extent) or self.scanned(reduced, extent)

    def proved(self, expression: sp.Expr, extent: Extent, conditions: Sequence[sp.Basic] = ()) -> Verdict:
        """That the expression is never positive, by algebra alone. A control in it is a variable."""
        signs = self._proofs.never_positive(expression, extent, conditions)
        if signs is None or not all(self.facts.holds(Guard(sign)) for sign in signs):
            return FAILED
        return Verdict(Way.ALGEBRA, tuple(signs))

    def scanned(self, expression: sp.Expr, extent: Extent, more: Mapping[sp.Symbol, sp.Expr] | None = None) -> Verdict:
        """That the expression is never positive, by a test. `more` gives meanings to further symbols."""
        piece, trajectory, tables = extent.piece, self._candidate.trajectory, {}
        shares = {variable: _share(number) for number, variable in enumerate(extent.spans)}
        meanings = {variable: span.at(shares[variable]) for variable, span in extent.spans.items()}
        meanings |= {**extent.held, **extent.policy, **piece.levels, **piece.coefficients, **(more or {})}
        numbers = {symbol: formula for symbol, formula in meanings.items() if formula.is_Number}
        expression = expression.xreplace(extent.wealths).xreplace(numbers)
        meanings = {symbol: formula.xreplace(extent.wealths) for symbol, formula in meanings.items()}
        for name in _needed(expression, meanings).keys() & piece.coefficients.keys():
            if trajectory is not None and self._record.spell(meanings[name]).has(Solved, sp.Integral):
                meanings[name] = sp.Function(name.name)(TIME)
                tables[name.name] = lambda time, name=name: trajectory(time)[name]
        meanings = _needed(expression, meanings)
        used = [share for share in shares.values() if sp.Tuple(*meanings.values()).has(share)] or [_share(0)]
        scan = Scan(expression, sp.Tuple(*used), sp.Tuple(*meanings.items()), sp.Tuple(*self.names.items()))
        try:
            if tables:
                self.facts.tie()
            elif self.facts.holds(scan):
                return Verdict(Way.SCAN)
            point = scan.counterexample(self.facts, tables)
        except FAILURES:
            return Verdict(Way.OPEN)
        return Verdict(Way.SCAN) if point is None else Verdict(Way.FAILED, point=point)

    def _keeps_its_branch(self, kink: sp.Expr, extent: Extent) -> bool:
        gaps = {gap for variable in extent.spans for gap in switches(kink, variable)}
        return not kink.has(Argmin) and all(
            self.never_positive(gap, extent).is_shown or self.never_positive(-gap, extent).is_shown
            for gap in sp.ordered(gaps)
        )

    def _is_zero(self, total: sp.Expr, extent: Extent, is_local: bool) -> bool:
        """A local identity holds whatever the coefficients come to. In any other, their formulas are put in."""
        residual = under_policy(total, extent)
        if is_local:
            return self._proofs.is_zero(with_powers_split(extent.inside(residual), extent))
        residual = extent.with_coefficients(residual)
        if TIME in extent.held:
            residual = at(residual, TIME, extent.held[TIME])
        return self._proofs.is_zero(residual)


@cache
def _share(number: int) -> sp.Dummy:
    return sp.Dummy("share")


def _kinks(expression: sp.Basic) -> Iterator[sp.Basic]:
    """The outermost ones. An integral over a claim smooths those within it."""
    if isinstance(expression, KINKS):
        yield expression
    elif not isinstance(expression, sp.Integral):
        for part in expression.args:
            yield from _kinks(part)


def _needed(expression: sp.Expr, meanings: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The meanings on which the expression depends, directly or through others."""
    needed: dict[sp.Symbol, sp.Expr] = {}
    pending = [expression]
    while pending:
        for symbol in sp.ordered(symbols_of(pending.pop()) & meanings.keys() - needed.keys()):
            needed[symbol] = meanings[symbol]
            pending.append(meanings[symbol])
    return needed
