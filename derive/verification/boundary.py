"""A candidate against the system's conditions, and against itself where two of its pieces meet."""

from collections.abc import Iterator
from itertools import pairwise

import sympy as sp

from derive.algebra.flows import Decaying
from derive.algebra.nodes import Hh
from derive.algebra.special import GammaTail
from derive.criteria.conditions import Absorbing, Condition, Edge, Obstacle, Terminal, Vanishing
from derive.model.facts import Guard
from derive.model.structure import TIME
from derive.verification.candidate import Piece
from derive.verification.extent import Extent, at
from derive.verification.judge import FAILED, FAILURES, PROVED, Verdict, Way
from derive.verification.obligations import Obligation, Obligations
from derive.verification.sides import NIL


class BoundaryObligations(Obligations):
    def __iter__(self) -> Iterator[Obligation]:
        for index, equation in enumerate(self.sides.system.equations):
            yield from self._pasting(index)
            for condition in equation.boundary.conditions:
                yield from self._of_condition(index, condition)

    def _of_condition(self, index: int, condition: Condition) -> Iterator[Obligation]:
        boundary, edge = self.sides.system.equations[index].boundary, condition.edge
        if isinstance(condition, Vanishing):
            verdicts = self._far_out(index)
        elif boundary.payout is not None and condition is boundary.payout.obstacle:
            verdicts = self._where_paid(index, boundary.payout.obstacle)
        elif edge is None:
            verdicts = iter([Verdict(Way.OPEN)])
        elif isinstance(condition, Terminal):
            verdicts = self._at_horizon(index, condition)
        elif edge.variable == self.x and edge.outward < 0 and boundary.has_floor:
            verdicts = self._at_floor(index, condition)
        else:
            verdicts = self._at_edge(index, condition, edge)
        for verdict in verdicts:
            yield Obligation(f"{condition.title} holds", condition.title, verdict)

    def _is_zero_at(self, expression: sp.Expr, extent: Extent, variable: sp.Symbol, level: sp.Expr) -> Verdict:
        terms = [at(term, variable, level) for term in sp.Add.make_args(expression)]
        return self.judge.vanishes(terms, extent.on_edge(variable, level))

    def _sign(self, coefficient: sp.Expr, extent: Extent, level: sp.Expr) -> int:
        """Of a coefficient of the equation at a level of the surplus, under the policy."""
        points = [sp.Tuple(*pair) for pair in ((self.x, level), *extent.policy.items())]
        above, below = (Guard(test(coefficient, 0, evaluate=False), *points) for test in (sp.Gt, sp.Lt))
        return self.sides.facts.holds(above) - self.sides.facts.holds(below)

    def _pasting(self, index: int) -> Iterator[Obligation]:
        variable, equation = self.sides.candidate.variable, self.sides.system.equations[index]
        for below, above in pairwise(self.sides.pieces):
            extent, pairs = self.extent(above, index), [(below.values[index], above.values[index])]
            if above.coefficients:
                # The form is the same on both sides, so its coefficients must join.
                pairs = [(below.coefficients[name], later) for name, later in above.coefficients.items() if index == 0]
            elif variable == self.x:
                # The slope is continuous wherever the surplus diffuses through the level, and at a barrier.
                diffuses = self._sign(equation.coefficient(self.x, self.x), extent, below.high) > 0
                if diffuses or above.landing is not None:
                    pairs.append((below.values[index].diff(self.x), above.values[index].diff(self.x)))
            for left, right in pairs:
                sides = [at(left, variable, below.high), -at(right, variable, below.high)]
                verdict = self.judge.vanishes(sides, extent.on_edge(variable, below.high))
                yield Obligation("the pieces join", "the pasting conditions", verdict)

    def _at_horizon(self, index: int, terminal: Terminal) -> Iterator[Verdict]:
        last = self.sides.pieces[-1]
        extent, value = self.extent(last, index), last.values[index]
        if self.sides.system.equations[index].boundary.has_floor:
            # Beside a floor the formula has no value at the horizon itself, and it is measured against 1.
            ending = at(terminal.residual(value), TIME, terminal.horizon * (1 - NIL))
            yield self.judge.vanishes([1 + ending, sp.S.NegativeOne], extent)
        else:
            yield self._is_zero_at(terminal.residual(value), extent, TIME, terminal.horizon)

    def _at_floor(self, index: int, condition: Condition) -> Iterator[Verdict]:
        """Where ruin and an injection are both allowed, the one that is taken must hold with equality."""
        equation, first, zero = self.sides.system.equations[index], self.sides.pieces[0], sp.S.Zero
        extent = self.extent(first, index)
        diffuses = self._sign(equation.coefficient(self.x, self.x), extent, zero) > 0
        if diffuses or self._sign(equation.coefficient(self.x), extent, zero) < 0:
            if isinstance(condition, Absorbing) != self.sides.is_rescued:
                yield self._is_zero_at(condition.residual(first.values[index]), extent, self.x, zero)
        elif not self.sides.waiting:
            # With the barrier at zero, the equation holds there alone.
            yield self._is_zero_at(sp.Add(*self.sides.terms(first, index, first.policies[0])), extent, self.x, zero)

    def _at_edge(self, index: int, condition: Condition, edge: Edge) -> Iterator[Verdict]:
        """Its residual vanishes there, or else the policy never carries the state across."""
        equation, state = self.sides.system.equations[index], edge.variable
        for piece in self.sides.pieces:
            extent = self.extent(piece, index).on_edge(state, edge.level)
            residual = condition.residual(piece.values[index])
            verdict = self.judge.vanishes(sp.Add.make_args(residual), extent, is_local=True)
            if not verdict and edge.outward:
                verdict = self.judge.never_positive(equation.coefficient(state, state), extent)
                verdict = verdict and verdict & self.judge.never_positive(
                    edge.outward * equation.coefficient(state), extent
                )
            yield verdict

    def _far_out(self, index: int) -> Iterator[Verdict]:
        equation, last = self.sides.system.equations[index], self.sides.pieces[-1]
        if equation.has_source or equation.boundary.terminal is not None:
            return
        value = last.values[index]
        if value == 1 and self.sides.candidate.is_ruin_certain:
            return
        if self._tends_to_zero(value):
            yield PROVED
            return
        try:
            yield Verdict(Way.PRECISION) if self.judge.sampler.decays(value, self.extent(last, index)) else FAILED
        except FAILURES:
            yield FAILED

    def _tends_to_zero(self, part: sp.Expr) -> bool:
        """Where that can be read off: from falling exponentials, and integrals over all that lies beyond x."""
        x = self.x
        if part.is_Add:
            return all(map(self._tends_to_zero, part.args))
        if part.is_Mul:
            rest = sp.Mul(*(factor for factor in part.args if not self._tends_to_zero(factor)))
            return rest != part and (not rest.has(x) or rest.is_polynomial(x) and not part.has(sp.Integral))
        if isinstance(part, sp.Integral):
            return part.limits[0][1:] == (x, sp.oo) and not part.function.has(x)
        if isinstance(part, sp.exp | Hh | GammaTail) and not (slope := part.args[-1].diff(x)).has(x):
            falls = sp.Lt if isinstance(part, sp.exp) else sp.Gt
            return self.judge.facts.holds(Guard(falls(slope, 0, evaluate=False)))
        return part == 0 or isinstance(part, Decaying) and part.args[-1] == x

    def _where_paid(self, index: int, action: Obstacle) -> Iterator[Verdict]:
        """There the action gains nothing and loses nothing. A barrier that is chosen is fitted smoothly."""
        paying, x = self.sides.pieces[-1], self.x
        if paying.landing is None:
            yield FAILED
            return
        extent, value = self.extent(paying, index), paying.values[index]
        before: Piece = self.sides.waiting[-1] if self.sides.waiting else paying
        if action.is_singular:
            yield self.judge.vanishes(sp.Add.make_args(action.residual(value)), extent)
        else:
            taken = action.taken(before.values[index], x - paying.landing)
            yield self.judge.vanishes([*sp.Add.make_args(taken), -value], extent)
        if action.edge is not None:
            yield self.judge.vanishes([paying.low, -action.edge.level], extent)
        elif action.is_singular and self.sides.waiting:
            # Measured against 1/B, as the curvature itself is all that there is to compare.
            curvature = at(before.values[index].diff(x, 2), x, paying.low)
            yield self.judge.vanishes([1 + paying.low * curvature, sp.S.NegativeOne], extent)
