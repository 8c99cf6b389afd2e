"""A model at one set of parameter values, and what the engine says about it."""

from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from derive.accuracy import collected_warnings
from derive.algebra.budget import within_steps
from derive.criteria.criterion import players_of
from derive.equations.building import survival_function, unknown_function
from derive.equations.problem import is_general
from derive.errors import RuinlabError, UnsupportedError
from derive.language.expectation import Expectation
from derive.laws import Any as AnyLaw
from derive.laws import Composite
from derive.model.expect import law_formula, mgf_limit, spelled_out
from derive.model.facts import Facts
from derive.model.model import Model
from derive.model.structure import TIME, derived_name
from derive.passes.by_parts import Notation
from derive.plan import sections
from derive.questions.dividends import scale_function
from derive.record.steps import Result, spelled
from numeric.solvers.options import Options
from numeric.solvers.solve import solve
from numeric.solvers.value import NEGLIGIBLE, ValueFunction
from verify.audit.finding import SolverInput
from verify.audit.symbols import Best, Cases, Density, Derived, Differenced, Slope, Unknown

# The solver states no error for a policy. A looser solve shows most of it, and this share covers the rest.
POLICY_SHARE, LEVEL_SHARE = 2e-3, 1e-6
LEVELS = ("barrier", "pay_down_to", "switch_level")
SUM_STEPS, USUAL_DIGITS = 3_000_000, 3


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
        self.arguments = (*structure.states, TIME) if timed else structure.states
        boundary = players_of(self.facts.regimes()[0])[0].criterion.boundary
        self.is_ruin_probability = boundary.is_probability
        # The names that the solver can give where no formula does, each with its arguments.
        functions = [derived_name("value", party.name) for party in structure.parties]
        functions += [f"policy.{control}" for control in structure.controls]
        functions += ["mean", "variance"] * (structure.objective.aversion is not None)
        levels = ["barrier", "pay_down_to"] * (boundary.payout is not None) + ["switch_level"] * bool(
            structure.controls
        )
        self.solvable = dict.fromkeys(functions, self.arguments) | dict.fromkeys(levels, ())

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
        return {**dict.fromkeys(self._refusals), **self.solvable, **known}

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
        if result is None and quantity.name in LEVELS and self.result("value") is not None:
            raise AbsentError(f"{quantity.name} does not exist here: the formula for the value has none.")
        is_numerical = (
            result is not None and quantity.name == "barrier" and result.shown.has(scale_function(self.facts))
        )
        return None if is_numerical else result

    def unknowns(self) -> dict[str, tuple[sp.Symbol, ...]]:
        """The unknown functions in the derived equations, with their coordinates."""
        found = {"V": self.arguments}
        if is_general(self.facts):
            self.quantities()
            applied = (part for result in self._results.values() for part in result.shown.atoms(AppliedUndef))
            coordinates = {*self.arguments, *self.facts.structure.controls}
            found |= {part.name: part.args for part in sp.ordered(applied) if set(part.args) <= coordinates}
        return found

    @cached_property
    def units(self) -> list[sp.Expr]:
        """1, and where the model has very large or small numbers, as with money in millions, their sizes too."""
        structure = self.facts.structure
        parts = [part for law in structure.laws.values() for part in law.expressions()]
        parts += [
            *self.facts.values.values(),
            structure.step if structure.dynamics is None else structure.dynamics.written,
        ]
        sizes = [np.log10(abs(float(number))) for number in sp.Tuple(*parts).atoms(sp.Rational) if number]
        power = round(max(map(abs, sizes), default=0))
        return [sp.S.One] if power <= USUAL_DIGITS else [sp.S(10) ** n for n in (0, power, -power)]

    def idle_counters(self) -> set[sp.Symbol]:
        """The counting processes whose rate is a parameter that is zero here."""
        return {name for name, law in self.facts.structure.counters.items() if self.facts.values.get(law.rate) == 0}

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
            if isinstance(part, Density):
                if isinstance(law := facts.structure.laws[part.args[0]], Composite) or law.support() != (0, sp.oo):
                    raise UnsupportedError("an integral against the claims' law needs a density on the positive line.")
                return law_formula(facts, law.density(arguments[1]))
            if isinstance(part, sp.Sum):
                return _summed(part.func(*arguments))
            if isinstance(part, Best):
                raise UnsupportedError("a sup or an inf is read only in the HJB equation; name it as the `quantity`.")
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
        if is_general(self.facts):
            return tuple((name, name, coordinates) for name, coordinates in self.unknowns().items()), ()
        names = (function.__name__ for function in (unknown_function(self.facts), survival_function(self.facts)))
        return tuple((name, "V", self.arguments) for name in names), Notation.of(self.facts).initial

    def solver_input(self, name: str, *arguments: float) -> SolverInput:
        """A level is checked where it lies."""
        if name in LEVELS:
            return SolverInput(self.model, self.solved(name)[0], 0.0, {})
        at = dict(zip(map(str, self.arguments), arguments, strict=True))
        return SolverInput(self.model, at.pop(self.model.state), at.pop("t", 0.0), at)

    def solved(self, name: str, *arguments: float) -> tuple[float, float]:
        """The solver's number and its error."""
        if name in LEVELS:
            fine, rough = (_level(function, name) for function in (self._solution(None), self._looser()))
            return fine, abs(fine - rough) + (
                LEVEL_SHARE if self._solution(None).tolerance < 1e-7 else POLICY_SHARE
            ) * fine
        at = self.solver_input(name, *arguments)
        point, given = np.array([at.x]), {state: np.array([value]) for state, value in at.given.items()}
        function = self._solution(None).at(given)
        if not 0 <= at.t <= (function.horizon or 0):
            raise AbsentError("the time is beyond the horizon.")
        with collected_warnings():
            if not name.startswith("policy."):
                value, error = (function if name == "value" else function.of(name)).anywhere(point, at.t)
                return float(value[0]), float(error[0])
            if at.x < 0 and function.boundary.has_floor:
                raise AbsentError("there is no policy below zero.")
            value, error = function.evaluate(point, at.t)
            if not abs(value[0]) > 100 * error[0] + NEGLIGIBLE:
                raise UnsupportedError("the value is too small there for the solver to settle the policy.")
            control = name.removeprefix("policy.")
            fine, rough = (float(f.policy(point, at.t)[control][0]) for f in (function, self._looser().at(given)))
        return fine, abs(fine - rough) + POLICY_SHARE * abs(fine)

    def _looser(self) -> ValueFunction:
        return self._solution(30 * self._solution(None).tolerance)

    def _solution(self, tolerance: float | None) -> ValueFunction:
        if tolerance not in self._solutions:
            with collected_warnings():
                self._solutions[tolerance] = solve(self.model, Options(tolerance))
        return self._solutions[tolerance]


