"""A derived system, compiled once for all the grids of a solve."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from derive.equations import building
from derive.model.facts import Facts
from derive.model.pieces import linear_parts, switches
from derive.model.structure import TIME
from derive.process.terms import Source
from numeric.compile.lambdify import Array
from numeric.operators.grid.choice import Chooser
from numeric.operators.grid.formula import Point
from numeric.operators.grid.gauge import AMOUNT, gauge_of, plain_gauge
from numeric.operators.grid.marks import ruinous_atoms
from numeric.operators.grid.terms import Terms


class CompiledSystem:
    def __init__(self, facts: Facts, is_gauged: bool) -> None:
        self.facts, self.system = facts, building.system_of(facts)
        system, views = self.system, facts.regimes()
        self.states, self.controls = system.states, tuple(facts.structure.controls)
        own = [views[system.stake_of(index).regime] for index in range(len(system.equations))]
        gauges = [
            gauge_of(view, equation)
            if is_gauged and len(system.stake_of(index).weights) == 1
            else plain_gauge(equation)
            for index, (view, equation) in enumerate(zip(own, system.equations, strict=True))
        ]
        self.terms = [Terms(view, system, index, gauges) for index, view in enumerate(own)]
        self.is_gauged = not all(gauge.is_identity for gauge in gauges)
        # For each regime.
        self.choosers = [
            [Chooser(view, system, one) for one in system.optimisations if one.stake.regime == number]
            for number, view in enumerate(views)
        ]
        # The equations of each unknown, in all regimes. A variance comes after the mean that it needs.
        names = dict.fromkeys(equation.name for equation in system.equations)
        self.unknowns = {name: [terms.index for terms in self.terms if terms.name == name] for name in names}
        self.boundary = system.equations[0].boundary
        self.horizon = None if self.boundary.terminal is None else facts.number(self.boundary.terminal.horizon)
        self.chooses_payments = self.boundary.payout is not None and self.boundary.payout.level is None
        self.has_sources = any(isinstance(term, Source) for one in system.equations for term in one.terms)
        # Whether the value cannot be negative, as a probability of ruin cannot.
        self.is_positive = self.boundary.vanishes and self.boundary.penalty is None and not self.has_sources
        is_chosen = self.controls or self.chooses_payments or self.boundary.injects and self.boundary.absorbing
        self.is_linear = not (is_chosen or self.is_gauged or any(t.rest_slope.holds(AMOUNT) for t in self.terms))
        self.is_game = any(len(own) > 1 for own in self.choosers)
        self.has_peaks = any(any(chooser.has_peaks) for own in self.choosers for chooser in own)
        # The surpluses at which a jump of a fixed size ceases to ruin.
        self.atoms = [
            view.number(atom)
            for view, equation in zip(own, system.equations, strict=True)
            for atom in ruinous_atoms(view, equation.terms, equation.boundary)
        ]
        self.jumps = [jump for terms in self.terms for jump in terms.generator.jumps]

    @cached_property
    def expressions(self) -> sp.Tuple:
        parts = [part for one in self.system.equations for term in one.terms for part in term.expressions]
        parts += [end for one in self.system.optimisations for ends in one.bounds.values() for end in ends]
        return sp.Tuple(*parts)

    def breaks(self, variable: sp.Symbol, with_kinks: bool = False) -> list[float]:
        """The values of a state or of the time at which a coefficient or a payoff may jump, or have a kink."""
        payoffs = sp.Tuple(*(terms.terminal.expression for terms in self.terms))
        tests = [
            test
            for part in (self.expressions, payoffs)
            for test in part.atoms(sp.Rel, *((sp.Min, sp.Max) if with_kinks else ()))
        ]
        zeros = [zero for test in tests for zero in switches(test, variable)]
        lines = (
            linear_parts(zero, variable) for zero in zeros if zero.free_symbols - self.facts.values.keys() == {variable}
        )
        places = {self.facts.number(-line[0] / line[1]) for line in lines if line and self.facts.number(line[1])}
        return sorted(place for place in places if np.isfinite(place))

    def point(self, places: Sequence[Array | float], t: float) -> dict[sp.Symbol, Array]:
        return {symbol: np.asarray(part) for symbol, part in zip((*self.states, TIME), (*places, t), strict=True)}

    def named(self, controls: Array) -> Point:
        return dict(zip(self.controls, controls, strict=True))

    def bounds(self, regime: int, point: Point) -> list[tuple[Array, Array]]:
        """Of each control."""
        found: dict[int, tuple[Array, Array]] = {}
        for chooser in self.choosers[regime]:
            found.update(zip(chooser.rows, chooser.bounds(point), strict=True))
        return [found[row] for row in range(len(self.controls))]

    def sizes(self, values: Array, point: Point, inside: Array) -> Array:
        """At each node, what an error in the values is relative to. `inside` marks the nodes of most interest."""
        found = []
        for terms, own in zip(self.terms, values, strict=True):
            if not terms.gauge.is_identity:
                at = {**point, AMOUNT: own}
                found.append(np.fmax(np.abs(terms.value_per_slope(at)), 0.25 / np.abs(terms.bend(at))) + 0 * own)
            elif self.boundary.is_probability:
                found.append(np.maximum(np.abs(own), 1))
            else:
                typical = np.abs(values[self.unknowns[terms.name]][:, inside])
                least = typical.max() if self.boundary.vanishes else max(np.median(typical), typical.max() / 4)
                found.append(np.maximum(np.abs(own), least or np.finfo(float).tiny ** 0.5))
        return np.array(found)
