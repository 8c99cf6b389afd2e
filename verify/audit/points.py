"""Seeded points across the region that a claim covers, and the value of a formula at one."""

import random
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count, islice
from typing import Any

import mpmath as mp
import sympy as sp

from derive.algebra.exact import exact
from derive.algebra.walk import UndefinedError, real, symbols_of
from derive.equations.problem import unspecified_laws
from derive.errors import RuinlabError, UnsupportedError
from derive.model.expect import spelled_out
from derive.model.structure import TIME
from derive.record.steps import spelled
from verify.audit.case import Case, case_of
from verify.audit.finding import SolverInput
from verify.audit.symbols import Derived, Printed, Unknown

BITS = 120
# How far the parameters stray from the model's values, in powers of ten.
WIDE, NARROW = 2.0, 0.3
STAND_INS = ("Exponential(mean=1.3)", "Gamma(shape=3, rate=2)", "Lomax(shape=3.5, scale=2)", "Uniform(min=0.5, max=3)")
FAR_STAND_INS = ("Exponential(mean=1000)", "Exponential(mean=0.001)", "Gamma(shape=0.01, rate=0.01)")


@lru_cache(maxsize=64)
def _trial_function(copy: int, letter: str, count: int) -> sp.Lambda:
    """Bounded and smooth everywhere, and the solution of no equation that a claim is likely to hold."""
    generator, z = random.Random(f"{copy} {letter}"), sp.symbols(f"z:{count}", cls=sp.Dummy)

    def number() -> sp.Rational:
        return sp.Rational(generator.randrange(11, 40), 13)

    rising = sp.Mul(*(2 + sp.Rational(copy, 7) + sp.atan((one - number()) / (2 * number())) for one in z))
    return sp.Lambda(z, rising + 2 / (number() + sp.Add(*((one + number() / 3) ** 2 for one in z))))


def short(number: Any) -> sp.Rational:
    return exact(float(f"{float(number):.5g}"))


def digits(number: Any, places: int = 10) -> str:
    return mp.nstr(mp.mpf(real(number)), places).removesuffix(".0")


@dataclass(frozen=True)
class Point:
    case: Case
    variables: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    stand_ins: Mapping[str, str] = field(default_factory=dict)

    def moved(self, symbol: sp.Symbol, value: sp.Expr) -> "Point":
        if symbol in self.case.facts.values:
            return replace(self, case=self.case.replace({symbol: value}))
        return replace(self, variables={**self.variables, symbol: value})

    def coordinate(self, symbol: sp.Symbol) -> sp.Expr:
        return self.variables[symbol] if symbol in self.variables else self.case.facts.values[symbol]

    def shown(self) -> dict[str, str]:
        values = {**self.variables, **self.case.facts.values}
        return {str(name): digits(sp.N(value, 20), 15) for name, value in values.items()} | dict(self.stand_ins)

    def measure(self, expression: sp.Basic, bits: int = BITS, rounded: bool = False) -> tuple[Any, Any]:
        """A resolved formula's value, and how far the solver's errors and, if `rounded`, the decimals may move it."""
        expression, solved, decimals = _prepared(expression)
        centre = {**self.variables, **{number: number.exact for number in decimals}}
        radii = {number: number.half_unit for number in decimals if rounded}

        def at(values: Mapping[sp.Basic, Any], formula: sp.Basic = expression) -> Any:
            return self.case.facts.given(values).value(formula, bits)

        for stand_in, name, arguments in solved:
            value, error = self.case.solved(name, *(float(at(centre, argument)) for argument in arguments))
            if not mp.isfinite(value + error):
                raise UndefinedError(f"the solver gives no finite {name} there.")
            centre[stand_in], radii[stand_in] = sp.Rational(value), sp.Rational(error)
        if isinstance(value := at(centre), bool):
            return value, 0
        with mp.workprec(bits):
            moves = (
                max(abs(real(at({**centre, s: centre[s] + side * r})) - real(value)) for side in (-1, 1))
                for s, r in radii.items()
            )
            return +real(value), mp.fsum(moves)

    def solver_inputs(self, expression: sp.Basic) -> tuple[SolverInput, ...]:
        """Where a resolved formula takes a number from the solver."""
        solved = (part for part in distinct_parts(expression) if isinstance(part, Derived))
        return tuple(
            self.case.solver_input(part.name, *(float(self.measure(argument)[0]) for argument in part.args[1:]))
            for part in solved
        )

    def value(self, expression: sp.Basic) -> Any:
        """Of a formula as it was read."""
        return self.measure(self.case.resolved(expression)[0])[0]


