"""The engine's own trial solutions. The objective fixes how the surplus x enters, and a basis b grows to fit the rest:

    exponential   K exp(c (A x + sum of B b))
    power         K exp(sum of B b) (a x + sum of S b)^p
    logarithmic   A log(a x + sum of S b)
    polynomial    0

each plus a sum of D b. The coefficients A, B, S and D are functions of time. For consumption the constant term of the
exponent becomes a factor g^(1 - p), and under a Markov chain a factor g, as their equations are then linear.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.monomials import Expander, Monomial, Terms, product_of
from derive.algebra.tidy import tidy
from derive.criteria.criterion import Player, players_of
from derive.equations.building import system_of
from derive.equations.system import Stake, System
from derive.errors import RuinlabError, located, unknown
from derive.model.expect import spelled_out
from derive.model.facts import SAMPLE, Facts, Guard, remembered
from derive.model.pieces import linear_parts
from derive.model.structure import TIME, VALUE, derived_name

LETTERS = "ABCDFGHJKLMPQRSUXYZ"


@dataclass(frozen=True)
class Form:
    """A function for each equation's unknown, in the states and in symbols that stand for the unknown coefficients."""

    description: str
    values: tuple[sp.Expr, ...]
    coefficients: tuple[sp.Symbol, ...]
    # Those of the coefficients that may not depend on time.
    constants: tuple[sp.Symbol, ...] = ()
    # Whether what stands inside a square is taken to stay positive.
    keeps_sign: bool = False


class Shape(StrEnum):
    EXPONENTIAL = "exponential"
    POWER = "power"
    LOGARITHMIC = "logarithmic"
    POLYNOMIAL = "polynomial"


@dataclass(frozen=True)
class Basis:
    shape: Shape
    surplus: sp.Symbol
    # K; c or a; and p.
    front: sp.Expr = sp.S.One
    slope: sp.Expr = sp.S.One
    power: sp.Expr = sp.S.One
    # The power of the factor g, if there is one.
    factor: sp.Expr | None = None
    exponent: tuple[sp.Expr, ...] = ()
    shift: tuple[sp.Expr, ...] = ()
    added: tuple[sp.Expr, ...] = ()
    # An exponential running term in x holds A at 1.
    has_fixed_slope: bool = False
    keeps_sign: bool = False
    # Whether the added terms in the surplus have the same coefficients in all regimes.
    is_shared: bool = False

    @property
    def is_multiplicative(self) -> bool:
        return self.shape in (Shape.EXPONENTIAL, Shape.POWER)

    @property
    def size(self) -> int:
        return len(self.exponent + self.shift + self.added)

    def grown(self, entry_for: Callable[[str], sp.Expr], free: set[sp.Symbol]) -> "Basis":
        """With the first entry that may stand in one of its sums. A basis holds `free` symbols only."""
        slots = ["exponent"] * self.is_multiplicative + ["shift"] * (self.shape in (Shape.POWER, Shape.LOGARITHMIC))
        # An added term comes from a risk that does not shrink with the wealth, and so can change its sign.
        for slot in slots + ["added"] * (not self.keeps_sign):
            entry = entry_for(slot)
            if entry.has(sp.Min, sp.Max, sp.Piecewise):
                break
            if entry.free_symbols <= free and (self.shape is Shape.POLYNOMIAL or not entry.has(self.surplus)):
                entries: Any = tuple(dict.fromkeys((*getattr(self, slot), entry)))
                return replace(self, **{slot: entries})
        return self

    def values(self, names: "_Names", is_partial: bool) -> list[sp.Expr]:
        """One for each regime. A partial form leaves the other states to one unknown function."""
        x, count = self.surplus, names.count
        has_slope = self.shape is Shape.LOGARITHMIC or (self.shape is Shape.EXPONENTIAL and not self.has_fixed_slope)
        slope = names.shared() if has_slope else sp.S.One
        exponent = sp.Add(*(names.shared() * entry for entry in self.exponent if not is_partial))
        shift = sp.Add(*(names.shared() * entry for entry in self.shift if not is_partial or entry == 1))
        levels, factors = [sp.S.Zero] * count, [sp.S.One] * count
        if is_partial:
            factors = names.functions(x)
        elif self.is_multiplicative and self.factor is not None:
            factors = [g**self.factor for g in names.own("g")]
        elif self.is_multiplicative:
            levels = names.own()
        added = [
            (entry, [names.shared()] * count if self.is_shared and entry.has(x) else names.own())
            for entry in self.added
            if not is_partial or (entry == 1 and self.is_multiplicative)
        ]
        values = []
        for k in range(count):
            if self.shape is Shape.EXPONENTIAL:
                value = self.front * factors[k] * sp.exp(sp.Mul(self.slope, slope * x + exponent + levels[k]))
            elif self.shape is Shape.POWER:
                value = self.front * factors[k] * sp.exp(exponent + levels[k]) * (self.slope * x + shift) ** self.power
            else:
                value = slope * sp.log(self.slope * x + shift) if self.shape is Shape.LOGARITHMIC else sp.S.Zero
                value += factors[k] if is_partial else 0
            values.append(value + sp.Add(*(own[k] * entry for entry, own in added)))
        return values


def form_of(facts: Facts, bases: Mapping[str, Basis], is_partial: bool = False) -> Form:
    """From a basis for each unknown, by its derived name."""
    names, system = _Names(facts), system_of(facts)
    values = {name: basis.values(names, is_partial) for name, basis in bases.items()}
    ordered = tuple(values[one.name][system.stake_of(k).regime] for k, one in enumerate(system.equations))
    shapes = " and ".join(dict.fromkeys(basis.shape for basis in bases.values()))
    keeps_sign = any(basis.keeps_sign for basis in bases.values())
    return Form(f"{shapes} trial solution", ordered, tuple(names.given), keeps_sign=keeps_sign)


