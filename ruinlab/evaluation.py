"""The numbers that one solve gives: arrays in, arrays out."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from derive.accuracy import warn_of_accuracy
from derive.calls import entry_points
from derive.control.treaty import shape_of
from derive.criteria.boundary import Boundary
from derive.criteria.criterion import player_of
from derive.errors import RuinlabError
from derive.language.arrays import entry_names, natural
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.model import Model
from derive.model.structure import TIME, derived_name
from derive.verification.findings import Verification, left_open
from numeric.compile.lambdify import Array, vectorised
from numeric.operators.grid.formula import Formula
from numeric.search.capital import capital, extent
from numeric.solvers.fallback import backed_up
from numeric.solvers.options import Options
from numeric.solvers.regions import Region
from numeric.solvers.sanity import bound_values, require_admissible, require_numbers, require_under_bound
from numeric.solvers.several.value import SeveralStates
from numeric.solvers.value import ValueFunction, quantity_of
from numeric.table import Table, Tabular
from ruinlab.inputs import Given, as_given, as_numbers, one_each

# Stands in for an index that is infinite, as for no cap at all.
HUGE = 1e100


def _retained(facts: Facts, place: Mapping[str, ArrayLike]) -> dict[str, Array]:
    """The kept part of each treaty's claim that is in `place`, beside the states, the time and the controls."""
    known = {name: np.asarray(part, float) for name, part in place.items()}
    found: dict[str, Array] = {}
    for view in facts.regimes():
        tests = [known[state.name] == float(value) for state, value in view.structure.regime.items()]
        for control, treaty in view.structure.treaties.items():
            if treaty.claim.name in known:
                shape = Formula(view, shape_of(view, treaty))
                kept = shape({variable: np.minimum(known[variable.name], HUGE) for variable in shape.variables})
                kept = kept + np.zeros(np.broadcast_shapes(*(np.shape(part) for part in known.values())))
                found[control.name] = np.where(np.all(tests, axis=0), kept, found.get(control.name, np.nan))
    return found


