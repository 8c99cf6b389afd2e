"""A model at one set of parameter values, and what the engine says about it."""

from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from derive.accuracy import collected_warnings
from derive.equations.building import survival_function, unknown_function
from derive.errors import RuinlabError, UnsupportedError
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.model import Model
from derive.model.structure import TIME
from derive.passes.by_parts import Notation
from derive.plan import sections
from derive.record.steps import Result, spelled
from numeric.solvers.options import Options
from numeric.solvers.solve import solve
from numeric.solvers.value import NEGLIGIBLE, ValueFunction
from verify.audit.symbols import Derived, Slope, Unknown

# The solver states no error for a policy. A looser solve shows most of it, and this share covers the rest.
POLICY_SHARE = 2e-3


class AbsentError(RuinlabError):
    """The quantity does not exist at these values, so a claim about it says nothing there."""


class Case:
    """Sections are derived only as far as they are needed."""

    def __init__(self, model: Model) -> None:
        self.model, self.facts = model, model.facts()
        self._sections = sections(model)
        self._results: dict[str, Result] = {}
        self._refusals: dict[str, str] = {}
        self._failure = ""
        self._solutions: dict[float | None, ValueFunction] = {}
        structure = self.facts.structure
        timed = structure.objective.horizon is not None and structure.step is None
        self.arguments = (structure.state, TIME) if timed else (structure.state,)
        self.solvable = {"value", *(f"policy.{control}" for control in structure.controls)}

    def replace(self, values: Mapping[Any, Any]) -> "Case":
        return case_of(self.model.replace(**{str(name): value for name, value in values.items()})) if values else self

    def _advance(self) -> bool:
        try:
            section = next(self._sections, None)
        except RuinlabError as error:
            section, self._failure = None, str(error)
        except BaseException:
            self._sections = sections(self.model)  # A generator that was interrupted cannot go on.
            raise
        if section is not None:
            self._results |= section.results
            self._refusals |= section.refusals
        return section is not None

    def result(self, name: str) -> Result | None:
        while name not in self._results and self._advance():
            pass
        return self._results.get(name)

    def quantities(self) -> dict[str, tuple[sp.Symbol, ...] | None]:
        """Each name with its arguments, or None if they are not known."""
        while self._advance():
            pass
        known = {n: r.shown.variables if isinstance(r.shown, sp.Lambda) else () for n, r in self._results.items()}
        return {**dict.fromkeys(self._refusals), **dict.fromkeys(self.solvable, self.arguments), **known}

    def variables_of(self, name: str) -> set[str]:
        """What a quantity depends on besides the parameters."""
        if (result := self.result(name)) is None:
            return set()
        shown = result.shown
        symbols = shown.variables if isinstance(shown, sp.Lambda) else shown.free_symbols - result.branch.names.keys()
        return set(map(str, symbols))

    def formula(self, quantity: Derived) -> Result | None:
        """None where only the solver knows it."""
        if (result := self.result(quantity.name)) is None and quantity.name not in self.solvable:
            if quantity.name not in self._refusals and self._failure:
                raise UnsupportedError(self._failure)
            reason = self._refusals.get(quantity.name, "it is not derived at these values.")
            raise AbsentError(f"{quantity.name} does not exist here: {reason}")
        return result

    def needs_solver(self, subject: sp.Basic) -> bool:
        return any(self.formula(quantity) is None for quantity in subject.atoms(Derived))

    def resolved(self, expression: sp.Basic) -> tuple[sp.Basic, tuple[Result, ...], tuple[sp.Basic, ...]]:
        """In the parameters alone; with the results that were put in, and the conditions that the expectations met."""
        facts, used = self.facts.branch(), list[Result]()

        @cache
        def resolve(part: sp.Basic) -> sp.Basic:
            arguments = tuple(map(resolve, part.args))
            if isinstance(part, Derived) and (result := self.formula(part)) is not None:
                used.append(result)
                return _applied(_with_unknown(result.expression, self._unknowns), arguments[1:], part.name)
            if isinstance(part, Slope):
                if arguments[0].has(Derived):
                    raise UnsupportedError("a derivative needs a closed form, and there is none here.")
                return _derivative(*arguments)
            return part if arguments == part.args else rebuilt(part, arguments)

        written = _spelled_out(facts, expression)
        asked = (
            q if answer else q.negated
            for q, answer in facts.answers.items()
            if answer is not None and isinstance(q, sp.Rel)
        )
        return resolve(written), tuple(used), tuple(asked)

    @cached_property
    def _unknowns(self) -> tuple[Any, ...]:
        return unknown_function(self.facts), survival_function(self.facts), *Notation.of(self.facts).initial

    def solved(self, name: str, x: float, t: float = 0.0) -> tuple[float, float]:
        """The solver's number and its error."""
        point, function = np.array([x]), self._solution(None)
        if not 0 <= t <= (function.horizon or 0):
            raise AbsentError("the time is beyond the horizon.")
        with collected_warnings():
            if name == "value":
                value, error = function.anywhere(point, t)
                return float(value[0]), float(error[0])
            if x < 0 and function.boundary.has_floor:
                raise AbsentError("there is no policy below zero.")
            value, error = function.evaluate(point, t)
            if not abs(value[0]) > 100 * error[0] + NEGLIGIBLE:
                raise UnsupportedError("the value is too small there for the solver to settle the policy.")
            looser = self._solution(30 * function.tolerance)
            fine, rough = (float(f.policy(point, t)[name.removeprefix("policy.")][0]) for f in (function, looser))
        return fine, abs(fine - rough) + POLICY_SHARE * abs(fine)

    def _solution(self, tolerance: float | None) -> ValueFunction:
        if tolerance not in self._solutions:
            with collected_warnings():
                self._solutions[tolerance] = solve(self.model, Options(tolerance))
        return self._solutions[tolerance]


