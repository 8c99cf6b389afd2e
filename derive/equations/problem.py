"""The system read as one equation in one state, which is the form that the rules and the fast solvers take:

    optimum over the controls of (V_t + a V'' + b V' + the jumps' integrals - discount V) = 0.

The coefficients are collected from the system's terms. A term or a condition of any other form becomes a feature that
no method handles, so it is declined by name. A fixed policy is the case with no controls.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from derive.criteria.boundary import Boundary
from derive.criteria.conditions import Reflecting
from derive.criteria.criterion import Bounds, player_of
from derive.equations import building
from derive.equations.method import GENERAL_FORM, SPECTRALLY_NEGATIVE, STOPPED_TOTAL, Feature
from derive.equations.system import Equation
from derive.errors import UnsupportedError
from derive.laws import Any
from derive.model.expect import spelled_out, unfolded
from derive.model.facts import Facts, remembered
from derive.model.pieces import jumps_with_a_control, linear_parts, settled, switches
from derive.model.structure import DEFICIT, TIME, VALUE, Objective
from derive.process.surplus import Jump, Surplus, constant_in_state, is_upward, loss_of
from derive.process.terms import Coupling, Derivative, JumpIntegral, RenewalJump, Source, Term


@dataclass(frozen=True)
class Problem:
    # Without the surplus, if it drops out of all coefficients at the parameters' values.
    process: Surplus
    discount: sp.Expr
    boundary: Boundary
    bounds: Mapping[sp.Symbol, Bounds]
    maximises: bool
    # Stands for -V''/V', through which alone the value enters the choice of controls in a diffusion.
    aversion: sp.Symbol
    # The wait between claims, under renewal arrivals.
    wait: sp.Symbol | None
    features: frozenset[str]
    # What accrues per unit time.
    running: sp.Expr = sp.S.Zero

    @property
    def x(self) -> sp.Symbol:
        return self.process.state

    @property
    def horizon(self) -> sp.Expr | None:
        return None if self.boundary.terminal is None else self.boundary.terminal.horizon

    @property
    def barrier(self) -> sp.Expr | None:
        """The level of a given barrier."""
        return None if self.boundary.payout is None else self.boundary.payout.level

    @property
    def is_homogeneous(self) -> bool:
        """Whether the problem looks the same from every surplus, its boundary aside."""
        return not sp.Tuple(self.process.coefficients, *self.bounds.values()).has(self.x)


@dataclass(frozen=True)
class Collected:
    process: Surplus
    discount: sp.Expr
    wait: sp.Symbol | None
    # The terms that do not fit the form.
    others: tuple[Term, ...]
    running: sp.Expr


def equation_of(facts: Facts) -> Equation:
    equation, *others = building.system_of(facts).equations
    if others:
        raise UnsupportedError("this needs a model with one unknown value: no regimes, players or mean-variance.")
    return equation


@remembered
def _collected(facts: Facts) -> Collected:
    system, equation = building.system_of(facts), equation_of(facts)
    x, terms = system.states[0], list(equation.terms)
    if equation.boundary.terminal is not None:
        terms.remove(Derivative(sp.S.One, (TIME,)))
    drift = diffusion = discount = running = sp.S.Zero
    if (own := player_of(facts).criterion.running) is not None and not own.has(VALUE):
        terms.remove(Source(running := settled(facts, own)))
    jumps, others = [], []
    wait = next((term.wait for term in terms if isinstance(term, RenewalJump)), None)
    # Jumps at Poisson times do not fit beside renewal arrivals.
    arrivals = JumpIntegral if wait is None else RenewalJump
    for term in terms:
        if isinstance(term, Derivative) and term.variables == (x,):
            drift += term.coefficient
        elif isinstance(term, Derivative) and term.variables == (x, x):
            diffusion += term.coefficient
        elif isinstance(term, Coupling) and term.coefficient.free_symbols <= facts.values.keys():
            discount -= term.coefficient
        elif isinstance(term, arrivals) and [state for state, _ in term.moves] == [x]:
            jumps.append(Jump(term.rate, -term.moves[0][1]))
        else:
            others.append(term)
    # With controls, or without a floor, a gain stays a negative loss, which is all that the derivations need.
    is_sorted = equation.boundary.has_floor and not system.optimisations
    rising = [jump for jump in jumps if is_sorted and is_upward(facts, jump)]
    losses = tuple(jump for jump in jumps if jump not in rising)
    gains = tuple(Jump(jump.rate, -jump.loss) for jump in rising)
    return Collected(Surplus(x, drift, 2 * diffusion, losses, gains), discount, wait, tuple(others), running)


def surplus_of(facts: Facts) -> Surplus:
    return _collected(facts).process


@remembered
def levy_surplus(facts: Facts) -> Surplus | None:
    """The process, if none of its coefficients depends on the state at the parameters' values."""
    process, constants = surplus_of(facts), []
    for coefficient in process.coefficients:
        if (constant := constant_in_state(facts, coefficient)) is None:
            return None
        constants.append(constant)
    drift, variance, *parts = constants
    sources, count = tuple(map(Jump, parts[::2], parts[1::2])), len(process.jumps)
    return Surplus(process.state, drift, variance, sources[:count], sources[count:])


