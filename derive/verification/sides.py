"""The system's equations, applied to a candidate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import sympy as sp

from derive.algebra.special import GammaTail
from derive.equations import building
from derive.model.expect import expectation
from derive.model.facts import Facts, Guard
from derive.model.structure import TIME
from derive.passes.embedding import embedded
from derive.process.terms import RenewalJump, Trial
from derive.verification.candidate import Candidate, Formulas, Piece, piecewise
from derive.verification.extent import at
from derive.verification.means import mean_of

# Relative to the value at the barrier, a value at zero below this is rounding.
NIL = sp.Rational(1, 10**20)


class Sides:
    def __init__(self, facts: Facts, candidate: Candidate) -> None:
        self.facts, self.x, self.system = facts, facts.structure.state, building.system_of(facts)
        if any(isinstance(term, RenewalJump) for term in self.system.equations[0].terms):
            self.system = replace(self.system, equations=(embedded(facts, self.system.equations[0]),))
        self.pieces = tuple(replace(piece, values=tuple(map(_kept_whole, piece.values))) for piece in candidate.pieces)
        self.candidate = replace(candidate, pieces=self.pieces)
        # Where no action is taken, and so the equation holds.
        self.waiting = tuple(piece for piece in self.pieces if piece.landing is None)

    def terms(self, piece: Piece, index: int, frozen: Formulas | None = None) -> tuple[sp.Expr, ...]:
        """Those of one equation on the piece. The controls that are not `frozen` stay as symbols."""
        equation = self.system.equations[index]
        trial = self.trial(piece, index)
        applied = [term.applied(trial) for term in equation.mapped(lambda part: part.xreplace(frozen or {})).terms]
        applied += [equation.coefficient(TIME) * trial.value.diff(name) * rate for name, rate in piece.rates.items()]
        # A jump's term is a difference, and its two sides show how large the rounding may be.
        return tuple(part for term in applied for part in _parts(term))

    def trial(self, piece: Piece, index: int, mean: Callable[[sp.Expr], sp.Expr] | None = None) -> Trial:
        equation = self.system.equations[index]
        regime = self.facts.regimes()[self.system.stake_of(index).regime]
        if not equation.boundary.has_floor:
            return self.system.trial(equation, piece.values, mean or partial(expectation, regime))
        # A loss from where one waits does not lead to where one pays.
        reached = self.waiting if piece.landing is None else self.pieces
        trial = self.system.trial(equation, piece.values, mean or partial(mean_of, regime))
        return replace(trial, elsewhere=partial(self._after_jump, index, reached))

    def whole(self, index: int, pieces: Sequence[Piece] = ()) -> sp.Expr:
        """One unknown, on all the pieces or on these."""
        pieces = pieces or self.pieces
        return piecewise(self.candidate.variable, pieces, [piece.values[index] for piece in pieces])

    def _after_jump(self, index: int, reached: Sequence[Piece], states: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        index = self.system.regime_after(self.system.equations[index], states)
        boundary, level = self.system.equations[index].boundary, states.get(self.x, self.x)
        inside = self.whole(index, reached).xreplace({self.x: level})
        if level == self.x:
            return inside
        choices = []
        if boundary.injection is not None and self.is_rescued:
            choices.append(boundary.injection.obstacle.back_to_edge(self.pieces[0].values[index]).subs(self.x, level))
        if boundary.absorbing is not None:
            choices.append(boundary.absorbing.charged(self.x, -level))
        below = choices[0] if len(choices) == 1 else sp.Max(*choices, evaluate=False)
        return sp.Piecewise((below, level < 0), (inside, True))

    @property
    def is_rescued(self) -> bool:
        """Whether capital is injected at zero. Where ruin is allowed too, it is unless the value there is nil."""
        boundary = self.system.equations[0].boundary
        if boundary.injection is None or boundary.absorbing is None:
            return boundary.injects
        start, top = (at(piece.values[0], self.x, piece.low) for piece in (self.pieces[0], self.pieces[-1]))
        return self.facts.holds(Guard(sp.Gt(start, top * NIL, evaluate=False)))


def _kept_whole(value: sp.Expr) -> sp.Expr:
    """SymPy writes out an incomplete gamma function of a whole order, term by term, whenever it is touched."""
    return value.xreplace({g: sp.gamma(g.args[0]) * GammaTail(*g.args) for g in value.atoms(sp.uppergamma)})


def _parts(product: sp.Expr) -> list[sp.Expr]:
    """With the longest of its sums multiplied out."""
    factors = list(sp.Mul.make_args(product))
    sums = [factor for factor in factors if factor.is_Add]
    if not sums:
        return [product]
    factors.remove(longest := max(sums, key=sp.count_ops))
    return [sp.Mul(*factors, term) for term in longest.args]
