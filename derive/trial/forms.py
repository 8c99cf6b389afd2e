"""The engine's own trial solutions. The objective fixes how the surplus x enters, and a basis b grows to fit the rest:

    exponential   K exp(c (A x + sum of B b))
    power         K exp(sum of B b) (a x + sum of S b)^p
    logarithmic   A log(a x + sum of S b)
    polynomial    0

each plus a sum of D b. The coefficients A, B, S and D are functions of time. For consumption the constant term of the
exponent becomes a factor g^(1 - p), and under a Markov chain a factor g, as their equations are then linear.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.monomials import ONE, Expander, Monomial, Terms, product_of
from derive.algebra.tidy import tidy
from derive.criteria.criterion import player_of
from derive.equations.building import system_of
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.pieces import linear_parts
from derive.model.structure import TIME, VALUE

LETTERS = "ABCDFGHJKLMPQRSUXYZ"


@dataclass(frozen=True)
class Form:
    """A value for each regime, in the states and in symbols that stand for the unknown coefficients."""

    description: str
    values: tuple[sp.Expr, ...]
    coefficients: tuple[sp.Symbol, ...]
    # Those of the coefficients that may not depend on time.
    constants: tuple[sp.Symbol, ...] = ()


class Shape(StrEnum):
    EXPONENTIAL = "exponential"
    POWER = "power"
    LOGARITHMIC = "logarithmic"
    POLYNOMIAL = "polynomial"


@dataclass(frozen=True)
class Basis:
    shape: Shape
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

    @property
    def is_multiplicative(self) -> bool:
        return self.shape in (Shape.EXPONENTIAL, Shape.POWER)

    def grown(
        self, term: sp.Expr, scale: sp.Expr, wealth: sp.Symbol, expander: Expander, free: set[sp.Symbol]
    ) -> "Basis":
        """With room for a term of the equation, which was divided by `scale`. A basis may hold only `free` symbols."""
        slots = {"added": term * scale}
        if self.shape in (Shape.POWER, Shape.LOGARITHMIC):
            slots = {"shift": term * wealth, **slots}
        if self.is_multiplicative:
            slots = {"exponent": term, **slots}
        for slot, entry in slots.items():
            entry = product_of(next(iter(expander.terms(entry))))
            if entry.has(sp.Min, sp.Max, sp.Piecewise):
                break
            if entry.free_symbols <= free | ({wealth} if self.shape is Shape.POLYNOMIAL else set()):
                entries: Any = tuple(dict.fromkeys((*getattr(self, slot), entry)))
                return replace(self, **{slot: entries})
        return self

    def form(self, facts: Facts, is_partial: bool = False) -> Form:
        """A partial form leaves the further states to one unknown function."""
        structure, names = facts.structure, _Names(facts)
        x, count = structure.state, len(structure.regimes)
        has_slope = self.shape is Shape.LOGARITHMIC or (self.shape is Shape.EXPONENTIAL and not self.has_fixed_slope)
        slope = names.shared() if has_slope else sp.S.One
        exponent = sp.Add(*(names.shared() * entry for entry in self.exponent if not is_partial))
        wealth = self.slope * x + sp.Add(
            *(names.shared() * entry for entry in self.shift if not is_partial or entry == 1)
        )
        levels, factors = [sp.S.Zero] * count, [sp.S.One] * count
        if is_partial:
            factors = names.functions()
        elif self.is_multiplicative and self.factor is not None:
            factors = [g**self.factor for g in names.own("g")]
        elif self.is_multiplicative:
            levels = names.own()
        added = [
            (entry, names.own()) for entry in self.added if not is_partial or (entry == 1 and self.is_multiplicative)
        ]
        values = []
        for k in range(count):
            if self.shape is Shape.EXPONENTIAL:
                value = self.front * factors[k] * sp.exp(sp.Mul(self.slope, slope * x + exponent + levels[k]))
            elif self.shape is Shape.POWER:
                value = self.front * factors[k] * sp.exp(exponent + levels[k]) * wealth**self.power
            else:
                value = slope * sp.log(wealth) if self.shape is Shape.LOGARITHMIC else sp.S.Zero
                value += factors[k] if is_partial else 0
            values.append(value + sp.Add(*(own[k] * entry for entry, own in added)))
        return Form(f"{self.shape} trial solution", tuple(values), tuple(names.given))


class _Names:
    def __init__(self, facts: Facts) -> None:
        self._structure, self.given = facts.structure, list[sp.Symbol]()
        taken = {name.partition("_")[0] for name in self._structure.names}
        wishes = (letter + suffix for suffix in ("", "a", "b", "c") for letter in LETTERS)
        self._unused = (wish for wish in wishes if wish not in taken)
        self._taken = taken

    def _labelled(self, wish: str | None) -> list[str]:
        name = wish if wish and wish not in self._taken else next(self._unused)
        return [f"{name}_{regime.label}" if regime.regime else name for regime in self._structure.regimes]

    def shared(self) -> sp.Symbol:
        self.given.append(sp.Symbol(next(self._unused)))
        return self.given[-1]

    def own(self, wish: str | None = None) -> list[sp.Expr]:
        """One for each regime."""
        self.given += (symbols := [sp.Symbol(name) for name in self._labelled(wish)])
        return symbols

    def functions(self) -> list[sp.Expr]:
        time = () if self._structure.objective.horizon is None else (TIME,)
        return [sp.Function(name)(*self._structure.continuous[1:], *time) for name in self._labelled("g")]


def positive_states(facts: Facts) -> list[sp.Symbol]:
    return [s.symbol for s in facts.structure.further if not s.values and facts.holds(spelled_out(facts, s.low) >= 0)]


def own_bases(facts: Facts) -> Iterator[Basis]:
    """The forms that the objective suggests, each with the basis that its payoff needs."""
    structure, regime = facts.structure, facts.regimes()[0]
    criterion, x = player_of(regime).criterion, structure.state
    terminal = sp.S.Zero if criterion.boundary.terminal is None else criterion.boundary.terminal.payoff
    running = sp.S.Zero if criterion.running is None else criterion.running.xreplace({VALUE: 0})
    consumed = [u for u in structure.controls if running.has(u) and not running.is_polynomial(u)]
    # The utility of consumption is read as if it were one of the surplus.
    payoff = terminal if terminal.has(x) else running.xreplace(dict.fromkeys(consumed, x))
    expander = Expander(structure.continuous, [x, *positive_states(facts)], facts.vanishes)
    ends = [system_of(facts).equations[k].boundary.terminal for k in range(len(structure.regimes))]
    due = dict.fromkeys(factors for end in ends if end is not None for factors in expander.terms(end.payoff))
    terms = expander.terms(payoff)
    if payoff.is_polynomial(x):
        if sp.degree(payoff, x) == 2 and terminal.has(x) and not running.has(x, *structure.controls):
            yield from _completed_square(facts, expander, payoff)
        yield Basis(Shape.POLYNOMIAL, added=tuple(map(product_of, due or [ONE])))
        return
    main = [factors for factors in terms if product_of(factors).has(x)]
    if len(main) == 1 and (basis := _read(expander, x, main[0], terms[main[0]], terminal.has(x))) is not None:
        is_chain = any(state.generator for state in structure.further)
        if consumed and basis.shape is Shape.POWER:
            basis = replace(basis, factor=1 - basis.power)
        elif running.has(x) or (is_chain and not any(s.values and s.dynamics for s in structure.further)):
            basis = replace(basis, factor=sp.S.One, has_fixed_slope=running.has(x))
        added = [product_of(factors) for factors in due if not product_of(factors).has(x)]
        yield replace(basis, added=tuple(added))


def _completed_square(facts: Facts, expander: Expander, payoff: sp.Expr) -> Iterator[Basis]:
    x = facts.structure.state
    front, middle, last = sp.Poly(payoff, x).all_coeffs()
    if not front.has(*facts.structure.continuous):
        shift, added = (expander.terms(part) for part in (middle, last - middle**2 / front / 4))
        factor = sp.S.One if facts.structure.readings else None
        yield Basis(Shape.POWER, front, sp.S.One, sp.Integer(2), factor, (), _entries(shift), _entries(added))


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
        return Basis(Shape.EXPONENTIAL, front, power, exponent=exponent)
    inside = base.args[0] if isinstance(base, sp.log) else base
    if (line := linear_parts(inside, x)) is None or line[1].has(*expander.variables):
        return None
    shift = _entries(expander.terms(line[0]))
    if isinstance(base, sp.log):
        return Basis(Shape.LOGARITHMIC, slope=line[1], shift=shift) if power == 1 else None
    return Basis(Shape.POWER, front, line[1], power, exponent=exponent, shift=shift)


def users_form(facts: Facts) -> Form:
    """A function of time and of finite-valued states is a coefficient. One of continuous states stays a function."""
    structure, values = facts.structure, []
    functions: dict[sp.Symbol, None] = {}
    for regime in facts.regimes():
        written = spelled_out(regime, regime.structure.trial)
        named = dict(_named(call, regime.structure.label) for call in sp.ordered(written.atoms(AppliedUndef)))
        functions |= {name: None for name in named.values() if name.is_Symbol}
        values.append(written.xreplace(named))
    known = {*structure.states, *structure.parameters, TIME, *functions}
    constants = tuple(sp.ordered(sp.Tuple(*values).free_symbols - known))
    return Form("given trial solution", tuple(values), (*functions, *constants), constants)


def _named(call: AppliedUndef, label: str) -> tuple[sp.Expr, sp.Expr]:
    variables = [argument for argument in call.args if argument.is_Symbol]
    name = call.func.__name__ + ("" if len(variables) == len(call.args) else f"_{label}")
    return call, sp.Symbol(name) if set(variables) <= {TIME} else sp.Function(name)(*variables)


def as_functions(facts: Facts, symbols: Mapping[sp.Symbol, object] | tuple[sp.Symbol, ...]) -> dict[sp.Symbol, sp.Expr]:
    """Each symbol as a function of time, where there is a horizon."""
    if facts.structure.objective.horizon is None:
        return {}
    return {symbol: sp.Function(symbol.name)(TIME) for symbol in symbols}
