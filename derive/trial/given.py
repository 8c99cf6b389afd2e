"""The trial solution that the model gives under [trial]."""

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.equations.building import system_of
from derive.equations.system import System
from derive.errors import RuinlabError, located, unknown
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.structure import TIME, derived_name
from derive.trial.forms import Form


def users_form(facts: Facts) -> Form:
    """A function of time and of finite-valued states is a coefficient. One of continuous states stays a function."""
    structure, values = facts.structure, []
    functions: dict[sp.Symbol, None] = {}
    system = system_of(facts)
    for index in range(len(system.equations)):
        regime = facts.regimes()[system.stake_of(index).regime]
        written = spelled_out(regime, _written(regime, system, index))
        named = dict(_named(call, regime.structure.label) for call in sp.ordered(written.atoms(AppliedUndef)))
        functions |= {name: None for name in named.values() if name.is_Symbol}
        values.append(written.xreplace(named))
    known = {*structure.states, *structure.parameters, TIME, *functions}
    constants = tuple(sp.ordered(sp.Tuple(*values).free_symbols - known))
    return Form("given trial solution", tuple(values), (*functions, *constants), constants)


def _written(facts: Facts, system: System, index: int) -> sp.Expr:
    """Papers guess the value and the mean, which leaves the variance as their difference."""
    trials, stake = facts.structure.trial, system.stake_of(index)
    names = {k: system.equations[k].name for k in stake.weights}
    known = [derived_name("value", s.player) for s in system.stakes] + [one.name for one in system.equations]
    for key in trials.keys() - set(known):
        with located("trial"):
            raise unknown("unknown", key, known)
    if names[index] in trials:
        return trials[names[index]]
    whole = derived_name("value", stake.player)
    if whole not in trials or any(names[k] not in trials for k in names if k != index):
        raise RuinlabError(f"trial: {names[index]} is missing.")
    others = stake.combined({k: trials.get(name, sp.S.Zero) for k, name in names.items()})
    return (trials[whole] - others) / stake.weights[index]


def _named(call: AppliedUndef, label: str) -> tuple[sp.Expr, sp.Expr]:
    variables = [argument for argument in call.args if argument.is_Symbol]
    name = call.func.__name__ + ("" if len(variables) == len(call.args) else f"_{label}")
    return call, sp.Symbol(name) if set(variables) <= {TIME} else sp.Function(name)(*variables)
