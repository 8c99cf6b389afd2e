"""The change of variables under a power or a logarithm.

A player's surplus is replaced by the wealth w that stands inside the trial's power or logarithm, and an amount that is
controlled becomes a share of w.
"""

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.exact import finite_at
from derive.closed.form import NoClosedFormError
from derive.criteria.criterion import Bounds
from derive.equations.system import Equation
from derive.model.expect import support
from derive.model.facts import Facts
from derive.model.pieces import linear_parts
from derive.process.terms import Derivative, JumpIntegral


class Wealth:
    """`trials` pairs each player's surplus with its trial solution. `keeps_sign` holds a square's inside positive."""

    def __init__(
        self,
        trials: Sequence[tuple[sp.Symbol, sp.Expr]],
        equation: Equation,
        bounds: Mapping[sp.Symbol, Bounds],
        keeps_sign: bool,
    ) -> None:
        self._equation, self._controls = equation, set(bounds)
        self.insides: dict[sp.Symbol, sp.Expr] = {}
        self.positive: list[sp.Symbol] = []
        for surplus, value in trials:
            if (found := _inside(value, surplus)) is not None:
                if self.insides.setdefault(surplus, found[0]) != found[0]:
                    raise NoClosedFormError(f"two players measure their wealth differently in {surplus}.")
                self.positive += [surplus] * (found[1] or keeps_sign)
        self._symbols = {x: sp.Symbol(f"_wealth_{x}") for x, inside in self.insides.items() if inside != x}
        if any(self.insides[x].has(other) for x in self._symbols for other in self._symbols if other != x):
            raise NoClosedFormError("each player's wealth holds another's surplus.")
        self.amounts = {u: self.of(x) for u in bounds for x in self.positive if self._is_amount(x, u, bounds[u])}

    def of(self, state: sp.Symbol) -> sp.Symbol:
        """The variable that stands for a state."""
        return self._symbols.get(state, state)

    def _is_amount(self, x: sp.Symbol, control: sp.Symbol, bounds: Bounds) -> bool:
        terms = self._equation.terms
        moves = [term.coefficient for term in terms if isinstance(term, Derivative) and term.variables == (x,)]
        moves += [dict(term.moves).get(x, sp.S.Zero) for term in terms if isinstance(term, JumpIntegral)]
        effect = sp.Tuple(*(move.diff(control) for move in moves))
        scales = all(end in (0, sp.oo, -sp.oo) or end.has(x) for end in bounds)
        # A distortion of a drift acts through another control, and is a rate.
        is_direct = not effect.has(x) and effect.free_symbols.isdisjoint(self._controls - {control})
        return scales and is_direct and any(part != 0 for part in effect)

    def rewritten(self, expression: sp.Expr) -> sp.Expr:
        changes: dict[sp.Expr, sp.Expr] = {u: wealth * u for u, wealth in self.amounts.items()}
        for x, wealth in self._symbols.items():
            shift, slope = linear_parts(self.insides[x], x) or (0, 1)
            changes |= {self.insides[x]: wealth, x: (wealth - shift) / slope}
        return expression.xreplace(changes)

    def in_amounts(self, expression: sp.Expr) -> sp.Expr:
        """Undoes `rewritten` for the controls alone."""
        return expression.xreplace({u: u / wealth for u, wealth in self.amounts.items()})

    def restored(self, expression: sp.Expr) -> sp.Expr:
        """Undoes `rewritten` for the states alone."""
        return expression.xreplace({wealth: self.insides[x] for x, wealth in self._symbols.items()})

    def after_jumps(self, facts: Facts) -> Iterator[sp.Expr]:
        """The share of each positive wealth that a jump leaves, at either end of its claim's range."""
        laws = facts.structure.laws
        for x in self.positive:
            for jump in (term for term in self._equation.terms if isinstance(term, JumpIntegral)):
                moved = self.insides[x].xreplace({state: state + change for state, change in jump.moves})
                left = [self.rewritten(moved) / self.of(x)]
                for claim in (claim for claim in laws if moved.has(claim)):
                    ends = support(facts, laws[claim])
                    left = [limit for part in left for end in ends for limit in _toward(part, claim, end)]
                yield from left


def _toward(share: sp.Expr, claim: sp.Symbol, end: sp.Expr) -> Iterator[sp.Expr]:
    """Something that has the sign of the share, as the claim tends to one end."""
    if (limit := finite_at(share, claim, end)) is not None:
        yield limit
        return
    for part in (claim, sp.exp(claim), sp.exp(-claim)):
        if (line := linear_parts(share.xreplace({part: (z := sp.Dummy())}), z)) and not sp.Tuple(*line).has(claim):
            yield sp.sign(part.subs(claim, end)) * line[1]
            return


def _inside(value: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, bool] | None:
    """What stands under the trial's power or logarithm, and whether it must be positive."""
    if any(call.has(x) for call in value.atoms(AppliedUndef)):
        return None
    for part in sp.ordered(value.atoms(sp.Pow, sp.log)):
        inside, is_whole = part.args[0], part.is_Pow and part.exp.is_Integer and part.exp > 0
        if inside.has(x) and linear_parts(inside, x) is not None and not (is_whole and inside == x):
            return inside, not is_whole
    return None
