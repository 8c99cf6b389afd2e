"""That no control in its whole range does better than the candidate's policy, at any state.

Let K be what a chooser makes least: the left side of the equation, or its negative. Where K is convex in the controls
over their whole box, the Kuhn-Tucker conditions are enough. Otherwise the whole range of each control is scanned.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product

import sympy as sp

from derive.algebra.walk import symbols_of
from derive.criteria.criterion import Bounds
from derive.equations.system import Optimisation
from derive.model.expect import support
from derive.model.scan import STRETCH, Span
from derive.model.structure import DEFICIT, SURPLUS_BEFORE
from derive.process.process import process_of
from derive.process.terms import Derivative, JumpIntegral, Term
from derive.verification.candidate import Piece
from derive.verification.findings import InfiniteValueError, Rival, point_in_words
from derive.verification.judge import FAILED, KINKS, PROVED, Verdict, Way
from derive.verification.obligations import Obligation, Obligations
from derive.verification.proofs import without_positive_factor

# Of more controls than these, the minors of a Hessian are not taken, and no joint scan is made.
MOST_TOGETHER = 3
CONTROLS = "the optimality of the controls"


class Choice:
    """One chooser's controls on one piece. Everyone else keeps to the policy or, after a leader, responds."""

    def __init__(self, owner: Obligations, piece: Piece, optimisation: Optimisation) -> None:
        self._sides, self._judge, self._piece, self._optimisation = owner.sides, owner.judge, piece, optimisation
        self._stake, self._bounds = optimisation.stake, optimisation.bounds
        self._extent = owner.extent(piece, min(self._stake.weights))
        self._facts = self._sides.facts.regimes()[self._stake.regime]
        self._direction = -1 if optimisation.maximises else 1
        responses = self._sides.candidate.responses
        self._responses = responses[self._stake.regime] if optimisation.leads and responses else {}
        self._names = ", ".join(map(str, self._bounds)) if len(self._bounds) <= 6 else "the controls"

    def obligations(self) -> Iterator[Obligation]:
        judge, extent = self._judge, self._extent
        for u, (low, high) in self._bounds.items():
            for gap in (gap for gap in (low - u, u - high) if not gap.has(sp.oo, -sp.oo)):
                yield Obligation("the controls keep their bounds", CONTROLS, judge.never_positive(gap, extent))
        if verdict := self._is_least_possible():
            yield Obligation("no policy can cost less than nothing", CONTROLS, verdict)
            return
        terms = [
            (self._direction * weight * term).xreplace(self._responses)
            for index, weight in self._stake.weights.items()
            for term in self._sides.terms(self._piece, index)
        ]
        cost = sp.Add(*(term for term in terms if term.has(*self._bounds)))
        if (convex := self._is_convex()).is_shown and (stationary := self._meets_kuhn_tucker(cost)).is_shown:
            shape = "concave" if self._optimisation.maximises else "convex"
            yield Obligation(f"the Hamiltonian is {shape} in {self._names}", CONTROLS, convex)
            yield Obligation("the policy meets the Kuhn-Tucker conditions", CONTROLS, stationary)
            return
        for verdict in self._against_rivals(cost):
            yield Obligation(f"no other value of {self._names} does better", CONTROLS, verdict)

    def _is_least_possible(self) -> Verdict:
        """A cost of zero, where ruin is all that costs anything."""
        equation = self._sides.system.equations[min(self._stake.weights)]
        is_nil = all(value == 0 for value in self._piece.values) and not equation.has_source
        if not is_nil or self._optimisation.maximises or not equation.boundary.vanishes:
            return FAILED
        if equation.boundary.penalty is None:
            return PROVED
        return self._judge.proved(-equation.boundary.penalty, self._extent, [DEFICIT >= 0, SURPLUS_BEFORE >= 0])

    def _is_convex(self) -> Verdict:
        """Term by term, or else as a whole. A mean of convex functions is convex, so the claims stay variables."""
        verdict, parts = PROVED, []
        for index, weight in self._stake.weights.items():
            equation = self._sides.system.equations[index]
            trial = self._sides.trial(self._piece, index, None if equation.boundary.has_floor else lambda after: after)
            for term in equation.terms:
                if sp.Tuple(*term.expressions).has(*self._bounds, *self._responses):
                    parts.append((self._direction * weight * term.applied(trial)).xreplace(self._responses))
                    if verdict and self._is_variance_of_lines(term):
                        curvature = self._direction * weight * trial.value.diff(*term.expressions[1:])
                        verdict &= self._never_negative(curvature)
                    elif verdict:
                        verdict &= self._has_convex_hessian(parts[-1])
        return verdict or (self._has_convex_hessian(sp.Add(*parts)) if len(parts) > 1 else FAILED)

    def _is_variance_of_lines(self, term: Term) -> bool:
        """The variance of a sum that is linear in the controls is convex in them, however many they are."""
        if self._responses or not isinstance(term, Derivative) or term.variables != (term.variables[0],) * 2:
            return False
        process = process_of(self._facts.structure)
        volatilities = map(sp.S, process.volatilities[process.states.index(term.variables[0])])
        return all(_is_linear(volatility, self._bounds) for volatility in volatilities)

    def _has_convex_hessian(self, part: sp.Expr) -> Verdict:
        if _is_linear(part, self._bounds):
            return PROVED
        controls = [u for u in self._bounds if part.has(u)]
        if len(controls) > MOST_TOGETHER or any(kink.has(*controls) for kink in part.atoms(*KINKS)):
            return FAILED
        hessian, verdict = sp.hessian(part, controls), PROVED
        for size in range(len(controls)):
            for rows in map(list, combinations(range(len(controls)), size + 1)):
                if not (verdict := verdict & self._never_negative(hessian.extract(rows, rows).det("berkowitz"))):
                    return FAILED
        return verdict

    def _never_negative(self, expression: sp.Expr) -> Verdict:
        """For all values of this chooser's controls, and of the claims."""
        others = {u: rule for u, rule in self._extent.policy.items() if u not in self._bounds}
        expression = expression.xreplace(others).xreplace(self._piece.levels)
        ranges = {u: ends for u, ends in self._bounds.items() if expression.has(u)}
        ranges |= {y: support(self._facts, law) for y, law in self._facts.structure.laws.items() if expression.has(y)}
        conditions = [part for variable, ends in ranges.items() for part in Span(*ends).conditions(variable)]
        # A power with a fractional exponent has a value only where its base is positive.
        powers = (power for power in expression.atoms(sp.Pow) if not power.exp.is_Integer and power.base.has(*ranges))
        conditions += [sp.Gt(power.base, 0, evaluate=False) for power in powers]
        verdict = self._judge.proved(-expression, self._extent, conditions)
        # Where it is a question of the states alone, a test of it is much shorter than one of all the controls.
        return verdict if verdict or ranges else self._judge.scanned(-expression, self._extent)

    def _meets_kuhn_tucker(self, cost: sp.Expr) -> Verdict:
        judge, extent, verdict = self._judge, self._extent, PROVED
        free = [u for u, ends in self._bounds.items() if ends == (-sp.oo, sp.oo)]
        if len(free) > MOST_TOGETHER:
            # The slope along one irregular direction stands for them all.
            step = sp.Dummy()
            moved = cost.xreplace({u: u + step * sp.Rational(i + 3, 2 * i + 7) for i, u in enumerate(free)})
            terms = [term.diff(step).xreplace({step: sp.S.Zero}) for term in sp.Add.make_args(moved)]
            verdict = Verdict(Way.PRECISION) & judge.vanishes(terms, extent, is_local=True)
        for u, (low, high) in self._bounds.items():
            if verdict and (u not in free or len(free) <= MOST_TOGETHER):
                terms = [term.diff(u) for term in sp.Add.make_args(cost)]
                rule = extent.policy[u].xreplace(self._piece.levels)
                is_stationary = FAILED if rule in (low, high) else judge.vanishes(terms, extent, is_local=True)
                verdict &= is_stationary or self._rises_inward(sp.Add(*terms), u, rule)
        return verdict

    def _rises_inward(self, slope: sp.Expr, control: sp.Symbol, rule: sp.Expr) -> Verdict:
        """A move towards either bound must not lower the cost."""
        verdict, (low, high) = PROVED, self._bounds[control]
        for side, end in ((-1, low), (1, high)):
            if verdict and rule != end:
                room = 1 if end.is_infinite or rule in (low, high) else side * (end - control)
                verdict &= self._judge.never_positive(-side * slope * room, self._extent)
        return verdict

    def _against_rivals(self, cost: sp.Expr) -> Iterator[Verdict]:
        """Each control alone, to either side of the policy; and then those that interact, all at once."""
        controls = [u for u in self._bounds if cost.has(u)]
        coupled = [u for u in controls if cost.diff(u).has(*(other for other in controls if other != u))]
        for u in controls:
            yield from self._scans(cost, [u])
        if len(coupled) > MOST_TOGETHER:
            yield Verdict(Way.OPEN)
        elif coupled:
            yield from self._scans(cost, coupled)

    def _scans(self, cost: sp.Expr, controls: Sequence[sp.Symbol]) -> Iterator[Verdict]:
        rivals = {u: Rival(u.name) for u in controls}
        own = without_positive_factor(sp.Add(*(t for t in sp.Add.make_args(cost) if t.has(*controls))), self._extent)
        gain, margins = own - own.xreplace(rivals), self._sides.candidate.margins
        # A rival under which a mean does not exist is infinitely bad.
        for margin in (one for one in (margins[self._stake.regime] if margins else ()) if one.has(*controls)):
            exists = sp.Gt(margin.xreplace(rivals), 0, evaluate=False)
            gain = sp.Piecewise((gain, exists), (sp.S.NegativeOne, True), evaluate=False)
        for sides in product((0, 1), repeat=len(controls)):
            ends = {u: self._bounds[u][side] for u, side in zip(controls, sides, strict=True)}
            rules = {u: self._extent.policy[u].xreplace(self._piece.levels) for u in controls}
            if any(rules[u] == ends[u] for u in controls):
                continue
            shares = {u: sp.Dummy("share") for u in controls}
            extent = self._extent.with_spans({share: Span(sp.S.Zero, sp.S.One) for share in shares.values()})
            meanings = {rivals[u]: _towards(u, rules[u], ends[u], shares[u]) for u in controls}
            verdict = self._judge.scanned(gain, extent, meanings)
            if not verdict and len(controls) == 1 and ends[controls[0]].is_infinite:
                self._require_bounded(own, controls[0], ends[controls[0]])
            yield verdict

    def _require_bounded(self, cost: sp.Expr, control: sp.Symbol, end: sp.Expr) -> None:
        """A policy's value exceeds the candidate's by its expected gains along the way. If those grow like a power
        of the control, at a rate that the control cannot change by moving the states, then they have no bound."""
        system = self._sides.system
        equation = system.equations[min(self._stake.weights)]
        is_alone = len({one.stake.player for one in system.optimisations}) == 1 and len(self._stake.weights) == 1
        is_plain = is_alone and not any(one.is_adversary for one in system.optimisations)
        if not is_plain or equation.boundary.has_floor or not cost.is_polynomial(control):
            return
        polynomial = sp.Poly(cost, control)
        rate = -polynomial.LC() * sp.sign(end) ** polynomial.degree()
        moved = _moved_by(equation.terms, {control})
        if rate.has(*moved, *self._extent.wealths.values(), *self._bounds):
            return
        if (found := self._judge.scanned(rate, self._extent)).point is not None:
            where = point_in_words(self._facts.structure, found.point)
            raise InfiniteValueError(
                f"the gain from {control} grows without bound as it {'rises' if end > 0 else 'falls'}{where}. "
                "So there is no optimum: the value is infinite, or a limit that no policy attains."
            )


