"""One regime's equation under a trial solution: the Hamiltonian, its optimum over the controls, and its terms.

The equation is divided by the trial's positive factor. Under a power or a logarithm, the surplus is replaced by the
wealth w that stands inside it, and an amount that is controlled becomes a share of w.
"""

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.monomials import Expander, Monomial, product_of
from derive.equations.building import system_of
from derive.equations.system import Equation
from derive.model.expect import expectation, law_formula, power_and_tilt, support, terms_in
from derive.model.facts import Facts
from derive.model.pieces import linear_parts, smooth_pieces
from derive.model.structure import TIME
from derive.process.terms import Derivative, JumpIntegral
from derive.trial.controls import Choice, Mean, taken
from derive.trial.forms import Form, positive_states


def slope_of(coefficient: sp.Symbol) -> sp.Symbol:
    """Stands for its derivative in time."""
    return sp.Symbol(f"{coefficient}'")


class Substitution:
    """`negative` holds the coefficients that are known to start below zero."""

    def __init__(self, facts: Facts, form: Form, equation: Equation, negative: Sequence[sp.Symbol]) -> None:
        system, structure = system_of(facts), facts.structure
        self._facts, self._x = facts.regimes()[index := system.equations.index(equation)], structure.state
        value, chosen = form.values[index], system.optimisation_of(equation)
        self.maximises = chosen is None or chosen.maximises
        bounds = {} if chosen is None else chosen.bounds
        self.inside, self.must_be_positive = _inside(value, self._x)
        self.wealth = self._x if self.inside == self._x else sp.Symbol("_wealth")
        self.states = (self.wealth, *structure.continuous[1:])
        self.amounts = [u for u in bounds if self.must_be_positive and self._is_amount(equation, u, bounds[u])]
        variables = (*self.states, *form.coefficients, *map(slope_of, form.coefficients), *bounds, *structure.laws)
        positive = [*positive_states(facts), *sp.Tuple(*form.values).atoms(AppliedUndef)]
        positive += [self.wealth] * self.must_be_positive + [u for u, (low, _) in bounds.items() if low == 0]
        positive += [c for one in form.values for c in _factors(one, self._x) if c not in negative]
        self.expander = Expander(variables, positive, self._facts.vanishes)
        self.scale = self._scale(value)
        # What must not be negative, or else the mean after a jump does not exist.
        self.margins: list[sp.Expr] = []

        applied = equation.applied(system.trial(equation, form.values, self._mean))
        ageing = sp.Add(*(value.diff(c) * slope_of(c) for c in form.coefficients if c not in form.constants))
        hamiltonian = self.expander.expanded(self._in_wealth(applied + ageing) / self.scale)
        self.hamiltonian = taken(self._facts, hamiltonian)
        self.bounds = {u: (self._bound(u, low), self._bound(u, high)) for u, (low, high) in bounds.items()}
        self.choice = Choice(self._facts, self.expander, self.states, self.bounds, self.maximises, self.margins)
        self.optimum = self.choice.optimised(hamiltonian)

    def _is_amount(self, equation: Equation, control: sp.Symbol, bounds: Sequence[sp.Expr]) -> bool:
        moves = [t.coefficient for t in equation.terms if isinstance(t, Derivative) and t.variables == (self._x,)]
        moves += [dict(t.moves).get(self._x, sp.S.Zero) for t in equation.terms if isinstance(t, JumpIntegral)]
        effect = sp.Tuple(*(move.diff(control) for move in moves))
        scales = all(end in (0, sp.oo, -sp.oo) or end.has(self._x) for end in bounds)
        return scales and any(part != 0 for part in effect) and not effect.has(self._x)

    def _in_wealth(self, expression: sp.Expr) -> sp.Expr:
        shares = {u: self.wealth * u for u in self.amounts}
        if self.wealth == self._x:
            return expression.xreplace(shares)
        shift, slope = linear_parts(self.inside, self._x) or (0, 1)
        return expression.xreplace({self.inside: self.wealth, self._x: (self.wealth - shift) / slope} | shares)

    def _bound(self, control: sp.Symbol, end: sp.Expr) -> sp.Expr:
        if end in (sp.oo, -sp.oo):
            return end
        return self.expander.expanded(self._in_wealth(end) / (self.wealth if control in self.amounts else 1))

    def _scale(self, value: sp.Expr) -> sp.Expr:
        """The positive factors of the trial's term in the surplus, if it has just one."""
        having = [f for f in self.expander.terms(self._in_wealth(value)) if product_of(f).has(self.wealth)]
        if len(having) != 1 or product_of(having[0]).has(sp.log(self.wealth)):
            return sp.S.One
        return product_of(frozenset(f for f in having[0] if self.expander.is_positive(frozenset([f]))))

    def _mean(self, after: sp.Expr) -> sp.Expr:
        """It is found in the wealth, and held as it is while the rest of the equation is rewritten."""
        facts, mean = self._facts, sp.S.Zero
        laws = facts.structure.laws
        for claims, rest in self.expander.collected(self._in_wealth(after) / self.scale, laws).items():
            drawn = sp.powsimp(product_of(claims), combine="exp", deep=False)
            self.margins += [m for y in laws if drawn.has(y) for m in self._margins(claims, drawn, y)]
            is_capped = (
                drawn.has(sp.Min, sp.Max) and not drawn.has(sp.Piecewise) and drawn.has(*facts.structure.controls)
            )
            mean += rest * (Mean(drawn) if is_capped else expectation(facts, drawn))
            if self.must_be_positive:
                self.margins += [
                    part.args[0] for part in sp.ordered(rest.atoms(sp.Pow, sp.log)) if self._is_wealth(part)
                ]
        back = {u: u / self.wealth for u in self.amounts}
        return (mean * self.scale).xreplace(back)

    def _is_wealth(self, part: sp.Expr) -> bool:
        """Whether it is the power or the logarithm of what is left after a jump. Other sums hold constants alone."""
        return part.args[0].is_Add and part.args[0].has(*self.expander.variables)

    def _margins(self, claims: Monomial, drawn: sp.Expr, claim: sp.Symbol) -> Iterator[sp.Expr]:
        facts, law = self._facts, self._facts.structure.laws[claim]
        low, high = support(facts, law)
        if high == sp.oo and (limit := law_formula(facts, law.mgf_limit())) != sp.oo:
            last = smooth_pieces(facts, drawn, claim, low, high)[-1].expression
            shapes = (power_and_tilt(factor, claim) for factor in terms_in(last, claim))
            yield from (limit - shape[1] for shape in shapes if shape is not None and shape[1] != 0)
        for base, _ in claims if self.must_be_positive else ():
            inside = base.args[0] if isinstance(base, sp.log) else base
            if inside.is_Add and len(inside.free_symbols & facts.structure.laws.keys()) == 1 and inside.has(claim):
                for end in (low, high):
                    if end not in (-sp.oo, sp.oo):
                        yield inside.xreplace({claim: end})
                    else:
                        yield from _far_out(inside, claim, end)

    def terms(self, by: Sequence[sp.Symbol]) -> Mapping[Monomial, sp.Expr]:
        """Of the optimised equation, by their dependence on some states."""
        return self.expander.collected(self.optimum, by)

    def in_surplus(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace({self.wealth: self.inside})

    @property
    def policy(self) -> dict[sp.Symbol, sp.Expr]:
        """In the model's own states and units."""
        rules = {u: self.choice.policy[u] for u in self.bounds}
        return {u: self.in_surplus(rule * (self.wealth if u in self.amounts else 1)) for u, rule in rules.items()}


def _far_out(inside: sp.Expr, claim: sp.Symbol, end: sp.Expr) -> Iterator[sp.Expr]:
    """What decides the sign of the wealth after a jump, as the claim tends to an infinite end."""
    for part in (claim, sp.exp(claim), sp.exp(-claim)):
        if (line := linear_parts(inside.xreplace({part: (z := sp.Dummy())}), z)) and not sp.Tuple(*line).has(claim):
            yield line[0] if (limit := part.subs(claim, end)) == 0 else sp.sign(limit) * line[1]
            return


def _inside(value: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, bool]:
    """What stands under the trial's power or logarithm, or else the surplus; and whether it must be positive."""
    if any(call.has(x) for call in value.atoms(AppliedUndef)):
        return x, False
    for part in sp.ordered(value.atoms(sp.Pow, sp.log)):
        inside, is_whole = part.args[0], part.is_Pow and part.exp.is_Integer and part.exp > 0
        if inside.has(x) and linear_parts(inside, x) is not None and not (is_whole and inside == x):
            return inside, not is_whole
    return x, False


def _factors(value: sp.Expr, x: sp.Symbol) -> Iterator[sp.Expr]:
    """The coefficients that scale the trial's term in the surplus, or the surplus in its exponent."""
    terms = [term for term in sp.Add.make_args(value) if term.has(x)]
    if len(terms) == 1 and not terms[0].is_polynomial(x):
        for factor in sp.Mul.make_args(terms[0]):
            scales = factor.exp.diff(x) if isinstance(factor, sp.exp) else factor
            bases = (part.as_base_exp()[0] for part in sp.Mul.make_args(scales))
            yield from (base for base in bases if base.is_Symbol and base not in (x, TIME))
