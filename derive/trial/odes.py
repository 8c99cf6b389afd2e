"""Solves the coefficients' ODEs backward from a given end, in closed form where there is one.

With s the time that is left, each equation is y' = f in s, and is solved after those that it depends on:

    linear       by its integrating factor; a system with constant coefficients by a matrix exponential
    Bernoulli    as a linear equation for a power of y
    Riccati      y' = a y^2 + b y + c with constant coefficients, by the sign of the discriminant b^2 - 4 a c

Any other stays defined by its ODEs.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.core.symbol import Str

from derive.algebra.flows import Component, Propagated, Solved
from derive.algebra.identity import is_zero
from derive.algebra.linear import linear_split, reached
from derive.algebra.monomials import ONE, Expander, Monomial, monomial, product_of, sum_of
from derive.algebra.nodes import Named, NamedMatrix
from derive.algebra.tidy import tidy
from derive.model.structure import TIME
from derive.record.steps import Record, equation

Formulas = dict[sp.Symbol, sp.Expr]
LEFT = sp.Symbol("_s")
# A shorter constant is left to cancel against the rest of its equation.
LONGEST_LEVEL = 10


def needed(rates: Mapping[sp.Symbol, sp.Expr], names: Sequence[sp.Symbol]) -> list[sp.Symbol]:
    """These coefficients, and all on which their equations depend."""
    found = reached(names, rates, lambda name, other: rates[name].has(other))
    return [name for name in rates if name in found]


def in_order(rates: Mapping[sp.Symbol, sp.Expr]) -> Iterator[list[sp.Symbol]]:
    """The groups that must be solved jointly, each after those that it depends on."""
    needs, done = {name: needed(rates, [name]) for name in rates}, set[sp.Symbol]()
    for name in sorted(rates, key=lambda name: len(needs[name])):
        if name not in done:
            done.update(group := [other for other in needs[name] if other not in done])
            yield group


@dataclass(frozen=True)
class Riccati:
    """The integrals from 0 to s of a solution and of its square, and the time left at which it blows up, if it does."""

    integrals: Mapping[int, sp.Expr]
    pole: sp.Expr | None


@dataclass(frozen=True)
class Odes:
    """The coefficients' derivatives in t, which may hold the levels of the controls."""

    rates: Formulas
    levels: Formulas
    # The coefficients that are known to be positive.
    positive: frozenset[sp.Expr]