@lru_cache(maxsize=2000)
def _prepared(expression: sp.Basic) -> tuple[sp.Basic, list[tuple[sp.Dummy, str, tuple[sp.Expr, ...]]], list[Printed]]:
    """With trial functions for the unknown, and a symbol for each number that comes from the solver."""
    parts = distinct_parts(expression)
    decimals = [s for s in symbols_of(expression) if isinstance(s, Printed)]
    unknowns = {
        part: part.applied(_trial_function(int(part.args[0]), part.letter, len(part.at)))
        for part in parts
        if isinstance(part, Unknown)
    }
    solved = {part: sp.Dummy() for part in parts if isinstance(part, Derived)}
    if any(isinstance(part, sp.Integral) and part.function.has(Derived) for part in parts):
        raise UndefinedError("an integral needs a closed form, and there is none here.")
    integrals = [part for part in parts if isinstance(part, sp.Integral) and part.has(Unknown)]
    if any(len(part.limits) > 1 or part.function.has(sp.Integral) for part in integrals):
        raise UnsupportedError("a double integral of the unknown function takes too long in high precision.")
    listed = [(symbol, part.name, tuple(spelled(a, solved) for a in part.args[1:])) for part, symbol in solved.items()]
    return spelled(expression, unknowns | solved), listed, decimals


def distinct_parts(expression: sp.Basic) -> list[sp.Basic]:
    """Innermost first. A derived formula repeats its parts so often that a plain traversal is slow."""
    seen: dict[sp.Basic, None] = {}

    def visit(part: sp.Basic) -> None:
        if part not in seen:
            for argument in part.args:
                visit(argument)
            seen[part] = None

    visit(expression)
    return list(seen)


def parameter_sets(case: Case, fixed: frozenset[str], reach: float) -> Iterator[Point | None]:
    """Claims about one model share their points, and so their derivations."""
    known, walk = _walks(case, fixed, reach), None
    for index in count():
        if index == len(known):
            walk = walk or islice(_walk(case, fixed, reach), index, None)
            known.append(next(walk))
        else:
            walk = None
        yield known[index]


@lru_cache(maxsize=8)
def _walks(case: Case, fixed: frozenset[str], reach: float) -> list[Point | None]:
    return []


def forget_cases() -> None:
    """The cases hold their models' samples and solutions, and whatever a limit on time has cut short."""
    case_of.cache_clear()
    _walks.cache_clear()


