"""Choose the solver for ruin within a horizon."""

from collections.abc import Callable

from derive.control.problem import control_problem
from derive.facts import Facts
from derive.process import has_samples
from derive.support import features
from numeric.control.howard import Equation
from numeric.horizon.lattice import OnLattices
from numeric.horizon.surface import WithinHorizon
from numeric.value import Constant, ValueFunction

HORIZON_TOLERANCE = 1e-6


def suits_a_lattice(facts: Facts) -> bool:
    process = control_problem(facts).process
    plain = features(facts) == {"ruin", "horizon"} and bool(process.jumps)
    return plain and facts.holds(process.drift > 0) and facts.holds(control_problem(facts).horizon > 0)


def solve_within_horizon(
    facts: Facts, tolerance: float | None, blurred: Callable[[], ValueFunction] | None = None
) -> ValueFunction:
    """`blurred` stands in for the method of lines where the claims are a sample."""
    equation = Equation(facts, tolerance or HORIZON_TOLERANCE)
    if (horizon := facts.number(control_problem(facts).horizon)) == 0:
        return Constant(0.0, "no time is left before the horizon.", equation.tolerance, equation.kind)

    def by_lines() -> ValueFunction:
        return WithinHorizon(equation, horizon, equation.kinks(facts))

    if suits_a_lattice(facts) and (blurred or (equation.kernel.breaks and not has_samples(facts))):
        return OnLattices(equation, horizon, blurred or by_lines)
    return by_lines()
