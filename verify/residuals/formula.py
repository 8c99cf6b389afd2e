"""Derived formulas in mpmath, under the generator that the model's text gives."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import partial
from itertools import pairwise

import mpmath as mp
import sympy as sp

from derive.algebra.mpsolve import integral
from derive.algebra.walk import Value, Walk, real
from derive.errors import UnsupportedError
from derive.model.expect import sampled_claims
from derive.model.facts import Facts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME
from derive.record.steps import Result, spelled
from verify.stated import MOVE, Aim, Event, Regime, outcomes, roots, switches, written_out

# The value of each state, in the model's order. Those of finite-valued states are fractions.
States = tuple[Value, ...]
Controls = Mapping[sp.Symbol, Value]


class PreciseFormulas:
    """Call it at one working precision only."""

    def __init__(self, regimes: list[Regime], results: Mapping[str, Result]) -> None:
        facts = regimes[0].facts
        self._states, self._regimes, self.results = facts.structure.states, regimes, results
        names = {name: meaning for result in results.values() for name, meaning in result.branch.names.items()}
        self._constants = Walk({**facts.values, **names})
        self._derivatives: dict[tuple[sp.Expr, ...], sp.Expr] = {}
        self._spelled: dict[str, sp.Expr] = {}
        self._means: dict[Hashable, mp.mpf] = {}
        self._times: dict[Value, Walk] = {}
        # Symbols that are held at a value like a state that never moves, such as a committed target.
        self.held: dict[sp.Symbol, Value] = {}

    def __getitem__(self, name: str) -> sp.Expr:
        if name not in self._spelled:
            self._spelled[name] = spelled(self.results[name].shown.expr, {})
        return self._spelled[name]

    def levels(self, variable: sp.Symbol) -> list[mp.mpf]:
        """Those of the surplus or of the time at which one formula gives way to another."""
        names = (name for name in self.results if name.partition(".")[0] in ("value", "policy"))
        tests = (test for name in names if isinstance(self[name], sp.Piecewise) for _, test in self[name].args)
        found = {test.rhs for test in tests if isinstance(test, sp.Rel) and test.lhs == variable}
        if variable == TIME:
            found |= {result.shown for name, result in self.results.items() if name.startswith("switch_time.")}
        levels = sorted(self.number(level) for level in found if not level.has(*self._states, TIME))
        return [level for before, level in pairwise([0, *levels]) if level > before * (1 + 1e-20)]

    def piece(self, function: sp.Expr, states: States, t: Value) -> sp.Expr:
        """The one formula that holds there."""
        if not isinstance(function, sp.Piecewise):
            return function
        return next(part for part, test in function.args if self.walk(states, t)(test))

    def number(self, expression: sp.Expr) -> mp.mpf:
        return real(self._constants(expression))

    def walk(self, states: States, t: Value) -> Walk:
        if t not in self._times:
            self._times[t] = Walk({TIME: t}, self._constants)
        return Walk(dict(zip(self._states, states, strict=True)) | self.held, self._times[t])

    def at(self, expression: sp.Expr, states: States, t: Value) -> mp.mpf:
        return real(self.walk(states, t)(expression))

    def derivative(self, function: sp.Expr, *variables: sp.Symbol) -> sp.Expr:
        if variables and (function, *variables) not in self._derivatives:
            self._derivatives[function, *variables] = self.derivative(function, *variables[:-1]).diff(variables[-1])
        return self._derivatives[function, *variables] if variables else function

    def regime(self, states: States) -> Regime:
        now = dict(zip(self._states, states, strict=True))
        for regime in self._regimes:
            if all(now[state] == Fraction(v.p, v.q) for state, v in regime.facts.structure.regime.items()):
                return regime
        raise UnsupportedError("a jump leads out of a state's values.")

    def in_each_regime(self, states: States) -> Iterator[States]:
        for regime in self._regimes:
            values = {state: Fraction(v.p, v.q) for state, v in regime.facts.structure.regime.items()}
            yield tuple(values.get(state, value) for state, value in zip(self._states, states, strict=True))

    def change(self, function: sp.Expr, aim: Aim, states: States, t: Value, controls: Controls) -> list[mp.mpf]:
        """The terms of the function's mean change per unit time, by Itô's formula."""
        regime, chosen, piece = (
            self.regime(states),
            Walk(controls, self.walk(states, t)),
            self.piece(function, states, t),
        )
        parts = [(sp.S.One, self.derivative(piece, TIME))]
        for i, state in enumerate(self._states):
            if regime.drifts[i] != 0:
                parts.append((regime.drifts[i], self.derivative(piece, state)))
            for k, other in enumerate(self._states):
                if regime.covariances[i, k] != 0:
                    parts.append((regime.covariances[i, k] / 2, self.derivative(piece, state, other)))
        terms = [real(chosen(coefficient)) * real(chosen(derivative)) for coefficient, derivative in parts]
        for event in regime.events:
            if (rate := real(chosen(event.rate))) != 0:
                # A control that does not enter the jump leaves its mean as it is.
                key = (
                    function,
                    event,
                    states,
                    t,
                    *self.held.values(),
                    *(controls[u] for u in controls if event.changes_with(u)),
                )
                if key not in self._means:
                    self._means[key] = self._mean_after(function, aim, event, states, t, chosen)
                terms += [rate * self._means[key], -rate * real(chosen(piece))]
        return terms

    def _mean_after(self, function: sp.Expr, aim: Aim, event: Event, states: States, t: Value, chosen: Walk) -> mp.mpf:
        regime, x, mean = self.regime(states), self._states[0], mp.mpf(0)
        # What the function comes to after a jump. Below zero that is the charge, or an injection and more.
        short = aim.amount.xreplace({MOVE: DEFICIT}) if aim.injects else aim.charge

        def after(changes: sp.Tuple, walk: Walk) -> mp.mpf:
            moved = [walk.sum([old, walk(change)]) for old, change in zip(states, changes, strict=True)]
            if short is None or real(moved[0]) >= 0:
                return self.at(function, tuple(moved), t)
            due = real(Walk({SURPLUS_BEFORE: states[0], DEFICIT: -moved[0]}, self.walk(tuple(moved), t))(short))
            return due + self.at(function, (mp.mpf(0), *moved[1:]), t) if aim.injects else due

        # The quadrature is cut where the surplus after the jump makes one of these vanish.
        edges = switches(function) if isinstance(function, sp.Piecewise) else []
        if short is not None:
            edges += [x, *switches(short)]
        for probability, changes in outcomes(regime.facts, sp.Tuple(*event.changes)):
            if (weight := real(chosen(probability))) != 0:
                landed = {x: x + changes[0], DEFICIT: -x - changes[0], SURPLUS_BEFORE: x}
                kinks = [*switches(changes), *(edge.xreplace(landed) for edge in edges)]
                mean += weight * _mean_over_claim(regime.facts, changes, kinks, partial(after, changes), chosen)
        return mean


def _mean_over_claim(
    facts: Facts, changes: sp.Tuple, kinks: list[sp.Expr], after: Callable[[Walk], mp.mpf], chosen: Walk
) -> mp.mpf:
    """The integral is cut where one of the `kinks` vanishes."""
    claims = [y for y in facts.structure.laws if changes.has(y)]
    if not claims:
        return after(chosen)
    (claim,) = claims
    law = facts.structure.laws[claim]
    if (sample := sampled_claims(facts, law)) is not None:
        return mp.fsum(after(Walk({claim: mp.mpf(y)}, chosen)) for y in sample.tolist()) / sample.size
    density = chosen.function(claim, written_out(facts, law.density(claim)))
    low, high = (real(chosen(written_out(facts, end))) for end in law.support())
    cuts = {low, high}
    for root in (*roots(kinks, claim), *(written_out(facts, kink) for kink in law.kinks())):
        # A slope may vanish under these controls.
        with suppress(ZeroDivisionError):
            cuts.add(min(max(real(chosen(root)), low), high))
    pieces = pairwise(sorted(cuts))
    return mp.fsum(integral(lambda y: density(y) * after(Walk({claim: y}, chosen)), a, b) for a, b in pieces)
