"""Solves first-order conditions under a trial solution, within the controls' bounds.

Unbounded controls whose conditions are linear go first, one at a time. What is left must be a choice that does not
depend on the states, up to a positive factor. Such a choice is a level: a function of time and the coefficients alone,
which may meet a bound.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import sympy as sp

from derive.algebra.exact import finite_at
from derive.algebra.linear import reached
from derive.algebra.monomials import ONE, Expander, isolated, product_of
from derive.algebra.nodes import Argmin
from derive.algebra.special import in_lowest_densities
from derive.algebra.tidy import algebraically, tidy
from derive.closed.form import NoClosedFormError
from derive.criteria.criterion import Bounds
from derive.model.expect import expectation
from derive.model.facts import Facts
from derive.model.pieces import linear_parts
from derive.model.roots import root_between
from derive.passes.active_sets import MOST_ACTIVE_SETS, holds_at, less

# The most controls that may interact. With bounds, there is also a limit on the ways in which they can meet them.
MOST_INTERACTING = 6

Rules = dict[sp.Symbol, sp.Expr]


class Mean(sp.Function):
    """Over the claims, of something with a kink. Differentiated inside, it gives the tail at a cap as a factor."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return Mean(
            self.args[0].diff(symbol).replace(sp.Heaviside, lambda gap, _: sp.Piecewise((1, gap > 0), (0, True)))
        )


def taken(facts: Facts, expression: sp.Expr) -> sp.Expr:
    return expression.xreplace({mean: expectation(facts, mean.args[0]) for mean in expression.atoms(Mean)})


def level_name(facts: Facts, control: sp.Symbol) -> sp.Symbol:
    label = facts.structure.label
    return facts.structure.fresh(f"{control}_opt" + (f"_{label}" if label else ""))


@dataclass(frozen=True)
class Setting:
    facts: Facts
    expander: Expander
    states: Sequence[sp.Symbol]
    bounds: Mapping[sp.Symbol, Bounds]
    # These must not be negative, or a mean in the equations does not exist.
    margins: Sequence[sp.Expr]

    def slope(self, expression: sp.Expr, control: sp.Symbol) -> sp.Expr:
        return self.expander.expanded(in_lowest_densities(taken(self.facts, expression.diff(control))))


