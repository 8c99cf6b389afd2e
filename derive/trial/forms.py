"""The engine's own trial solutions. The objective fixes how the surplus x enters, and a basis b grows to fit the rest:

    exponential   K exp(c (A exp(sum of G b) x + sum of B b))
    power         K exp(sum of B b) (a x + sum of S b)^p
    logarithmic   A log(a x + sum of S b)
    polynomial    0

each plus a sum of D b. The coefficients A, B, D, G and S are functions of time. For consumption the constant term of
the exponent becomes a factor g^(1 - p), and under a Markov chain a factor g, as their equations are then linear.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import sympy as sp

from derive.equations.building import system_of
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.structure import TIME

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
    # The functions b in the sums of B b, S b, D b and G b.
    exponent: tuple[sp.Expr, ...] = ()
    shift: tuple[sp.Expr, ...] = ()
    added: tuple[sp.Expr, ...] = ()
    growth: tuple[sp.Expr, ...] = ()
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
        return len(self.exponent + self.shift + self.added + self.growth)

    def grown(self, entry_for: Callable[[str], sp.Expr], free: set[sp.Symbol]) -> "Basis":
        """With the first entry that may stand in one of its sums. A basis holds `free` symbols only."""
        is_open = {
            "exponent": self.is_multiplicative,
            "shift": self.shape in (Shape.POWER, Shape.LOGARITHMIC),
            # An added term comes from a risk that does not shrink with the wealth, and so can change its sign.
            "added": not self.keeps_sign,
            "growth": self.shape is Shape.EXPONENTIAL and not self.has_fixed_slope,
        }
        for slot in (slot for slot in is_open if is_open[slot]):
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
        slope *= sp.exp(sp.Add(*(names.shared() * entry for entry in self.growth)))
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


def as_functions(facts: Facts, symbols: tuple[sp.Symbol, ...]) -> dict[sp.Symbol, sp.Expr]:
    """Each symbol as a function of time, where there is a horizon."""
    if facts.structure.objective.horizon is None:
        return {}
    return {symbol: sp.Function(symbol.name)(TIME) for symbol in symbols}
