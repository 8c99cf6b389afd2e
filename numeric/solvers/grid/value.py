"""The value and the policy from the general solver.

A point is served by the first solve if that is accurate there. Otherwise a solve is made for the tier of states and the
time that hold it. So an answer does not depend on what was asked before.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Self

import numpy as np
import sympy as sp

from derive.control.safe_path import in_shares, safe_path
from derive.equations.ageing import age_of, with_age
from derive.errors import RuinlabError, UnsupportedError
from derive.model.facts import Facts
from derive.model.structure import TIME, derived_name
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array, vectorised
from numeric.operators.grid.claims import Claim, Growth
from numeric.operators.grid.formula import Point
from numeric.operators.grid.gauge import AMOUNT
from numeric.operators.grid.system import CompiledSystem
from numeric.progress import showing_progress
from numeric.solvers.far_policy import Nodes
from numeric.solvers.grid.diagnosis import (
    findings_of,
    policy_at_nodes,
    require_equilibrium,
    require_sign,
    with_its_cause,
)
from numeric.solvers.grid.far_field import require_escape
from numeric.solvers.grid.iteration import UnsettledError
from numeric.solvers.grid.ladder import Ladder
from numeric.solvers.grid.layout import MOST_TIERS, Layout
from numeric.solvers.grid.pilot import pilot
from numeric.solvers.grid.policy import GridPolicy
from numeric.solvers.grid.runner import Runner
from numeric.solvers.regions import Region
from numeric.solvers.several.value import SeveralStates
from numeric.spaces.axis import Closure
from numeric.spaces.interpolation import LINEAR

# The second is for two states that do not separate, with controls or jumps.
TOLERANCE, TOLERANCE_FOR_TWO = 1e-5, 1e-4
# For a plot, an error this many times the tolerance will do.
SKETCH = 1000
# Each tier in time covers this share of the durations that the one before covers.
TIME_SHARE, MOST_TIME_TIERS = 0.5, 30

# The tier of each state, and then that of the time.
Tier = tuple[int, ...]


class OnGrid(SeveralStates):
    method, keeps_tail, is_on_grid = "finite differences on a grid", False, True

    def __init__(self, facts: Facts, tolerance: float | None) -> None:
        super().__init__(facts, tolerance or TOLERANCE)
        self._asked, self._age = tolerance, age_of(facts)
        self._path = safe_path(facts)
        # The money for which one unit of the grid's first axis stands, as a function of the time.
        self._unit = vectorised(facts, sp.S.One if self._path is None else self._path.level, TIME)
        self._optional = set() if self._age is None else {self._age.symbol.name}
        self._solves: dict[Tier, tuple[Ladder, GridPolicy]] = {}
        self._only: Tier | None = None
        self._is_sketch = False
        try:
            self._start(True)
        except UnsupportedError as first:
            # A running term may carry the value out of the payoff's range.
            if not hasattr(self, "_layout") or not self._system.is_gauged or not self._system.has_sources:
                raise
            with suppress(UnsupportedError):
                self._start(False)
            if not self._solves:
                raise first from None
        ladder = self._solves[self._home][0]
        self.scale = ladder.runner.spans[0].scale * self._layout.money
        self.lowest = self._layout.frame.origin(0.0)
        self.edge = self.lowest if self._layout.frame.is_edge else -np.inf
        if len(facts.structure.parties) > 1:
            self.notes = ("there may be several equilibria. This is the one that the iteration found.",)
        if self.boundary.payout is not None and not self._system.chooses_payments:
            self.barrier = float(ladder.grid.axes[0].nodes[-1])
        self._select(derived_name("value", facts.structure.parties[0].name))
        if self._system.chooses_payments and self.horizon is None and not with_age(facts).structure.further:
            top = self.regions()[-1]
            self.barrier, self.pay_down_to = top.low, None if top.target == top.low else top.target
            self.switches = tuple(region.low for region in self.regions() if region.low > 0)
        if self._system.chooses_payments:
            self.notes += ("each level at which payments start or stop is a node, and so has about three digits.",)

    def _start(self, is_gauged: bool) -> None:
        facts, age, path = self._facts, self._age, self._path
        self._system = CompiledSystem(with_age(facts) if path is None else in_shares(facts, path), is_gauged)
        self.horizon = self._system.horizon
        wait = (age.symbol, Claim(facts, age.wait, Growth.BOUNDED)) if age else None
        self._layout = Layout(self._system, wait, None if path is None else float(self._unit(0.0)))
        require_escape(self._system, self._layout)
        self._home: Tier = (0,) * (len(self._system.states) + 1)
        self._solve(self._home)

    def _solve(self, tier: Tier) -> tuple[Ladder, GridPolicy]:
        if tier not in self._solves:
            duration = None if self.horizon is None else self.horizon * TIME_SHARE ** tier[-1]
            with showing_progress("Solving") as report:
                runner = Runner(self._system, self._layout, tier[:-1], duration, report)
                try:
                    ladder = self._refined(runner)
                except UnsettledError as failure:
                    raise with_its_cause(self._facts, failure) from None
            self._solves[tier] = ladder, GridPolicy(ladder)
        return self._solves[tier]

    def _refined(self, runner: Runner) -> Ladder:
        has_rivals = len(self._facts.structure.parties) > 1
        if has_rivals and self.horizon is not None and not self._solves and not self.boundary.has_floor:
            # At the horizon the values are known, so the controls can be judged before any step is taken.
            require_equilibrium(runner, *runner.at_the_horizon(), 0.0)
        first = pilot(runner)
        has_two = len(runner.spans) - len(runner.straight) > 1
        if not self._solves and not self._asked and has_two and (self._system.controls or self._system.jumps):
            self.tolerance = TOLERANCE_FOR_TWO
        ladder = Ladder(runner, first, self.tolerance)
        if has_rivals:
            require_equilibrium(runner, ladder.base.resolution, ladder.base.iterates[-1], ladder.base.durations[-1])
        return ladder

    @property
    def quantities(self) -> tuple[str, ...]:
        values = [derived_name("value", party.name) for party in self._facts.structure.parties]
        return (*values, *(name for name in self._system.unknowns if name.startswith(("mean", "variance"))))

    def _select(self, name: str) -> None:
        """Its errors are relative to its size in the first box."""
        super()._select(name)
        ladder = self._solves[self._home][0]
        inside = ladder.runner.inside(ladder.grid, True)
        places = [part[inside] for part in ladder.grid.places]
        regimes = range(len(self._system.choosers))
        values, errors = np.concatenate([self._on_ladder(ladder, regime, places, 0.0) for regime in regimes], axis=1)
        surpluses = np.tile(places[0] + self._layout.frame.origin(0.0), len(regimes))[np.isfinite(values)]
        values, errors = values[np.isfinite(values)], errors[np.isfinite(values)]
        if not self._system.is_gauged and not self.boundary.is_probability:
            require_sign(self._facts, surpluses, values, errors)
        sizes = np.abs(values)
        self._least = float(sizes.max() if self.boundary.vanishes else max(np.median(sizes), sizes.max() / 4))
        if self.boundary.is_probability and values.min() > -1:
            self._least = 1.0
        if self._system.is_gauged and (np.all(values > 0) or np.all(values < 0)):
            self._least = np.finfo(float).tiny

    def allowed_error(self, value: Array) -> Array:
        return self.tolerance * np.maximum(np.abs(value), self._least)

    def _point(self, places: list[Array], t: float) -> Point:
        return self._system.point([places[0] + self._layout.frame.origin(t), *places[1:]], t)

    def _on_ladder(self, ladder: Ladder, regime: int, places: list[Array], t: float) -> tuple[Array, Array]:
        system, grid, point = self._system, ladder.grid, self._point(places, t)
        values, errors = ladder.tables((self.horizon or 0.0) - t)
        weights: dict[int, Array | None] = {
            index: None for index in system.unknowns.get(self._name, ()) if system.terms[index].regime == regime
        }
        if not weights:
            stake = next(
                s for s in system.system.stakes if (derived_name("value", s.player), s.regime) == (self._name, regime)
            )
            weights = {index: system.terms[index].weight(point) for index in stake.weights}
        within = [np.clip(part, *axis.nodes[[0, -1]]) for axis, part in zip(grid.axes, places, strict=True)]
        value, error = np.zeros(places[0].shape), np.zeros(places[0].shape)
        for index, weight in weights.items():
            terms = system.terms[index]
            amount = grid.interpolant(values[index])(dict(enumerate(places)))
            slack = grid.interpolant(errors[index], LINEAR)(dict(enumerate(within)))
            if terms.received is not None:
                amount += terms.received(point) * (places[0] - within[0])
            if terms.gauge.is_positive:
                is_nil = (places[0] == 0) & (amount <= slack)
                amount, slack = np.where(is_nil, 0, amount), np.where(is_nil, 0, slack)
            at = {**point, AMOUNT: amount}
            value += terms.value(at) * (1 if weight is None else weight)
            error += np.where(slack > 0, np.abs(terms.slope(at) * (1 if weight is None else weight)) * slack, 0)
        return value, error

    def _places(self, x: Array, t: float) -> Iterator[tuple[int, Array, list[Array]]]:
        """By regime, in the grid's own coordinates."""
        frame = self._layout.frame
        for regime, inside, (surplus, *further) in self._by_regime(x):
            if self._age is not None:
                further.append(np.broadcast_to(self._given.get(self._age.symbol.name, 0.0), x.shape)[inside])
            yield regime, inside, [(surplus - frame.origin(t)) / self._unit(t), *further]

    def _require_reached(self, places: list[Array], t: float) -> None:
        frame, x = self._layout.frame, self._system.states[0]
        if frame.is_edge and self._only is None and (places[0] < 0).any():
            least, edge = places[0].min() + frame.origin(t), frame.origin(t)
            raise RuinlabError(f"the solve does not reach {x} = {least:g}: the value is defined from {edge:g} on.")

    def _served(self, regime: int, places: list[Array], t: float) -> Iterator[tuple[Tier, Array, Array, Array]]:
        """Each tier that serves some of the places, these, and the value and its error there."""
        first = self._solves[self._only or self._home][0]
        value, error = self._on_ladder(first, regime, places, t)
        if self._only:
            yield self._only, np.ones(value.shape, bool), value, error
            return
        tiers = np.array([span.tiers(part) for span, part in zip(first.runner.spans, places, strict=True)]).T
        is_beyond = np.zeros(value.shape, bool)
        for axis, part in zip(first.grid.axes, places, strict=True):
            is_beyond |= (part < axis.nodes[0]) | (part > axis.nodes[-1])
        is_wanting = ~(error <= self.allowed_error(value) * (SKETCH if self._is_sketch else 1)) | (
            is_beyond & tiers.any(axis=1)
        )
        left = 1 - t / self.horizon if self.horizon else 1.0
        late = int(min(np.log(left) / np.log(TIME_SHARE), MOST_TIME_TIERS))
        yield self._home, ~is_wanting, value[~is_wanting], error[~is_wanting]
        for tier in np.unique(tiers[is_wanting], axis=0).tolist():
            if max(tier) >= MOST_TIERS:
                raise RuinlabError("the solve does not reach states that are so far from the model's own scale.")
            chosen = is_wanting & (tiers == tier).all(axis=1)
            ladder = self._solve((*tier, late))[0]
            yield (*tier, late), chosen, *self._on_ladder(ladder, regime, [part[chosen] for part in places], t)

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        value, error = np.empty(x.shape), np.empty(x.shape)
        for regime, inside, places in self._places(x, t):
            self._require_reached(places, t)
            for _, chosen, *found in self._served(regime, places, t):
                index = np.flatnonzero(inside)[chosen]
                value[index], error[index] = found
        if self._path is not None:
            value, error = (np.where(x < self._unit(t), part, 0) for part in (value, error))
        return (value, error) if self._system.has_sources else self.within_range(value, error)

    def anywhere(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        system, floors = self._system, self._system.terms[0].floors
        if not floors:
            return self.evaluate(x, t)
        states = self.further_states()
        lifted = {
            system.states[i].name: np.maximum(states[system.states[i].name], level) for i, level in floors.items() if i
        }
        view = copy.copy(self)
        view._given = {**self._given, **lifted}
        value, error = view.evaluate(np.maximum(x, 0), t)
        for regime, inside, places in self._places(x, t):
            terms, point = system.terms[system.unknowns[self._name][regime]], self._point(places, t)
            is_ruined = np.any([places[i] < level for i, level in floors.items()], axis=0)
            due = terms.charge({**point, system.states[0]: places[0]})
            if terms.injection is not None:
                rescued = value[inside] - terms.injection(point) * places[0]
                due = rescued if self.boundary.absorbing is None else np.maximum(rescued, due)
            else:
                error[inside] *= ~is_ruined
            value[inside] = np.where(is_ruined, due, value[inside])
        return value, error

    def focused(self, x: Array, t: float, given: Mapping[str, Array]) -> Self:
        view, tiers = copy.copy(self), [self._home]
        for regime, _, places in self.at(given)._places(np.maximum(x, 0) if self.boundary.has_floor else x, t):
            tiers += [tier for tier, chosen, *_ in self._served(regime, places, t) if chosen.any()]
        view._only = *np.max(tiers, axis=0)[:-1].tolist(), 0
        self._solve(view._only)
        return view

    def sketch(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        view = copy.copy(self)
        view._is_sketch = True
        return view.anywhere(x, t)

    def regions(self, t: float = 0.0) -> list[Region]:
        if not self._system.chooses_payments:
            return super().regions(t)
        ((regime, _, places),) = self._places(np.zeros(1), t)
        found = self._solves[self._home][1].regions(regime, places, (self.horizon or 0.0) - t)
        cost = self._system.terms[regime].injection
        value, error = self.evaluate(np.zeros(1), t)
        if cost is not None and value[0] > error[0]:
            found.insert(0, Region("inject", float((value / cost(self._point(places, t)))[0]), 0.0, 0.0))
        return found

    def payment(self, x: Array, t: float = 0.0) -> Array:
        paid = np.minimum(x, 0) * self.boundary.injects
        if self.barrier is not None and not self._system.chooses_payments:
            paid = paid + np.maximum(x - self.barrier, 0)
        if self.boundary.injects and self.boundary.absorbing is not None and (x < 0).any():
            paid = np.where(self.anywhere(x, t)[0] > 0, paid, np.maximum(paid, 0))
        for regime, inside, places in self._places(x, t) if self._system.chooses_payments else ():
            chosen = self._solves[self._only or self._home][1].payment(regime, places, (self.horizon or 0.0) - t)
            paid[inside] = np.where(places[0] >= 0, chosen, paid[inside])
        return paid

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        controls = np.empty((len(self._system.controls), x.size))
        for regime, inside, places in self._places(x, t) if self._system.controls else ():
            self._require_reached(places, t)
            served = [(self._only, np.ones(places[0].size, bool))] if self._only else self._served(regime, places, t)
            for tier, chosen, *_ in served:
                own = [part[chosen] for part in places]
                found = self._solves[tier][1].controls(regime, own, self._point(own, t), (self.horizon or 0.0) - t)
                controls[:, np.flatnonzero(inside)[chosen]] = found
        if self._path is not None:
            is_safe = x >= self._unit(t)
            for row, u in enumerate(self._system.controls):
                controls[row, is_safe] = vectorised(self._facts, self._path.controls[u], self._system.states[0])(
                    x[is_safe]
                )
        return {u.name: rule for u, rule in zip(self._system.controls, controls, strict=True)} | super().policy(x, t)

    def findings(self) -> Mapping[str, Finding]:
        return findings_of(self._solves[self._home][0])

    def policy_at_nodes(self) -> Nodes:
        return policy_at_nodes(self._solves[self._home][0])

    def default_points(self) -> Array:
        span = self._solves[self._home][0].runner.spans[0]
        top = self._layout.money * span.box(0)[1] * (1.5 if span.high.closure is Closure.FROZEN else 1)
        digit = 10.0 ** np.floor(np.log10(top))
        unit = digit * max(step for step in (1, 2, 5) if step * digit <= top * (1 + 1e-9)) / 10
        if self._layout.frame.is_edge:
            return unit * (np.array([1.0, 2, 5, 10]) + np.ceil(max(self.lowest, 0) / unit))
        return unit * np.array([0.0, 1, 2, 5, 10])
