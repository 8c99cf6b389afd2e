"""The model as its text states it. Every check starts here, and not from the derived equations.

Each coefficient is the derivative of the written dynamics in its differential. The checks share only the parser and
the laws' definitions with the engine. What E(...) comes to is taken from the engine, and is checked on its own.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from derive.errors import UnsupportedError
from derive.laws import Composite, Renewal
from derive.laws.continuous import Exponential
from derive.model.expect import law_formula, spelled_out
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.model.structure import DT, TIME, Dynamics, Objective
from derive.process.surplus import Jump, Surplus, constant_in_state, loss_of


@dataclass(frozen=True)
class Aim:
    """What the objective asks. What does not apply is None."""

    discount: sp.Expr
    horizon: sp.Expr | None
    # Charged at ruin, as a function of the deficit and the surplus before it. None if ruin does not stop the process.
    charge: sp.Expr | None
    # What is due at the horizon.
    utility: sp.Expr | None
    injects_capital: bool
    pays_dividends: bool
    maximises: bool
    # What accrues per unit time.
    running: sp.Expr
    aversion: sp.Expr | None
    # What a unit of injected capital adds to the value, if any may be injected.
    injection: sp.Expr | None = None
    # The share of a dividend that counts, and the cost of each payment.
    received: sp.Expr = sp.S.One
    fixed_cost: sp.Expr = sp.S.Zero


@dataclass(frozen=True)
class Stated:
    process: Surplus
    bounds: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]
    aim: Aim
    # The wait between claims, under renewal arrivals. The rates of the jumps are then their probabilities.
    wait: sp.Symbol | None

    @property
    def asks_for_plain_ruin(self) -> bool:
        """Whether it is the probability of ruin under a fixed policy, by downward jumps at Poisson times."""
        is_plain = self.aim.charge == 1 and not self.bounds
        return is_plain and self.wait is None and not self.process.gains


def aim_of(facts: Facts, objective: Objective | None = None) -> Aim:
    objective = objective or facts.structure.objective
    due = objective.terminal if objective.utility is None else objective.utility
    if objective.kind == "mean_variance" and due is None:
        due = facts.structure.state
    written = (objective.discount, objective.horizon, objective.penalty, due, objective.running or sp.S.Zero)
    discount, horizon, penalty, utility, running = (
        None if part is None else spelled_out(facts, part) for part in written
    )
    at_ruin = None if objective.at_ruin is None else spelled_out(facts, objective.at_ruin)
    price = objective.injection_cost
    charges = {"ruin": sp.S.One if penalty is None else penalty, "dividends": sp.S.Zero}
    return Aim(
        discount=sp.S.Zero if facts.vanishes(discount) else discount,
        horizon=horizon,
        charge=charges.get(objective.kind, at_ruin),
        utility=utility,
        injects_capital=objective.kind == "capital_injections",
        pays_dividends=objective.kind == "dividends",
        maximises=objective.kind in ("utility", "dividends", "reward", "mean_variance"),
        running=running,
        aversion=None if objective.aversion is None else spelled_out(facts, objective.aversion),
        injection=sp.S.One if objective.kind == "capital_injections" else price and -spelled_out(facts, price),
        received=spelled_out(facts, objective.received or sp.S.One),
        fixed_cost=spelled_out(facts, objective.fixed_cost or sp.S.Zero),
    )


@remembered
def stated(facts: Facts) -> Stated:
    structure = facts.structure
    dynamics = structure.dynamics
    assert dynamics is not None
    losses: list[Jump] = []
    gains: list[Jump] = []
    wait = None
    for name, counter in structure.counters.items():
        change = _in_parameters(facts, dynamics.written.diff(sp.Symbol(f"d{name}")))
        if isinstance(counter, Renewal) and not isinstance(counter.wait, Exponential) and change != 0:
            wait, rate = counter.wait.variable, sp.S.One
        else:
            rate = _in_parameters(facts, counter.rate)
        for probability, size in outcomes(facts, change):
            if not (facts.vanishes(probability * rate) or facts.vanishes(size)):
                is_gain = _is_gain(facts, size)
                (gains if is_gain else losses).append(Jump(probability * rate, size if is_gain else -size))
    drift, variance = (_in_parameters(facts, part) for part in (dynamics.written.diff(DT), _variance(dynamics)))
    process = Surplus(
        structure.state, drift, sp.S.Zero if facts.vanishes(variance) else variance, (*losses,), (*gains,)
    )
    if process.coefficients.has(TIME):
        raise UnsupportedError("dynamics: coefficients that depend on the time t are not supported.")
    bounds = {u: (spelled_out(facts, low), spelled_out(facts, high)) for u, (low, high) in structure.controls.items()}
    return Stated(process, bounds, aim_of(facts), wait)


def _in_parameters(facts: Facts, expression: sp.Expr) -> sp.Expr:
    """Without the surplus, if it drops out at the parameters' values."""
    spelled = settled(facts, spelled_out(facts, expression))
    constant = constant_in_state(facts, spelled)
    return spelled if constant is None else constant


def _variance(dynamics: Dynamics) -> sp.Expr:
    """Each volatility squared, and twice the product of each correlated pair."""
    volatility = {brownian: dynamics.written.diff(brownian) for brownian in dynamics.volatilities}
    variance = sp.Add(*(own**2 for own in volatility.values()))
    for pair, correlation in dynamics.correlations.items():
        variance += 2 * correlation * sp.Mul(*(volatility[brownian] for brownian in pair))
    return variance


def outcomes(facts: Facts, expression: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """(probability, expression), for each value of its discrete variables and each part of its mixtures."""
    for variable, law in facts.structure.laws.items():
        if isinstance(law, Composite) and expression.has(variable):
            for weight, value in law.components():
                chosen = expression.xreplace({variable: law_formula(facts, value)})
                for probability, outcome in outcomes(facts, chosen):
                    yield law_formula(facts, weight) * probability, outcome
            return
    yield sp.S.One, settled(facts, expression)


def _is_gain(facts: Facts, change: sp.Expr) -> bool:
    with suppress(UnsupportedError):
        return loss_of(facts, Jump(sp.S.One, change)).segments[-1].top != 0
    return False
