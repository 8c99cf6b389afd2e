"""The system's optimisations at every node, in their order.

An adversary answers each trial of its player, the followers answer each trial of a leader, and those who choose at
once take turns until nobody moves.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import sympy as sp

from derive.equations.system import Optimisation, System
from derive.model.facts import Facts
from derive.process.terms import JumpIntegral
from numeric.compile.lambdify import Array
from numeric.operators.grid.formula import Formula, Point
from numeric.operators.grid.marks import marks_of
from numeric.operators.grid.search import Objective, Range, followed, polished, searched
from numeric.operators.shapes import entangled, is_quadratic, is_shaped, landmarks

MOST_TURNS = 40
# Relative to a control's size, the move below which a turn has changed nothing.
SETTLED = 1e-7
# A penalty that an adversary pays by mistake adds up over an endless time, so its last step is a very fine one.
FINEST_RADIUS = 2e-5
# A control without a bound is held within this many times its unit, so that noise cannot drive it away.
WIDEST = 1e4


class Effort(Enum):
    """The radii of the Newton steps. They start from the present controls, a neighbour's, or a scan of the range."""

    QUICK = (1e-3,)
    FOLLOW = (3e-3,)
    NEAR = (2e-2, 1e-3)
    THOROUGH = (1e-1, 1e-2, 1e-3)


class Chooser:
    """One who owns some controls."""

    def __init__(self, facts: Facts, system: System, optimisation: Optimisation) -> None:
        self.optimisation = optimisation
        self.rows = [list(facts.structure.controls).index(u) for u in optimisation.bounds]
        self._bounds = [[Formula(facts, end) for end in ends] for ends in optimisation.bounds.values()]
        terms = [term for index in optimisation.stake.weights for term in system.equations[index].terms]
        boundary = system.equations[0].boundary
        moves = sp.Tuple(*(change for term in terms if isinstance(term, JumpIntegral) for _, change in term.moves))
        local = [part for term in terms if not isinstance(term, JumpIntegral) for part in term.expressions]
        self._is_shaped = [is_shaped(facts, terms, u) for u in optimisation.bounds]
        self.is_shaped = any(self._is_shaped)
        self._landmarks = [
            landmarks(facts, terms, u) if shaped else np.empty(0)
            for u, shaped in zip(optimisation.bounds, self._is_shaped, strict=True)
        ]
        together = entangled(terms, list(optimisation.bounds))
        self._is_entangled = [u in together for u in optimisation.bounds]
        # For each control, whether the objective may have several peaks. A quadratic has one, or its ends.
        self.has_peaks = [
            shaped or (boundary.has_floor and moves.has(u)) or not all(is_quadratic(part, u) for part in local)
            for u, shaped in zip(optimisation.bounds, self._is_shaped, strict=True)
        ]
        self._marks = [
            [Formula(facts, mark) for mark in marks_of(facts, terms, boundary, u)] for u in optimisation.bounds
        ]

    def bounds(self, point: Point) -> list[tuple[Array, Array]]:
        return [(low(point), high(point)) for low, high in self._bounds]

    def ranges(self, point: Point, units: Sequence[Array], growth: Array) -> list[Range]:
        """`growth` says by how much larger an amount of money may be at each node than near zero."""
        found = []
        for k, (row, (low, high)) in enumerate(zip(self.rows, self.bounds(point), strict=True)):
            nearest, widest = np.clip(0, low, high), WIDEST * units[row].max() * growth
            ends = np.maximum(low, nearest - widest), np.minimum(high, nearest + widest)
            is_narrow = bool(np.all(high - low <= widest / 10))
            marks = [mark(point) for mark in self._marks[k]]
            found.append(
                Range(
                    row,
                    ends[0],
                    ends[1],
                    units[row],
                    marks,
                    is_narrow,
                    self.has_peaks[k],
                    self._is_shaped[k],
                    self._landmarks[k],
                    self._is_entangled[k],
                )
            )
        return found