class Backward:
    """`values` hold at the time `end`. `later` solved the time after that."""

    def __init__(self, record: Record, odes: Odes, end: sp.Expr, values: Formulas, later: "Backward | None") -> None:
        self._record, self._facts, self._odes, self._end, self._values = record, record.facts, odes, end, values
        self._rates = rates = {name: rate.xreplace(odes.levels) for name, rate in odes.rates.items()}
        self._levels: Formulas = {}
        self._dummy = record.unused("s")
        # In the time left and in the names of the Riccati solutions' denominators.
        self._found: Formulas = {}
        self._denominators: Formulas = {}
        self.riccati: dict[sp.Symbol, Riccati] = {}
        if later is not None:
            self._continue(later)
        for group in in_order(rates):
            if group[0] not in self._found:
                self._solve(group)
        self.formulas = {name: self._in_time(self._found[name]) for name in rates}

    def _continue(self, later: "Backward") -> None:
        """A coefficient whose equations are the same on both sides of a switch keeps its formula."""
        gap = later._end - self._end
        shift = {LEFT: LEFT + gap}
        self._denominators = {name: bottom.xreplace(shift) for name, bottom in later._denominators.items()}
        for name in self._rates:
            if all(self._rates[other] == later._rates[other] for other in needed(self._rates, [name])):
                self._found[name] = later._found[name].xreplace(shift)
                if (old := later.riccati.get(name)) is not None:
                    integrals = {
                        n: whole.xreplace(shift) - whole.xreplace(later._denominators).xreplace({LEFT: gap})
                        for n, whole in old.integrals.items()
                    }
                    self.riccati[name] = Riccati(integrals, None if old.pole is None else old.pole - gap)

    def _in_time(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self._denominators).xreplace({LEFT: self._end - TIME})

    def _expander(self, *more: sp.Symbol) -> Expander:
        variables = (LEFT, *self._denominators, *more)
        return Expander(variables, [LEFT, *self._denominators, *self._odes.positive], self._facts.vanishes)

    def _slope(self, name: sp.Symbol) -> sp.Expr:
        """In the time left. The coefficients that were found before keep their names, unless they are constant."""
        known = {other: f for other, f in self._found.items() if not f.has(LEFT, *self._denominators)}
        rate = self._odes.rates[name]
        rate = rate.xreplace({level: self._level(level) for level in self._odes.levels if rate.has(level)})
        return -rate.xreplace({TIME: self._end - LEFT}).xreplace(known)

    def _level(self, name: sp.Symbol) -> sp.Expr:
        """A level that comes to a constant times an exponential gets a name for the constant, which may be long."""
        rule = self._odes.levels[name]
        if name not in self._levels and all(self._is_explicit(y) for y in self._rates if rule.has(y)):
            self._levels[name] = rule
            terms = self._expander().terms(rule.xreplace({TIME: self._end - LEFT}).xreplace(self._found))
            if len(terms) == 1 and all(base == sp.exp(LEFT) for base, _ in next(iter(terms))):
                ((factors, constant),) = terms.items()
                is_long = sp.count_ops(constant) > LONGEST_LEVEL
                wish = name.name.replace("_opt", "_0")
                self._levels[name] = (self._record.short(wish, constant) if is_long else constant) * product_of(factors)
        return self._levels.get(name, rule)

    def _is_explicit(self, name: sp.Symbol) -> bool:
        formula = self._found.get(name)
        return formula is not None and not any(part.has(LEFT) for part in formula.atoms(sp.Integral, Component))

    def _solve(self, group: list[sp.Symbol]) -> None:
        # An integral of an integral would take minutes to evaluate, while the ODEs for both take a moment.
        unknowns = [name for name in needed(self._rates, group) if not self._is_explicit(name)]
        found = self._single(group[0]) if len(unknowns) == 1 else self._linear_system(unknowns, group)
        rule, formulas, note = found or self._implicit(unknowns, group)
        self._found |= formulas
        functions = {name: sp.Function(name.name)(TIME) for name in self._rates}
        functions |= {level: sp.Function(level.name)(TIME) for level in self._odes.levels}
        odes = (equation(functions[name].diff(TIME), self._odes.rates[name].xreplace(functions)) for name in group)
        shown = [equation(functions[name], self._in_time(formulas[name])) for name in group]
        matrices = sp.ordered(sp.Tuple(*shown).atoms(NamedMatrix))
        shown += [equation(sp.Symbol(str(matrix)), sp.ImmutableMatrix(matrix.rows)) for matrix in matrices]
        self._record.step(rule, sp.Tuple(*odes), sp.Tuple(*shown), note)

    def _single(self, y: sp.Symbol) -> tuple[str, Formulas, str] | None:
        parts = self._expander(y, *self._found).collected(self._slope(y), [y])
        if any(base != y or power.has(LEFT) for factors in parts for base, power in factors):
            return None
        by_power = {dict(factors).get(y, sp.S.Zero): coefficient for factors, coefficient in parts.items()}
        rate, source, start = by_power.pop(1, sp.S.Zero), by_power.pop(0, sp.S.Zero), self._values[y]
        if not by_power:
            formula = self._linear(rate, source, start)
            return None if formula is None else ("Integration" if rate == 0 else "Linear equation", {y: formula}, "")
        (power, front), *others = by_power.items()
        if power == 2 and not others and not sp.Tuple(front, rate, source).has(LEFT, *self._found, *self._denominators):
            return self._riccati(y, front, rate, source)
        if others or source != 0 or not self._facts.holds(start > 0):
            return None
        if (formula := self._linear((1 - power) * rate, (1 - power) * front, start ** tidy(1 - power))) is None:
            return None
        return "Bernoulli equation", {y: formula ** tidy(1 / (1 - power))}, f"It is linear in a power of {y}."

    def _linear(self, rate: sp.Expr, source: sp.Expr, start: sp.Expr) -> sp.Expr | None:
        if rate == 0:
            return start + self._integral(source)
        exponent = self._integral(rate)
        if source == 0:
            return start * sp.exp(exponent)
        if any(integral.has(LEFT) for integral in exponent.atoms(sp.Integral)):
            return None
        expanded = self._expander().expanded
        growth, decay = expanded(sp.exp(exponent)), expanded(sp.exp(-exponent))
        inner = start + self._integral(decay * source)
        return growth * inner if inner.has(sp.Integral) or growth.has(*self._denominators) else expanded(growth * inner)

    def _integral(self, integrand: sp.Expr) -> sp.Expr:
        """From zero to the time left. Terms that have no primitive stay in one integral, by their names."""
        known, left_over = sp.S.Zero, {}
        tables = {monomial([(y, sp.S(n))]): i for y, found in self.riccati.items() for n, i in found.integrals.items()}
        for factors, coefficient in self._expander(*self._found).terms(integrand).items():
            if (primitive := tables[factors] if factors in tables else self._primitive(factors)) is None:
                left_over[factors] = coefficient
            else:
                known += coefficient * primitive
        if left_over:
            s, names = self._dummy, [name for name in self._found if sum_of(left_over).has(name)]
            functions = {y: sp.Lambda(s, self._in_time(self._found[y]).xreplace({TIME: s})) for y in names}
            inner = self._in_time(sum_of(left_over)).xreplace({TIME: s})
            inner = inner.xreplace({y: Named(Str(y.name), function, s) for y, function in functions.items()})
            known += sp.Integral(inner, (s, self._end - LEFT, self._end))
        return known

    def _primitive(self, factors: Monomial) -> sp.Expr | None:
        terms = self._expander().terms(product_of(factors).xreplace(self._found))
        terms = self._expander().terms(sp.Add(*(c * self._above_the_line(f) for f, c in terms.items())))
        parts = [(coefficient, self._exactly(inner)) for inner, coefficient in terms.items()]
        return None if any(part is None for _, part in parts) else sp.Add(*(c * part for c, part in parts))

    def _above_the_line(self, factors: Monomial) -> sp.Expr:
        """With each denominator written out where it has become a factor."""
        whole = {
            base: self._denominators[base]
            for base, n in factors
            if base in self._denominators and n.is_Integer and n > 0
        }
        return product_of(factors).xreplace(whole)

    def _exactly(self, factors: Monomial) -> sp.Expr | None:
        """The integral of s^n exp(k s), by parts."""
        powers = dict(factors)
        order, rate = powers.pop(LEFT, sp.S.Zero), powers.pop(sp.exp(LEFT), sp.S.Zero)
        if powers or not (order.is_Integer and order >= 0):
            return None
        if is_zero(self._record.spell(rate)) or self._facts.vanishes(rate):
            return LEFT ** (order + 1) / (order + 1)
        rate = tidy(rate)
        total = (sp.exp(rate * LEFT) - 1) / rate
        for n in range(1, order + 1):
            total = (LEFT**n * sp.exp(rate * LEFT) - n * total) / rate
        return total

    def _riccati(self, y: sp.Symbol, front: sp.Expr, rate: sp.Expr, source: sp.Expr) -> tuple[str, Formulas, str]:
        """The change z of y from its start is -u'/(a u), where u'' - b u' + a c u = 0."""
        record, facts, start, s = self._record, self._facts, self._values[y], LEFT
        b = record.short("beta", tidy(rate + 2 * front * start))
        c = record.short("zeta", tidy(front * start**2 + rate * start + source))
        if facts.vanishes(c):
            return "Riccati equation", {y: start}, "It starts from a root of its right side, and stays there."
        discriminant = record.let("Delta", b**2 - 4 * record.short("alpha", front) * c)
        pole: sp.Expr | None = None
        if facts.vanishes(discriminant):
            case, top, bottom, exponent = sp.Eq(discriminant, 0), c * s, 1 - b * s / 2, b / 2
            pole = 2 / b if facts.holds(b > 0) else None
        elif facts.holds(discriminant > 0):
            root = record.let("kappa", sp.sqrt(discriminant))
            grown = sp.exp(root * s) - 1
            case, top, bottom = discriminant > 0, c * grown / root, 1 + (root - b) * grown / (2 * root)
            exponent = (b - root) / 2
            pole = sp.log((b + root) / (b - root)) / root if facts.holds(b > root) else None
        else:
            root = record.let("omega", sp.sqrt(-discriminant))
            sine = sp.sin(root * s / 2)
            case, top, bottom = discriminant < 0, 2 * c * sine / root, sp.cos(root * s / 2) - b * sine / root
            exponent, pole = b / 2, (sp.pi - 2 * sp.atan(b / root)) / root
        record.provisos.append(case)
        self._denominators[name := sp.Symbol(f"_D{len(self._denominators)}")] = bottom
        first = start * s - (exponent * s + sp.log(name)) / front
        second = (top / name - rate * first - source * s) / front
        self.riccati[y] = Riccati({1: first, 2: second}, pole)
        note = "Its coefficients are constant, and the sign of their discriminant decides the form."
        return "Riccati equation", {y: start + top / name}, note

    def _linear_system(self, unknowns: list[sp.Symbol], group: list[sp.Symbol]) -> tuple[str, Formulas, str] | None:
        known = {name: formula for name, formula in self._found.items() if name not in unknowns}
        slopes = [-self._rates[name].xreplace({TIME: self._end - LEFT}).xreplace(known) for name in unknowns]
        slopes = [self._expander(*unknowns).expanded(slope) for slope in slopes]
        splits = [linear_split(slope, unknowns) for slope in slopes]
        if None in splits or sp.Tuple(*slopes).has(LEFT, *self._denominators):
            return None
        # A constant source is the rate of a further component that stays at 1.
        columns = [*unknowns, *([sp.S.One] if any(1 in split for split in splits if split) else [])]
        rows = [[tidy((split or {}).get(key, sp.S.Zero)) for key in columns] for split in [*splits, {}]]
        matrix = NamedMatrix.of(self._facts.structure.fresh_name("M", "Q"), rows[: len(columns)])
        start = NamedMatrix.of("y_end", [[self._values.get(key, key)] for key in columns])
        formulas = {name: Propagated(unknowns.index(name), matrix, start, LEFT) for name in group}
        return "Linear system", formulas, "Its coefficients are constant, so its solution is a matrix exponential."

    def _implicit(self, unknowns: list[sp.Symbol], group: list[sp.Symbol]) -> tuple[str, Formulas, str]:
        known = {name: self._in_time(formula) for name, formula in self._found.items() if name not in unknowns}
        rates = sp.Tuple(*(self._rates[name].xreplace(known) for name in unknowns))
        time = self._record.unused("tau")
        field = sp.Lambda((time, *unknowns), rates.xreplace({TIME: time}))
        values = sp.Tuple(*(self._values[name] for name in unknowns))
        formulas = {name: Solved(unknowns.index(name), field, self._end, values, self._end - LEFT) for name in group}
        return "Defined by its equation", formulas, "There is no closed form; the ODEs are integrated to any precision."

    def closed_root(self, gap: sp.Expr) -> sp.Expr | None:
        """The time at which a function of the coefficients vanishes, where it has two terms that balance."""
        gap = gap.xreplace({TIME: self._end - LEFT}).xreplace(self._found)
        terms = self._expander().terms(gap)
        for name, denominator in self._denominators.items():
            if any((name, -1) in factors for factors in terms):
                cleared = self._expander().expanded(sum_of(terms) * name)
                terms = self._expander().terms(cleared.xreplace({name: denominator}))
        if len(terms) != 2:
            return None
        (one, a), (other, b) = terms.items()
        ratio = monomial([*one, *((base, -power) for base, power in other)])
        if len(ratio) != 1 or ratio == ONE:
            return None
        ((base, power),) = ratio
        if base == sp.exp(LEFT):
            return self._end - sp.log(tidy(-b / a)) / power
        return self._end - tidy(-b / a) ** (1 / power) if base == LEFT else None
