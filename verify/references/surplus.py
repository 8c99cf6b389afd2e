"""The stated model in the form that the references take: one state, a fixed policy, and jumps that lose.

Each loss must be piecewise linear in one claim, and grow with it. Its law then follows from the claim's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import sympy as sp

from derive.errors import UnsupportedError
from derive.laws import Law
from derive.model.facts import Facts
from derive.model.structure import TIME
from verify.stated import outcomes, roots, stated, switches, written_out

# The size of a loss.
Z = sp.Dummy("z")
# A loss may depend on the surplus, if it has the same pieces at each of these.
SURPLUSES = tuple(sp.Rational(7, 3) * sp.Integer(10) ** n for n in range(-6, 10, 3))


@dataclass(frozen=True)
class Piece:
    """For low < claim <= high, the loss is intercept + slope * claim."""

    low: sp.Expr
    high: sp.Expr
    intercept: sp.Expr
    slope: sp.Expr

    def loss(self, claim: sp.Expr) -> sp.Expr:
        return self.intercept + self.slope * claim if self.slope != 0 else self.intercept


@dataclass(frozen=True)
class Loss:
    """A sure loss has no `law`."""

    rate: sp.Expr
    law: Law | None
    pieces: tuple[Piece, ...]
    # The sizes at which its tail has a jump or a kink.
    breaks: tuple[sp.Expr, ...]

    def tail_and_area(self) -> tuple[sp.Expr, sp.Expr]:
        """P(loss > Z), and the integral of that from zero, which is E min(loss, Z)."""
        tails, areas, reached, area = [], [], sp.S.Zero, sp.S.Zero
        for index, piece in enumerate(self.pieces):
            bottom, top = piece.loss(piece.low), piece.loss(piece.high)
            if sp.expand(bottom - reached) != 0:
                chance = self.law.tail(piece.low) if self.law and index else sp.S.One
                tails.append((chance, bottom > Z))
                areas.append((area + chance * (Z - reached), bottom > Z))
                area += chance * (bottom - reached)
            if self.law and piece.slope != 0:
                claim, is_within = (Z - piece.intercept) / piece.slope, top == sp.oo or top > Z
                area -= piece.slope * self.law.integrated_tail(piece.low)
                tails.append((self.law.tail(claim), is_within))
                areas.append((area + piece.slope * self.law.integrated_tail(claim), is_within))
                area += 0 if top == sp.oo else piece.slope * self.law.integrated_tail(piece.high)
            reached = top
        return sp.Piecewise(*tails, (0, True)), sp.Piecewise(*areas, (area, True))


@dataclass(frozen=True)
class Surplus:
    state: sp.Symbol
    drift: sp.Expr
    # Half the variance.
    diffusion: sp.Expr
    losses: tuple[Loss, ...]
    discount: sp.Expr
    # All that the text says of the motion.
    coefficients: sp.Tuple


def surplus_of(facts: Facts) -> Surplus:
    """It raises UnsupportedError unless the model asks for the probability of ruin of such a surplus."""
    regime, x = stated(facts)[0], facts.structure.state
    aim, *others = regime.aims.values()
    events = [event for event in regime.events if event.rate != 0]
    jumps = (part for event in events for part in (event.rate, *event.changes))
    coefficients = sp.Tuple(regime.drifts[0], regime.covariances[0, 0], *jumps)
    is_plain = (aim.charge, aim.running, aim.terminal, regime.margins) == (1, 0, None, (x,))
    is_fixed = not (others or regime.bounds or facts.structure.further or aim.discount.has(x, TIME))
    if not (is_plain and is_fixed) or coefficients.has(TIME) or any(event.wait is not None for event in events):
        raise UnsupportedError("it is not the probability of ruin under a fixed policy.")
    losses = [
        _loss(facts, event.rate * chance, -change)
        for event in events
        for chance, change in outcomes(facts, event.changes[0])
        if facts.at_values(chance * change) != 0
    ]
    return Surplus(x, regime.drifts[0], regime.covariances[0, 0] / 2, tuple(losses), aim.discount, coefficients)


def _loss(facts: Facts, rate: sp.Expr, size: sp.Expr) -> Loss:
    x, claims = facts.structure.state, [y for y in facts.structure.laws if size.has(y)]
    law = facts.structure.laws[claims[0]] if claims else None
    if len(claims) > 1 or (law and (law.sample or sp.Tuple(*law.expressions()).has(x, TIME))):
        raise UnsupportedError("a loss has no plain law.")
    places = [facts.given({x: place}) for place in SURPLUSES] if size.has(x) else [facts]
    pieces, *others = {tuple(_pieces(at, size, law)) if law else (Piece(0, sp.oo, size, 0),) for at in places}
    kinks = [written_out(facts, kink) for kink in law.kinks()] if law else []
    breaks = []
    for at in places:
        sizes = [at.number(piece.loss(end)) for piece in pieces for end in (piece.low, piece.high)]
        if others or sizes[0] < 0 or any(later < earlier * (1 - 1e-12) for earlier, later in pairwise(sizes)):
            raise UnsupportedError("a jump may gain, or lose less for a larger claim.")
    for piece in pieces:
        inner = (y for y in kinks if at.number(piece.low) < at.number(y) < at.number(piece.high))
        breaks += [sp.expand_mul(piece.loss(y)) for y in (piece.low, *inner, piece.high)]
    return Loss(rate, law, pieces, tuple(size for size in dict.fromkeys(breaks) if 0 < at.number(size) < sp.oo))


def _pieces(facts: Facts, size: sp.Expr, law: Law) -> Iterator[Piece]:
    claim, (low, high) = law.variable, (written_out(facts, end) for end in law.support())
    if low == -sp.oo:
        raise UnsupportedError("a jump may gain.")
    cuts = {facts.number(cut): cut for cut in roots(switches(size), claim)}
    inner = [cuts[place] for place in sorted(cuts) if facts.number(low) < place < facts.number(high)]
    for start, end in pairwise([low, *inner, high]):
        inside = 2 * start + 1 if end == sp.oo else (start + end) / 2
        branch = _branch(facts.given({claim: inside}), size)
        slope = branch.diff(claim)
        if slope.has(claim) or not all(roots([part], claim) for part in switches(size) if part.has(claim)):
            raise UnsupportedError("a loss is not piecewise linear in its claim.")
        yield Piece(start, end, branch.subs(claim, 0), slope if facts.number(slope) else sp.S.Zero)


def _branch(facts: Facts, expression: sp.Expr) -> sp.Expr:
    """The branch that it takes at the values."""
    if isinstance(expression, sp.Piecewise):
        return _branch(facts, next(part for part, condition in expression.args if facts.value(condition)))
    parts = [_branch(facts, part) for part in expression.args]
    if isinstance(expression, sp.Min | sp.Max):
        return (min if isinstance(expression, sp.Min) else max)(parts, key=facts.number)
    return expression.func(*parts) if parts else expression
