"""The best controls under a trial solution, and the Hamiltonian that remains.

Unbounded controls that enter quadratically go first, one at a time. What is left must be a choice that does not depend
on the states, up to a positive factor. Such a choice is a level: a function of time and the coefficients alone, which
may meet a bound.
"""

from collections.abc import Mapping, Sequence
from itertools import product

import sympy as sp

from derive.algebra.exact import finite_at
from derive.algebra.monomials import ONE, Expander, isolated, product_of
from derive.algebra.nodes import Argmin
from derive.algebra.special import in_lowest_densities
from derive.algebra.tidy import algebraically, tidy
from derive.closed.form import NoClosedFormError
from derive.criteria.criterion import Bounds
from derive.model.expect import expectation
from derive.model.facts import Facts
from derive.model.pieces import linear_parts

# The most controls that may interact: without bounds, and with them.
MOST_FREE, MOST_BOUNDED = 4, 3


class Mean(sp.Function):
    """Over the claims, of something with a kink. Differentiated inside, it gives the tail at a cap as a factor."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return Mean(
            self.args[0].diff(symbol).replace(sp.Heaviside, lambda gap, _: sp.Piecewise((1, gap > 0), (0, True)))
        )


def taken(facts: Facts, expression: sp.Expr) -> sp.Expr:
    return expression.xreplace({mean: expectation(facts, mean.args[0]) for mean in expression.atoms(Mean)})


class Choice:
    """`margins` must not be negative, or a mean in the Hamiltonian does not exist."""

    def __init__(
        self,
        facts: Facts,
        expander: Expander,
        states: Sequence[sp.Symbol],
        bounds: Mapping[sp.Symbol, Bounds],
        maximises: bool,
        margins: Sequence[sp.Expr],
    ) -> None:
        self._facts, self._expander, self._states = facts, expander, states
        self._bounds, self._margins = bounds, margins
        # The Hamiltonian times this is to be made least.
        self._turn = -1 if maximises else 1
        self.policy: dict[sp.Symbol, sp.Expr] = {}
        self.levels: dict[sp.Symbol, sp.Expr] = {}
        # Each must be positive, for the stationary point in its control to be the optimum.
        self.curvatures: dict[sp.Symbol, sp.Expr] = {}

    def optimised(self, hamiltonian: sp.Expr) -> sp.Expr:
        expanded, pending = self._expander.expanded, list(self._bounds)
        if any(sp.Tuple(*ends).has(*pending) for ends in self._bounds.values()):
            raise NoClosedFormError("a control's bound depends on another control.")
        while pending:
            free = (u for u in pending if self._bounds[u] == (-sp.oo, sp.oo) and self._is_quadratic(hamiltonian, [u]))
            control = next(free, None)
            group = self._group(hamiltonian, control or pending[0], pending)
            if len(group) > (MOST_BOUNDED if control is None else MOST_FREE):
                raise NoClosedFormError(f"{len(group)} controls interact, which is too many for a formula.")
            if control is not None:
                rules = {control: self._vertex(hamiltonian, control)}
            elif len(group) == 1:
                rules = {pending[0]: self._alone(hamiltonian, pending[0])}
            else:
                rules = self._within_box(hamiltonian, group)
            settled = {mean: taken(self._facts, mean) for mean in hamiltonian.atoms(Mean) if mean.has(*rules)}
            hamiltonian = expanded(hamiltonian.xreplace(settled).xreplace(rules))
            self.policy = {u: expanded(rule.xreplace(rules)) for u, rule in self.policy.items()} | rules
            pending = [u for u in pending if u not in rules]
        return hamiltonian

    def _slope(self, expression: sp.Expr, control: sp.Symbol) -> sp.Expr:
        return self._expander.expanded(in_lowest_densities(taken(self._facts, expression.diff(control))))

    def _is_quadratic(self, hamiltonian: sp.Expr, controls: Sequence[sp.Symbol]) -> bool:
        slopes = [self._slope(hamiltonian, u) for u in controls]
        hessian = sp.Matrix([[self._slope(slope, u) for u in controls] for slope in slopes])
        is_smooth = hamiltonian.is_polynomial(*controls)
        return bool(is_smooth) and not hessian.has(*self._bounds) and all(hessian.diagonal())

    def _group(self, hamiltonian: sp.Expr, control: sp.Symbol, pending: Sequence[sp.Symbol]) -> list[sp.Symbol]:
        """The controls that share a term with this one, directly or through others."""
        group = [control]
        for member in group:
            terms = sp.Tuple(*(term for term in sp.Add.make_args(hamiltonian) if term.has(member)))
            group += [u for u in pending if u not in group and terms.has(u)]
        return group

    def _sign(self, expression: sp.Expr) -> int | None:
        """Where all terms have one sign, whatever the states and the coefficients."""
        if expression in (sp.oo, -sp.oo):
            return 1 if expression > 0 else -1
        terms = self._expander.terms(expression)
        signs = {self._facts.sign(c) if self._expander.is_positive(factors) else None for factors, c in terms.items()}
        return 0 if not terms else signs.pop() if len(signs) == 1 else None

    def _vertex(self, hamiltonian: sp.Expr, control: sp.Symbol) -> sp.Expr:
        slope = self._slope(hamiltonian, control)
        self.curvatures[control] = self._turn * (curvature := self._slope(slope, control))
        return self._expander.expanded(-slope.xreplace({control: 0}) / curvature)

    def _level(self, control: sp.Symbol, rule: sp.Expr) -> sp.Symbol:
        label = self._facts.structure.label
        self.levels[name := self._facts.structure.fresh(f"{control}_opt" + (f"_{label}" if label else ""))] = rule
        return name

    def _without_states(self, expression: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
        """The expression as a positive factor in the states, and the rest."""
        parts = self._expander.collected(expression, self._states) or {ONE: sp.S.Zero}
        if len(parts) == 1 and self._expander.is_positive(factors := next(iter(parts))):
            return product_of(factors), parts[factors]
        return None

    def _alone(self, hamiltonian: sp.Expr, control: sp.Symbol) -> sp.Expr:
        slope = self._turn * self._slope(hamiltonian, control)
        if slope == 0:
            # The control has no effect in this regime.
            return self._clipped(control, sp.S.Zero)
        low = self._bounds[control][0]
        if low != -sp.oo and any(self._sign(ceiling - low) == 0 for ceiling in self._domain(control)[1]):
            # Any share of a heavy-tailed claim would cost infinitely much.
            return low
        if not slope.has(control):
            return self._at_an_end(control, slope)
        if self._is_quadratic(hamiltonian, [control]):
            return self._clipped(control, self._vertex(hamiltonian, control))
        if (root := self._closed_root(slope, control)) is not None:
            return self._clipped(control, self._expander.expanded(root))
        return self._by_root(control, slope)

    def _clipped(self, control: sp.Symbol, rule: sp.Expr) -> sp.Expr:
        low, high = self._bounds[control]
        above = 1 if low == -sp.oo else self._sign(rule - low)
        below = 1 if high == sp.oo else self._sign(high - rule)
        if above in (-1, 0) or below in (-1, 0):
            return low if above in (-1, 0) else high
        if above and below:
            return rule
        factor, level = self._without_states(rule) or (sp.S.One, rule)
        if not above:
            level = sp.Max(self._expander.expanded(low / factor), level, evaluate=False)
        if not below:
            level = sp.Min(self._expander.expanded(high / factor), level, evaluate=False)
        return factor * (level if level.has(*self._states) else self._level(control, level))

    def _at_an_end(self, control: sp.Symbol, slope: sp.Expr) -> sp.Expr:
        low, high = self._bounds[control]
        finite = [end for end in (low, high) if end not in (-sp.oo, sp.oo)]
        if (sign := self._sign(slope)) is not None:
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
            return self._sign(base.xreplace({control: 0})) or 1

        if (root := isolated(slope, sp.S.Zero, control, sign)) is not None:
            return root
        # The slope in a cap has the claims' tail as a factor, which does not vanish.
        factors = [factor.as_base_exp() for factor in sp.Mul.make_args(algebraically(sp.factor, slope))]
        vanishing = [base for base, power in factors if base.is_Add and base.has(control) and power.is_positive]
        return isolated(vanishing[0], sp.S.Zero, control, sign) if len(vanishing) == 1 else None

    def _by_root(self, control: sp.Symbol, slope: sp.Expr) -> sp.Expr:
        low, high = self._bounds[control]
        if (parts := self._without_states(slope)) is None or sp.Tuple(low, high).has(*self._states):
            raise NoClosedFormError(f"the best {control} is the root of an equation that depends on the states.")
        slope, (floors, ceilings) = parts[1], self._domain(control)
        pieces = []
        if low != -sp.oo and (at_low := finite_at(slope, control, low)) is not None:
            pieces.append((low, sp.And(at_low >= 0, *(low > floor for floor in floors))))
        if high != sp.oo and (at_high := finite_at(slope, control, high)) is not None:
            pieces.append((high, sp.And(at_high <= 0, *(high < ceiling for ceiling in ceilings))))
        root = Argmin(sp.Lambda(control, slope), sp.Max(low, *floors), sp.Min(high, *ceilings))
        return self._level(control, sp.Piecewise(*pieces, (root, True), evaluate=False) if pieces else root)

    def _domain(self, control: sp.Symbol) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """The levels below and above which a mean does not exist."""
        ends: dict[int | None, list[sp.Expr]] = {1: [], -1: []}
        for margin in self._margins:
            if margin.has(control) and (line := linear_parts(margin, control)) is not None:
                end = self._expander.expanded(-line[0] / line[1])
                if not end.has(*self._bounds, *self._states):
                    ends.get(self._sign(line[1]), []).append(end)
        return ends[1], ends[-1]

    def _within_box(self, hamiltonian: sp.Expr, controls: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
        """Each control is free or on a bound. The active set that meets the Kuhn-Tucker conditions is best."""
        parts = self._without_states(sp.Add(*(term for term in sp.Add.make_args(hamiltonian) if term.has(*controls))))
        is_fixed = not sp.Tuple(*(self._bounds[u] for u in controls)).has(*self._states)
        if parts is None or not is_fixed or not self._is_quadratic(parts[1], controls):
            names = " and ".join(map(str, controls))
            raise NoClosedFormError(f"{names} interact, and are not the optimum of one quadratic for all states.")
        slopes = {u: self._turn * self._slope(parts[1], u) for u in controls}
        choices = [[None, *(end for end in self._bounds[u] if end not in (-sp.oo, sp.oo))] for u in controls]
        cases = [self._active_set(slopes, dict(zip(controls, ends, strict=True))) for ends in product(*choices)]
        # Some set always applies, so the last needs no test.
        cases[-1] = cases[-1][0], sp.true
        return {
            u: self._level(u, sp.Piecewise(*((rules[u], test) for rules, test in cases), evaluate=False))
            for u in controls
        }

    def _active_set(
        self, slopes: Mapping[sp.Symbol, sp.Expr], ends: Mapping[sp.Symbol, sp.Expr | None]
    ) -> tuple[dict[sp.Symbol, sp.Expr], sp.Basic]:
        rules = {u: end for u, end in ends.items() if end is not None}
        for control in (u for u, end in ends.items() if end is None):
            slope = self._expander.expanded(slopes[control].xreplace(rules))
            rule = tidy(-slope.xreplace({control: 0}) / (curvature := self._slope(slope, control)))
            if not any(end is not None for end in ends.values()):
                self.curvatures[control] = curvature
            rules = {u: tidy(other.xreplace({control: rule})) for u, other in rules.items()} | {control: rule}
        tests = []
        for u, (low, high) in ((u, self._bounds[u]) for u in ends):
            if ends[u] is None:
                tests += [low == -sp.oo or rules[u] >= low, high == sp.oo or rules[u] <= high]
            else:
                tests.append((1 if ends[u] == low else -1) * tidy(slopes[u].xreplace(rules)) >= 0)
        return rules, sp.And(*tests)
