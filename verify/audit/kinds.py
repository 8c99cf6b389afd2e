"""Each kind of claim, reduced to relations."""

import re
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import sympy as sp

from derive.algebra.budget import timeouts
from derive.algebra.exact import exact, is_number
from derive.control.actions import MAX
from derive.equations.building import survival_function
from derive.errors import RuinlabError, internal_error, located
from derive.language.parser import canonical_name
from derive.model.model import Model
from derive.model.structure import TIME
from numeric.search.optimize import optimize
from numeric.solvers.options import Options
from verify.audit.case import case_of
from verify.audit.claims import MOST_CELLS, Claim, as_formula
from verify.audit.comparison import is_printed
from verify.audit.equations import residual
from verify.audit.finding import Finding, combined
from verify.audit.latex import split_range
from verify.audit.latex.markup import pieces
from verify.audit.points import Point, forget_cases
from verify.audit.reading import Reader, is_latex
from verify.audit.region import Region
from verify.audit.relations import APPROXIMATE, judge, judge_in_part
from verify.audit.symbols import Best, Derived, Printed, Unknown, with_exact_decimals, with_function
from verify.audit.systems import among_equations, as_the_same_equation, as_the_same_inequality, with_an_extremum
from verify.audit.trends import equivalence, limit, trend

# How well the search places an optimum, as a share of its range.
OPTIMUM_SHARE = 1e-4
# The derived expressions that stand for an equation with zero on its right.
SIDES_OF_EQUATIONS = ("hjb", "generator", "foc")
LIMIT = re.compile(
    r"(?:\{\}|\s)*\\lim\s*_\{\s*\\?(?P<name>\w+)\s*\\(?:to|rightarrow|downarrow)\s*\+?(?P<target>[^{}^]+)(?:\^\+)?\}"
)


def examine(claim: Claim, load: Callable[[str, dict[str, Any]], Model], somewhere: bool = False) -> Finding:
    """Never raises: a claim that cannot be read or decided is undecided, and a fault of this program is an error.

    With `somewhere`, a formula need only hold on some part of the region.
    """
    reading: list[sp.Basic] = []
    timed_out = timeouts()
    try:
        kind = claim.kind()
        finding = getattr(_Examination(claim, load(claim.model, claim.merged("set")), reading, somewhere), kind)()
    except RuinlabError as error:
        finding = _undecided(error)
    except Exception as error:
        if _is_a_limit_of_algebra(error):
            finding = Finding("undecided", f"The formula could not be handled ({type(error).__name__}).")
        else:
            finding = Finding("error", str(internal_error(error)))
    if timeouts() != timed_out:
        forget_cases()
        remark = "A limit on processor time was met on the way, so a faster machine may say more."
        finding = replace(finding, reason=f"{finding.reason} {remark}")
    return replace(finding, reading=tuple(reading))


