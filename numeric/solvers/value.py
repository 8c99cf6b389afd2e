"""What every solver returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Self

import numpy as np
import sympy as sp

from derive.criteria.boundary import Boundary
from derive.criteria.conditions import Absorbing
from derive.criteria.criterion import players_of
from derive.errors import RuinlabError, UnsupportedError
from derive.model.facts import Facts
from derive.record.steps import Status
from derive.verification.findings import CONDITIONS, Finding, Outcome, Verification
from numeric.compile.lambdify import Array, Function
from numeric.solvers.far_policy import Nodes
from numeric.solvers.regions import Region

DEFAULT_TOLERANCE = 1e-8
# The relative tolerance, far into the tail, as a multiple of the absolute one.
RELATIVE_FACTOR = 100
# Below this a value counts as zero, and has no relative accuracy.
NEGLIGIBLE = 1e-250
PLAIN_RUIN = Boundary((Absorbing(sp.Symbol("surplus"), sp.S.One),))


def quantity_of(facts: Facts, name: str = "") -> str:
    """Of the player with this name, or else of the first."""
    players = players_of(facts.regimes()[0])
    player = next((player for player in players if player.name == name), players[0])
    criterion, boundary = player.criterion, player.criterion.boundary
    words = [criterion.quantity]
    if criterion.discount != 0:
        words.insert(0, "discounted")
    if player.controls or (boundary.payout is not None and boundary.payout.level is None):
        words.insert(0, "maximal" if player.maximises else "minimal")
    if boundary.has_floor and boundary.terminal is not None and facts.structure.step is None:
        words.append("before the horizon")
    if player.adversary:
        words.append("in the worst case")
    return " ".join(words) + (f" of {player.name}" if player.name else "")


def confined(value: Array, error: Array, highest: float = 1.0) -> tuple[Array, Array]:
    """A probability or a cost, brought into its range. A value that lay outside was wrong by at least that much."""
    if value.size and value.min() >= 0 and value.max() <= highest:
        return value, error
    inside = np.minimum(np.maximum(value, 0), highest)
    return inside, np.maximum(error, np.fmax(np.abs(value - inside), 0))


class ValueFunction(ABC):
    """The value of a model's objective as a function of the state, with an estimate of its error."""

    method: str
    # It says what the value is: a probability, a cost, dividends or a utility.
    boundary: Boundary = PLAIN_RUIN
    status: Status = "exact"
    notes: tuple[str, ...] = ()
    tolerance: float = DEFAULT_TOLERANCE
    # What the tolerance is relative to; None for each value itself.
    magnitude: float | None = 1.0
    # Whether small values are held to a relative tolerance as well.
    keeps_tail: bool = True
    horizon: float | None = None
    # The surplus from which the scale is measured.
    lowest: float = 0.0
    # The states at which the policy jumps, or meets or leaves a bound.
    switches: tuple[float, ...] = ()
    barrier: float | None = None
    # Where each payment has a cost, the level that it leaves; and the cost of a unit of capital beside dividends.
    pay_down_to: float | None = None
    injection_cost: float = 1.0
    penalty: Function | None = None
    # Whether it comes from the general solver. If not, `fallback` may make that solve, and gives None if it fails.
    is_on_grid: bool = False
    fallback: "Callable[[], ValueFunction | None] | None" = None
    # The least surplus at which the value is defined at time zero, if it is known.
    edge: float = -np.inf
    # What it was compared with to find its error, in the words of a finding.
    compared_with: str = "a second solve"
    # Settles the five conditions. It is set once the answer is accepted, and shared by the answer's views.
    verify: Callable[[], Verification] | None = None

    @property
    def verification(self) -> Verification:
        """How each condition of the verification theorem is settled. It is worked out when it is first asked for."""
        if self.verify is None:
            return {name: Finding("open", f"The condition of {name} has not been examined.") for name in CONDITIONS}
        return self.verify()

    def findings(self) -> Mapping[str, Finding]:
        """What the solver itself establishes: the equation, the boundary and optimality, and perhaps the others."""
        return {
            "equation": Finding(
                "tested",
                f"It is solved numerically from zero to beyond each surplus that is asked for, and "
                f"{self.compared_with} agrees to within the stated error.",
            ),
            "boundary": Finding("tested", "The conditions are part of the discretised equations."),
            "optimality": Finding("open", "It remains to show that no other policy does better."),
        }

    def policy_at_nodes(self) -> Nodes | None:
        """For the test of its growth far out."""
        return None

    @abstractmethod
    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        """The value and its absolute error at a flat array of finite states; only a utility takes negative ones."""

    def at(self, given: Mapping[str, Array]) -> Self:
        """With these values for some further states, each one number or one for every surplus."""
        if given:
            raise RuinlabError(f"given: the model has no further state {min(given)}. To change a parameter, set it.")
        return self

    @property
    def quantities(self) -> tuple[str, ...]:
        """The derived names that `of` takes: each player's value, and the parts of a value."""
        return ()

    def of(self, name: str) -> Self:
        """The same solution, with another of its quantities in the place of the value."""
        raise RuinlabError(f"this model has no {name.partition('.')[0]}; see its objective.")

    def further_states(self) -> dict[str, Array]:
        """As given, or else at their starts."""
        return {}

    def default_points(self) -> Array | None:
        """A few round surplus values, if the value's fall from zero is no guide to them."""
        return None

    def within_range(self, value: Array, error: Array) -> tuple[Array, Array]:
        """A penalty and a utility may have any sign; the other values are not negative."""
        if self.boundary.penalty is not None or not self.boundary.has_floor:
            return value, error
        return confined(value, error, 1 if self.boundary.is_probability else np.inf)

    def sketch(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        """Like `evaluate`, but quick and good enough for a plot."""
        return self.evaluate(x, t)

    def bounds(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        value, error = self.anywhere(x, t)
        return value - error, value + error

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        """The optimal value of each free control."""
        return {}

    def regions(self, t: float = 0.0) -> list[Region]:
        """In ascending order. They are empty unless there are dividends or injections."""
        found = [Region("inject", -self.rescued_deficit, 0.0, 0.0)] if self.rescued_deficit else []
        if self.barrier != 0 and (self.barrier or self.boundary.injects):
            found.append(Region("wait", 0.0, self.barrier or np.inf))
        if self.barrier is not None:
            found.append(
                Region("pay", self.barrier, np.inf, self.barrier if self.pay_down_to is None else self.pay_down_to)
            )
        return found

    @property
    def rescued_deficit(self) -> float:
        """The largest that is made good. Where ruin is allowed, that is the one whose cost the value at zero covers."""
        if self.boundary.absorbing is None or not self.boundary.injects:
            return np.inf if self.boundary.injects else 0.0
        value, error = self.evaluate(np.zeros(1))
        return float(value[0] / self.injection_cost) if value[0] > error[0] else 0.0

    def payment(self, x: Array, t: float = 0.0) -> Array:
        """What is paid out at once, less what is injected."""
        paid = np.zeros(x.shape)
        for region in (region for region in self.regions(t) if region.target is not None):
            paid = np.where((region.low <= x) & (x < region.high), x - region.target, paid)
        return paid

    def focused(self, x: Array, t: float, given: Mapping[str, Array]) -> Self:
        """The same, but with no further solve for states that lie far from these."""
        return self

    def under_constants(self, controls: Array, x: Array) -> Array | None:
        """A rough value of a constant policy, if this solver has one almost for nothing."""
        return None

    def anywhere(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        """Like `evaluate`, below zero too."""
        if not self.boundary.has_floor or not (below := x < 0).any():
            return self.evaluate(x, t)
        value, error = self.evaluate(np.maximum(x, 0), t)
        if self.boundary.injects and self.boundary.payout is not None:
            return np.maximum(value + self.injection_cost * np.minimum(x, 0), np.where(below, 0, -np.inf)), error
        if self.boundary.injects:
            return value - np.minimum(x, 0), error
        ruined = float(self.boundary.is_probability) if self.penalty is None else self.penalty(np.abs(x))
        return np.where(below, ruined, value), np.where(below, 0, error)

    def starting_values(self) -> tuple[float, float]:
        """The unknown of the Volterra equation and its slope at zero, which the forcing leaves open."""
        raise UnsupportedError("it needs the value's slope at zero, which this solver does not give.")

    def allowed_error(self, value: Array) -> Array:
        if self.boundary.payout is not None:
            return self.tolerance * np.maximum(value, self.scale)
        if self.magnitude is None:
            return np.maximum(self.tolerance * np.abs(value), NEGLIGIBLE if self.keeps_tail else self.tolerance)
        relative = RELATIVE_FACTOR * self.tolerance * np.abs(value) if self.keeps_tail else np.full(value.shape, np.inf)
        return np.maximum(np.minimum(relative, self.tolerance * self.magnitude), NEGLIGIBLE)

    @cached_property
    def scale(self) -> float:
        """A distance over which the value changes visibly, in the model's money."""
        if not self.boundary.has_floor:
            return 1.0
        if self.boundary.payout is not None:
            return (self.barrier or float(self.evaluate(np.zeros(1))[0][0]) or 1.0) / 4
        x = np.r_[0, 2.0 ** np.arange(-60, 61)]
        value, error = self.evaluate(x)
        # Very far out, a formula may lose all its digits.
        if (
            is_sound := np.isfinite(value) & (error <= 0.1 * np.maximum(np.abs(value), abs(value[0])) + NEGLIGIBLE)
        ).any():
            x, value = x[is_sound], value[is_sound]
        # A boundary layer may take much of the change at once, so it is the last tenth that sets the scale.
        change = np.abs(value - (0 if self.boundary.vanishes else value[-1]))
        large = np.flatnonzero(change >= 0.1 * np.nanmax(change))
        return float(x[large[-1] + 1]) / 8 if large[-1] + 1 < x.size else 1.0


def constant_findings(reason: Finding, is_riskless: bool = False) -> dict[str, Finding]:
    """The reason gives the value directly, so no limit has to be taken."""
    reason = Finding(reason.outcome, reason.statement[0].upper() + reason.statement[1:])
    found = dict.fromkeys(("optimality", "growth"), reason)
    found["equation"] = Finding("proved", "The value is found directly, so it needs no equation.")
    found["boundary"] = Finding("proved", "The value is found directly, so it needs no boundary condition.")
    if is_riskless:
        found["admissibility"] = Finding(
            "proved", "Under the policy the surplus has no risk, and never falls below zero."
        )
    return found


class ConstantValue(ValueFunction):
    """A value that the derivation settles by itself, such as certain ruin."""

    method = "derivation"

    def __init__(
        self,
        value: float,
        reason: str,
        tolerance: float,
        boundary: Boundary = PLAIN_RUIN,
        rules: Mapping[str, Function] | None = None,
        shown: Outcome = "proved",
    ) -> None:
        """`shown` says whether the reason is proved, or rests on a numerical survey."""
        self._shown = shown
        self.value = value
        self.notes = (reason,)
        self.tolerance = tolerance
        self.boundary = boundary
        self._rules = rules or {}

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        return np.full(x.shape, self.value), np.zeros(x.shape)

    def findings(self) -> Mapping[str, Finding]:
        return constant_findings(Finding(self._shown, self.notes[0]), bool(self._rules) and self.value == 0)

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        return {name: rule(x) for name, rule in self._rules.items()}
