"""The integro-differential equation for the survival probability phi = 1 - psi, with its boundary conditions.

With a the diffusion coefficient (half the variance) and b the drift, the behaviour at zero follows Feller's test:
the diffusion reaches zero if the limit of x b / a there is below 1.
"""

from dataclasses import replace
from enum import Enum
from functools import partial

import sympy as sp

from derive.equations.building import ruin_function, survival_function
from derive.equations.generator import averaged, generator_section
from derive.equations.problem import surplus_of
from derive.model.expect import law_formula
from derive.model.facts import Facts, remembered
from derive.model.limits import End, compare
from derive.process.surplus import Jump, Surplus, loss_of
from derive.process.terms import Trial, applied
from derive.record.steps import Record, Section, Where, equation


class Origin(Enum):
    ABSORBING = "from zero, ruin is immediate"
    ENTRANCE = "from zero, the drift carries the surplus up"
    NATURAL = "at zero, the surplus neither drifts nor diffuses"
    UNDECIDED = "the behaviour at zero could not be decided"


@remembered
def origin(facts: Facts) -> Origin:
    process, zero = surplus_of(facts), End(facts, sp.S.Zero)
    x, diffusion = process.state, zero.branch(process.diffusion)
    if facts.vanishes(diffusion) or zero.limit(diffusion / x**2) not in (None, sp.oo):
        push = compare(facts, zero.limit(process.drift), 0)
        return {1: Origin.ENTRANCE, 0: Origin.NATURAL, -1: Origin.ABSORBING, None: Origin.UNDECIDED}[push]
    feller = compare(facts, zero.limit(x * process.drift / diffusion), 1)
    return Origin.UNDECIDED if feller is None else Origin.ABSORBING if feller < 0 else Origin.ENTRANCE


@remembered
def equation_section(facts: Facts) -> Section:
    process = surplus_of(facts)
    record, x = Record(facts, "The integro-differential equation"), process.state
    phi, psi = survival_function(facts), ruin_function(facts)
    generator = generator_section(facts).results["generator"].expression
    record.result("hjb", generator, statement=equation(generator))
    below = Where(equation(phi(x), 0), x < 0)
    survival = record.step(
        "Martingale condition",
        sp.Tuple(generator_section(facts).steps[-1].output, below),
        Where(equation(truncated_generator(facts, process, phi)), x > 0),
        f"The survival probability {phi} of the stopped process is a martingale, so the generator annuls it. "
        "A claim that takes the surplus below zero adds nothing to the integral.",
    )
    record.result("equation", survival.args[0])
    ruinous = sp.Add(*(jump.rate * loss_of(facts, jump).tail(facts, x) for jump in process.jumps))
    record.step(
        "Complement",
        sp.Tuple(survival, equation(psi(x), 1 - phi(x))),
        sp.Tuple(
            Where(equation(truncated_generator(facts, process, psi) + ruinous), x > 0),
            Where(equation(psi(x), 1), x < 0),
        ),
        f"The same for the ruin probability {psi}.",
    )
    start = origin(facts)
    absorbed = start is Origin.ABSORBING or (start is Origin.NATURAL and process.jumps)
    conditions = [below, *([equation(phi(0), 0)] if absorbed else []), equation(phi(sp.oo), 1)]
    record.step(
        "Boundary conditions",
        sp.Tuple(equation(sp.Symbol("drift"), process.drift), equation(sp.Symbol("variance"), process.variance)),
        sp.Tuple(*conditions),
        f"{start.value.capitalize()}. The value at infinity applies unless ruin is certain.",
    )
    record.result("boundary_conditions", sp.Tuple(*conditions))
    return record.section


def truncated_generator(facts: Facts, process: Surplus, function: sp.FunctionClass) -> sp.Expr:
    """The generator, applied to a function that vanishes below zero."""
    x = process.state
    local = applied(replace(process, jumps=()).terms, Trial(function(x), partial(averaged, facts)))
    return local + sp.Add(*(j.rate * (_surviving_part(facts, j, function) - function(x)) for j in process.jumps))


def _surviving_part(facts: Facts, jump: Jump, function: sp.FunctionClass) -> sp.Expr:
    x, loss = facts.structure.state, loss_of(facts, jump)
    after = function(x - jump.loss)
    whole = averaged(facts, after)
    if loss.proportion and isinstance(whole, sp.Integral) and whole.limits[0][1:] == (0, sp.oo):
        return sp.Integral(whole.function, (whole.variables[0], 0, law_formula(facts, x / loss.proportion)))
    return averaged(facts, sp.Piecewise((after, jump.loss <= x), (0, True)))