def _towards(control: sp.Symbol, rule: sp.Expr, end: sp.Expr, share: sp.Symbol) -> sp.Expr:
    """From the policy to one end of the control's range, in steps that start at the policy's own size."""
    odds = (share / (1 - share)) ** STRETCH
    if end.is_infinite:
        return control + sp.sign(end) * odds * (1 if rule == 0 else sp.Abs(control, evaluate=False))
    return control + (end - control) * odds / (1 + odds)


def _is_linear(expression: sp.Expr, controls: Mapping[sp.Symbol, Bounds]) -> bool:
    if symbols_of(expression).isdisjoint(controls) or expression in controls:
        return True
    if expression.is_Add:
        return all(_is_linear(term, controls) for term in expression.args)
    varying = [factor for factor in expression.args if not symbols_of(factor).isdisjoint(controls)]
    return bool(expression.is_Mul) and len(varying) == 1 and _is_linear(varying[0], controls)


def _moved_by(terms: Sequence[Term], causes: set[sp.Symbol]) -> set[sp.Symbol]:
    """The states whose motion depends on the causes, directly or through other states."""
    moved = set(causes)
    for term in terms:
        if isinstance(term, Derivative) and len(set(term.variables)) == 1 and term.coefficient.has(*causes):
            moved.add(term.variables[0])
        elif isinstance(term, JumpIntegral):
            moved |= {state for state, change in term.moves if sp.Tuple(term.rate, change).has(*causes)}
    return moved if moved == causes else _moved_by(terms, moved)
