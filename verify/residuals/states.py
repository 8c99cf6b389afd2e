"""Derived formulas of several states in mpmath, under the generator that the model's text gives."""

from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from itertools import pairwise

import mpmath as mp
import sympy as sp

from derive.algebra.mpsolve import integral
from derive.algebra.walk import Value, Walk, real
from derive.errors import UnsupportedError
from derive.model.expect import law_formula, sampled_claims, support
from derive.model.facts import Facts
from derive.model.pieces import linear_parts, switches
from derive.model.structure import TIME
from derive.record.steps import Result, spelled
from verify.motions import Event, Motions, motions_of
from verify.stated import outcomes

# The value of each state, in the model's order. Those of finite-valued states are fractions.
States = tuple[Value, ...]
Controls = Mapping[sp.Symbol, Value]


class PreciseFormulas:
    """Call it at one working precision only."""

    def __init__(self, facts: Facts, results: Mapping[str, Result]) -> None:
        self._states, self._regimes, self._results = facts.structure.states, motions_of(facts), results
        names = {name: meaning for result in results.values() for name, meaning in result.branch.names.items()}
        self._constants = Walk({**facts.values, **names})
        self._derivatives: dict[tuple[sp.Expr, ...], sp.Expr] = {}
        self._spelled: dict[str, sp.Expr] = {}
        self._times: dict[Value, Walk] = {}
        # Symbols that are held at a value like a state that never moves, such as a committed target.
        self.held: dict[sp.Symbol, Value] = {}

    def __getitem__(self, name: str) -> sp.Expr:
        if name not in self._spelled:
            self._spelled[name] = spelled(self._results[name].shown.expr, {})
        return self._spelled[name]

    def number(self, expression: sp.Expr) -> mp.mpf:
        return real(self._constants(expression))

    def walk(self, states: States, t: Value) -> Walk:
        if t not in self._times:
            self._times[t] = Walk({TIME: t}, self._constants)
        return Walk(dict(zip(self._states, states, strict=True)) | self.held, self._times[t])

    def at(self, expression: sp.Expr, states: States, t: Value) -> mp.mpf:
        return real(self.walk(states, t)(expression))

    def _derivative(self, function: sp.Expr, *variables: sp.Symbol) -> sp.Expr:
        if variables and (function, *variables) not in self._derivatives:
            self._derivatives[function, *variables] = self._derivative(function, *variables[:-1]).diff(variables[-1])
        return self._derivatives[function, *variables] if variables else function

    def regime(self, states: States) -> Motions:
        now = dict(zip(self._states, states, strict=True))
        for motions in self._regimes:
            if all(now[state] == Fraction(v.p, v.q) for state, v in motions.facts.structure.regime.items()):
                return motions
        raise UnsupportedError("a jump leads out of a state's values.")

    def in_each_regime(self, states: States) -> Iterator[States]:
        for motions in self._regimes:
            values = {state: Fraction(v.p, v.q) for state, v in motions.facts.structure.regime.items()}
            yield tuple(values.get(state, value) for state, value in zip(self._states, states, strict=True))

    def change(
        self, function: sp.Expr, charge: sp.Expr | None, states: States, t: Value, controls: Controls
    ) -> list[mp.mpf]:
        """The terms of the function's mean change per unit time, by Itô's formula. After ruin it is the `charge`."""
        motions, chosen = self.regime(states), Walk(controls, self.walk(states, t))
        parts = [(sp.S.One, self._derivative(function, TIME))]
        for i, state in enumerate(self._states):
            if motions.drifts[i] != 0:
                parts.append((motions.drifts[i], self._derivative(function, state)))
            for k, other in enumerate(self._states):
                if motions.covariances[i, k] != 0:
                    parts.append((motions.covariances[i, k] / 2, self._derivative(function, state, other)))
        terms = [real(chosen(coefficient)) * real(chosen(derivative)) for coefficient, derivative in parts]

        def value(after: States) -> mp.mpf:
            return self.at(charge if charge is not None and after[0] < 0 else function, after, t)

        for event in motions.events:
            if (rate := real(chosen(event.rate))) != 0:
                mean = self._mean_after(motions.facts, event, states, value, chosen, charge is not None)
                terms += [rate * mean, -rate * real(chosen(function))]
        return terms

    def _mean_after(
        self, facts: Facts, event: Event, states: States, value: Callable[[States], mp.mpf], chosen: Walk, stops: bool
    ) -> mp.mpf:
        mean = mp.mpf(0)
        for probability, changes in outcomes(facts, sp.Tuple(*event.changes)):

            def after(walk: Walk, changes: sp.Tuple = changes) -> mp.mpf:
                return value(tuple(walk.sum([old, walk(change)]) for old, change in zip(states, changes, strict=True)))

            if (weight := real(chosen(probability))) != 0:
                edges = [self._states[0] + changes[0]] * stops
                mean += weight * _mean_over_claim(facts, changes, edges, after, chosen)
        return mean


def _branches(expression: sp.Expr) -> list[sp.Expr]:
    """Each form that it may take, with one argument in the place of each min and max."""
    if (extreme := next(iter(sp.ordered(expression.atoms(sp.Min, sp.Max))), None)) is None:
        return [expression]
    return [form for argument in extreme.args for form in _branches(expression.xreplace({extreme: argument}))]


def _mean_over_claim(
    facts: Facts, changes: sp.Tuple, edges: list[sp.Expr], after: Callable[[Walk], mp.mpf], chosen: Walk
) -> mp.mpf:
    """The integral is cut where a change has a kink, and where one of the `edges` vanishes."""
    claims = [y for y in facts.structure.laws if changes.has(y)]
    if not claims:
        return after(chosen)
    (claim,) = claims
    law = facts.structure.laws[claim]
    if (sample := sampled_claims(facts, law)) is not None:
        return mp.fsum(after(Walk({claim: mp.mpf(y)}, chosen)) for y in sample.tolist()) / sample.size
    density = chosen.function(claim, law_formula(facts, law.density(claim)))
    low, high = (real(chosen(end)) for end in support(facts, law))
    kinks = [*switches(changes, claim), *(claim - law_formula(facts, kink) for kink in law.kinks()), *edges]
    lines = [
        [real(chosen(part)) for part in line]
        for kink in kinks
        for form in _branches(kink)
        if (line := linear_parts(form, claim))
    ]
    cuts = sorted({low, high, *(-a / b for a, b in lines if b != 0 and low < -a / b < high)})
    return mp.fsum(integral(lambda y: density(y) * after(Walk({claim: y}, chosen)), a, b) for a, b in pairwise(cuts))