def _walk(case: Case, fixed: Collection[str], reach: float) -> Iterator[Point | None]:
    """The model's own values, then a random walk among the allowed ones, with side trips to the region's edges.

    None stands for a refused proposal.
    """
    generator = random.Random(0)
    start = {s: v for s, v in case.facts.values.items() if s.name not in fixed}
    laws, current = unspecified_laws(case.facts), dict(start)
    edges = [(symbol, sp.S(end)) for symbol in start for end in (0, 1)]
    for requirement in case.facts.structure.requirements:
        for relation in sorted(requirement.condition.atoms(sp.Le, sp.Ge), key=str):
            edges += [
                (a, b)
                for a, b in (relation.args, relation.args[::-1])
                if a in start and (a, b) not in edges and b.free_symbols <= case.facts.values.keys()
            ]
    generator.shuffle(edges)
    proposal, step = current, 0
    while True:
        stand_ins = {str(law): STAND_INS[step % len(STAND_INS)] for law in laws}
        on_edge = step % 4 == 3 and bool(edges)
        if on_edge:
            symbol, end = edges[step // 4 % len(edges)]
            proposal = {**current, symbol: end.xreplace({**case.facts.values, **current})}
        elif step:
            share, spread = (
                (1.0, 0.03) if step == 1 else (generator.choice([0.2, 0.5, 1.0]), reach / generator.choice([2, 4, 10]))
            )
            proposal = {
                s: _strayed(generator, v, start[s], spread, reach) if generator.random() < share else v
                for s, v in current.items()
            }
        try:
            found = case.replace({**proposal, **stand_ins})
        except RuinlabError:
            yield None
        else:
            current = current if on_edge else proposal
            yield Point(found, {}, stand_ins)
        step += 1


def _strayed(generator: random.Random, value: sp.Expr, start: sp.Expr, spread: float, reach: float) -> sp.Rational:
    home = abs(float(start)) or 0.1
    size = (abs(float(value)) or home) * 10 ** generator.gauss(0, spread)
    size = size if 10**-reach < size / home < 10**reach else home * 10 ** generator.uniform(-spread, spread)
    sign = (-1 if value < 0 else 1) * (-1 if reach == WIDE and spread > 0.1 and generator.random() < 0.08 else 1)
    return short(sign * size)


def _comparisons(where: sp.Basic, symbol: sp.Symbol) -> Iterator[tuple[str, sp.Expr]]:
    """What `where` says of the symbol alone, as a sign such as <= and the other side."""
    for relation in (part for part in sp.And.make_args(where) if isinstance(part, sp.Rel)):
        if relation.lhs == symbol:
            yield relation.rel_op, relation.rhs
        if relation.rhs == symbol:
            yield relation.reversed.rel_op, relation.lhs


def _is_settled(point: Point, expression: sp.Expr) -> bool:
    structure = point.case.facts.structure
    known = {*point.variables, *point.case.facts.values, *structure.constants, *structure.laws}
    return all(symbol in known or isinstance(symbol, Printed) for symbol in expression.free_symbols)


def range_of(point: Point, symbol: sp.Symbol, where: sp.Basic) -> tuple[Any, Any]:
    """Of a free variable, given the variables that the point has already."""
    facts = point.case.facts
    structure = facts.structure
    limits = {**structure.controls, **{state.symbol: (state.low, state.high) for state in structure.further}}
    if structure.objective.horizon is not None:
        limits[TIME] = (sp.S.Zero, structure.objective.horizon)
    low, high = (point.value(spelled_out(facts, end)) for end in limits.get(symbol, (-sp.oo, sp.oo)))
    for kind, other in _comparisons(where, symbol):
        if kind not in ("==", "!=") and _is_settled(point, other):
            low, high = (max(low, point.value(other)), high) if ">" in kind else (low, min(high, point.value(other)))
    is_signed = symbol in limits or (symbol == structure.state and not structure.objective.stops_at_zero)
    return low if is_signed or high <= 0 or mp.isfinite(low) else max(low, 0), high


def placed(
    point: Point, symbols: list[sp.Symbol], where: sp.Basic, generator: random.Random, reach: float
) -> Point | None:
    """The point with values for the free variables that meet `where`, if some are found."""
    finite = {state.symbol: state.values for state in point.case.facts.structure.further if state.values}
    for _ in range(6 if symbols else 1):
        trial = point
        for symbol in symbols:
            ties = [other for kind, other in _comparisons(where, symbol) if kind == "==" and _is_settled(trial, other)]
            low, high = range_of(trial, symbol, where)
            if ties or symbol in finite:
                trial = trial.moved(
                    symbol, trial.case.resolved(ties[0] if ties else generator.choice(finite[symbol]))[0]
                )
            elif low <= high:
                trial = trial.moved(symbol, _between(generator, low, high, reach, _unit(generator, trial)))
            else:
                break
        else:
            if trial.value(where):
                return trial
    return None


def _unit(generator: random.Random, point: Point) -> float:
    units = point.case.units
    return float(generator.choice([*units, units[1]])) if units[1:] else 1.0


def _between(generator: random.Random, low: Any, high: Any, reach: float, unit: float) -> sp.Rational:
    size = unit * 10 ** generator.uniform(-1 - reach / 2, 1 + reach / 1.5)
    roll = generator.random()
    if mp.isinf(low) and mp.isinf(high):
        return short(size if roll < 0.6 else -size)
    if mp.isinf(low) or mp.isinf(high):
        end, sign = (low, 1) if mp.isinf(high) else (high, -1)
        return exact(float(f"{float(end + sign * size * max(1, abs(end) / 10)):.7g}"))
    if roll < 0.2 and reach == WIDE:
        return exact(float(f"{float(low + (high - low) * (1e-6 if roll < 0.1 else 1 - 1e-6)):.14g}"))
    return short(low + (high - low) * generator.random())
