"""Substitution in high precision, for the identities that exact algebra cannot show.

An identity between analytic functions that holds at an irregular point holds everywhere, but for a coincidence. A
formula is reused for all values of the parameters on its branch, so those are made irregular too: a wrong formula that
happens to hold for a round number does not hold close by.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import mpmath as mp
import sympy as sp

from derive.algebra.evaluate import Evaluator
from derive.algebra.walk import UndefinedError, Walk, real
from derive.model.facts import Facts
from derive.model.structure import TIME
from derive.model.validate import validate
from derive.record.steps import Record
from derive.verification.candidate import Candidate
from derive.verification.extent import Extent

BITS = 120
# The digits to which terms must cancel. A law that is known by numbers alone allows fewer.
DIGITS, TABULATED_DIGITS = 14, 10
# Where a formula is tried, as shares of the piece. On an endless one, the first lies within a boundary layer and the
# second beyond it. Any other variable is taken near its centre.
ALONG_PIECE = sp.Rational(37, 101), sp.Rational(69, 97)
ACROSS = sp.Rational(53, 101), sp.Rational(57, 103)
# Stands for an integral whose value does not matter.
ARBITRARY = sp.Rational(41, 103)


class Sampler:
    def __init__(self, record: Record, candidate: Candidate) -> None:
        self._record, self._candidate = record, candidate
        is_tabulated = any(law.is_tabulated or law.sample for law in record.facts.structure.laws.values())
        self.digits = TABULATED_DIGITS if is_tabulated else DIGITS

    @cached_property
    def _nearby(self) -> Mapping[sp.Basic, sp.Expr]:
        facts = self._record.facts
        if facts.is_tied:
            return facts.values
        validate(valid := facts.branch())
        answers = {**valid.answers, **facts.answers}
        tied = {s for test, answer in answers.items() if answer and isinstance(test, sp.Eq) for s in test.free_symbols}
        for step in (sp.Rational(1, 10**3), sp.Rational(1, 10**8), sp.Rational(1, 10**12)):
            values = dict(facts.values)
            for i, parameter in enumerate(p for p in facts.structure.parameters if p not in tied):
                shift = step * sp.Rational(i + 3, 2 * i + 7)
                values[parameter] = values[parameter] * (1 - shift) if values[parameter] else shift
            moved = Facts(facts.structure, Evaluator(values))
            if all(moved.truth(test) is answer for test, answer in answers.items()):
                return values
        # The branch is too thin to move on, so it is not claimed for other values.
        facts.pin(sp.Tuple(*facts.structure.parameters))
        return facts.values

    @cached_property
    def _exact(self) -> Walk:
        return Walk({**self._nearby, **self._record.names, **nested_integrals(self._record)})

    @cached_property
    def _rough(self) -> Walk:
        return Walk(self._candidate.stand_ins, self._exact) if self._candidate.stand_ins else self._exact

    def cancels(self, terms: Sequence[sp.Expr], extent: Extent, is_local: bool) -> bool:
        """A local identity holds whatever the coefficients come to, so their formulas need not be evaluated."""
        with mp.workprec(BITS):
            for point in self._points(extent, sp.Tuple(*terms), is_local):
                # Under a density with complex poles, single terms are complex.
                values = [real(point(term)) for term in terms]
                if mp.isnan(total := mp.fsum(values)):
                    raise UndefinedError("a term is not a number.")
                if not abs(total) <= mp.mpf(10) ** -self.digits * mp.fsum(values, absolute=True):
                    return False
        return True

    def decays(self, value: sp.Expr, extent: Extent) -> bool:
        """Whether the value keeps falling however far out, as one that tends to a constant does not."""
        x = self._candidate.variable
        with mp.workprec(BITS):
            start = real(self._exact(extent.spans[x].at(ALONG_PIECE[1])))
            far, farther = (abs(real(Walk({x: start * 10**n}, self._exact)(value))) for n in (4, 9))
        return farther <= 0.99 * far

    def _points(self, extent: Extent, terms: sp.Tuple, is_local: bool) -> list[Walk]:
        piece, candidate, points = extent.piece, self._candidate, []
        constants = self._rough if TIME in extent.spans else self._exact
        has_variables = terms.has(*extent.spans, *extent.held, *extent.policy, *piece.coefficients, *piece.levels)
        for along, across in zip(ALONG_PIECE[: 1 + has_variables], ACROSS, strict=False):
            known = {**extent.policy, **piece.levels, **piece.coefficients, **extent.held}
            for number, (variable, span) in enumerate(extent.spans.items()):
                is_along = variable == candidate.variable and span.low != -sp.oo
                known[variable] = span.at(along if is_along else across + sp.Rational(number, 211))
            if is_local and candidate.trajectory is not None and TIME in extent.spans:
                numbers = candidate.trajectory(float(real(constants(known[TIME]))))
                known |= {name: mp.mpf(numbers[name]) for name in piece.coefficients}
            points.append(Walk(known, constants))
        return points


def nested_integrals(record: Record) -> dict[sp.Expr, sp.Expr]:
    """A constant that is an integral of an integral would take minutes. It only scales the value."""
    integrals = (part for meaning in record.names.values() for part in meaning.atoms(sp.Integral))
    return {outer: ARBITRARY for outer in integrals if outer.function.has(sp.Integral)}


def own_integrals(extent: Extent) -> dict[sp.Expr, sp.Expr]:
    """An equation at a point holds whatever the integrals in the formula come to, so they need not be taken."""
    values = extent.piece.values
    parts = sp.Tuple(*values, *(value.diff(variable) for value in values for variable in extent.spans))
    return {part: ARBITRARY for part in parts.atoms(sp.Integral) if sp.Tuple(*part.limits).has(*extent.spans)}
