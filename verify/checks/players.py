"""What defines each player's solution, from the model's text: the equations that hold, and no gain from a deviation.

Time-consistent mean-variance is tested in the first two moments g and h, which the derivation does not use: both are
martingales, and the controls make Ag - (gamma/2)(Ah - 2 g Ag) largest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import mpmath as mp
import sympy as sp

from derive.algebra.walk import Value, Walk, real
from derive.errors import RuinlabError, UnsupportedError
from derive.model.structure import VALUE, Party, derived_name
from verify.residuals.formula import Controls, PreciseFormulas, States
from verify.stated import Aim, bases_of_roots

# A rival lies at these multiples of a control's size from it, on either side.
DISTANCES = (mp.mpf("1e-4"), mp.mpf("0.3"))
# Of the differences that find a response, relative to each control's size; and the change at which Newton's method
# stops.
STEP, SETTLED, MOST_ITERATIONS = mp.mpf("1e-7"), 1e-9, 25


@dataclass(frozen=True)
class Situation:
    """The states and the time, with the derived controls there. Under a commitment, the quadratic problem is tested."""

    formulas: PreciseFormulas
    states: States
    t: Value
    target: sp.Symbol | None = None

    def __post_init__(self) -> None:
        if self.target is not None:
            self.formulas.held = {self.target: self.at(self.formulas["target"])}

    @property
    def parties(self) -> Sequence[Party]:
        return self.formulas.regime(self.states).facts.structure.parties

    def at(self, expression: sp.Expr) -> mp.mpf:
        return self.formulas.at(expression, self.states, self.t)

    def policy(self) -> dict[sp.Symbol, Value]:
        prefix = "policy" if self.target is None else "embedded.policy"
        return {u: self.at(self.formulas[f"{prefix}.{u}"]) for u in self.formulas.regime(self.states).bounds}

    def aim(self, party: Party) -> Aim:
        return self.formulas.regime(self.states).aims[party.name]

    def parts(self, party: Party) -> list[tuple[sp.Expr, sp.Expr]]:
        """Each function that has an equation, with what it must be at the horizon."""
        aim, formulas = self.aim(party), self.formulas
        due = sp.S.Zero if aim.terminal is None else aim.terminal
        if self.target is not None:
            return [(formulas["embedded.value"], (due - self.target) ** 2)]
        value = formulas[derived_name("value", party.name)]
        if aim.aversion is None:
            return [(value, due)]
        mean, variance = (formulas[derived_name(name, party.name)] for name in ("mean", "variance"))
        return [(mean, due), (variance + mean**2, due**2), (value - mean + aim.aversion * variance / 2, sp.S.Zero)]

    def balances(self, party: Party, controls: Controls) -> list[list[mp.mpf]]:
        """For each of the parts, terms that sum to zero where its equation holds."""
        aim, functions = self.aim(party), [function for function, _ in self.parts(party)]
        if aim.aversion is not None and aim.running == 0:
            functions = functions[:2]
        found = [self.formulas.change(function, aim, self.states, self.t, controls) for function in functions]
        value = self.at(self.formulas[derived_name("value", party.name)])
        chosen = Walk({**controls, VALUE: value}, self.formulas.walk(self.states, self.t))
        found[-1] += [real(chosen(aim.running)), -real(chosen(aim.discount)) * value]
        return found

    def reward(self, party: Party, controls: Controls) -> list[mp.mpf]:
        """The terms of what the party makes largest."""
        aim, (first, *others) = self.aim(party), self.balances(party, controls)
        if not others:
            return first if aim.maximises and self.target is None else [-term for term in first]
        half, mean = self.at(aim.aversion) / 2, self.at(self.parts(party)[0][0])
        terms = [(1 + 2 * half * mean) * term for term in first] + [-half * term for term in others[0]]
        return terms + [term for rest in others[1:] for term in rest]

    def _bounds(self, control: sp.Symbol) -> tuple[mp.mpf, mp.mpf]:
        low, high = map(self.at, self.formulas.regime(self.states).bounds[control])
        return low, high

    def _size(self, control: sp.Symbol, value: mp.mpf) -> mp.mpf:
        low, high = self._bounds(control)
        return abs(value) or min(high - low, abs(real(self.states[0])) or 1)

    def _rivals(self, control: sp.Symbol, value: mp.mpf) -> Iterator[mp.mpf]:
        (low, high), size = self._bounds(control), self._size(control, value)
        yield from {min(max(value + side * d * size, low), high) for d in DISTANCES for side in (-1, 1)} - {value}

    def best_gain(self, party: Party, is_adversary: bool) -> float:
        """What any rival of one control gains, relative to the terms; infinite if a control is out of its bounds."""
        controls, gain = self.policy(), mp.mpf(0)
        terms = self.reward(party, controls)
        for u in party.adversary if is_adversary else party.controls:
            low, high = self._bounds(u)
            if not low - 1e-20 * abs(low) <= controls[u] <= high + 1e-20 * abs(high):
                return float("inf")
            for rival in self._rivals(u, controls[u]):
                moved = {**controls, u: rival}
                chosen = Walk(moved, self.formulas.walk(self.states, self.t))
                if any(
                    base.is_Add and base.has(u) and real(chosen(base)) <= 0
                    for base in bases_of_roots(self.aim(party).running)
                ):
                    continue
                if party.leads and not is_adversary:
                    moved = self._answered(party, moved)
                try:
                    change = mp.fsum(self.reward(party, moved)) - mp.fsum(terms)
                except (RuinlabError, ZeroDivisionError):
                    continue
                # A rival under which the value has no real mean is not admissible.
                if not isinstance(change, mp.mpc) and not mp.isnan(change):
                    gain = max(gain, -change if is_adversary else change)
        return float(gain / (mp.fsum(map(abs, terms)) or 1))

    def _answered(self, leader: Party, controls: dict[sp.Symbol, Value]) -> dict[sp.Symbol, Value]:
        """With everyone else's response, found anew by Newton's method on their own rewards."""
        owners = {u: (party, 1) for party in self.parties if party is not leader for u in party.controls}
        owners |= {h: (party, -1) for party in self.parties for h in party.adversary}
        if not owners:
            return controls
        names, steps = list(owners), {u: STEP * self._size(u, controls[u]) for u in owners}

        def slopes(point: Controls) -> mp.matrix:
            found = []
            for u, (party, turn) in owners.items():
                above, below = (
                    mp.fsum(self.reward(party, {**point, u: point[u] + side * steps[u]})) for side in (1, -1)
                )
                found.append(turn * (above - below) / (2 * steps[u]))
            return mp.matrix(found)

        for _ in range(MOST_ITERATIONS):
            here = slopes(controls)
            # A control stays where its bound stops it, or where it has no effect.
            free = [i for i, u in enumerate(names) if here[i] and controls[u] != self._bounds(u)[here[i] > 0]]
            if not free:
                return controls
            columns = [slopes({**controls, names[k]: controls[names[k]] + 100 * steps[names[k]]}) - here for k in free]
            matrix = mp.matrix([[column[i] for column in columns] for i in free])
            moves, largest = mp.lu_solve(matrix, mp.matrix([-here[i] for i in free])), 0
            for move, u in zip(moves, (names[i] for i in free), strict=True):
                low, high = self._bounds(u)
                new = min(max(controls[u] + move * 100 * steps[u], low), high)
                controls, largest = {**controls, u: new}, max(largest, abs(new - controls[u]) * STEP / steps[u])
            if largest <= SETTLED:
                return controls
        raise UnsupportedError("the response to a deviation was not found.")
