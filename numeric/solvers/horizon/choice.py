"""Choose the solver for ruin within a horizon."""

from collections import defaultdict
from fractions import Fraction

from derive.equations.method import Feature
from derive.equations.problem import problem_of
from derive.model.facts import Facts
from numeric.operators.equation import NumericEquation
from numeric.solvers.discrete.exact import fraction
from numeric.solvers.horizon.claims_only import MOST_CLAIMS, ClaimsOnly
from numeric.solvers.horizon.lattice import OnLattices
from numeric.solvers.horizon.surface import Descent, WithinHorizon
from numeric.solvers.value import ConstantValue, ValueFunction


def _fixed_sizes(facts: Facts) -> dict[Fraction, float]:
    """The rate of the claims of each size, if nothing else moves the surplus."""
    problem, rates = problem_of(facts), defaultdict[Fraction, float](float)
    if problem.features != {Feature.RUIN, Feature.HORIZON, Feature.JUMPS} or not facts.vanishes(problem.process.drift):
        return {}
    for jump in problem.process.jumps:
        if jump.loss.free_symbols - facts.values.keys():
            return {}
        rates[fraction(facts.value(jump.loss, 150))] += facts.number(jump.rate)
    return {size: rate for size, rate in rates.items() if size > 0}


def solve_within_horizon(facts: Facts, tolerance: float) -> ValueFunction:
    equation, problem = NumericEquation(facts, tolerance), problem_of(facts)
    if (horizon := facts.number(problem.horizon)) == 0:
        return ConstantValue(0.0, "no time is left before the horizon.", equation.tolerance, problem.boundary)

    if (rates := _fixed_sizes(facts)) and sum(rates.values()) * horizon <= MOST_CLAIMS:
        return ClaimsOnly(rates, horizon, tolerance)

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
