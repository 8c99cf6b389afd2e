"""Choose the solver for ruin within a horizon."""

from derive.equations.method import Feature
from derive.equations.problem import problem_of
from derive.model.facts import Facts
from numeric.operators.equation import NumericEquation
from numeric.solvers.horizon.lattice import OnLattices
from numeric.solvers.horizon.surface import Descent, WithinHorizon
from numeric.solvers.value import ConstantValue, ValueFunction


def solve_within_horizon(facts: Facts, tolerance: float) -> ValueFunction:
    equation, problem = NumericEquation(facts, tolerance), problem_of(facts)
    if (horizon := facts.number(problem.horizon)) == 0:
        return ConstantValue(0.0, "no time is left before the horizon.", equation.tolerance, problem.boundary)

    def by_lines() -> ValueFunction:
        falls = not problem.features & {Feature.DIFFUSION, Feature.VARYING} and facts.holds(problem.process.drift < 0)
        descent = Descent(-facts.number(problem.process.drift), equation.jump_rate) if falls else None
        return WithinHorizon(equation, horizon, equation.kinks(facts), descent)

    plain = problem.features <= {Feature.RUIN, Feature.HORIZON, Feature.JUMPS, Feature.SAMPLE} and facts.holds(
        problem.process.drift > 0
    )
    if plain and (equation.kernel.breaks or equation.is_rough):
        if (solution := OnLattices(equation, horizon, by_lines)).is_affordable:
            return solution
    return by_lines()
