"""What a sweep computes for its scenarios: one at a time, or many at once where there are formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from derive.accuracy import collected_warnings
from derive.calls import entry_points
from derive.equations.problem import is_general
from derive.errors import RuinlabError
from derive.model.expect import spelled_out
from derive.model.model import Model
from derive.model.structure import TIME
from derive.model.validate import validate
from derive.plan import needs_a_trial, planned_sections
from derive.record.steps import Result
from derive.trial.results import trial_solution
from derive.verification.findings import left_open
from numeric.compile.broadcast import ACCURACY, broadcast
from numeric.compile.lambdify import Array
from ruinlab.api import derive, solve

Scenario = Mapping[str, Any]
# Each column's entries: one for every surplus, or one for all.
Outcome = dict[str, Any]


def failure(error: Exception) -> Outcome:
    reason = str(error) if isinstance(error, RuinlabError) else f"{type(error).__name__}: {error}"
    return {"status": "failed", "note": reason}


@entry_points
@dataclass(frozen=True)
class Request:
    model: Model
    at: Array | None
    derived: tuple[str, ...]
    t: float
    tol: float | None
    given: Mapping[str, Any]

    def __call__(self, scenarios: Sequence[Scenario]) -> list[Outcome]:
        return [self.outcome(scenario) for scenario in scenarios]

    def outcome(self, scenario: Scenario) -> Outcome:
        # Whatever goes wrong at one point, the study goes on.
        try:
            given = {**self.given, **{name: value for name, value in scenario.items() if name in self.model.states}}
            model = self.model.replace(**{name: value for name, value in scenario.items() if name not in given})
            found = {"status": "exact", "note": ""} if self.at is None else self._solved(model, self.at, given)
        except Exception as error:
            return failure(error)
        for name in self.derived:
            try:
                found[name] = self._derived(model, name, given)
            except Exception as error:
                found["note"] = f"{found['note']} {failure(error)['note']}".strip()
        return found if found.keys() - {"status", "note"} else found | {"status": "failed"}

    def _solved(self, model: Model, at: Array, given: Mapping[str, Any]) -> Outcome:
        with collected_warnings() as caught:
            solution = solve(model, self.tol)
            columns = solution.table(at, self.t, given or None).columns
        notes = " ".join([*([] if solution.verified else solution.notes[:1]), *caught])
        return {**dict(list(columns.items())[1:]), "status": solution.status, "note": notes}

    def _derived(self, model: Model, name: str, given: Mapping[str, Any]) -> Any:
        derivation = derive(model)
        if not isinstance(shown := derivation.result(name).shown, sp.Lambda):
            return float(derivation.evaluate(name))
        if shown.variables == (TIME,):
            return float(derivation.evaluate(name, self.t))
        if self.at is None:
            return float(derivation.evaluate(name))
        further = solve(model).states(given).values() if model.states else ()
        times = [self.t] if TIME in shown.variables else []
        return np.array([derivation.evaluate(name, x, *further, *times) for x in self.at.tolist()], float)

    def by_formulas(self, scenario: Scenario, grid: Mapping[str, Array]) -> tuple[Array, Outcome] | None:
        """Those of the grid's scenarios that share this one's formulas, and their columns. None without formulas."""
        if is_general(self.model.facts()):
            return None
        model = self.model.replace(**scenario)
        validate(facts := model.facts())
        sections = [derive(facts) for derive in planned_sections(facts)]
        if any(left_open(section.verification or {}) for section in sections):
            return None
        results = {name: result for section in sections for name, result in section.results.items()}
        names = [*self.derived]
        if self.at is not None:
            plain = (self.at >= 0).all() and (self.tol or 1) >= ACCURACY and not facts.structure.frozen_controls
            if not plain or (self.t and not facts.structure.objective.horizon):
                return None
            names += ["value", *(f"policy.{u}" for u in facts.structure.controls)]
        if not all(name in results and self._is_number(results[name]) for name in names):
            return None
        if self.t and not (self.t > 0 and facts.holds(spelled_out(facts, facts.structure.objective.horizon) >= self.t)):
            return None
        columns = {sp.Symbol(name): grid[name] for name in grid}
        x = np.zeros(1) if self.at is None else self.at
        wanted = {name: results[name] for name in names}
        # A trial solution holds only where its wealth is positive.
        wealths = trial_solution(facts).wealths if self.at is not None and needs_a_trial(facts) else ()
        inside = {f"wealth {i}": replace(results["value"], shown=wealth) for i, wealth in enumerate(wealths)}
        served, found = broadcast(facts, wanted | inside, columns, x, self.t)
        for name in inside if served.any() else ():
            served &= (found.pop(name)[0] > 0).all(axis=1)
        if not served.any():
            return None
        outcome = {name: value[served] for name, (value, _) in found.items()} | {"status": "exact", "note": ""}
        return served, outcome if self.at is None else outcome | {"error": found["value"][1][served]}

    def _is_number(self, result: Result) -> bool:
        if isinstance(result.shown, sp.Lambda):
            return self.at is not None and {v.name for v in result.shown.variables} <= {self.model.state, TIME.name}
        return isinstance(result.shown, sp.Expr) and self.model.state not in map(str, result.shown.free_symbols)
