"""A model of several states as its text states it, one regime at a time. See `verify.stated` for the rule."""

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.pieces import settled
from derive.model.structure import DT, Dynamics
from verify.stated import Aim, aim_of


@dataclass(frozen=True)
class Event:
    rate: sp.Expr
    # Of every state, the finite-valued ones included.
    changes: tuple[sp.Expr, ...]


@dataclass(frozen=True)
class Motions:
    """Each tuple has an entry for every state. The events come in the same order in every regime."""

    facts: Facts
    drifts: tuple[sp.Expr, ...]
    # A column for each Brownian motion.
    volatilities: sp.ImmutableMatrix
    correlations: sp.ImmutableMatrix
    events: tuple[Event, ...]
    bounds: dict[sp.Symbol, tuple[sp.Expr, ...]]
    # By the player's name.
    aims: dict[str, Aim]

    @cached_property
    def covariances(self) -> sp.ImmutableMatrix:
        return self.volatilities * self.correlations * self.volatilities.T


def _written(facts: Facts) -> list[Dynamics | None]:
    return [facts.structure.dynamics, *(state.dynamics for state in facts.structure.further)]


def motions_of(facts: Facts) -> list[Motions]:
    views = facts.regimes()
    brownians = list(sp.ordered({w for view in views for d in _written(view) if d is not None for w in d.volatilities}))
    return [_in_regime(view, brownians) for view in views]


def _in_regime(facts: Facts, brownians: list[sp.Symbol]) -> Motions:
    structure = facts.structure
    assert structure.dynamics is not None

    def plain(expression: sp.Expr) -> sp.Expr:
        return settled(facts, spelled_out(facts, sp.S(expression)))

    def coefficients(differential: sp.Symbol) -> tuple[sp.Expr, ...]:
        return tuple(plain(0 if motion is None else motion.written.diff(differential)) for motion in _written(facts))

    events = [Event(plain(law.rate), coefficients(sp.Symbol(f"d{name}"))) for name, law in structure.counters.items()]
    for state in (state for state in structure.further if state.generator):
        now = structure.regime[state.symbol]
        for value, rate in zip(state.values, state.generator[state.values.index(now)], strict=True):
            changes = tuple(value - now if other == state.symbol else sp.S.Zero for other in structure.states)
            events.append(Event(plain(0 if value == now else rate), changes))
    count, columns = len(brownians), [coefficients(brownian) for brownian in brownians]
    correlations = [plain(structure.dynamics.correlation(one, other)) for one in brownians for other in brownians]
    return Motions(
        facts,
        coefficients(DT),
        sp.ImmutableMatrix(len(structure.states), count, lambda i, k: columns[k][i]),
        sp.ImmutableMatrix(count, count, correlations),
        tuple(events),
        {u: tuple(map(plain, ends)) for u, ends in structure.controls.items()},
        {party.name: aim_of(facts, party.objective) for party in structure.parties},
    )
