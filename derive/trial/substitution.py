"""One regime's equations under a trial solution: the players' Hamiltonians, their controls, and the terms that remain.

Each equation is written in the wealth, and divided by its trial's positive factor.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.exact import has_infinity
from derive.algebra.monomials import Expander, Monomial, product_of
from derive.closed.form import NoClosedFormError
from derive.equations.building import system_of
from derive.equations.problem import is_general, problem_of
from derive.model.expect import expectation, law_formula, power_and_tilt, support, terms_in
from derive.model.facts import Facts
from derive.model.pieces import bases_of_roots, smooth_pieces
from derive.model.structure import TIME
from derive.passes.caps import largest_under_cap, slope_beyond_cap
from derive.passes.vector import matrix_system
from derive.process.terms import Derivative, Source, applied
from derive.trial.controls import Mean, Setting, taken
from derive.trial.forms import Form, positive_states
from derive.trial.game import Game
from derive.trial.suggested import own_surplus
from derive.trial.wealth import Wealth


def slope_of(coefficient: sp.Symbol) -> sp.Symbol:
    """Stands for its derivative in time."""
    return sp.Symbol(f"{coefficient}'")


class Substitution:
    """`negative` holds the symbols that are not to be taken as positive, such as coefficients that start below zero."""

    def __init__(self, facts: Facts, form: Form, regime: int, negative: Sequence[sp.Symbol]) -> None:
        system, structure = system_of(facts), facts.structure
        self._facts, self._form, self.keeps_sign = facts.regimes()[regime], form, form.keeps_sign
        self._is_general = is_general(facts)
        stakes = [stake for stake in system.stakes if stake.regime == regime]
        chosen = [one for one in system.optimisations if one.stake.regime == regime]
        bounds = {u: ends for one in chosen for u, ends in one.bounds.items()}
        # By the index of the equation.
        self.surplus = {index: own_surplus(facts, stake) for stake in stakes for index in stake.weights}
        alone = [index for stake in stakes if len(stake.weights) == 1 for index in stake.weights]
        first = system.equations[min(self.surplus)]
        self.wealth = Wealth([(self.surplus[k], form.values[k]) for k in alone], first, bounds, form.keeps_sign)
        self.states = tuple(map(self.wealth.of, structure.continuous))
        # An aversion such as gamma/x has a meaning for a positive surplus only.
        weighted = [self.surplus[k] for stake in stakes for k, w in stake.weights.items() if w.has(self.surplus[k])]
        self.domain = [*(self.wealth.insides[x] for x in self.wealth.positive), *weighted]

        variables = (*self.states, *form.coefficients, *map(slope_of, form.coefficients), *bounds, *structure.laws)
        positive = [*positive_states(facts), *weighted, *map(self.wealth.of, self.wealth.positive)]
        positive += [u for u, (low, _) in bounds.items() if low == 0]
        for k, (one, value) in enumerate(zip(system.equations, form.values, strict=True)):
            surplus, is_alone = own_surplus(facts, stake := system.stake_of(k)), len(stake.weights) == 1
            positive += [*value.atoms(AppliedUndef)] * is_alone
            positive += [
                c for c in _factors(value, surplus, not is_alone and one.name.startswith("mean")) if c not in negative
            ]
        self.expander = Expander(variables, positive, self._facts.vanishes)
        self.scales = {k: self._scale(k) if k in alone else sp.S.One for k in self.surplus}

        # What must not be negative, or else a running term or the mean after a jump does not exist.
        self.margins = [self.expander.expanded(left) for left in self.wealth.after_jumps(self._facts)]
        sources = (term.amount for k in self.surplus for term in system.equations[k].terms if isinstance(term, Source))
        consumed = (base for amount in sources for base in bases_of_roots(amount) if base.is_Add and base.has(*bounds))
        self.margins += [self.expander.expanded(self.wealth.rewritten(base)) for base in consumed]
        # Many controls without bounds are eliminated in matrices.
        matrices = None if is_general(facts) else matrix_system(facts)
        self._matrices = matrices if matrices is not None and self._is_plainly_concave() else None
        in_matrices = () if self._matrices is None else self._matrices.controls
        bounds = {u: ends for u, ends in bounds.items() if u not in in_matrices}
        chosen = [replace(one, bounds={u: bounds[u] for u in one.bounds if u in bounds}) for one in chosen]
        sides = {k: self._left_side(facts, k) for k in self.surplus}
        self.bounds = {u: (self._bound(u, low), self._bound(u, high)) for u, (low, high) in bounds.items()}
        in_caps, useful = self._slopes_in_caps(), dict(self.bounds)
        for cap in in_caps:
            low, high = useful[cap]
            useful[cap] = low, sp.Min(high, sp.Max(low, largest_under_cap(facts, cap)))
        # A square has a mean wherever the wealth goes, so there the margins do not confine the controls.
        setting = Setting(self._facts, self.expander, self.states, useful, () if form.keeps_sign else self.margins)
        aims = [(one, self.expander.expanded(one.stake.combined(sides))) for one in chosen]
        self.game = Game(setting, aims, in_caps)
        rules = self.game.policy
        self._optima = {
            k: self.expander.cancelled(taken(self._facts, side).xreplace(rules), self.states)
            for k, side in sides.items()
        }

    def _is_plainly_concave(self) -> bool:
        """Whether the model is of the one-state form, and the trial is concave whatever its coefficients."""
        if self._is_general:
            return False
        terms = self.expander.terms(self.wealth.rewritten(self._form.values[0].diff(self._facts.structure.state, 2)))
        return bool(terms) and all(self.expander.is_positive(f) and self._facts.holds(c < 0) for f, c in terms.items())

    def _slopes_in_caps(self) -> dict[sp.Symbol, sp.Expr]:
        """Under a constant aversion to risk, the condition for a cap is the same for every law of the claims."""
        if self._is_general:
            return {}
        rate = problem_of(self._facts).aversion
        found = {u: slope_beyond_cap(self._facts, u, rate, any_support=True) for u in self.bounds}
        slopes = {u: slope for u, slope in found.items() if slope is not None}
        if not slopes or not self._is_plainly_concave() or self._with_aversion(rate).has(self._facts.structure.state):
            return {}
        return {u: self.expander.expanded(self._with_aversion(slope)) for u, slope in slopes.items()}

    def _with_aversion(self, expression: sp.Expr) -> sp.Expr:
        """With the trial's -V''/V' put in."""
        problem, value = problem_of(self._facts), self._form.values[0]
        slope = value.diff(problem.x)
        slope, curvature = (self.expander.expanded(self.wealth.rewritten(d)) for d in (slope, slope.diff(problem.x)))
        return expression.xreplace({problem.aversion: self.wealth.restored(self.expander.expanded(-curvature / slope))})

    def _left_side(self, facts: Facts, index: int) -> sp.Expr:
        system, form, scale = system_of(facts), self._form, self.scales[index]
        equation, value = system.equations[index], form.values[index]
        if self._matrices is not None:
            # Under those controls, the drift and the diffusion together act as this drift alone.
            (x,) = system.states
            others = [term for term in equation.terms if not (isinstance(term, Derivative) and x in term.variables)]
            drift = Derivative(-self._with_aversion(self._matrices.reduced), (x,))
            terms = (*others, drift)
        else:
            terms = equation.terms
        side = applied(terms, system.trial(equation, form.values, partial(self._mean, scale)))
        ageing = sp.Add(*(value.diff(c) * slope_of(c) for c in form.coefficients if c not in form.constants))
        return self.expander.expanded(self.wealth.rewritten(side + ageing) / scale)

    def _bound(self, control: sp.Symbol, end: sp.Expr) -> sp.Expr:
        if end in (sp.oo, -sp.oo):
            return end
        return self.expander.expanded(self.wealth.rewritten(end) / self.wealth.amounts.get(control, 1))

    def _scale(self, index: int) -> sp.Expr:
        """The positive factors of the trial's term in the surplus, if it has just one."""
        wealth, terms = (
            self.wealth.of(self.surplus[index]),
            self.expander.terms(self.wealth.rewritten(self._form.values[index])),
        )
        having = [factors for factors in terms if product_of(factors).has(wealth)]
        if len(having) != 1 or product_of(having[0]).has(sp.log(wealth)):
            return sp.S.One
        return product_of(frozenset(f for f in having[0] if self.expander.is_positive(frozenset([f]))))

    def _mean(self, scale: sp.Expr, after: sp.Expr) -> sp.Expr:
        """It is found in the wealth, and held as it is while the rest of the equation is rewritten."""
        facts, laws, mean = self._facts, self._facts.structure.laws, sp.S.Zero
        for claims, rest in self.expander.collected(self.wealth.rewritten(after) / scale, laws).items():
            drawn = sp.powsimp(product_of(claims), combine="exp", deep=False)
            self.margins += [m for y in laws if drawn.has(y) for m in self._unused_moments(drawn, y)]
            is_capped = drawn.has(sp.Min, sp.Max) and not drawn.has(sp.Piecewise)
            mean += rest * (
                Mean(drawn) if is_capped and drawn.has(*facts.structure.controls) else expectation(facts, drawn)
            )
        if has_infinity(mean):
            raise NoClosedFormError("a claim lacks a finite moment that the value needs.")
        return self.wealth.in_amounts(mean * scale)

    def _unused_moments(self, drawn: sp.Expr, claim: sp.Symbol) -> Iterator[sp.Expr]:
        """How far each exponential in the claim stays below the rate at which its mean becomes infinite."""
        facts, law = self._facts, self._facts.structure.laws[claim]
        low, high = support(facts, law)
        if high == sp.oo and (limit := law_formula(facts, law.mgf_limit())) != sp.oo:
            last = smooth_pieces(facts, drawn, claim, low, high)[-1].expression
            shapes = (power_and_tilt(factor, claim) for factor in terms_in(last, claim))
            yield from (limit - shape[1] for shape in shapes if shape is not None and shape[1] != 0)

    def terms(self, index: int, by: Sequence[sp.Symbol]) -> Mapping[Monomial, sp.Expr]:
        """Of one equation under the equilibrium, by their dependence on some states."""
        return self.expander.collected(self._optima[index], by)

    def in_own_units(self, rules: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
        """Controls as amounts again, and in the model's own states."""
        wealth = self.wealth
        return {u: wealth.restored(wealth.in_amounts(rule) * wealth.amounts.get(u, 1)) for u, rule in rules.items()}

    @property
    def own_margins(self) -> tuple[sp.Expr, ...]:
        """In the model's own states and controls."""
        return tuple(dict.fromkeys(self.wealth.restored(self.wealth.in_amounts(margin)) for margin in self.margins))

    @property
    def response(self) -> dict[sp.Symbol, sp.Expr]:
        """The controls of all but the leader, for any choice of the leader's."""
        response = self.game.response
        return self.in_own_units({u: rule.xreplace(response.levels) for u, rule in response.policy.items()})

    @cached_property
    def policy(self) -> dict[sp.Symbol, sp.Expr]:
        rules = self.in_own_units(self.game.policy)
        if self._matrices is not None:
            rules |= {u: self._with_aversion(rule).xreplace(rules) for u, rule in self._matrices.policy.items()}
        return {u: rules[u] for u in self._facts.structure.controls}


def _factors(value: sp.Expr, x: sp.Symbol, is_mean: bool) -> Iterator[sp.Expr]:
    """The coefficients that scale the trial's term in the surplus, or the surplus in its exponent or in a mean."""
    terms = [term for term in sp.Add.make_args(value) if term.has(x)]
    if len(terms) == 1 and (is_mean or not terms[0].is_polynomial(x)):
        for factor in sp.Mul.make_args(terms[0]):
            scales = factor.exp.diff(x) if isinstance(factor, sp.exp) else factor
            bases = (part.as_base_exp()[0] for part in sp.Mul.make_args(scales))
            yield from (base for base in bases if base.is_Symbol and base not in (x, TIME))
