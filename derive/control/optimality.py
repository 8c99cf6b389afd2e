"""The first- and second-order conditions of one player and its adversary, in terms of the unknown value.

With H the player's Hamiltonian, the controls solve dH/du = 0 or sit on a bound. Those that enter quadratically solve
one linear system. Its right side has the myopic part, in V_x, and a hedging part for each further state v, in V_xv.
None of this needs a closed form.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.tidy import algebraically, tidy
from derive.criteria.criterion import Player
from derive.model.structure import derived_name
from derive.record.steps import Record, equation

# More controls than these are left in their linear system, as its solution would fill pages.
MOST_SOLVED = 4
# With a longer Hessian than this, each condition is solved for its own control alone, in terms of the others.
LONGEST_SOLVED = 60
LONGEST_RESPONSE = 15


def optimality(
    record: Record, title: Callable[[str], str], hjb: sp.Expr, player: Player, responses: dict[sp.Symbol, sp.Expr]
) -> Iterator[tuple[str, sp.Basic]]:
    """A follower adds its best responses to `responses`, and a leader puts them into its equation."""
    if player.leads and player.controls:
        hjb = hjb.xreplace(_anticipated(responses, list(player.controls)))
    slopes = {control: _by_derivative(hjb.diff(control)) for control in (*player.controls, *player.adversary)}
    note = f"The derivative in {', then '.join(map(str, slopes))}{', with the response put in' * player.leads}."
    note += " A control whose solution breaks a bound sits on it."
    shown = record.step(title("First-order conditions"), hjb, sp.Tuple(*map(equation, slopes.values())), note)
    for control, condition in zip(slopes, shown, strict=True):
        yield f"foc.{control}", condition.lhs
    responses |= {control: control for control in slopes}
    if len(slopes) > MOST_SOLVED:
        return
    hessian = sp.Matrix([[_by_derivative(slope.diff(control)) for control in slopes] for slope in slopes.values()])
    if rules := _stationary(slopes, hessian):
        note = "The linear conditions, solved. Terms in a mixed derivative hedge against a further state."
        rule = "Best response" if player.name and not player.leads else "Stationary point"
        record.step(title(rule), shown, sp.Tuple(*(equation(*pair) for pair in rules.items())), note)
        yield from ((f"stationary.{control}", rule) for control, rule in rules.items())
        responses |= rules
    own = len(player.controls)
    tests = _minors(hessian[:own, :own], player.maximises) + _minors(hessian[own:, own:], not player.maximises)
    if tests:
        note = "The leading minors of the Hessian in the controls"
        note += ", and then in the adversary's: together they make a saddle." if player.adversary else "."
        record.step(title("Second-order condition"), shown, sp.Tuple(*tests), note)
    yield derived_name("second_order", player.name), sp.Tuple(*tests)


def _anticipated(responses: Mapping[sp.Symbol, sp.Expr], leading: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """A response that has no short formula of its own is an unknown function of the leader's controls."""
    return {
        u: sp.Function(u.name)(*leading) if rule.has(*responses) or sp.count_ops(rule) > LONGEST_RESPONSE else rule
        for u, rule in responses.items()
    }


def _minors(hessian: sp.Matrix, maximises: bool) -> list[sp.Rel]:
    """The leading minors alternate in sign at a maximum, and are all positive at a minimum."""
    active = [i for i in range(hessian.rows) if any(hessian.row(i))]
    minors = [_determinant(hessian.extract(active[:n], active[:n])) for n in range(1, len(active) + 1)]
    return [(sp.Lt if maximises and n % 2 else sp.Gt)(minor, 0, evaluate=False) for n, minor in enumerate(minors, 1)]


def _determinant(matrix: sp.Matrix) -> sp.Expr:
    """Long entries stay whole."""
    names = {entry: sp.Dummy() for entry in matrix if sum(map(sp.count_ops, matrix)) > LONGEST_SOLVED and entry != 0}
    determinant = tidy(matrix.applyfunc(lambda entry: names.get(entry, entry)).det(method="berkowitz"))
    return determinant.xreplace({name: entry for entry, name in names.items()})


def _stationary(slopes: Mapping[sp.Symbol, sp.Expr], hessian: sp.Matrix) -> dict[sp.Symbol, sp.Expr]:
    """For the controls whose conditions are linear in all the controls, one connected group at a time."""
    controls, rules = list(slopes), dict[sp.Symbol, sp.Expr]()
    places = [i for i in range(len(controls)) if hessian[i, i] != 0 and not hessian.row(i).has(*controls)]
    for component in hessian.extract(places, places).connected_components() if places else ():
        group = [places[k] for k in sorted(component)]
        linear, block = [controls[i] for i in group], hessian.extract(group, group)
        if len(group) > 1 and sum(map(sp.count_ops, block)) > LONGEST_SOLVED:
            rules |= {u: _over(-slopes[u].xreplace({u: 0}), hessian[i, i]) for u, i in zip(linear, group, strict=True)}
        elif (determinant := _determinant(block)) != 0:
            rest = sp.Matrix([-slopes[control].xreplace(dict.fromkeys(linear, 0)) for control in linear])
            tops = block.adjugate(method="berkowitz") * rest
            rules |= {control: _over(top, determinant) for control, top in zip(linear, tops, strict=True)}
    return rules


def _by_derivative(expression: sp.Expr) -> sp.Expr:
    """Collected by the derivatives of the value."""
    derivatives = list(sp.ordered(expression.atoms(sp.Derivative)))
    if expression.has(sp.Integral, sp.Subs) or (parts := linear_split(*_hidden(expression, derivatives))) is None:
        return expression
    names = dict(zip(_hidden(expression, derivatives)[1], derivatives, strict=True))
    return sp.Add(*(tidy(coefficient) * names.get(key, 1) for key, coefficient in parts.items()))


def _hidden(expression: sp.Expr, derivatives: list[sp.Expr]) -> tuple[sp.Expr, list[sp.Symbol]]:
    names = [sp.Symbol(f"_d{i}") for i in range(len(derivatives))]
    return expression.xreplace(dict(zip(derivatives, names, strict=True))), names


def _over(top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
    """The quotient, with one term for each ratio of derivatives: the myopic demand, and each hedging demand."""
    if any(total.has(sp.Derivative) for total in bottom.atoms(sp.Add)):
        return sp.factor_terms(top) / sp.factor_terms(bottom)
    groups: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(algebraically(sp.expand, top)):
        coefficient, derivatives = term.as_independent(sp.Derivative, as_Add=False)
        groups[derivatives] = groups.get(derivatives, 0) + coefficient
    return sp.Add(*(tidy(tidy(coefficient) * derivatives / bottom) for derivatives, coefficient in groups.items()))