def _is_a_limit_of_algebra(error: Exception) -> bool:
    """Whether SymPy or mpmath gave up on the formula."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_theirs = frame.f_globals["__name__"].partition(".")[0] in ("sympy", "mpmath", "fractions")
    gave_up = isinstance(error, TypeError | ValueError | NotImplementedError | sp.PolynomialError)
    return isinstance(error, ArithmeticError | RecursionError) or (is_theirs and gave_up)


def _undecided(error: RuinlabError) -> Finding:
    return Finding("undecided", f"Not decided: {error}")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _same(left: sp.Basic, right: sp.Basic) -> sp.Eq:
    return sp.Basic.__new__(sp.Eq, left, right)


class _Examination:
    def __init__(self, claim: Claim, model: Model, reading: list[sp.Basic], somewhere: bool) -> None:
        self._judge = judge_in_part if somewhere else judge
        self.claim, self.entries, self.reading = claim, dict(claim.entries), reading
        self._ranges: list[str] = []
        for key in ("says", "latex", "formula", "function", "solves"):
            if key in self.entries and (key == "latex" or is_latex(self.entries[key])):
                formula, ranges = split_range(self.entries[key])
                self.entries[key] = formula if key == "latex" or is_latex(formula) else f"{{}}{formula}"
                self._ranges += ranges
        if (limit_of := LIMIT.match(str(self.entries.get("says", "")))) and "limit" not in self.entries:
            self.entries["says"] = "{}" + self.entries["says"][limit_of.end() :]
            self.entries["limit"] = {limit_of["name"]: "{}" + limit_of["target"]}
        self.fixed = frozenset(map(canonical_name, claim.merged("set")))
        self._open(model)

    def _open(self, model: Model) -> None:
        entries, self.case = self.entries, case_of(model)
        texts = [
            *_texts(
                {
                    key: value
                    for key, value in entries.items()
                    if key not in ("id", "note", "model", "set", "definitions")
                }
            )
        ]
        self.reader = Reader(
            self.case,
            self.claim.merged("definitions"),
            [*entries.get("free", []), *entries.get("limit", [])],
            texts,
            self.claim.is_wary,
        )
        with located("where"):
            self.where = self.reader.statement(entries["where"]) if "where" in entries else sp.true
            conditions = [self.where, *map(self.reader.latex, self._ranges)]
            if any(isinstance(condition, sp.Expr) for condition in conditions):
                raise RuinlabError("expected a condition such as 0 < x < safe_level.")
            if entries.get("about") == "case":
                conditions += self._conditions_of_the_case()
            self.where = sp.And(*conditions) if conditions[1:] else self.where
        ties = {
            part.lhs.name: part.rhs
            for part in sp.And.make_args(with_exact_decimals(self.where))
            if isinstance(part, sp.Eq) and part.lhs in self.case.facts.values and part.rhs.is_number
        }
        self.case, self.fixed = self.case.replace(ties), self.fixed.union(ties)

    def _conditions_of_the_case(self) -> list[sp.Basic]:
        """Those under which the quantity has the formula that it has at the model's values."""
        if (result := self.case.result(self.entries.get("quantity", "value"))) is None:
            return []
        return [condition for condition in result.conditions if isinstance(condition, sp.Rel)]

    def _read(self, key: str, read: Callable[[str], Any], text: Any = None) -> Any:
        with located(key):
            return read(as_formula(self.entries[key] if text is None else text))

    def _region(self, everywhere: bool) -> Region:
        about = self.entries.get("about")
        everywhere = everywhere if about is None else about != "values"
        return Region(self.case, self.fixed, self.where, everywhere, self.reader.constants())

    def _is_general(self, relation: sp.Basic) -> bool:
        """A decimal that stands apart from the parameters is a printed number; one among them is a coefficient."""
        structure = self.case.facts.structure
        symbolic = {*structure.parameters, *structure.constants, *structure.laws}
        if not relation.has(Printed) or relation.has(Unknown):
            return True
        printed = (
            side.has(Printed) and is_printed(side) and not side.free_symbols & symbolic for side in relation.args
        )
        return bool(relation.free_symbols & symbolic) and not any(printed)

    def _relation(self, relation: sp.Rel) -> Finding:
        finding = self._judge(region := self._region(self._is_general(relation)), relation)
        whole = isinstance(relation, sp.Eq) and any(side.is_Integer and side != 0 for side in relation.args)
        bare = not relation.free_symbols and relation.has(Derived) and not relation.has(Unknown)
        if finding.verdict == "refuted" and region.everywhere and whole and bare and "about" not in self.entries:
            return judge(self._region(False), relation)
        return finding

    def _relations(self, statement: sp.Basic) -> list[sp.Rel]:
        self.reading.append(statement)
        parts = list(sp.And.make_args(statement))
        if not all(isinstance(part, sp.Rel) and not isinstance(part, sp.Ne) for part in parts):
            raise RuinlabError("expected a relation with ==, <= or >=.")
        return parts

    def _equivalent(self, first: sp.Basic, second: sp.Basic) -> Finding:
        return as_the_same_equation(self._region(True), first, second)

    def _is_equation(self, statement: sp.Basic) -> bool:
        result = self.case.result(statement.name) if isinstance(statement, Derived) else None
        shown = statement if result is None else result.shown
        return isinstance(shown, sp.Eq) or isinstance(shown, sp.Tuple) and shown.has(sp.Eq)

    def _symbol(self, key: str, name: Any) -> sp.Symbol:
        symbol = self._read(key, self.reader.expression, name)
        if type(symbol) is not sp.Symbol or symbol in self.case.facts.structure.constants:
            raise RuinlabError(f"{key}: expected a parameter or a variable, not {name}.")
        return symbol

    def says(self) -> Finding:
        relations = self._relations(self._read("says", self.reader.statement))
        if "limit" not in self.entries:
            return combined((f"Part {i}", self._relation(relation)) for i, relation in enumerate(relations, 1))
        if len(self.entries["limit"]) != 1 or len(relations) != 1 or not isinstance(relations[0], sp.Eq):
            raise RuinlabError('a limit takes one equation and one variable, as in limit = { x = "inf" }.')
        ((name, target),) = self.entries["limit"].items()
        region = self._region(self._is_general(relations[0]))
        return limit(
            region, relations[0], self._symbol("limit", name), self._read("limit", self.reader.expression, target)
        )

    def quantity(self) -> Finding:
        if len(keys := self.entries.keys() & {"latex", "formula"}) != 1:
            raise RuinlabError("'quantity' needs either 'latex' or 'formula'.")
        quantity = self._read("quantity", self.reader.expression)
        (key,) = keys
        if key == "latex" and len(several := pieces(self.entries[key])) > 1 and all("=" in one for one in several):
            return combined((f"Part {i}", self._printed(quantity, key, one)) for i, one in enumerate(several, 1))
        return self._printed(quantity, key, self.entries[key])

    def _printed(self, quantity: sp.Expr, key: str, text: str) -> Finding:
        label, equals, formula = text.partition("=" if key == "latex" else "==")
        name = quantity.name.partition(".")[0] if isinstance(quantity, Derived) else ""
        # As in "kappa = ...": unless the quantity is an equation, the left side is only the paper's name for it.
        labelled = equals and name not in SIDES_OF_EQUATIONS and not self._is_equation(quantity)
        if labelled and re.search(r"[-+<>/]|\\frac", label):
            raise RuinlabError(f"{key}: give the formula for {quantity} alone, or state the relation under `says`.")
        read = self.reader.latex if key == "latex" else self.reader.statement
        printed = self._read(key, read, formula if labelled else text)
        result = self.case.result(quantity.name) if isinstance(quantity, Derived) else None
        is_of_ruin = r"\psi" in text
        if name == "generator" and TIME in self.case.arguments and isinstance(printed, sp.Expr):
            # Many papers count the derivative in time as a part of the generator.
            ageing = Unknown.of("V", self.case.arguments, *self.case.arguments).diff(TIME)
            printed -= ageing if printed.has(ageing) else 0
        if is_of_ruin and result is not None and result.shown.has(survival_function(self.case.facts)):
            printed = self._as_survival(printed)
        if isinstance(printed, sp.Expr) and not self._is_equation(quantity):
            return self._relation(*self._relations(_same(quantity, printed)))
        self.reading.append(printed)
        if result is not None and isinstance(result.shown, sp.Tuple) and isinstance(printed, sp.Eq):
            return among_equations(self._region(True), quantity, printed)
        if result is not None and isinstance(result.shown, sp.Eq) and result.shown.lhs.func == MAX:
            return as_the_same_inequality(self._region(True), quantity, printed)
        if printed.has(Best) and name == "hjb":
            return with_an_extremum(self._region(True), quantity, printed, is_of_ruin)
        if isinstance(printed, sp.Eq | sp.Expr):
            return self._equivalent(quantity, printed)
        return equivalence(self._region(True), quantity, printed)

    def _as_survival(self, statement: sp.Basic) -> sp.Basic:
        """The same statement on the probability of ruin, in terms of that of survival."""
        ruin = {part: part for part in statement.atoms(Unknown)}
        for value in (part for part in statement.atoms(Derived) if part.name == "value"):
            ruin[value] = Unknown.of("V", self.case.arguments, *value.args[1:])
        return statement.xreplace({part: -own if any(own.orders) else 1 - own for part, own in ruin.items()})

    def chain(self) -> Finding:
        lines = [
            self._read(f"line {i}", self.reader.statement, text) for i, text in enumerate(self.entries["chain"], 1)
        ]
        if len(lines) < 2:
            raise RuinlabError("a chain has at least two lines.")
        self.reading += lines
        parts, equations = [], any(map(self._is_equation, lines))
        for number, (before, line) in enumerate(pairwise(lines), 2):
            finding = self._equivalent(before, line) if equations else self._relation(_same(before, line))
            if finding.verdict == "refuted":
                return replace(finding, reason=f"Line {number} is the first that does not follow. {finding.reason}")
            parts.append((f"Line {number}", finding))
        return combined(parts)

    def solves(self) -> Finding:
        function = self._read("function", self.reader.expression)
        using = {
            self._symbol("using", name): self._read("using", self.reader.expression, rule)
            for name, rule in self.entries.get("using", {}).items()
        }
        equation = self._read("solves", self.reader.statement)
        conditions = [
            self._read("conditions", self.reader.statement, text) for text in self.entries.get("conditions", [])
        ]
        self.reading += [
            _same(Unknown.of("V", self.case.arguments, *self.case.arguments), function),
            equation,
            *conditions,
        ]
        if not all(isinstance(condition, sp.Rel) for condition in conditions):
            raise RuinlabError("conditions: each is one relation, such as dV(0) == -1.")

        def verdict(statement: sp.Basic) -> Finding:
            # The function, the rules and the statement are resolved together, on each point's own branch.
            def shape(_: Point, pair: sp.Rel) -> sp.Rel:
                (resolved, body), rules = pair.lhs, dict(pair.rhs)
                resolved = resolved if isinstance(resolved, sp.Rel) else _same(residual(resolved), sp.S.Zero)
                sides = (
                    with_function(side.xreplace(rules), "V", sp.Lambda(self.case.arguments, body))
                    for side in resolved.args
                )
                return sp.Basic.__new__(type(resolved), *sides)

            whole = _same(sp.Tuple(statement, function), sp.Tuple(*using.items()))
            return judge(self._region(True), whole, shape)

        return combined(
            [
                ("The equation", verdict(equation)),
                *((f"Condition {i}", verdict(c)) for i, c in enumerate(conditions, 1)),
            ]
        )

    def _trend(self, key: str, sign: int) -> Finding:
        expression = self._read(key, self.reader.expression)
        ends = self.entries.get("over", [])
        if "over" in self.entries and not (len(ends) == 2 and all(map(is_number, ends)) and ends[0] < ends[1]):
            raise RuinlabError("over: give two numbers, the lower first.")
        self.reading.append(expression)
        symbol = self._symbol("with", self.entries["with"])
        return trend(self._region(not ends), expression, symbol, [*map(exact, ends)], sign)

    def increases(self) -> Finding:
        return self._trend("increases", 1)

    def decreases(self) -> Finding:
        return self._trend("decreases", -1)

    def optimal(self) -> Finding:
        printed = {
            canonical_name(name): self._read("optimal", self.reader.expression, text)
            for name, text in self.entries["optimal"].items()
        }
        ranges = {canonical_name(name): ends for name, ends in self.entries["over"].items()}
        values = {name: with_exact_decimals(number) for name, number in printed.items()}
        if not printed or printed.keys() - ranges.keys() or not all(value.is_number for value in values.values()):
            raise RuinlabError("optimal: give a number for each parameter, and its range under `over`.")
        at = self.entries.get("at")
        best = optimize(self.case.model, ranges, None if at is None else float(at), Options(), lambda _: None)
        objective = Derived.of("adjustment_coefficient") if at is None else self.reader.functions["value"](exact(at))
        try:
            there = f"{float(Point(self.case.replace(best.parameters | values)).value(objective)):.6g}"
        except RuinlabError:
            there = "undefined"
        parts = []
        for name, number in printed.items():
            self.reading.append(_same(sp.Symbol(name), number))
            truth, width = best.parameters[name], float(ranges[name][1] - ranges[name][0])
            miss = abs(float(values[name]) - truth)
            rounding = sum(float(n.half_unit) for n in number.atoms(Printed))
            verdict = (
                "confirmed"
                if miss <= rounding + OPTIMUM_SHARE * width
                else "approximate"
                if miss <= APPROXIMATE * abs(truth)
                else "refuted"
            )
            reason = f"The optimum is {name} = {truth:.5g}, where the {best.quantity} is {best.value:.6g}; "
            reason += f"at {number} it is {there}."
            place = {} if verdict == "confirmed" else Point(case_of(best.model)).shown()
            parts.append((name, Finding(verdict, reason, place, (f"{truth:.5g}", str(number)))))
        return combined(parts)

    def rows(self) -> Finding:
        columns = [*map(as_formula, self.entries["columns"])]
        rows = self.entries["rows"]
        model = self.case.model
        if not 0 < len(rows) * len(columns) <= MOST_CELLS or not all(
            isinstance(row, list) and len(row) == len(columns) for row in rows
        ):
            raise RuinlabError(f"rows: each row has one entry for each column, and a table at most {MOST_CELLS:,}.")
        structure = self.case.facts.structure
        inputs = [
            c
            for c in columns
            if type(self._read("columns", self.reader.expression, c)) is sp.Symbol
            and sp.Symbol(canonical_name(c)) not in structure.constants
        ]
        parts = []
        for row in rows:
            cells = dict(zip(columns, map(as_formula, row), strict=True))
            settings = {
                c: cells[c] for c in inputs if canonical_name(c) in {*model.parameters, *map(str, structure.laws)}
            }
            self._open(model.replace(**settings))
            at = {
                sp.Symbol(canonical_name(c)): self._read("rows", self.reader.expression, cells[c])
                for c in inputs
                if c not in settings
            }
            for column in (c for c in columns if c not in inputs and cells[c] != ""):
                left, right = (self._read("rows", self.reader.expression, text) for text in (column, cells[column]))
                label = column + (" at " if inputs else "") + ", ".join(f"{c} = {cells[c]}" for c in inputs)
                try:
                    parts.append((label, judge(self._region(False), _same(left.xreplace(at), right))))
                except RuinlabError as error:
                    parts.append((label, _undecided(error)))
        if not parts:
            raise RuinlabError("columns: at least one must be a quantity to check.")
        return combined(parts)
