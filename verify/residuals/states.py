"""A formula of several states in mpmath, and what is left of the equation that the model's text gives."""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise

import mpmath as mp
import sympy as sp

from derive.algebra.mpsolve import integral
from derive.algebra.walk import Value, Walk, real
from derive.errors import RuinlabError, UnsupportedError
from derive.model.expect import law_formula, sampled_claims, support
from derive.model.facts import Facts
from derive.model.pieces import linear_parts, switches
from derive.model.structure import TIME, VALUE
from derive.record.steps import Result, spelled
from verify.motions import Event, Motions, motions_of
from verify.stated import outcomes

# The value of each state, in the model's order. Those of finite-valued states are fractions.
States = tuple[Value, ...]
Controls = Mapping[sp.Symbol, Value]
# A rival lies at these multiples of a control's size from it, on either side.
DISTANCES = (mp.mpf("1e-4"), mp.mpf("0.3"))


class FormulaOfStates:
    """The derived value and policy. Call it at one working precision only."""

    def __init__(self, facts: Facts, value: Result, policy: Mapping[sp.Symbol, Result]) -> None:
        self._states, self._regimes = facts.structure.states, motions_of(facts)
        self._constants = Walk({**facts.values, **value.branch.names})
        self._value = spelled(value.shown.expr, {})
        self._policy = {u: spelled(rule.shown.expr, {}) for u, rule in policy.items()}
        self._derivatives: dict[tuple[sp.Symbol, ...], sp.Expr] = {(): self._value}
        self._times: dict[Value, Walk] = {}

    def number(self, expression: sp.Expr) -> mp.mpf:
        return real(self._constants(expression))

    def _walk(self, states: States, t: Value) -> Walk:
        if t not in self._times:
            self._times[t] = Walk({TIME: t}, self._constants)
        return Walk(dict(zip(self._states, states, strict=True)), self._times[t])

    def _derivative(self, *variables: sp.Symbol) -> sp.Expr:
        if variables not in self._derivatives:
            self._derivatives[variables] = self._derivative(*variables[:-1]).diff(variables[-1])
        return self._derivatives[variables]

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

    def at(self, expression: sp.Expr, states: States, t: Value) -> mp.mpf:
        return real(self._walk(states, t)(expression))

    def value(self, states: States, t: Value) -> mp.mpf:
        if (charge := self.regime(states).aim.charge) is not None and states[0] < 0:
            return self.at(charge, states, t)
        return self.at(self._value, states, t)

    def policy(self, states: States, t: Value) -> dict[sp.Symbol, Value]:
        return {u: self.at(rule, states, t) for u, rule in self._policy.items()}

    def terms(self, states: States, t: Value, controls: Controls) -> list[mp.mpf]:
        """By Itô's formula: they sum to zero where the equation holds."""
        motions, here = self.regime(states), self._walk(states, t)
        value = real(here(self._value))
        chosen = Walk({**controls, VALUE: value}, here)
        covariance = motions.volatilities * motions.correlations * motions.volatilities.T
        parts = [self._derivative(TIME), -motions.aim.discount * VALUE, motions.aim.running]
        for i, state in enumerate(self._states):
            if motions.drifts[i] != 0:
                parts.append(sp.Mul(motions.drifts[i], self._derivative(state), evaluate=False))
            for k, other in enumerate(self._states):
                if covariance[i, k] != 0:
                    parts.append(sp.Mul(covariance[i, k] / 2, self._derivative(state, other), evaluate=False))
        terms = [real(chosen(part)) for part in parts]
        for event in motions.events:
            if (rate := real(chosen(event.rate))) != 0:
                terms += [rate * self._mean_after(motions.facts, event, states, t, chosen), -rate * value]
        return terms

    def _mean_after(self, facts: Facts, event: Event, states: States, t: Value, chosen: Walk) -> mp.mpf:
        mean = mp.mpf(0)
        for probability, changes in outcomes(facts, sp.Tuple(*event.changes)):
            if (weight := real(chosen(probability))) != 0:
                mean += weight * self._mean_over_claim(facts, changes, states, t, chosen)
        return mean

    def _mean_over_claim(self, facts: Facts, changes: sp.Tuple, states: States, t: Value, chosen: Walk) -> mp.mpf:
        def after(walk: Walk) -> mp.mpf:
            return self.value(
                tuple(walk.sum([old, walk(change)]) for old, change in zip(states, changes, strict=True)), t
            )

        claims = [y for y in facts.structure.laws if changes.has(y)]
        if not claims:
            return after(chosen)
        if len(claims) > 1:
            raise UnsupportedError("the residual is not taken over a jump with two continuous claims.")
        claim, law = claims[0], facts.structure.laws[claims[0]]
        if (sample := sampled_claims(facts, law)) is not None:
            return mp.fsum(after(Walk({claim: mp.mpf(y)}, chosen)) for y in sample.tolist()) / sample.size
        density = chosen.function(claim, law_formula(facts, law.density(claim)))
        low, high = (real(chosen(end)) for end in support(facts, law))
        kinks = [*switches(changes, claim), *(claim - law_formula(facts, kink) for kink in law.kinks())]
        if self.regime(states).aim.charge is not None:
            kinks.append(self._states[0] + changes[0])
        lines = [[real(chosen(part)) for part in line] for kink in kinks if (line := linear_parts(kink, claim))]
        cuts = sorted({low, high, *(-a / b for a, b in lines if b != 0 and low < -a / b < high)})
        return mp.fsum(
            _integral(lambda y: density(y) * after(Walk({claim: y}, chosen)), a, b) for a, b in pairwise(cuts)
        )

    def best_gain(self, states: States, t: Value, controls: Controls, terms: Sequence[mp.mpf]) -> float:
        """What any rival of one control adds to the equation, relative to its terms; infinite outside a bound."""
        motions, gain = self.regime(states), mp.mpf(0)
        for u, bounds in motions.bounds.items():
            low, high = (self.at(end, states, t) for end in bounds)
            if not low - 1e-20 * abs(low) <= controls[u] <= high + 1e-20 * abs(high):
                return float("inf")
            size = abs(controls[u]) or min(high - low, abs(real(states[0])) or 1)
            rivals = {min(max(controls[u] + side * d * size, low), high) for d in DISTANCES for side in (-1, 1)}
            for rival in rivals - {controls[u]}:
                try:
                    change = mp.fsum(self.terms(states, t, {**controls, u: rival})) - mp.fsum(terms)
                except (RuinlabError, ZeroDivisionError):
                    continue
                # A rival under which the value has no real mean is not admissible.
                if not isinstance(change, mp.mpc) and not mp.isnan(change):
                    gain = max(gain, change if motions.aim.maximises else -change)
        return float(gain / (mp.fsum(map(abs, terms)) or 1))


def _integral(function: "Value", low: mp.mpf, high: mp.mpf) -> mp.mpf:
    if mp.isfinite(low):
        return integral(function, low, high)
    middle = min(high, mp.mpf(0))
    return integral(lambda y: function(-y), -middle, mp.inf) + integral(function, middle, high)
