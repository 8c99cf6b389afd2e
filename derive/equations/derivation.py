"""From a model to its system."""

import sympy as sp

from derive.criteria.boundary import Absorbing, Barrier, Condition, Reflecting, Terminal, Vanishing
from derive.equations.generator import unknown_function
from derive.equations.problem import control_problem
from derive.equations.system import Equation, Optimisation, System
from derive.fixed.renewal import walk
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME
from derive.process.terms import Coupling, Derivative, JumpIntegral, RenewalStep, Term


@remembered
def system_of(facts: Facts) -> System:
    problem = control_problem(facts)
    x, process = problem.x, problem.process
    terms: list[Term] = [Derivative(process.diffusion, (x, x)), Derivative(process.drift, (x,))]
    terms += [JumpIntegral(jump.rate, ((x, -jump.loss),)) for jump in process.signed_jumps]
    terms += [Coupling(-problem.discount), Derivative(sp.S.One, (TIME,))]
    if "renewal" in problem.extras:
        step = walk(facts)
        idle = 1 - sp.Add(*(jump.rate for jump in step.jumps))
        losses = [*((j.rate, j.loss) for j in step.jumps), (idle, 0)]
        terms = [RenewalStep(g.rate * p, ((x, g.loss - loss),)) for g in step.gains for p, loss in losses]
    conditions: list[Condition] = {
        "ruin": [Absorbing(x, sp.S.One if problem.penalty is None else problem.penalty), Vanishing(x)],
        "capital_injections": [Reflecting(x), Vanishing(x)],
        "dividends": [Absorbing(x, sp.S.Zero), Barrier(x, problem.barrier)],
        "utility": [Terminal(problem.horizon, problem.utility)],
    }[problem.kind]  # type: ignore[assignment]
    unknown = unknown_function(facts)(x)
    chosen = (Optimisation(unknown, problem.bounds, problem.maximises),) if problem.bounds else ()
    return System((x,), (Equation(unknown, tuple(terms), tuple(conditions)),), chosen)