def _level(function: ValueFunction, name: str) -> float:
    switches = [level for level in function.switches if level != function.barrier]
    level = getattr(function, name) if name != "switch_level" else switches[0] if len(switches) == 1 else None
    if level is None or sum(region.action == "pay" for region in function.regions()) > 1:
        raise AbsentError(f"{name} does not exist here: the solution has no single such level.")
    return float(level)


@lru_cache(maxsize=600)
def case_of(model: Model) -> Case:
    return Case(model)


def rebuilt(part: sp.Basic, arguments: tuple[sp.Basic, ...]) -> sp.Basic:
    """SymPy is not left to reason about comparisons of large formulas."""
    lazy = isinstance(part, sp.Rel | sp.Piecewise | sp.Min | sp.Max | sp.And | sp.Or | sp.Not | sp.exp | sp.log)
    return part.func(*arguments, evaluate=False) if lazy else part.func(*arguments)


def _spelled_out(facts: Facts, expression: sp.Basic) -> sp.Basic:
    if isinstance(expression, sp.Expr):
        means = {
            mean: spelled_out(facts, _where_finite(facts, mean.replace(Cases, sp.Piecewise)))
            for mean in expression.atoms(Expectation)
        }
        return spelled_out(facts, expression.xreplace(means))
    return (
        rebuilt(expression, tuple(_spelled_out(facts, part) for part in expression.args))
        if expression.args
        else expression
    )


def _where_finite(facts: Facts, mean: Expectation) -> sp.Expr:
    """The engine takes E exp(sY) within its domain. A claim's free s may lie anywhere."""
    structure, conditions = facts.structure, []
    for y, law in structure.laws.items():
        for growth in (part for part in mean.atoms(sp.exp) if part.has(y) and not mean.has(sp.Min, sp.Piecewise)):
            rate = growth.args[0].diff(y)
            is_free = rate.free_symbols - facts.values.keys() - structure.constants.keys()
            if is_free and not rate.has(*structure.laws) and not isinstance(law, AnyLaw):
                if (limit := mgf_limit(facts, law)) != sp.oo:
                    conditions.append((sp.Le if limit == 0 else sp.Lt)(rate, limit))
    return sp.Piecewise((mean, sp.And(*conditions)), (sp.oo, True))


@lru_cache(maxsize=200)
def _summed(series: sp.Sum) -> sp.Expr:
    closed = within_steps(SUM_STEPS, lambda: series.doit(deep=False))
    return series if closed is None or closed.has(sp.hyper, sp.re, sp.zeta, sp.harmonic) else closed


@lru_cache(maxsize=500)
def _derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    if (slope := expression.rewrite(sp.Min, sp.Max, sp.Piecewise).diff(variable)).has(sp.Derivative):
        own = sp.Dummy()
        return Differenced(sp.Lambda(own, spelled(expression, {variable: own})), variable)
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
    """With the derivation's unknown functions as the claims have them. In one state that is V, whatever its name."""
    functions, initial = {own: rest for own, *rest in names[0]}, names[1]

    @cache
    def convert(part: sp.Basic) -> sp.Basic:
        if part in initial:
            at_zero = Unknown.of("V", names[0][0][2][:1], sp.S.Zero)
            return at_zero.differentiated(0) if part == initial[1] else at_zero
        if isinstance(part, AppliedUndef) and part.name in functions:
            letter, coordinates = functions[part.name]
            return Unknown.of(letter, coordinates, *part.args, *coordinates[len(part.args) :])
        if isinstance(part, sp.Derivative) and (inner := convert(part.expr)) != part.expr:
            return inner.diff(*part.variables)
        if isinstance(part, sp.Subs) and (inner := convert(part.expr)) != part.expr:
            return inner.xreplace(dict(zip(part.variables, part.point, strict=True)))
        arguments = tuple(map(convert, part.args))
        return part if arguments == part.args else rebuilt(part, arguments)

    return convert(expression)
