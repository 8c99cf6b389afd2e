"""Choose the solver for ruin within a horizon."""

from derive.equations.features import features
from derive.equations.problem import control_problem
from derive.model.facts import Facts
from numeric.operators.collocation import Equation
from numeric.solvers.horizon.lattice import OnLattices
from numeric.solvers.horizon.surface import Descent, WithinHorizon
from numeric.solvers.value import Constant, ValueFunction

HORIZON_TOLERANCE = 1e-6


def solve_within_horizon(facts: Facts, tolerance: float | None) -> ValueFunction:
    equation, problem = Equation(facts, tolerance or HORIZON_TOLERANCE), control_problem(facts)
    if (horizon := facts.number(problem.horizon)) == 0:
        return Constant(0.0, "no time is left before the horizon.", equation.tolerance, equation.kind)

    def by_lines() -> ValueFunction:
        falls = not features(facts) & {"diffusion", "varying"} and facts.holds(problem.process.drift < 0)
        descent = Descent(-facts.number(problem.process.drift), equation.jump_rate) if falls else None
        return WithinHorizon(equation, horizon, equation.kinks(facts), descent)

    plain = features(facts) == {"ruin", "horizon"} and facts.holds(problem.process.drift > 0)
    if plain and (equation.kernel.breaks or equation.is_rough):
        if (solution := OnLattices(equation, horizon, by_lines)).is_affordable:
            return solution
    return by_lines()
