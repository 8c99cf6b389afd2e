"""Reads from each player's payoff which state is its surplus, and which trial solutions to try."""

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from derive.algebra.monomials import Expander, Monomial, Terms, product_of
from derive.algebra.tidy import tidy
from derive.criteria.criterion import Player, players_of
from derive.equations.building import system_of
from derive.equations.system import Stake
from derive.model.facts import SAMPLE, Facts, Guard, remembered
from derive.model.pieces import linear_parts
from derive.model.structure import TIME, VALUE
from derive.process.process import process_of
from derive.trial.forms import Basis, Shape, positive_states


@remembered
def _surplus_for(facts: Facts, payoff: sp.Expr) -> sp.Symbol:
    present = [state for state in facts.structure.continuous if not facts.vanishes(payoff.diff(state))]
    for state in present if len(present) > 1 and len(facts.structure.parties) > 1 else ():
        point = (sp.Tuple(other, sp.S.One if other == state else SAMPLE) for other in facts.structure.states)
        if facts.holds(Guard(sp.Gt(payoff.diff(state), 0, evaluate=False), *point)):
            return state
    return present[0] if present else facts.structure.state


def own_surplus(facts: Facts, stake: Stake) -> sp.Symbol:
    """The state that a player's payoff is about. In a game it is one that the player wants more of."""
    terminal = system_of(facts).equations[min(stake.weights)].boundary.terminal
    return _surplus_for(facts, sp.S.Zero if terminal is None else terminal.payoff)


def own_bases(facts: Facts) -> list[dict[str, Basis]]:
    """The forms that the objectives suggest, the likeliest first. Each has the basis that its payoff needs."""
    system, options = system_of(facts), {}
    stakes = [stake for stake in system.stakes if stake.regime == 0]
    for stake, player in zip(stakes, players_of(facts.regimes()[0]), strict=True):
        for name in (system.equations[index].name for index in stake.weights):
            ends = [one.boundary.terminal for one in system.equations if one.name == name]
            payoffs = [sp.S.Zero if end is None else end.payoff for end in ends]
            options[name] = list(_suggested(facts, own_surplus(facts, stake), payoffs, player))
    count = max(map(len, options.values())) if all(options.values()) else 0
    return [{name: bases[min(k, len(bases) - 1)] for name, bases in options.items()} for k in range(count)]


def _suggested(facts: Facts, x: sp.Symbol, payoffs: list[sp.Expr], player: Player) -> Iterator[Basis]:
    structure, terminal = facts.structure, payoffs[0]
    running = (player.criterion.running or sp.S.Zero).xreplace({VALUE: 0})
    consumed = [u for u in player.controls if running.has(u) and not running.is_polynomial(u)]
    # The utility of consumption is read as if it were one of the surplus. A share of the surplus is then all of it.
    drifts = process_of(facts.regimes()[0].structure).drifts
    whole = {u: sp.S.One if running.has(x) and any(drift.diff(u).has(x) for drift in drifts) else x for u in consumed}
    payoff = terminal if terminal.has(x) else running.xreplace(whole)
    expander = Expander(structure.continuous, [x, *positive_states(facts)], facts.vanishes)
    due = tuple(dict.fromkeys(entry for end in payoffs for entry in _entries(expander.terms(end))))
    if player.criterion.aversion is not None or payoff.is_polynomial(x):
        is_square = player.criterion.aversion is None and terminal.has(x) and sp.degree(terminal, x) == 2
        if is_square and not running.has(x, *structure.controls):
            yield from _completed_square(facts, expander, x, terminal)
        if structure.readings:
            yield Basis(Shape.POLYNOMIAL, x, added=due, is_shared=True)
        yield Basis(Shape.POLYNOMIAL, x, added=due)
        return
    terms = expander.terms(payoff)
    main = [factors for factors in terms if product_of(factors).has(x)]
    if len(main) == 1 and (basis := _read(expander, x, main[0], terms[main[0]], terminal.has(x))) is not None:
        is_chain = any(state.generator for state in structure.further)
        if consumed and basis.shape is Shape.POWER:
            basis = replace(basis, factor=1 - basis.power)
        elif running.has(x) or (is_chain and not any(s.values and s.dynamics for s in structure.further)):
            basis = replace(basis, factor=sp.S.One, has_fixed_slope=running.has(x))
        yield replace(basis, added=tuple(entry for entry in due if not entry.has(x)))


def _completed_square(facts: Facts, expander: Expander, x: sp.Symbol, payoff: sp.Expr) -> Iterator[Basis]:
    """A control with a bound has one form below the target and another above. The surplus is taken to be below."""
    front, middle, last = sp.Poly(payoff, x).all_coeffs()
    if not front.has(*facts.structure.continuous):
        shift, added = (_entries(expander.terms(part)) for part in (middle, last - middle**2 / front / 4))
        factor = sp.S.One if facts.structure.readings else None
        yield (basis := Basis(Shape.POWER, x, front, sp.S.One, sp.Integer(2), factor, (), shift, added))
        if not added and any(ends != (-sp.oo, sp.oo) for ends in facts.structure.controls.values()):
            yield replace(basis, slope=-sp.S.One, keeps_sign=True)


def _entries(terms: Terms) -> tuple[sp.Expr, ...]:
    return tuple(map(product_of, terms))


def _read(expander: Expander, x: sp.Symbol, factors: Monomial, front: sp.Expr, is_due: bool) -> Basis | None:
    """From the payoff's one term in the surplus. A running term's dependence on time is left to the coefficients."""
    own = [(base, power) for base, power in factors if base.has(x)]
    others = sp.ordered(base for base, _ in factors if not base.has(x))
    exponent = tuple(base.exp if isinstance(base, sp.exp) else sp.log(base) for base in others)
    front = tidy(front if is_due else front.as_independent(TIME, as_Add=False)[0])
    if len(own) > 1:
        return None
    ((base, power),) = own
    if base == sp.exp(x):
        return Basis(Shape.EXPONENTIAL, x, front, power, exponent=exponent)
    inside = base.args[0] if isinstance(base, sp.log) else base
    if (line := linear_parts(inside, x)) is None or line[1].has(*expander.variables):
        return None
    shift = _entries(expander.terms(line[0]))
    if isinstance(base, sp.log):
        return Basis(Shape.LOGARITHMIC, x, slope=line[1], shift=shift) if power == 1 else None
    return Basis(Shape.POWER, x, front, line[1], power, exponent=exponent, shift=shift)
