"""The model as its text states it. Every check starts here, and not from the derived equations.

Each coefficient is the derivative of the written dynamics in its differential. The checks share only the parser and
the laws' definitions with the engine. What E(...) comes to is taken from the engine, and is checked on its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import sympy as sp

from derive.laws import Composite, Renewal
from derive.laws.continuous import Exponential
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.structure import DT, Objective

# By how much an action changes the surplus: less than zero for a dividend, and more for an injection.
MOVE = sp.Dummy("move")


@dataclass(frozen=True)
class Aim:
    """What one player's objective asks. What does not apply is None."""

    maximises: bool
    discount: sp.Expr
    # What accrues per unit time, and what is due at the horizon.
    running: sp.Expr
    terminal: sp.Expr | None
    # Charged at ruin, as a function of the deficit and the surplus before it. None if ruin does not stop the process.
    charge: sp.Expr | None
    aversion: sp.Expr | None
    # Which actions there are, and what one adds to the total, as a function of MOVE.
    pays: bool
    injects: bool
    amount: sp.Expr


@dataclass(frozen=True)
class Event:
    """Under renewal arrivals the events are a `wait` apart, and the rate is that of the time itself."""

    rate: sp.Expr
    # Of every state, the finite-valued ones included.
    changes: tuple[sp.Expr, ...]
    wait: sp.Symbol | None = None

    def changes_with(self, *symbols: sp.Symbol) -> bool:
        return any(change.has(*symbols) for change in self.changes)


@dataclass(frozen=True)
class Regime:
    """The model for one value of each finite-valued state. The events come in the same order in every regime."""

    facts: Facts
    drifts: tuple[sp.Expr, ...]
    # A row for each state, and a column for each Brownian motion.
    volatilities: sp.ImmutableMatrix
    correlations: sp.ImmutableMatrix
    events: tuple[Event, ...]
    bounds: dict[sp.Symbol, tuple[sp.Expr, ...]]
    # The distance from each floor. Ruin is where one of them is negative.
    margins: tuple[sp.Expr, ...]
    # By the player's name.
    aims: dict[str, Aim]

    @cached_property
    def covariances(self) -> sp.ImmutableMatrix:
        return self.volatilities * self.correlations * self.volatilities.T


def stated(facts: Facts) -> list[Regime]:
    views = facts.regimes()
    declared = (d for view in views for d in (view.structure.dynamics, *(s.dynamics for s in view.structure.further)))
    brownians = sp.ordered({dw for dynamics in declared if dynamics is not None for dw in dynamics.volatilities})
    used = [dw for dw in brownians if any(part != 0 for view in views for part in _coefficients(view, dw))]
    return [_regime(view, used) for view in views]


def _coefficients(facts: Facts, differential: sp.Symbol) -> tuple[sp.Expr, ...]:
    """For each state."""
    every = (facts.structure.dynamics, *(state.dynamics for state in facts.structure.further))
    return tuple(sp.S.Zero if one is None else _plain(facts, one.written.diff(differential)) for one in every)


def _regime(facts: Facts, brownians: list[sp.Symbol]) -> Regime:
    structure = facts.structure
    assert structure.dynamics is not None
    events = []
    for name, counter in structure.counters.items():
        changes = _coefficients(facts, sp.Symbol(f"d{name}"))
        if all(change == 0 for change in changes):
            events.append(Event(sp.S.Zero, changes))
        elif isinstance(counter, Renewal) and not isinstance(counter.wait, Exponential):
            events.append(Event(sp.S.One, changes, counter.wait.variable))
        else:
            events.append(Event(_plain(facts, counter.rate), changes))
    for state in (state for state in structure.further if state.generator):
        now = structure.regime[state.symbol]
        for value, rate in zip(state.values, state.generator[state.values.index(now)], strict=True):
            changes = tuple(value - now if other == state.symbol else sp.S.Zero for other in structure.states)
            events.append(Event(sp.S.Zero if value == now else _plain(facts, rate), changes))
    count, columns = len(brownians), [_coefficients(facts, brownian) for brownian in brownians]
    correlations = [structure.dynamics.correlation(one, other) for one in brownians for other in brownians]
    floors = sp.Or.make_args(written_out(facts, structure.objective.ruined))
    return Regime(
        facts,
        drifts=_coefficients(facts, DT),
        volatilities=sp.ImmutableMatrix(len(structure.states), count, lambda i, k: columns[k][i]),
        correlations=sp.ImmutableMatrix(count, count, [written_out(facts, entry) for entry in correlations]),
        events=tuple(events),
        bounds={u: tuple(written_out(facts, end) for end in ends) for u, ends in structure.controls.items()},
        margins=tuple(test.lts - test.gts for test in floors) if structure.objective.stops_at_zero else (),
        aims={party.name: _aim(facts, party.objective) for party in structure.parties},
    )