@dataclass(frozen=True)
class Choice:
    """In one regime, at one time, for given values."""

    ranges: Mapping[Chooser, Sequence[Range]]
    # What the stake of a chooser gains under some controls.
    gain: Callable[[Chooser, Array], Array]
    # The number of nodes from one to the next along the surplus.
    stride: int

    def best(self, controls: Array, effort: Effort) -> Array:
        controls = controls.copy()
        for own in (own for ranges in self.ranges.values() for own in ranges):
            controls[own.row] = np.clip(controls[own.row], own.low, own.high)
        for leader in (chooser for chooser in self.ranges if chooser.optimisation.leads):
            controls = self._equilibrium(controls, effort)
            controls = self._search(leader, self._of_leader(leader), controls, effort)
        return self._equilibrium(controls, effort)

    def gains_alone(self, controls: Array, is_answered: bool) -> dict[Chooser, Array]:
        """What each player who does not lead could gain at each node, while the other players' controls stay.

        If the change `is_answered`, their adversary moves with it.
        """
        found = {}
        for player in (one for one in self.ranges if not one.optimisation.is_adversary and not one.optimisation.leads):
            objective = self._of_player(player) if is_answered else self._plain(player)
            best = self._search(player, objective, controls.copy(), Effort.THOROUGH)
            after, before = objective(np.stack([best, controls], axis=1)) + np.zeros((2, controls.shape[-1]))
            found[player] = after - before
        return found

    def _search(self, chooser: Chooser, objective: Objective, controls: Array, effort: Effort | None) -> Array:
        """With no effort given it is an answer to a trial, which may lie far from the last one."""
        if effort is None:
            return polished(objective, controls, self.ranges[chooser], Effort.NEAR.value, is_bold=True)
        if effort is Effort.QUICK:
            return polished(objective, controls, self.ranges[chooser], effort.value)
        if effort is Effort.FOLLOW:
            start = followed(objective, controls, self.ranges[chooser], self.stride)
            return polished(objective, start, self.ranges[chooser], effort.value)
        return searched(objective, controls, self.ranges[chooser], effort.value, self.stride)

    def _plain(self, chooser: Chooser) -> Objective:
        sign = 1 if chooser.optimisation.maximises else -1
        return lambda trials: sign * self.gain(chooser, trials)

    def _adversaries(self, player: Chooser) -> list[Chooser]:
        stake = player.optimisation.stake
        return [other for other in self.ranges if other.optimisation.is_adversary and other.optimisation.stake == stake]

    def _of_player(self, player: Chooser) -> Objective:
        def objective(trials: Array) -> Array:
            for adversary in self._adversaries(player):
                trials = self._search(adversary, self._plain(adversary), trials, None)
            return self._plain(player)(trials)

        return objective

    def _of_leader(self, leader: Chooser) -> Objective:
        return lambda trials: self._plain(leader)(self._equilibrium(trials, None))

    def _equilibrium(self, controls: Array, effort: Effort | None) -> Array:
        adversaries = [chooser for chooser in self.ranges if chooser.optimisation.is_adversary]
        players = [chooser for chooser in self.ranges if chooser not in adversaries and not chooser.optimisation.leads]
        for _ in range(MOST_TURNS if len(players) > 1 else 1):
            before = controls
            for player in players:
                controls = self._search(player, self._of_player(player), controls, effort)
            if np.all(np.abs(controls - before) <= SETTLED * np.abs(controls)):
                break
            effort = effort and Effort.QUICK
        for adversary in adversaries:
            controls = self._search(adversary, self._plain(adversary), controls, None)
            if effort is Effort.THOROUGH or (effort is Effort.NEAR and adversary.is_shaped):
                controls = self._search(adversary, self._plain(adversary), controls, effort)
                controls = polished(self._plain(adversary), controls, self.ranges[adversary], [FINEST_RADIUS])
        return controls
