"""What a candidate must be shown to satisfy, one statement at a time; and the first of them, its equation."""

from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from derive.algebra.flows import Solved
from derive.model.structure import TIME
from derive.verification.candidate import Piece
from derive.verification.extent import Extent, extent_of
from derive.verification.judge import Judge, Verdict
from derive.verification.sides import Sides


@dataclass(frozen=True)
class Obligation:
    # As a clause of the verification, and as the name of what a candidate fails.
    statement: str
    name: str
    verdict: Verdict


class Obligations:
    """Those of one condition of the verification. Each is settled as it is reached, so a failure ends the work."""

    def __init__(self, sides: Sides, judge: Judge) -> None:
        self.sides, self.judge, self.x = sides, judge, sides.x

    def __iter__(self) -> Iterator[Obligation]:
        raise NotImplementedError

    def extent(self, piece: Piece, index: int) -> Extent:
        system, facts = self.sides.system, self.sides.facts.given(self.judge.names)
        return extent_of(facts, self.sides.candidate, piece, system.stake_of(index).regime, system.equations[index])


class EquationObligations(Obligations):
    def __iter__(self) -> Iterator[Obligation]:
        for piece in self.sides.waiting:
            for index in range(len(self.sides.system.equations)):
                for verdict in self._on(piece, index):
                    yield Obligation("the formula solves the equation", "the equation", verdict)
            yield from self._coefficients(piece)

    def _on(self, piece: Piece, index: int) -> Iterator[Verdict]:
        extent, margins = self.extent(piece, index), self.sides.candidate.margins
        # The formula for a mean says nothing where that mean does not exist.
        for margin in margins[extent.regime] if margins else ():
            yield self.judge.never_positive(-margin, extent)
        # A control that is zero may switch a jump off, which must happen before its mean is taken.
        numbers = {control: rule for control, rule in extent.policy.items() if rule.is_number}
        yield self.judge.vanishes(self.sides.terms(piece, index, numbers), extent, is_local=True)
        if piece.aversion is not None:
            slope = piece.values[index].diff(self.x)
            yield self.judge.vanishes((slope.diff(self.x), piece.aversion * slope), extent, is_local=True)

    def _coefficients(self, piece: Piece) -> Iterator[Obligation]:
        for name, rate in piece.rates.items():
            # What is defined by its ODEs solves them by definition.
            if not isinstance(formula := piece.coefficients[name], Solved):
                terms = [*sp.Add.make_args(formula.diff(TIME)), *sp.Add.make_args(-rate)]
                verdict = self.judge.vanishes(terms, self.extent(piece, 0))
                yield Obligation("its coefficients solve their ODEs", f"the equation for {name}", verdict)