class _Names:
    def __init__(self, facts: Facts) -> None:
        self._structure, self.given = facts.structure, list[sp.Symbol]()
        taken = {name.partition("_")[0] for name in self._structure.names}
        wishes = (letter + suffix for suffix in ("", *"abcdefgh") for letter in LETTERS)
        self._unused = (wish for wish in wishes if wish not in taken)
        self._taken, self.count = set(taken), len(self._structure.regimes)

    def _labelled(self, wish: str | None) -> list[str]:
        name = wish if wish and wish not in self._taken else next(self._unused)
        self._taken.add(name)
        return [f"{name}_{regime.label}" if regime.regime else name for regime in self._structure.regimes]

    def shared(self) -> sp.Symbol:
        self.given.append(sp.Symbol(next(self._unused)))
        return self.given[-1]

    def own(self, wish: str | None = None) -> list[sp.Expr]:
        """One for each regime."""
        self.given += (symbols := [sp.Symbol(name) for name in self._labelled(wish)])
        return symbols

    def functions(self, surplus: sp.Symbol) -> list[sp.Expr]:
        time = () if self._structure.objective.horizon is None else (TIME,)
        others = [state for state in self._structure.continuous if state != surplus]
        return [sp.Function(name)(*others, *time) for name in self._labelled("g")]


def positive_states(facts: Facts) -> list[sp.Symbol]:
    return [s.symbol for s in facts.structure.further if not s.values and facts.holds(spelled_out(facts, s.low) >= 0)]


@remembered
def _surplus_for(facts: Facts, payoff: sp.Expr) -> sp.Symbol:
    present = [state for state in facts.structure.continuous if not facts.vanishes(payoff.diff(state))]
    for state in present if len(present) > 1 and len(facts.structure.parties) > 1 else ():
        point = (sp.Tuple(other, sp.S.One if other == state else SAMPLE) for other in facts.structure.states)
        if facts.holds(Guard(sp.Gt(payoff.diff(state), 0, evaluate=False), *point)):
            return state
    return present[0] if present else facts.structure.state


def surplus_of(facts: Facts, stake: Stake) -> sp.Symbol:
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
            options[name] = list(_suggested(facts, surplus_of(facts, stake), payoffs, player))
    count = max(map(len, options.values())) if all(options.values()) else 0
    return [{name: bases[min(k, len(bases) - 1)] for name, bases in options.items()} for k in range(count)]


def _suggested(facts: Facts, x: sp.Symbol, payoffs: list[sp.Expr], player: Player) -> Iterator[Basis]:
    structure, terminal = facts.structure, payoffs[0]
    running = (player.criterion.running or sp.S.Zero).xreplace({VALUE: 0})
    consumed = [u for u in player.controls if running.has(u) and not running.is_polynomial(u)]
    # The utility of consumption is read as if it were one of the surplus.
    payoff = terminal if terminal.has(x) else running.xreplace(dict.fromkeys(consumed, x))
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


def users_form(facts: Facts) -> Form:
    """A function of time and of finite-valued states is a coefficient. One of continuous states stays a function."""
    structure, values = facts.structure, []
    functions: dict[sp.Symbol, None] = {}
    system = system_of(facts)
    for index in range(len(system.equations)):
        regime = facts.regimes()[system.stake_of(index).regime]
        written = spelled_out(regime, _written(regime, system, index))
        named = dict(_named(call, regime.structure.label) for call in sp.ordered(written.atoms(AppliedUndef)))
        functions |= {name: None for name in named.values() if name.is_Symbol}
        values.append(written.xreplace(named))
    known = {*structure.states, *structure.parameters, TIME, *functions}
    constants = tuple(sp.ordered(sp.Tuple(*values).free_symbols - known))
    return Form("given trial solution", tuple(values), (*functions, *constants), constants)


def _written(facts: Facts, system: System, index: int) -> sp.Expr:
    """Papers guess the value and the mean, which leaves the variance as their difference."""
    trials, stake = facts.structure.trial, system.stake_of(index)
    names = {k: system.equations[k].name for k in stake.weights}
    known = [derived_name("value", s.player) for s in system.stakes] + [one.name for one in system.equations]
    for key in trials.keys() - set(known):
        with located("trial"):
            raise unknown("unknown", key, known)
    if names[index] in trials:
        return trials[names[index]]
    whole = derived_name("value", stake.player)
    if whole not in trials or any(names[k] not in trials for k in names if k != index):
        raise RuinlabError(f"trial: {names[index]} is missing.")
    others = stake.combined({k: trials.get(name, sp.S.Zero) for k, name in names.items()})
    return (trials[whole] - others) / stake.weights[index]


def _named(call: AppliedUndef, label: str) -> tuple[sp.Expr, sp.Expr]:
    variables = [argument for argument in call.args if argument.is_Symbol]
    name = call.func.__name__ + ("" if len(variables) == len(call.args) else f"_{label}")
    return call, sp.Symbol(name) if set(variables) <= {TIME} else sp.Function(name)(*variables)


def as_functions(facts: Facts, symbols: Mapping[sp.Symbol, object] | tuple[sp.Symbol, ...]) -> dict[sp.Symbol, sp.Expr]:
    """Each symbol as a function of time, where there is a horizon."""
    if facts.structure.objective.horizon is None:
        return {}
    return {symbol: sp.Function(symbol.name)(TIME) for symbol in symbols}
