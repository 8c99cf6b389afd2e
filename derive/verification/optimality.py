"""That no control, no action and no reflection does better than the candidate's policy, at any state."""

from collections.abc import Iterator

import sympy as sp

from derive.criteria.conditions import Reflecting
from derive.criteria.criterion import players_of
from derive.model.scan import Span
from derive.verification.choice import CONTROLS, Choice
from derive.verification.extent import Extent
from derive.verification.findings import Rival
from derive.verification.judge import Verdict, Way
from derive.verification.obligations import Obligation, Obligations

ACTIONS = "the variational inequality"


class OptimalityObligations(Obligations):
    def __iter__(self) -> Iterator[Obligation]:
        system = self.sides.system
        for optimisation in system.optimisations:
            for piece in self.sides.waiting:
                yield from Choice(self, piece, optimisation).obligations()
        for index, equation in enumerate(system.equations):
            if equation.boundary.payout is not None and equation.boundary.payout.level is None:
                yield from self._payments(index)
            if equation.boundary.injection is not None and equation.boundary.absorbing is not None:
                yield from self._rescue(index)
            if system.optimisations:
                for wall in equation.boundary.all_of(Reflecting):
                    yield from self._reflection(index, wall)

    def _payments(self, index: int) -> Iterator[Obligation]:
        sides, payout = self.sides, self.sides.system.equations[index].boundary.payout
        assert payout is not None
        action, paying = payout.obstacle, sides.pieces[-1]
        for piece in sides.waiting if action.is_singular else sides.pieces:
            extent = self.extent(piece, index)
            if action.is_singular:
                gain = action.residual(piece.values[index])
            else:
                after = sp.Dummy("after")
                extent = extent.with_spans({after: Span(sp.S.Zero, self.x)})
                kept = sides.whole(index).xreplace({self.x: after})
                gain = kept + action.amount.xreplace({action.size: self.x - after}) - piece.values[index]
            yield Obligation("no payment gains anything", ACTIONS, self.judge.never_positive(gain, extent))
        # Where one pays, waiting must not gain under any control.
        verdict = self._under_any_control(sp.Add(*sides.terms(paying, index)), self.extent(paying, index))
        yield Obligation("waiting gains nothing where the policy pays", ACTIONS, verdict)

    def _rescue(self, index: int) -> Iterator[Obligation]:
        """At zero, the one of ruin and an injection that is not taken must not gain."""
        equation, first = self.sides.system.equations[index], self.sides.pieces[0]
        boundary, value = equation.boundary, first.values[index]
        assert boundary.injection is not None and boundary.absorbing is not None
        if equation.coefficient(self.x, self.x) != 0:
            is_rescued = self.sides.is_rescued
            gain = -boundary.absorbing.residual(value) if is_rescued else boundary.injection.obstacle.residual(value)
            verdict = self.judge.never_positive(gain, self.extent(first, index).on_edge(self.x, sp.S.Zero))
            yield Obligation("the better of an injection and ruin is taken", ACTIONS, verdict)

    def _reflection(self, index: int, wall: Reflecting) -> Iterator[Obligation]:
        """Another policy may push the state against its end, and must not gain by being pushed back."""
        system = self.sides.system
        equation, stake = system.equations[index], system.stake_of(index)
        player = next(one for one in players_of(self.sides.facts.regimes()[0]) if one.name == stake.player)
        direction = 1 if player.maximises else -1
        choosers = [one for one in system.optimisations if one.stake.regime == stake.regime]
        is_alone = len(stake.weights) == len(choosers) == 1
        for piece in self.sides.pieces if index == min(stake.weights) else ():
            extent = self.extent(piece, index).on_edge(wall.state, wall.end)
            per_push = direction * -wall.outward * wall.residual(stake.combined(piece.values))
            verdict = self.judge.never_positive(per_push, extent)
            if not verdict and is_alone:
                # A diffusion would be pushed back at an infinite rate, and a drift at its own.
                pushed = sp.Max(wall.outward * equation.coefficient(wall.state), 0, evaluate=False)
                gain = direction * sp.Add(*self.sides.terms(piece, index)) + pushed * per_push
                verdict = self._under_any_control(equation.coefficient(wall.state, wall.state), extent)
                verdict &= self._under_any_control(gain, extent)
            elif not verdict:
                verdict = Verdict(Way.OPEN)
            yield Obligation(f"no policy gains from {wall.description}", CONTROLS, verdict)

    def _under_any_control(self, gain: sp.Expr, extent: Extent) -> Verdict:
        """That it is never positive."""
        chosen = (one for one in self.sides.system.optimisations if one.stake.regime == extent.regime)
        bounds = {u: ends for one in chosen for u, ends in one.bounds.items()}
        free = {u: Rival(u.name) for u in bounds}
        extent = extent.with_spans({free[u]: Span(*ends) for u, ends in bounds.items()})
        return self.judge.never_positive(gain.xreplace(free), extent)