@remembered
def problem_of(facts: Facts) -> Problem:
    collected, boundary = _collected(facts), equation_of(facts).boundary
    optimisations = building.system_of(facts).optimisations
    problem = Problem(
        process=levy_surplus(facts) or collected.process,
        discount=collected.discount,
        boundary=boundary,
        bounds=optimisations[0].bounds if optimisations else {},
        maximises=player_of(facts).maximises,
        aversion=facts.structure.fresh("R", "gamma"),
        wait=collected.wait,
        features=frozenset(term.description for term in collected.others) | {c.description for c in boundary.foreign},
        running=collected.running,
    )
    return replace(problem, features=problem.features | _features(facts, problem))


def _features(facts: Facts, problem: Problem) -> set[Feature]:
    boundary, process = problem.boundary, surplus_of(facts)
    waits = (wait for _, wait in unfolded(facts, problem.wait or sp.S.One))
    drawn = sp.Tuple(process.coefficients, *waits)
    present = {
        Feature.RUIN: boundary.absorbing is not None and boundary.vanishes,
        Feature.STOPPED: boundary.absorbing is not None and not (boundary.vanishes or boundary.payout),
        Feature.RUNNING: problem.running != 0,
        Feature.INJECTIONS: boundary.injects and boundary.payout is None,
        Feature.RESCUE: boundary.injects and boundary.payout is not None,
        Feature.TAX: boundary.payout is not None and boundary.payout.received != 1,
        Feature.FIXED_COST: boundary.payout is not None and boundary.payout.fixed_cost != 0,
        Feature.UTILITY: not boundary.has_floor,
        Feature.DIVIDENDS: boundary.payout is not None,
        Feature.HORIZON: boundary.terminal is not None,
        Feature.DISCOUNT: problem.discount != 0,
        Feature.PENALTY: boundary.penalty is not None and boundary.vanishes,
        Feature.BARRIER: boundary.payout is not None and boundary.payout.level is not None,
        Feature.JUMPS: process.jumps,
        Feature.CONTROLS: problem.bounds,
        Feature.RENEWAL: problem.wait is not None,
        Feature.UPWARD: process.gains or any(is_upward(facts, jump) for jump in process.jumps),
        Feature.DIFFUSION: process.variance != 0,
        Feature.VARYING: levy_surplus(facts) is None,
        Feature.SAMPLE: any(law.sample and drawn.has(y) for y, law in facts.structure.laws.items()),
    }
    return {feature for feature, holds in present.items() if holds}


