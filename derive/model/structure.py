"""A model's symbols and expressions, without its parameters' values. The model only declares."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, count
from typing import Any

import sympy as sp

from derive.laws import Counter, Law

MOST_ENTRIES = 5000

TIME = sp.Symbol("t")
DT = sp.Symbol("dt")
# What a penalty may depend on.
DEFICIT, SURPLUS_BEFORE = sp.symbols("deficit surplus_before")
# The value itself, in a running term. Its assumption keeps it apart from a name of the model's own.
VALUE = sp.Symbol("V", real=True)


@dataclass(frozen=True)
class Dynamics:
    """d(state) = drift dt + sum of volatilities[dW] dW + sum of jumps[N] dN."""

    written: sp.Expr
    drift: sp.Expr
    volatilities: Mapping[sp.Symbol, sp.Expr]
    jumps: Mapping[sp.Symbol, sp.Expr]
    correlations: Mapping[frozenset[sp.Symbol], sp.Expr]

    @property
    def differentials(self) -> list[sp.Symbol]:
        return [DT, *self.volatilities, *(sp.Symbol(f"d{counter}") for counter in self.jumps)]

    def shown(self, state: sp.Symbol) -> sp.Eq:
        """A symbol that does not commute is printed last in its product, as a differential should be."""
        last = {d: sp.Symbol(d.name, commutative=False) for d in self.differentials}
        return sp.Eq(sp.Symbol(f"d{state}", commutative=False), self.written.xreplace(last), evaluate=False)

    def correlation(self, first: sp.Symbol, second: sp.Symbol) -> sp.Expr:
        return sp.S.One if first == second else self.correlations.get(frozenset((first, second)), sp.S.Zero)


@dataclass(frozen=True)
class State:
    """A further state. It is continuous within its range, or else takes a few `values`."""

    symbol: sp.Symbol
    dynamics: Dynamics | None
    start: sp.Expr | None
    low: sp.Expr = -sp.oo
    high: sp.Expr = sp.oo
    values: tuple[sp.Expr, ...] = ()
    # The rate of switching from the value of each row to that of each column.
    generator: tuple[tuple[sp.Expr, ...], ...] = ()


@dataclass(frozen=True)
class Objective:
    kind: str
    discount: sp.Expr
    horizon: sp.Expr | None
    utility: sp.Expr | None
    penalty: sp.Expr | None
    ruined: sp.Basic
    barrier: sp.Expr | None
    running: sp.Expr | None = None
    terminal: sp.Expr | None = None
    at_ruin: sp.Expr | None = None
    aversion: sp.Expr | None = None
    committed: bool | None = None
    fixed_cost: sp.Expr | None = None
    received: sp.Expr | None = None
    injection_cost: sp.Expr | None = None

    @property
    def stops_at_zero(self) -> bool:
        """Whether the surplus is stopped or held there, and so is never negative."""
        return self.at_ruin is not None or self.kind not in ("utility", "reward", "cost", "mean_variance")


@dataclass(frozen=True)
class Party:
    """One who chooses, as the model declares it. The only party of a model without [players] has no name."""

    name: str
    objective: Objective
    controls: tuple[sp.Symbol, ...]
    # The controls that are chosen against this party.
    adversary: tuple[sp.Symbol, ...]
    leads: bool = False


@dataclass(frozen=True)
class Treaty:
    """A control that is chosen claim by claim. In the dynamics its `shape` stands in for it."""

    claim: sp.Symbol
    shape: sp.Expr
    # What is made largest for each claim, and the controls that the shape leaves open.
    gain: sp.Expr = sp.S.Zero
    indices: tuple[sp.Symbol, ...] = ()
    # Whether the first of those is -V'/V'' at the optimum.
    is_tolerance: bool = False
    # The condition under which no other shape does better.
    is_best_if: sp.Basic = sp.true
    # As written, with the control in them.
    dynamics: Dynamics | None = None


@dataclass(frozen=True)
class Requirement:
    """A condition that the parameters' values must meet, and what to say if they do not."""

    place: str
    condition: sp.Basic
    message: str


