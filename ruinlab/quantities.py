"""A model's derived quantities by name, and their values."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from derive.algebra.exact import exact
from derive.calls import entry_points
from derive.closed.rules import closed_form
from derive.equations.ageing import with_age
from derive.equations.embedding import embedded
from derive.equations.problem import is_general, unspecified_laws
from derive.errors import RuinlabError, located, unknown
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.model import Model
from derive.model.structure import TIME
from derive.passes.by_parts import Notation
from derive.plan import sections
from derive.questions.dividends import scale_function
from derive.record.steps import Result, Section
from derive.verification.findings import Verification
from derive.verification.prover import without_a_candidate
from numeric.solvers.options import Options
from numeric.solvers.solve import best_barrier, solve, starting_values
from ruinlab.solution import solved


@entry_points
class Quantities:
    """What the reports read. `Derivation` is this with the reports as its methods."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sections: tuple[Section, ...] = tuple(sections(model))
        self._results = {name: result for section in self.sections for name, result in section.results.items()}
        refusals = (refusal for section in self.sections for refusal in section.refusals.items())
        self._verification: Verification | None = None
        self.refusals = {name: reason for name, reason in refusals if name not in self._results}

    @property
    def verification(self) -> Verification:
        """How each condition of the verification theorem is settled: its `outcome`, and its `statement`."""
        if self._verification is None:
            with located(self.model.source):
                self._verification = self._verified()
        return self._verification

    def _verified(self) -> Verification:
        facts = self.model.facts()
        of_formula = next((section.verification for section in self.sections if section.verification), None)
        is_bound = any(result.status == "bound" for name, result in self._results.items() if name.startswith("value"))
        if of_formula is not None and not is_bound:
            return of_formula
        if of_formula is not None or facts.structure.step is not None:
            return solve(self.model, Options()).verification
        return without_a_candidate(with_age(embedded(facts)))

    def result(self, name: str) -> Result:
        """The quantity with its long parts named: `shown`, and `branch.names` for their meanings."""
        if not isinstance(name, str):
            raise RuinlabError(f"expected the name of a derived quantity, not {type(name).__name__}.")
        if name in self.refusals:
            raise RuinlabError(f"{name} does not exist for this model: {self.refusals[name]}")
        if name not in self._results:
            raise unknown("derived quantity", str(name), self._results)
        return self._results[name]

    def __getitem__(self, name: str) -> sp.Basic:
        return self.result(name).expression

    def __contains__(self, name: str) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def keys(self) -> list[str]:
        return list(self._results)

    def conditions(self, name: str) -> tuple[sp.Basic, ...]:
        """What the parameters' values settled for this result, beyond `assume`."""
        return self.result(name).conditions

    def status(self, name: str) -> str:
        """'exact', 'bound' or 'approximation'."""
        return self.result(name).status

    def evaluate(self, name: str, *arguments: float) -> float | bool:
        """The quantity at the model's values: a float, or a bool for a condition."""
        result = self.result(name)
        facts, expression = self.model.facts().given(result.branch.names), result.shown
        with located(name):
            variables = expression.variables if isinstance(expression, sp.Lambda) else ()
            if arguments and variables[len(arguments) :] == (TIME,):
                arguments += (0,)
            if len(arguments) != len(variables):
                wanted = f"the arguments {', '.join(map(str, variables))}" if variables else "no arguments"
                raise RuinlabError(f"it takes {wanted}.")
            if laws := unspecified_laws(self.model.facts()):
                raise RuinlabError(f"it has no value while the law of {laws[0]} is Any().")
            if facts.structure.step is not None and name == "value" and exact(arguments[0]) < 0:
                return 1.0
            if is_general(facts) or name.startswith(("coefficient.", "switch_time.")):
                return self._of_states(facts, result, arguments)
            if name == "barrier" and expression.has(scale_function(facts)):
                return best_barrier(self.model)
            if (
                name == "value"
                and facts.structure.step is None
                and (exact(arguments[0]) < 0 or closed_form(self.model.facts()).is_nested)
                and not self.model.facts().structure.trial
            ):
                x, *t = map(float, map(exact, arguments))
                return float(solve(self.model, Options(1e-11, "closed-form")).anywhere(np.array([x]), *t)[0][0])
            if variables:
                facts = facts.given(dict(zip(variables, map(exact, arguments), strict=True)))
                expression = expression.expr
            if expression.has(*(initial := Notation.of(facts).initial)):
                expression = expression.xreplace(
                    dict(zip(initial, map(sp.Float, starting_values(self.model)), strict=True))
                )
            return self._number(facts, name, expression)

    @staticmethod
    def _number(facts: Facts, name: str, expression: sp.Basic) -> float | bool:
        if isinstance(expression, sp.Expr):
            return facts.number(expression)
        if isinstance(expression, sp.Eq | sp.Tuple) or (truth := facts.truth(expression)) is None:
            raise RuinlabError(f"it is a statement with no single value; read it as derivation['{name}'].")
        return truth

    def _of_states(self, facts: Facts, result: Result, arguments: Sequence[float]) -> float | bool:
        if not isinstance(result.shown, sp.Lambda):
            return self._number(facts, result.name, result.shown)
        point = dict(zip(result.shown.variables, map(exact, arguments), strict=True))
        if TIME in point:
            end = facts.number(spelled_out(facts, facts.structure.objective.horizon))
            if not 0 <= float(point[TIME]) <= end:
                raise RuinlabError(f"t must lie in [0, {end:g}].")
        if facts.structure.state in point:
            # The solution refuses states and times outside their ranges, and knows the value after ruin.
            x, t = float(point[facts.structure.state]), float(point.get(TIME, 0))
            given = {state: float(point[sp.Symbol(state)]) for state in self.model.states}
            value = solved(self.model, Options()).sketch(x, t, given)[0]
            if result.name == "value" and x < 0 and facts.structure.objective.stops_at_zero:
                return float(value)
        return facts.given(point).number(result.shown.expr)