@remembered
def features_of(facts: Facts) -> frozenset[str]:
    """Those of any model in continuous time. Only one of the one-state form is looked at more closely."""
    structure, system = facts.structure, building.system_of(facts)
    terms = [term for equation in system.equations for term in equation.terms]
    present = {
        Feature.ADVERSARY: any(party.adversary for party in structure.parties),
        Feature.PLAYERS: structure.parties[0].name,
        Feature.STATES: len(structure.continuous) > 1,
        Feature.REGIMES: structure.readings,
        Feature.TIME: building.depends_on_time(structure),
        Feature.MOVING: any(part.has(structure.state) for law in structure.laws.values() for part in law.expressions()),
        Feature.CONTROLS: system.optimisations,
        Feature.REFLECTION: any(equation.boundary.all_of(Reflecting) for equation in system.equations),
        Feature.STEPS: any(jumps_with_a_control(facts, part) for term in terms for part in term.expressions),
        Feature.RENEWAL: any(isinstance(term, RenewalJump) for term in terms),
    }
    features: set[str] = {feature for feature, holds in present.items() if holds}
    features |= {condition.description for equation in system.equations for condition in equation.boundary.foreign}
    for party, stake in zip(structure.parties, system.stakes, strict=False):
        features |= _of_objective(party.objective, system.equations[min(stake.weights)].boundary, structure.state)
    if features.isdisjoint(GENERAL_FORM):
        if _is_regular(facts):
            return problem_of(facts).features
        features.add(Feature.IRREGULAR)
    return frozenset(features)


def _is_regular(facts: Facts) -> bool:
    """Whether each jump keeps its direction and is piecewise linear in one claim, and a penalty's kinks linear."""
    process, penalty = _collected(facts).process, equation_of(facts).boundary.penalty
    try:
        for jump in process.jumps:
            loss_of(facts, Jump(jump.rate, -jump.loss) if is_upward(facts, jump) else jump)
    except UnsupportedError:
        return False
    return penalty is None or all(linear_parts(switch, DEFICIT) for switch in switches(penalty, DEFICIT))


def _of_objective(objective: Objective, boundary: Boundary, x: sp.Symbol) -> frozenset[Feature]:
    is_named = boundary.vanishes or boundary.payout or objective.utility is not None or objective.aversion is not None
    present = {
        Feature.TOTAL: not is_named,
        Feature.STOPPED: boundary.absorbing is not None and not is_named,
        Feature.MEAN_VARIANCE: objective.aversion is not None,
        Feature.RUNNING: objective.running is not None,
        Feature.MOVING: objective.discount.has(x),
        Feature.RUIN: boundary.absorbing is not None and boundary.vanishes,
        Feature.INJECTIONS: boundary.injects and boundary.payout is None,
        Feature.UTILITY: objective.utility is not None,
        Feature.DIVIDENDS: boundary.payout is not None,
        Feature.HORIZON: boundary.terminal is not None,
        Feature.PENALTY: boundary.penalty is not None and boundary.vanishes,
    }
    return frozenset(feature for feature, holds in present.items() if holds)


def is_general(facts: Facts) -> bool:
    """Whether the model is in continuous time, and not of the one-state form."""
    return facts.structure.step is None and not features_of(facts).isdisjoint(GENERAL_FORM)


def is_stopped_total(facts: Facts) -> bool:
    """Whether it is of the one-state form but for its objective, a stationary total that ends at ruin."""
    if facts.structure.step is not None or not features_of(facts) & GENERAL_FORM:
        return False
    others = features_of(facts) - STOPPED_TOTAL - {Feature.CONTROLS, Feature.RUIN, Feature.PENALTY}
    return not others and equation_of(facts).boundary.has_floor and _is_regular(facts)


ULTIMATE_RUIN = SPECTRALLY_NEGATIVE | {Feature.RUIN, Feature.SAMPLE}
RUIN_EVER = ULTIMATE_RUIN | {Feature.RENEWAL, Feature.UPWARD}


def asks_for_ruin_ever(facts: Facts) -> bool:
    """Whether the question is the plain probability of ruin under a fixed policy, in continuous time."""
    return facts.structure.step is None and features_of(facts) <= RUIN_EVER


def asks_for_ultimate_ruin(facts: Facts) -> bool:
    """The same, for downward jumps at Poisson times: the question whose equation is of Volterra type."""
    return facts.structure.step is None and features_of(facts) <= ULTIMATE_RUIN


@remembered
def unspecified_laws(facts: Facts) -> list[sp.Symbol]:
    """The random variables of the process whose law is Any()."""
    if (step := facts.structure.step) is None:
        terms = (term for equation in building.system_of(facts).equations for term in equation.terms)
        coefficients = sp.Tuple(*(part for term in terms for part in term.expressions))
    else:
        coefficients = spelled_out(facts, step)
    return [y for y, law in facts.structure.laws.items() if isinstance(law, Any) and coefficients.has(y)]