@dataclass(frozen=True, eq=False)
class Structure:
    """Definitions that are constants stay as symbols, listed in `constants`; all others are written out."""

    state: sp.Symbol
    parameters: tuple[sp.Symbol, ...]
    constants: Mapping[sp.Symbol, sp.Expr]
    definitions: Mapping[str, sp.Expr]
    laws: Mapping[sp.Symbol, Law]
    counters: Mapping[sp.Symbol, Counter]
    # The vectors and matrices among the parameters, controls and differentials. Their entries are name_1, name_1_2.
    shapes: Mapping[str, tuple[int, ...]]
    controls: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]
    frozen_controls: Mapping[str, sp.Expr]
    dynamics: Dynamics | None
    step: sp.Expr | None
    parties: tuple[Party, ...]
    requirements: tuple[Requirement, ...]
    further: tuple[State, ...] = ()
    treaties: Mapping[sp.Symbol, Treaty] = field(default_factory=dict)
    # The user's trial solution, by the derived names of the unknowns.
    trial: Mapping[str, sp.Expr] = field(default_factory=dict)
    # A regime is a value for each finite-valued state. A model that has any is read once for each regime, with those
    # values in the place of the states' names; `regime` holds them in such a reading.
    readings: tuple["Structure", ...] = ()
    regime: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # What has been derived from this structure so far.
    memory: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def objective(self) -> Objective:
        """The first party's. All share its horizon."""
        return self.parties[0].objective

    @property
    def states(self) -> tuple[sp.Symbol, ...]:
        return self.state, *(state.symbol for state in self.further)

    @property
    def continuous(self) -> tuple[sp.Symbol, ...]:
        return self.state, *(state.symbol for state in self.further if not state.values)

    @property
    def regimes(self) -> tuple["Structure", ...]:
        return self.readings or (self,)

    @property
    def label(self) -> str:
        """Of the regime, for the names of derived quantities; empty if there is none."""
        return "_".join(str(value).replace("-", "m").replace("/", "_") for value in self.regime.values())

    @cached_property
    def names(self) -> frozenset[str]:
        declared = chain(
            [*self.states, TIME],
            self.parameters,
            self.laws,
            self.counters,
            self.controls,
            self.treaties,
            self.definitions,
            (name for name in self.shapes if not name.startswith("dW")),
        )
        return frozenset(map(str, declared))

    @cached_property
    def tested(self) -> frozenset[sp.Symbol]:
        """The symbols in the conditions of the model's own `a if condition else b`."""
        motions = [self.dynamics, *(state.dynamics for state in self.further)]
        parts = [motion.written for motion in motions if motion is not None]
        parts += [counter.rate for counter in self.counters.values()]
        parts += [part for party in self.parties for part in (party.objective.running, party.objective.discount)]
        cases = sp.Tuple(*(part for part in parts if part is not None)).atoms(sp.Piecewise)
        return frozenset(symbol for case in cases for _, test in case.args for symbol in test.free_symbols)

    def recent(self, topic: Hashable) -> dict[Any, Any]:
        """A part of the memory that could grow with every new value of a parameter, and so is emptied when full."""
        entries = self.memory.setdefault(topic, {})
        if len(entries) > MOST_ENTRIES:
            entries.clear()
        return entries

    def fresh_name(self, *wishes: str) -> str:
        """The first of `wishes` that the model does not use, or else a numbered form of the first."""
        numbered = (f"{wishes[0]}_{i}" for i in count(1))
        return next(name for name in chain(wishes, numbered) if name not in self.names)

    def fresh(self, *wishes: str) -> sp.Symbol:
        return sp.Symbol(self.fresh_name(*wishes))


def derived_name(quantity: str, party: str) -> str:
    return f"{quantity}.{party}" if party else quantity