def _aim(facts: Facts, objective: Objective) -> Aim:
    def read(part: sp.Expr | None, default: sp.Expr | None = None) -> sp.Expr | None:
        return default if part is None else _plain(facts, part)

    zero, one = sp.S.Zero, sp.S.One
    terminal = objective.terminal if objective.utility is None else objective.utility
    charges = {"ruin": read(objective.penalty, one), "dividends": zero}
    only_injects = objective.kind == "capital_injections"
    injection = MOVE if only_injects else -MOVE * read(objective.injection_cost, zero)
    dividend = -MOVE * read(objective.received, one) - read(objective.fixed_cost, zero)
    return Aim(
        maximises=objective.kind in ("utility", "dividends", "reward", "mean_variance"),
        discount=read(objective.discount),
        running=read(objective.running, zero),
        terminal=read(terminal, facts.structure.state if objective.kind == "mean_variance" else None),
        charge=charges.get(objective.kind, read(objective.at_ruin)),
        aversion=read(objective.aversion),
        pays=objective.kind == "dividends",
        injects=only_injects or objective.injection_cost is not None,
        amount=sp.Piecewise((dividend, MOVE < 0), (injection, True)),
    )


def written_out(facts: Facts, expression: sp.Basic) -> sp.Basic:
    """In the model's parameters, and on the branch that their values pick."""
    spelled = spelled_out(facts, sp.S(expression))
    truths = {test: facts.truth(test) for test in spelled.atoms(sp.Rel) if test.free_symbols <= facts.values.keys()}
    return spelled.xreplace({test: sp.S(truth) for test, truth in truths.items() if truth is not None})


def number(facts: Facts, expression: sp.Expr) -> float:
    return facts.number(written_out(facts, expression))


def _plain(facts: Facts, expression: sp.Basic) -> sp.Basic:
    """With the values put in if that makes it zero, or takes a variable out of it, as r = 0 does to r*x."""
    written = written_out(facts, expression)
    valued = facts.at_values(written)
    return valued if valued == 0 or valued.free_symbols < written.free_symbols - facts.values.keys() else written


def outcomes(facts: Facts, expression: sp.Basic) -> Iterator[tuple[sp.Expr, sp.Basic]]:
    """(probability, expression), for each value of its discrete variables and each part of its mixtures."""
    for variable, law in facts.structure.laws.items():
        if isinstance(law, Composite) and expression.has(variable):
            for weight, value in law.components():
                chosen = expression.xreplace({variable: written_out(facts, value)})
                for probability, outcome in outcomes(facts, chosen):
                    yield written_out(facts, weight) * probability, outcome
            return
    yield sp.S.One, written_out(facts, expression)


def switches(expression: sp.Basic) -> list[sp.Expr]:
    """Where one of these is zero, the expression may have a kink or a jump."""
    choices = sp.ordered(expression.atoms(sp.Rel, sp.Min, sp.Max))
    return [first - second for choice in choices for first, second in combinations(choice.args, 2)]


def roots(functions: list[sp.Expr], variable: sp.Symbol) -> list[sp.Expr]:
    """The root of each linear branch that one of the functions may take."""
    slopes = ((form, form.diff(variable)) for function in functions for form in _branches(function, variable))
    return [-form.subs(variable, 0) / slope for form, slope in slopes if slope != 0 and not slope.has(variable)]


def _branches(expression: sp.Expr, variable: sp.Symbol) -> list[sp.Expr]:
    for choice in sp.ordered(expression.atoms(sp.Min, sp.Max, sp.Piecewise)):
        if choice.has(variable):
            parts = (part.expr if isinstance(choice, sp.Piecewise) else part for part in choice.args)
            return [form for part in parts for form in _branches(expression.xreplace({choice: part}), variable)]
    return [expression]


def bases_of_roots(expression: sp.Expr) -> list[sp.Expr]:
    """What must be positive for a utility such as -1/(c - h) to mean anything, though it has a value beyond."""
    powers = (power for power in expression.atoms(sp.Pow) if not (power.exp.is_Integer and power.exp > 0))
    return list(sp.ordered(power.base for power in powers if power.base.free_symbols))