@lru_cache(maxsize=600)
def case_of(model: Model) -> Case:
    return Case(model)


def rebuilt(part: sp.Basic, arguments: tuple[sp.Basic, ...]) -> sp.Basic:
    """SymPy is not left to reason about comparisons of large formulas."""
    lazy = isinstance(part, sp.Rel | sp.Piecewise | sp.Min | sp.Max | sp.And | sp.Or | sp.Not | sp.exp | sp.log)
    return part.func(*arguments, evaluate=False) if lazy else part.func(*arguments)


def _spelled_out(facts: Facts, expression: sp.Basic) -> sp.Basic:
    if isinstance(expression, sp.Expr):
        return spelled_out(facts, expression)
    return (
        rebuilt(expression, tuple(_spelled_out(facts, part) for part in expression.args))
        if expression.args
        else expression
    )


@lru_cache(maxsize=500)
def _derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    if (slope := expression.rewrite(sp.Min, sp.Max, sp.Piecewise).diff(variable)).has(sp.Derivative):
        raise UnsupportedError(f"the derivative in {variable} has no formula.")
    return slope


@lru_cache(maxsize=500)
def _applied(formula: sp.Basic, arguments: tuple[sp.Expr, ...], name: str) -> sp.Basic:
    variables, body = formula.args if isinstance(formula, sp.Lambda) else ((), formula)
    if len(variables) != len(arguments):
        raise RuinlabError(f"{name} takes {len(variables)} arguments here.")
    # Through dummies, so that kernel(s, u) swaps its arguments.
    moved = {
        variable: (sp.Dummy(), value) for variable, value in zip(variables, arguments, strict=True) if variable != value
    }
    return spelled(spelled(body, {v: d for v, (d, _) in moved.items()}), dict(moved.values()))


@lru_cache(maxsize=500)
def _with_unknown(expression: sp.Basic, names: tuple[Any, ...]) -> sp.Basic:
    """The derivation's unknown function, whatever it is called there, as the claims' V."""
    value, survival, start, slope = names

    @cache
    def convert(part: sp.Basic) -> sp.Basic:
        if part in (start, slope):
            return Unknown.of(int(part == slope), sp.S.Zero)
        if isinstance(part, AppliedUndef) and part.func in (value, survival):
            return Unknown.of(0, *part.args)
        if isinstance(part, sp.Derivative) and (inner := convert(part.expr)) != part.expr:
            return inner.diff(*part.variables)
        if isinstance(part, sp.Subs) and (inner := convert(part.expr)) != part.expr:
            return inner.xreplace(dict(zip(part.variables, part.point, strict=True)))
        arguments = tuple(map(convert, part.args))
        return part if arguments == part.args else rebuilt(part, arguments)

    return convert(expression)
