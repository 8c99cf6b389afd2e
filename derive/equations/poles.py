"""Poles of the coefficients: surplus levels at which the dynamics say nothing.

They are found from the formulas, in high precision. A solver cannot be trusted to stop at one, as it may step over it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice, pairwise

import mpmath as mp
import sympy as sp

from derive.algebra.walk import UndefinedError, Walk
from derive.criteria.criterion import player_of
from derive.errors import RuinlabError
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered

Function = Callable[[mp.mpf], mp.mpf]

BITS = 200
# The levels that are searched run from 2^-OCTAVES to 2^OCTAVES.
OCTAVES = 70
STEPS_AN_OCTAVE = 4
# An oscillating denominator has endless turning points.
MOST_ZEROS = 20


@remembered
def require_no_poles(facts: Facts) -> None:
    """A pole at zero is left to Feller's test, unless the surplus can pass zero."""
    dynamics, boundary = facts.structure.dynamics, player_of(facts).criterion.boundary
    assert dynamics is not None
    utility = None if boundary.has_floor or boundary.terminal is None else boundary.terminal.payoff
    named = [("drift", dynamics.drift), *(("variance", part**2) for part in dynamics.volatilities.values())]
    for counter, change in dynamics.jumps.items():
        named += [("jump", facts.structure.counters[counter].rate), ("jump", change)]
    for name, written in named:
        coefficient = spelled_out(facts, written)
        for denominator in _denominators(facts, coefficient):
            if utility is None and (facts.holds(denominator > 0) or facts.holds(denominator < 0)):
                continue
            facts.pin(sp.Tuple(coefficient, utility or sp.S.Zero))
            with mp.workprec(BITS):
                for level in _zeros(facts, denominator, utility is not None):
                    if (level > 0 or _is_in_domain(facts, utility, level)) and _is_unbounded(
                        _function(facts, coefficient), level
                    ):
                        raise RuinlabError(
                            f"dynamics: the {name} has a pole at {facts.structure.state} = {mp.nstr(level, 6)}, "
                            "so the surplus is not defined there."
                        )


def _denominators(facts: Facts, coefficient: sp.Expr) -> list[sp.Expr]:
    """The functions of the surplus alone at whose zeros the coefficient may be infinite."""
    x = facts.structure.state
    found = [power.base for power in coefficient.atoms(sp.Pow) if power.base.has(x) and not facts.holds(power.exp >= 0)]
    found += [logarithm.args[0] for logarithm in coefficient.atoms(sp.log)]
    found += [sp.cos(tangent.args[0]) for tangent in coefficient.atoms(sp.tan)]
    return [part for part in sp.ordered(found) if part.free_symbols - facts.values.keys() == {x}]


def _function(facts: Facts, expression: sp.Expr) -> Function:
    """Of the surplus, at arbitrary controls and claims. It is NaN where the expression has no real value."""
    x = facts.structure.state
    others = {symbol: value for symbol, value in facts.sampled(expression) if symbol != x}
    evaluate = Walk({**facts.values, **others}).function(x, expression)

    def function(level: mp.mpf) -> mp.mpf:
        with suppress(RuinlabError, UndefinedError, ZeroDivisionError, ValueError):
            if isinstance(value := evaluate(level), mp.mpf):
                return value
        return mp.nan

    return function


def _zeros(facts: Facts, denominator: sp.Expr, on_both_sides: bool) -> list[mp.mpf]:
    """Where it changes sign, and where it turns, as it may touch zero there."""
    steps = OCTAVES * STEPS_AN_OCTAVE
    # An irrational factor keeps the grid off round numbers.
    grid = [mp.euler * 2 ** (mp.mpf(step) / STEPS_AN_OCTAVE) for step in range(-steps, steps)]
    function = _function(facts, denominator)
    slope = _function(facts, denominator.rewrite(sp.Piecewise).diff(facts.structure.state))
    found = [mp.mpf(0)] if on_both_sides else []
    for levels in [grid, [-level for level in grid]] if on_both_sides else [grid]:
        turns = list(islice(_sign_changes(slope, levels), MOST_ZEROS))
        found += [*islice(_sign_changes(function, sorted(levels + turns, key=abs)), MOST_ZEROS), *turns]
    return found


def _sign_changes(function: Function, levels: list[mp.mpf]) -> Iterator[mp.mpf]:
    for (near, first), (far, second) in pairwise((level, function(level)) for level in levels):
        if first * second < 0:
            for _ in range(BITS // 2):
                middle = (near + far) / 2
                near, far = (middle, far) if function(middle) * first > 0 else (near, middle)
            yield near


def _is_in_domain(facts: Facts, utility: sp.Expr, level: mp.mpf) -> bool:
    """Under a utility the surplus lives wherever the utility is defined."""
    slope = _function(facts, utility.diff(facts.structure.state))(level)
    return bool(mp.isfinite(_function(facts, utility)(level)) and 0 < slope < mp.inf)


def _is_unbounded(function: Function, level: mp.mpf) -> bool:
    """Toward a finite limit the changes die away. Toward a pole, even a logarithmic one, they do not."""
    for side in (-1, 1):
        far, near, nearest = (function(level + side * (abs(level) or 1) / mp.mpf(10) ** n) for n in (12, 16, 20))
        if abs(nearest - near) > max(abs(near - far) / 2, 1e-9 * abs(near)):
            return True
    return False
