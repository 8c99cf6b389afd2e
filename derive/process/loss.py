"""The law of the loss at one jump, as a function of the claim: kY, min(Y, M), a layer, a constant.

For a loss Z it gives the tail P(Z > z), the integrated tail E min(Z, z) and the stop-loss transform E max(Z - z, 0).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from derive.algebra.identity import is_zero
from derive.errors import UnsupportedError, shortened
from derive.language.unparse import unparse
from derive.laws import Law
from derive.model.expect import law_formula, support
from derive.model.facts import Facts
from derive.model.pieces import linear_parts, settled, smooth_pieces


@dataclass(frozen=True)
class Segment:
    """The loss is intercept + slope * claim, for low < claim <= high."""

    low: sp.Expr
    high: sp.Expr
    intercept: sp.Expr
    slope: sp.Expr

    @property
    def bottom(self) -> sp.Expr:
        return self.intercept + self.slope * self.low

    @property
    def top(self) -> sp.Expr:
        if self.slope == 0:
            return self.intercept
        return sp.oo if self.high == sp.oo else self.intercept + self.slope * self.high

    def claim(self, loss: sp.Expr) -> sp.Expr:
        return (loss - self.intercept) / self.slope


@dataclass(frozen=True)
class Loss:
    """A loss that is non-negative, and piecewise linear and non-decreasing in one claim. A sure loss has no `law`."""

    law: Law | None
    segments: tuple[Segment, ...]
    # The law's support, if the segments reach beyond it. They must where a cap may lie on either side of its ends.
    support: tuple[sp.Expr, sp.Expr] | None = None

    @property
    def breaks(self) -> list[sp.Expr]:
        """The sizes at which the loss's tail has a jump or a kink."""
        ends = [end for segment in self.segments for end in (segment.bottom, segment.top)]
        for kink in self.law.kinks() if self.law else ():
            ends += [part.intercept + part.slope * _clip(kink, part.low, part.high) for part in self.segments]
        for end in self.support or ():
            ends += [part.intercept + part.slope * end for part in self.segments if part.slope != 0]
        return [end for end in dict.fromkeys(map(sp.expand_mul, ends)) if end not in (0, sp.oo)]

    @property
    def proportion(self) -> sp.Expr | None:
        """k, if the loss is k times the claim."""
        (first, *others) = self.segments
        return None if others or first.intercept != 0 else first.slope

    def _inside(self, claim: sp.Expr) -> sp.Expr:
        return claim if self.support is None else _clip(claim, *self.support)

    def _short(self, claim: sp.Expr) -> sp.Expr:
        """How far the claim lies below the support."""
        return sp.S.Zero if self.support is None or self.support[0] == 0 else sp.Max(self.support[0] - claim, 0)

    def _limited(self, law: Law, claim: sp.Expr) -> sp.Expr:
        return law.integrated_tail(self._inside(claim)) - self._short(claim)

    def _excess(self, law: Law, claim: sp.Expr) -> sp.Expr:
        return law.stop_loss(self._inside(claim)) + self._short(claim)

    def _exceeds(self, claim: sp.Expr, segment: Segment) -> sp.Expr:
        return (
            sp.S.One
            if self.law is None or (claim, segment) == (segment.low, self.segments[0])
            else self.law.tail(self._inside(claim))
        )

    def tail(self, facts: Facts, z: sp.Symbol) -> sp.Expr:
        """P(loss > z), for z >= 0."""
        pieces, reached = [], sp.S.Zero
        for segment in self.segments:
            if not is_zero(segment.bottom - reached):
                pieces.append((self._exceeds(segment.low, segment), z < segment.bottom))
            if segment.slope != 0:
                pieces.append((self._exceeds(segment.claim(z), segment), segment.top == sp.oo or z < segment.top))
            reached = segment.top
        return law_formula(facts, sp.Piecewise(*pieces, (0, True)))

    def integrated_tail(self, facts: Facts, z: sp.Expr) -> sp.Expr:
        """E min(loss, z), for z >= 0."""
        total = reached = sp.S.Zero
        for segment in self.segments:
            if not is_zero(segment.bottom - reached):
                total += (_clip(z, reached, segment.bottom) - reached) * self._exceeds(segment.low, segment)
            if self.law is not None and segment.slope != 0:
                claim = segment.claim(_clip(z, segment.bottom, segment.top))
                total += segment.slope * (self._limited(self.law, claim) - self._limited(self.law, segment.low))
            reached = segment.top
        return law_formula(facts, total)

    def stop_loss(self, facts: Facts, z: sp.Expr) -> sp.Expr:
        """E max(loss - z, 0), for z >= 0."""
        total = reached = sp.S.Zero
        for segment in self.segments:
            if not is_zero(segment.bottom - reached):
                total += (segment.bottom - _clip(z, reached, segment.bottom)) * self._exceeds(segment.low, segment)
            if self.law is not None and segment.slope != 0:
                claim = segment.claim(_clip(z, segment.bottom, segment.top))
                beyond = law_formula(facts, self._excess(self.law, claim))
                if segment.high != sp.oo and beyond == sp.oo:
                    beyond = self._limited(self.law, segment.high) - self._limited(self.law, claim)
                elif segment.high != sp.oo:
                    beyond -= self._excess(self.law, segment.high)
                total += segment.slope * beyond
            reached = segment.top
        return law_formula(facts, total)

    def mgf_limit(self, facts: Facts) -> sp.Expr:
        last = self.segments[-1]
        if self.law is None or last.top != sp.oo:
            return sp.oo
        limit = law_formula(facts, self.law.mgf_limit())
        return limit if limit == sp.oo else limit / last.slope


def _clip(value: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    return sp.Min(value if low == 0 else sp.Max(value, low), high)


def loss_law(facts: Facts, loss: sp.Expr) -> Loss:
    written = f"the jump {shortened(unparse(-loss))}"
    claims = sorted(loss.free_symbols & facts.structure.laws.keys(), key=str)
    if len(claims) > 1:
        raise UnsupportedError(f"{written} mixes several random variables; a jump may depend on one.")

    def segments_of(low: sp.Expr, high: sp.Expr) -> Iterator[Segment]:
        for piece in smooth_pieces(facts, settled(facts, loss), claims[0], low, high):
            if (parts := linear_parts(piece.expression, claims[0])) is None:
                raise UnsupportedError(f"{written} is not piecewise linear in {claims[0]}, which is not supported.")
            intercept, slope = (sp.S.Zero if facts.vanishes(part) else part for part in parts)
            yield Segment(piece.low, piece.high, intercept, slope)

    if not claims:
        found = Loss(None, (Segment(sp.S.Zero, sp.oo, settled(facts, loss), sp.S.Zero),))
    else:
        ends = support(facts, law := facts.structure.laws[claims[0]])
        if ends[0] == -sp.oo:
            raise UnsupportedError(f"{written} may go either way.")
        if not _grows(facts, found := Loss(law, tuple(segments_of(*ends)))):
            found = Loss(law, tuple(segments_of(sp.S.Zero, sp.oo)), ends)
    if not _grows(facts, found):
        raise UnsupportedError(
            f"{written} may go either way, or be smaller for a larger claim. A jump keeps one direction and grows "
            "with its variable: write a claim as - Y*dN, and a gain as + G*dM."
        )
    return found


def _grows(facts: Facts, loss: Loss) -> bool:
    reached = sp.S.Zero
    for segment in loss.segments:
        if not (facts.holds(segment.slope >= 0) and facts.holds(sp.expand(segment.bottom - reached) >= 0)):
            return False
        reached = segment.top
    return True