@entry_points
class SolvedModel(Tabular):
    """A model with its value function. `Solution` adds the plots, and what needs another solve."""

    def __init__(self, model: Model, function: ValueFunction, options: Options | None = None, player: str = "") -> None:
        self.model, self._options = model, options or Options()
        self._player = player or next(iter(model.players), "")
        self._function = function.of(derived_name("value", self._player)) if self._player else function

    def _with(self, function: ValueFunction) -> Self:
        view = object.__new__(type(self))
        vars(view).update(vars(self), _function=function)
        return view

    def __copy__(self) -> Self:
        """Without this, a copy would be pickled, and so solved again."""
        return self._with(self._function)

    @property
    def method(self) -> str:
        return self._function.method

    @property
    def status(self) -> str:
        """'exact' if the value is the model's own, up to `error`; 'bound' if it only bounds it."""
        return self._function.status

    @property
    def tol(self) -> float:
        return self._function.tolerance

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the numbers should know, such as why ruin is certain."""
        remaining = (finding.statement for finding in self.verification.values() if finding.outcome == "open")
        caution = [] if self.verified else [f"{left_open(self.verification)}. {' '.join(remaining)}"]
        return (*caution, *self.model.notes, *self._function.notes)

    @property
    def verification(self) -> Verification:
        """How each condition of the verification theorem is settled: its `outcome`, and its `statement`."""
        return self._function.verification

    @property
    def verified(self) -> bool:
        """Whether every condition is proved or tested, and none is open."""
        return not left_open(self.verification)

    @property
    def quantity(self) -> str:
        """What the value is, in words."""
        return quantity_of(self.model.facts(), self._player)

    @property
    def switches(self) -> tuple[float, ...]:
        """The surplus levels at which the optimal policy jumps, or meets or leaves a bound."""
        return self._function.switches

    @property
    def barrier(self) -> float | None:
        """The surplus above which dividends are paid."""
        return self._function.barrier

    @property
    def _boundary(self) -> Boundary:
        return player_of(self.model.facts().regimes()[0]).criterion.boundary

    def _part(self, name: str, x: ArrayLike, t: ArrayLike, given: Given) -> Any:
        return self._with(self._function.of(name)).value(x, t, given)

    def _other_quantities(self, t: float, given: Given) -> dict[str, Callable[[ArrayLike], Any]]:
        """The other players' values and the parts of a value, as functions of the surplus."""
        others = (name for name in self._function.quantities if name != derived_name("value", self._player))
        return {name: partial(self._part, name, t=t, given=given) for name in others}

    def mean(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> Any:
        """Under mean-variance, the mean of the payoff at the horizon."""
        return self._part(derived_name("mean", self._player), x, t, given)

    def variance(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> Any:
        """Under mean-variance, its variance."""
        return self._part(derived_name("variance", self._player), x, t, given)

    def target(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> Any:
        """What one who commits now aims at. `policy` gives the later actions if this is among its given values."""
        return self._part("target", x, t, given)

    def states(self, given: Given = None) -> dict[str, float]:
        """The value of each further state: as given, or else its start."""
        return {name: float(value) for name, value in self._function.at(one_each(given)).further_states().items()}

    def _by_time(
        self,
        x: ArrayLike,
        t: ArrayLike,
        given: Given,
        compute: Callable[[ValueFunction, Array, float], Mapping[Any, Array]],
    ) -> dict[str, Array]:
        """Arrays of the shape to which x, t and the given states broadcast."""
        points = np.minimum(np.maximum(as_numbers(x, "the surplus"), -1e300), 1e300)
        function, horizon = self._function, self._function.horizon
        if type(t) is int and t == 0 and given is None:
            found = compute(function, points.ravel(), 0.0)
            return {name: np.array(part).reshape(points.shape) for name, part in found.items()}
        times, states = as_numbers(t, "t"), as_given(given)
        if ((times < 0) | (times > (horizon or 0))).any():
            raise RuinlabError(
                "t applies only where there is a horizon." if horizon is None else f"t must lie in [0, {horizon:g}]."
            )
        try:
            points, every, *further = np.broadcast_arrays(points, times, *states.values())
        except ValueError:
            shapes = ", and ".join(f"of {name}, {part.shape}" for name, part in {"t": times, **states}.items())
            raise RuinlabError(f"the shapes of the surplus, {points.shape}, and {shapes}, do not match.") from None
        results: dict[str, Array] = {}
        for time in np.unique(times):
            now = every == time
            here = function.at({name: part[now] for name, part in zip(states, further, strict=True)})
            for name, part in compute(here, points[now], float(time)).items():
                results.setdefault(name, np.empty(points.shape))[now] = part
        return results

    def _evaluate(self, x: ArrayLike, t: ArrayLike, given: Given) -> dict[str, Array]:
        def compute(function: ValueFunction, points: Array, time: float) -> dict[str, Array]:
            value, error = backed_up(function, points, time)
            require_numbers(points, value, error)
            return {"value": value, "error": error}

        return self._by_time(x, t, given, compute)

    def value(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> Any:
        """The value at each surplus and time t. Warns with AccuracyWarning where its error exceeds the tolerance."""
        return self._warily(x, t, given)["value"][()]

    def _warily(self, x: ArrayLike, t: ArrayLike, given: Given) -> dict[str, Array]:
        value, error = (found := self._evaluate(x, t, given)).values()
        if (missed := ~(error <= self._function.allowed_error(value)) & np.isfinite(value)).any():
            worst = np.argmax(np.where(missed, error, -1))
            warn_of_accuracy(
                f"the tolerance {self.tol:g} is missed at {missed.sum()} of {missed.size} points: "
                f"at {self.model.state} = {np.broadcast_to(as_numbers(x, 'x'), value.shape).flat[worst]:g} "
                f"the value {value.flat[worst]:.3g} has an error of up to {error.flat[worst]:.1e}.",
            )
        return found

    def error(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> Any:
        """An estimate that covers the absolute error of `value`."""
        return self._evaluate(x, t, given)["error"][()]

    def within(self, x: ArrayLike, duration: ArrayLike, given: Given = None) -> Any:
        """The value with `duration` left to the horizon: for plain ruin, the law of the time of ruin."""
        durations, horizon = as_numbers(duration, "the duration"), self._function.horizon
        if horizon is None or ((durations < 0) | (durations > horizon)).any():
            raise RuinlabError("give the model a horizon, and a duration between zero and that horizon.")
        return self.value(x, horizon - durations, given)

    def bracket(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> tuple[Any, Any]:
        """The value less and plus its error. In discrete time these are guaranteed lower and upper values."""
        if self.model.facts().structure.step is None:
            value, error = self._evaluate(x, t, given).values()
            return (value - error)[()], (value + error)[()]
        low, high = self._by_time(x, t, given, lambda function, *at: dict(enumerate(function.bounds(*at)))).values()
        return low[()], high[()]

    def sketch(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> tuple[Any, Any]:
        """The value and its error, quickly, and to no more accuracy than a plot needs."""
        value, error = self._by_time(x, t, given, lambda function, *at: dict(enumerate(function.sketch(*at)))).values()
        return value[()], error[()]

    def allowed_error(self, value: ArrayLike) -> Any:
        """What the tolerance comes to at a value of this size."""
        return self._function.allowed_error(as_numbers(value, "the value"))[()]

    def policy(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> dict[str, Any]:
        """Each control's value at each surplus. A vector control is also given whole, entries along the first axis.

        A treaty of free form is among them if its claim is `given`.
        """
        facts = self.model.facts()
        claims = {treaty.claim.name for treaty in facts.structure.treaties.values()}
        if claims and claims & (known := as_given(given)).keys():
            states = {name: part for name, part in known.items() if name not in claims}
            rules = self.policy(x, t, states or None)
            further = self._function.at(states).further_states()
            place = rules | known | further | {self.model.state: as_numbers(x, "x"), TIME.name: t}
            return rules | {name: kept[()] for name, kept in _retained(facts, place).items()}
        lowest = 0 if self._function.boundary.has_floor else -np.inf
        structure, is_plain = facts.structure, not isinstance(self._function, SeveralStates)
        # A value function of several states knows the frozen controls and the bounds itself.
        frozen = {
            name: vectorised(facts, spelled_out(facts, rule), structure.state)
            for name, rule in structure.frozen_controls.items()
            if is_plain
        }

        def compute(function: ValueFunction, points: Array, time: float) -> dict[str, Array]:
            points = np.maximum(points, lowest)
            chosen = function.policy(points, time)
            if chosen and is_plain:
                require_admissible(facts, points, chosen)
            return chosen | {name: rule(points) for name, rule in frozen.items()}

        rules = {
            name: rule[()]
            for name, rule in sorted(self._by_time(x, t, given, compute).items(), key=lambda item: natural(item[0]))
        }
        vectors = {name: entry_names(name, shape) for name, shape in structure.shapes.items()}
        return rules | {
            name: np.array([rules[e] for e in names]) for name, names in vectors.items() if names[0] in rules
        }

    def regions(self, t: float = 0, given: Given = None) -> list[Region]:
        """The ranges in which to inject, to wait and to pay. Each has `action`, `low`, `high` and `target`."""
        if not self._function.boundary.has_floor:
            return []
        self.sketch(0, t, given)  # refuses a time that makes no sense
        return self._function.at(one_each(given)).regions(float(t))

    def payment(self, x: ArrayLike, t: ArrayLike = 0, given: Given = None) -> Any:
        """The dividend that is paid at once from each surplus. Below zero it is negative where capital is injected."""
        return self._by_time(x, t, given, lambda function, *at: {"paid": function.payment(*at)})["paid"][()]

    def table(self, x: ArrayLike | None = None, t: float = 0, given: Given = None) -> Table:
        """The value, its error and the policy at each surplus, to show or to convert."""
        points = as_numbers(self.default_points(given) if x is None else x, "the surplus").ravel()
        structure = self.model.facts().structure
        state = self.model.state if self.model.state not in ("value", "error") else "surplus"
        rules = self.policy(points, t, one_each(given)) if structure.controls or structure.frozen_controls else {}
        policy = {f"policy.{name}": rule for name, rule in rules.items() if rule.ndim == 1}
        how = f"{self.quantity}, by {self.method}: {'exact' if self.status == 'exact' else 'a bound'} up to the error"
        if not self.verified:
            how = f"{left_open(self.verification)}; {how}"
        how += "".join(f"; {name} = {value:g}" for name, value in self.states(given).items())
        # The other players' values, and the parts of a value.
        others = {name: self._part(name, points, t, given) for name in self._function.quantities if name != "value"}
        return Table({state: points, **self._warily(points, t, given), **others, **policy}, how, self.notes)

    def _table(self) -> Table:
        return self.table()

    def _capital(self, target: ArrayLike, given: Given) -> Array:
        targets = as_numbers(target, "the target")
        if not self._function.boundary.is_probability:
            raise RuinlabError("the capital needed is defined for the probability of ruin only.")
        return np.array([capital(self._function.at(one_each(given)), t) for t in targets.flat]).reshape(
            *targets.shape, 2
        )

    def capital(self, target: ArrayLike, given: Given = None) -> Any:
        """The least initial surplus at which the ruin probability is at most `target`."""
        return self._capital(target, given)[..., 0][()]

    def capital_error(self, target: ArrayLike, given: Given = None) -> Any:
        """An estimate that covers the absolute error of `capital`."""
        return self._capital(target, given)[..., 1][()]

    def default_points(self, given: Given = None) -> Array:
        """A few round surplus values that span the range over which the value falls."""
        function = self._function.at(one_each(given))
        own = function.default_points()
        return extent(function) * np.array([0, 1, 2, 5, 10]) / 10 if own is None else own

    def _focused(self, x: Array, t: float, given: Given) -> Self:
        """For paths and maps, which wander far: they are served by the solve that serves these points."""
        return self._with(self._function.focused(x, t, one_each(given)))

    def bound(self, x: ArrayLike) -> Any:
        """The exponential upper bound on the value, or None if the model has none."""
        points = as_numbers(x, "the surplus")
        if (bound := bound_values(self.model.facts(), points)) is None:
            return None
        flat = np.clip(points.ravel(), 0, 1e300)
        require_under_bound(flat, *self._function.sketch(flat), bound.ravel())
        return bound[()]