class Choice:
    """`slopes` holds, for each control, the derivative in it of what it is to make least."""

    def __init__(self, setting: Setting, slopes: Mapping[sp.Symbol, sp.Expr]) -> None:
        self._facts, self._expander, self._states = setting.facts, setting.expander, setting.states
        self._bounds, self._margins, self._slope = setting.bounds, setting.margins, setting.slope
        self.policy: Rules = {}
        self.levels: Rules = {}
        # Each must be positive, for the stationary point in its control to be the only optimum.
        self.curvatures: Rules = {}
        while slopes:
            rules = self._next(slopes)
            lowest = partial(self._expander.cancelled, states=self._states)
            self.policy = {u: lowest(rule.xreplace(rules)) for u, rule in self.policy.items()} | rules
            slopes = {u: lowest(slope.xreplace(rules)) for u, slope in slopes.items() if u not in rules}

    def _next(self, slopes: Mapping[sp.Symbol, sp.Expr]) -> Rules:
        """One control, perhaps in terms of the others; or a few whose bounds tie them together."""
        for u in slopes:
            if self._bounds[u] == (-sp.oo, sp.oo) and self._is_linear(slopes, [u]):
                self._require_few(slopes, u)
                return {u: self._vertex(slopes[u], u)}
        for u, slope in slopes.items():
            if not slope.has(*(other for other in slopes if other != u)):
                return {u: self._alone(slope, u)}
        for u, slope in slopes.items():
            if not slope.is_polynomial(u) and (root := self._closed_root(slope, u)) is not None:
                if self._sides(u, root := self._expander.expanded(root)) == (1, 1):
                    return {u: root}
        group = self._require_few(slopes, next(iter(slopes)))
        return self._within_box({u: slopes[u] for u in group})

    def _is_linear(self, slopes: Mapping[sp.Symbol, sp.Expr], controls: Sequence[sp.Symbol]) -> bool:
        if not all(slopes[u].is_polynomial(*controls) for u in controls):
            return False
        hessian = sp.Matrix([[self._slope(slopes[u], v) for v in controls] for u in controls])
        return not hessian.has(*slopes) and all(hessian.diagonal())

    def _require_few(self, slopes: Mapping[sp.Symbol, sp.Expr], control: sp.Symbol) -> list[sp.Symbol]:
        """The controls whose conditions are tied to this one's, directly or through others."""
        group = reached([control], slopes, lambda one, other: slopes[one].has(other) or slopes[other].has(one))
        if len(group) > MOST_INTERACTING:
            raise NoClosedFormError(f"{len(group)} controls interact, which is too many for a formula.")
        return group

    def _sides(self, control: sp.Symbol, rule: sp.Expr) -> tuple[int | None, int | None]:
        """The signs of the rule's distances above its lower bound and below its upper one, where they are certain."""
        low, high = self._bounds[control]
        return 1 if low == -sp.oo else self.sign(rule - low), 1 if high == sp.oo else self.sign(high - rule)

    def sign(self, expression: sp.Expr) -> int | None:
        """Where all terms have one sign, whatever the states and the coefficients."""
        if expression in (sp.oo, -sp.oo):
            return 1 if expression > 0 else -1
        terms = self._expander.terms(expression)
        signs = {self._facts.sign(c) if self._expander.is_positive(factors) else None for factors, c in terms.items()}
        return 0 if not terms else signs.pop() if len(signs) == 1 else None

    def _vertex(self, slope: sp.Expr, control: sp.Symbol) -> sp.Expr:
        self.curvatures[control] = curvature = self._slope(slope, control)
        return self._expander.cancelled(-slope.xreplace({control: 0}) / curvature, self._states)

    def _level(self, control: sp.Symbol, rule: sp.Expr) -> sp.Symbol:
        self.levels[name := level_name(self._facts, control)] = rule
        return name

    def _without_states(self, expression: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
        """The expression as a positive factor in the states, and the rest."""
        parts = self._expander.collected(expression, self._states) or {ONE: sp.S.Zero}
        if len(parts) == 1 and self._expander.is_positive(factors := next(iter(parts))):
            return product_of(factors), parts[factors]
        return None

    def _alone(self, slope: sp.Expr, control: sp.Symbol) -> sp.Expr:
        if slope == 0:
            # The control has no effect in this regime.
            return self._clipped(control, sp.S.Zero)
        low = self._bounds[control][0]
        if low != -sp.oo and any(self.sign(ceiling - low) == 0 for ceiling in self._domain(control)[1]):
            # Any share of a heavy-tailed claim would cost infinitely much.
            return low
        if not slope.has(control):
            return self._at_an_end(control, slope)
        if self._is_linear({control: slope}, [control]):
            return self._clipped(control, self._vertex(slope, control))
        if (root := self._closed_root(slope, control)) is not None:
            return self._clipped(control, self._expander.expanded(root))
        return self._by_root(control, slope)

    def _clipped(self, control: sp.Symbol, rule: sp.Expr) -> sp.Expr:
        low, high = self._bounds[control]
        above, below = self._sides(control, rule)
        if above in (-1, 0) or below in (-1, 0):
            return low if above in (-1, 0) else high
        if above and below:
            return rule
        factor, level = self._without_states(rule) or (sp.S.One, rule)
        level = tidy(level)
        if not above:
            level = sp.Max(self._expander.expanded(low / factor), level, evaluate=False)
        if not below:
            level = sp.Min(self._expander.expanded(high / factor), level, evaluate=False)
        return factor * (level if level.has(*self._states) else self._level(control, level))

    def _at_an_end(self, control: sp.Symbol, slope: sp.Expr) -> sp.Expr:
        low, high = self._bounds[control]
        finite = [end for end in (low, high) if end not in (-sp.oo, sp.oo)]
        if (sign := self.sign(slope)) is not None:
            finite = [end for end in finite if end == (low if sign > 0 else high)]
        if not finite:
            raise NoClosedFormError(f"the equation is linear in {control}, which has no bound to stop it.")
        if len(finite) == 1:
            return finite[0]
        test = (self._without_states(slope) or (1, slope))[1] > 0
        if test.has(*self._states):
            return sp.Piecewise((low, test), (high, True))
        return low + (high - low) * self._level(control, sp.Piecewise((0, test), (1, True)))

    def _closed_root(self, slope: sp.Expr, control: sp.Symbol) -> sp.Expr | None:
        def sign(base: sp.Expr) -> int:
            return self.sign(base.xreplace({control: 0})) or 1

        if (root := isolated(slope, sp.S.Zero, control, sign)) is not None:
            # The root of a fraction reads better above the line.
            inverted = (p for p in root.atoms(sp.Pow) if p.exp == -sp.S.Half and sp.denom(p.base) != 1)
            return root.xreplace({power: sp.sqrt(1 / power.base) for power in inverted})
        # The slope in a cap has the claims' tail as a factor, which does not vanish.
        factors = [factor.as_base_exp() for factor in sp.Mul.make_args(algebraically(sp.factor, slope))]
        vanishing = [base for base, power in factors if base.is_Add and base.has(control) and power.is_positive]
        return isolated(vanishing[0], sp.S.Zero, control, sign) if len(vanishing) == 1 else None

    def _by_root(self, control: sp.Symbol, slope: sp.Expr) -> sp.Expr:
        low, high = self._bounds[control]
        if (parts := self._without_states(slope)) is None or sp.Tuple(low, high).has(*self._states):
            raise NoClosedFormError(f"the best {control} is the root of an equation that depends on the states.")
        slope, (floors, ceilings) = parts[1], self._domain(control)
        if (scaled := self._by_scaled_root(control, slope, floors, ceilings)) is not None:
            return scaled
        pieces = []
        if low != -sp.oo and (at_low := finite_at(slope, control, low)) is not None:
            pieces.append((low, sp.And(at_low >= 0, *(low > floor for floor in floors))))
        if high != sp.oo and (at_high := finite_at(slope, control, high)) is not None:
            pieces.append((high, sp.And(at_high <= 0, *(high < ceiling for ceiling in ceilings))))
        root = Argmin(sp.Lambda(control, slope), sp.Max(low, *floors), sp.Min(high, *ceilings))
        return self._level(control, sp.Piecewise(*pieces, (root, True), evaluate=False) if pieces else root)

    def _by_scaled_root(
        self, control: sp.Symbol, slope: sp.Expr, floors: Sequence[sp.Expr], ceilings: Sequence[sp.Expr]
    ) -> sp.Expr | None:
        """Where the condition depends only on the control's product with one coefficient, that product is constant.

        So it is for the share of a claim that is kept under an exponential utility, and the aversion to risk.
        """
        expander, (low, high) = self._expander, self._bounds[control]
        scales = slope.free_symbols & expander.variables - {control}
        if len(scales) != 1 or not scales <= expander.positive or floors or not self._facts.holds(low >= 0):
            return None
        (scale,) = scales
        parts = expander.collected(slope.xreplace({control: control / scale}), [scale])
        ceiling = sp.Min(sp.oo, *(expander.expanded(end * scale) for end in ceilings))
        if len(parts) != 1 or product_of(next(iter(parts))).has(control) or ceiling.has(scale):
            return None
        unknown = self._facts.structure.fresh("delta", "xi")
        condition = tidy(next(iter(parts.values())).xreplace({control: unknown}))
        root = root_between(self._facts, condition, unknown, sp.S.Zero, ceiling)
        if not holds_at(self._facts, {}, less(0, root)):
            return None
        level = root / scale if low == 0 else sp.Max(low, root / scale, evaluate=False)
        return self._level(control, level if high == sp.oo else sp.Min(high, level, evaluate=False))

    def _domain(self, control: sp.Symbol) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """The levels below and above which a mean does not exist."""
        ends: dict[int | None, list[sp.Expr]] = {1: [], -1: []}
        for margin in self._margins:
            if margin.has(control) and (line := linear_parts(margin, control)) is not None:
                end = self._expander.expanded(-line[0] / line[1])
                if not end.has(*self._bounds, *self._states):
                    ends.get(self.sign(line[1]), []).append(end)
        return ends[1], ends[-1]

    def _within_box(self, conditions: Mapping[sp.Symbol, sp.Expr]) -> Rules:
        """Each control is free or on a bound. The active set that meets the Kuhn-Tucker conditions is best."""
        controls = list(conditions)
        slopes = {u: parts[1] for u, slope in conditions.items() if (parts := self._without_states(slope))}
        is_fixed = not sp.Tuple(*(self._bounds[u] for u in controls)).has(*self._states)
        # One control may enter its own condition in any way. It is found last, and meets its bounds by itself.
        linear = [u for u in slopes if self._is_linear(slopes, [u])]
        is_solvable = len(linear) >= len(controls) - 1 and self._is_linear(slopes, linear)
        if len(slopes) < len(controls) or not is_fixed or not is_solvable:
            names = " and ".join(map(str, controls))
            raise NoClosedFormError(
                f"{names} interact, and their conditions are not the same linear ones in all states."
            )
        choices = [[None, *(end for end in self._bounds[u] if end not in (-sp.oo, sp.oo))] for u in linear]
        if math.prod(map(len, choices)) > MOST_ACTIVE_SETS:
            raise NoClosedFormError(f"{len(controls)} controls interact, which is too many for a formula.")
        found = (self._active_set(slopes, dict(zip(linear, ends, strict=True))) for ends in product(*choices))
        if not (cases := [case for case in found if case is not None]):
            raise NoClosedFormError("the first-order conditions do not determine the controls.")
        # Some set always applies, unless rounding decides against all.
        cases.append((cases[-1][0], sp.true))
        return {
            u: self._level(u, sp.Piecewise(*((rules[u], test) for rules, test in cases), evaluate=False))
            for u in controls
        }

    def _active_set(
        self, slopes: Mapping[sp.Symbol, sp.Expr], ends: Mapping[sp.Symbol, sp.Expr | None]
    ) -> tuple[dict[sp.Symbol, sp.Expr], sp.Basic] | None:
        """None if the conditions of the free controls do not determine them."""
        rules = {u: end for u, end in ends.items() if end is not None}
        for control in (u for u, end in ends.items() if end is None):
            slope = self._expander.expanded(slopes[control].xreplace(rules))
            if (curvature := self._slope(slope, control)) == 0:
                return None
            rule = tidy(-slope.xreplace({control: 0}) / curvature)
            if not any(end is not None for end in ends.values()):
                self.curvatures[control] = curvature
            rules = {u: tidy(other.xreplace({control: rule})) for u, other in rules.items()} | {control: rule}
        for control in (u for u in slopes if u not in ends):
            rule = self._alone(self._expander.expanded(slopes[control].xreplace(rules)), control)
            rule = self.levels.pop(rule, rule)
            rules = {u: other.xreplace({control: rule}) for u, other in rules.items()} | {control: rule}
        tests = []
        for u, (low, high) in ((u, self._bounds[u]) for u in ends):
            if ends[u] is None:
                tests += [low == -sp.oo or rules[u] >= low, high == sp.oo or rules[u] <= high]
            else:
                tests.append((1 if ends[u] == low else -1) * tidy(slopes[u].xreplace(rules)) >= 0)
        return rules, sp.And(*tests)
