"""What a player optimises. This is the only module of the engine that knows the kinds of objective by name.

With d the discount and tau the time of ruin or the horizon, a criterion's value is the mean of exp(-d tau) times the
payoff at tau, plus the discounted injections or dividends on the way. Its boundary says which of these there are.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace

import sympy as sp

from derive.criteria.boundary import Boundary
from derive.criteria.conditions import Absorbing, Condition, Terminal, Vanishing, injections, payments
from derive.criteria.reflection import reflections
from derive.errors import RuinlabError, UnsupportedError, located
from derive.language.unparse import unparse
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.model.pieces import linear_parts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME, Objective, Party

Bounds = tuple[sp.Expr, sp.Expr]


@dataclass(frozen=True)
class Criterion:
    # What the value is: in a few words, and as the end of a sentence for the derivation.
    quantity: str
    meaning: str
    boundary: Boundary
    discount: sp.Expr
    is_reward: bool = False
    # What accrues per unit time.
    running: sp.Expr | None = None
    # Half of this, times the variance of the payoff at the horizon, is taken off the value.
    aversion: sp.Expr | None = None


@dataclass(frozen=True)
class Player:
    controls: Mapping[sp.Symbol, Bounds]
    criterion: Criterion
    name: str = ""
    # The controls that are chosen against this player.
    adversary: Mapping[sp.Symbol, Bounds] = field(default_factory=dict)
    leads: bool = False

    @property
    def maximises(self) -> bool:
        return self.criterion.is_reward


def ruin(x: sp.Symbol, objective: Objective) -> Criterion:
    _require_keys(objective, "penalty", "running")
    if objective.penalty is None:
        quantity = "ruin probability"
        meaning = "the probability of ruin, discounted if there is a discount"
        floor = Absorbing(x, sp.S.One)
    else:
        quantity = "penalty at ruin"
        meaning = "the expected discounted penalty at ruin"
        floor = Absorbing(x, objective.penalty, is_penalty=True)
    return Criterion(
        quantity, meaning, _until_horizon(objective, floor, Vanishing(x)), objective.discount, running=objective.running
    )


def capital_injections(x: sp.Symbol, objective: Objective) -> Criterion:
    _require_keys(objective)
    meaning = "the expected discounted capital that keeps the surplus from falling below zero"
    boundary = _until_horizon(objective, injections(x, sp.S.One, is_forced=True), Vanishing(x))
    return Criterion("capital injections", meaning, boundary, objective.discount)


def dividends(x: sp.Symbol, objective: Objective) -> Criterion:
    _require_keys(objective, "barrier", "fixed_cost", "received", "injection_cost")
    if objective.discount == 0 and objective.horizon is None:
        raise RuinlabError("objective.discount: dividends need a positive discount.")
    meaning = "the expected discounted dividends until ruin. The equation holds where none are paid"
    payout = payments(x, objective.barrier, objective.received or sp.S.One, objective.fixed_cost or sp.S.Zero)
    if objective.barrier is not None and objective.fixed_cost:
        raise RuinlabError(
            "objective.fixed_cost: a given barrier makes endlessly many payments. Leave it to be chosen."
        )
    quantity, rescue = "dividends", []
    if objective.injection_cost is not None:
        quantity, rescue = "dividends less injections", [injections(x, -objective.injection_cost, is_forced=False)]
        meaning = meaning.replace(" until ruin", " less the cost of injections, until ruin is allowed")
    boundary = _until_horizon(objective, Absorbing(x, sp.S.Zero), *rescue, payout)
    return Criterion(quantity, meaning, boundary, objective.discount, is_reward=True)


def utility(x: sp.Symbol, objective: Objective) -> Criterion:
    for key in ("utility", "horizon"):
        if getattr(objective, key) is None:
            raise RuinlabError(f"objective.{key}: it is missing, and the kind utility needs it.")
    _require_keys(objective, "utility", "running")
    meaning = "the expected utility at the horizon. The surplus may pass below zero"
    boundary = Boundary((Terminal(objective.horizon, objective.utility),))
    return Criterion("expected utility", meaning, boundary, objective.discount, True, objective.running)


def reward(x: sp.Symbol, objective: Objective) -> Criterion:
    _require_keys(objective, "running", "terminal", "at_ruin")
    if (objective.running, objective.terminal, objective.at_ruin) == (None, None, None):
        raise RuinlabError(f"objective: the kind {objective.kind} needs running, terminal or at_ruin.")
    if objective.terminal is not None and objective.horizon is None:
        raise RuinlabError("objective.terminal: it needs a horizon.")
    conditions: list[Condition] = []
    if objective.at_ruin is not None:
        conditions.append(Absorbing(x, objective.at_ruin, is_penalty=True))
    if objective.horizon is not None:
        conditions.append(Terminal(objective.horizon, sp.S.Zero if objective.terminal is None else objective.terminal))
    meaning = f"the expected discounted total {objective.kind}"
    return Criterion(
        f"expected {objective.kind}", meaning, Boundary((*conditions,)), objective.discount, True, objective.running
    )


def cost(x: sp.Symbol, objective: Objective) -> Criterion:
    return replace(reward(x, objective), is_reward=False)


def mean_variance(x: sp.Symbol, objective: Objective) -> Criterion:
    for key in ("aversion", "horizon"):
        if getattr(objective, key) is None:
            raise RuinlabError(f"objective.{key}: it is missing, and the kind mean_variance needs it.")
    _require_keys(objective, "aversion", "committed", "terminal", "running")
    if objective.discount != 0:
        raise UnsupportedError("objective.discount: the kind mean_variance cannot be combined with a discount.")
    boundary = Boundary((Terminal(objective.horizon, x if objective.terminal is None else objective.terminal),))
    meaning = "the mean at the horizon, less half the aversion times the variance"
    return Criterion("mean-variance value", meaning, boundary, sp.S.Zero, True, objective.running, objective.aversion)


KINDS: dict[str, Callable[[sp.Symbol, Objective], Criterion]] = {
    kind.__name__: kind for kind in (ruin, capital_injections, utility, dividends, reward, cost, mean_variance)
}
_KEYS = {
    "penalty": "a penalty",
    "barrier": "a given barrier",
    "utility": "a utility",
    "running": "a running term",
    "terminal": "a terminal term",
    "at_ruin": "a payment at ruin",
    "aversion": "an aversion",
    "committed": "a commitment",
    "fixed_cost": "a fixed cost",
    "received": "a tax on dividends",
    "injection_cost": "a cost of injections",
}


def _until_horizon(objective: Objective, *conditions: Condition) -> Boundary:
    """Nothing that happens after a horizon counts."""
    ending = () if objective.horizon is None else (Terminal(objective.horizon, sp.S.Zero),)
    return Boundary((*conditions, *ending))


def _require_keys(objective: Objective, *allowed: str) -> None:
    for key in _KEYS:
        if key not in allowed and getattr(objective, key) is not None:
            advice = " A barrier belongs to kind=dividends." if key == "barrier" else ""
            raise UnsupportedError(
                f"objective.{key}: the kind {objective.kind} cannot be combined with {_KEYS[key]}.{advice}"
            )


def player_of(facts: Facts) -> Player:
    """The first player, who in most models is the only one."""
    return players_of(facts)[0]


@remembered
def players_of(facts: Facts) -> tuple[Player, ...]:
    """Of a model or of one of its regimes, with everything in the model's parameters."""
    players = []
    for party in facts.structure.parties:
        with located(party.name and f"players.{party.name}"):
            players.append(_player(facts, party))
    return tuple(players)


def _player(facts: Facts, party: Party) -> Player:
    structure, objective = facts.structure, party.objective
    written = {field.name: getattr(objective, field.name) for field in fields(objective)}
    spelled = {key: spelled_out(facts, part) for key, part in written.items() if isinstance(part, sp.Expr)}
    spelled |= {key: sp.S.Zero for key in ("discount", "fixed_cost") if key in spelled and facts.vanishes(spelled[key])}
    if "injection_cost" in spelled and not facts.holds(spelled["injection_cost"] >= spelled.get("received", 1)):
        raise RuinlabError(
            "objective.injection_cost: capital that costs less than a dividend earns gives an endless gain."
        )
    charged = (DEFICIT, SURPLUS_BEFORE, *structure.states[1:])
    arguments = {"penalty": charged, "at_ruin": (*charged, structure.state, TIME)}
    for key, variables in (arguments | dict.fromkeys(("utility", "terminal"), structure.states)).items():
        if key in spelled and spelled[key].free_symbols - {*variables, *structure.parameters}:
            allowed = ", ".join(map(str, variables))
            raise RuinlabError(f"objective.{key}: it may depend on {allowed} and the parameters only.")
    controls = {u: (spelled_out(facts, low), spelled_out(facts, high)) for u, (low, high) in structure.controls.items()}
    criterion = KINDS[objective.kind](structure.state, replace(objective, **spelled))
    if structure.further:
        conditions = _with_floors(facts, criterion.boundary, objective.ruined).conditions
        criterion = replace(criterion, boundary=Boundary((*conditions, *reflections(facts))))
    own, against = ({u: controls[u] for u in names} for names in (party.controls, party.adversary))
    return Player(own, criterion, party.name, against, party.leads)


def _with_floors(facts: Facts, boundary: Boundary, ruined: sp.Basic) -> Boundary:
    """Ruin is the fall of the surplus below zero, or that of any of some further states below a level."""
    x, floors = facts.structure.state, dict[sp.Symbol, sp.Expr]()
    for test in sp.Or.make_args(spelled_out(facts, ruined)):
        is_order = isinstance(test, sp.Rel) and not isinstance(test, sp.Eq | sp.Ne)
        states = [state for state in facts.structure.continuous if test.has(state)]
        line = linear_parts(test.lts - test.gts, states[0]) if is_order and len(states) == 1 else None
        if line is None or sp.Tuple(*line).free_symbols - facts.values.keys() or not facts.holds(line[1] > 0):
            floors.clear()
            break
        floors[states[0]] = -line[0] / line[1]
    if x not in floors or not facts.vanishes(floors.pop(x)) or (floors and boundary.absorbing is None):
        if boundary.has_floor:
            raise UnsupportedError(
                f"objective.ruined: in continuous time ruin is {x} < 0, or that or a further state's fall below a "
                f"constant, not {unparse(ruined)}. Let the states be the distances from ruin."
            )
        return boundary
    widened: list[Condition] = []
    for condition in boundary.conditions:
        if isinstance(condition, Absorbing):
            condition = replace(condition, others=tuple(floors.items()))
        elif isinstance(condition, Vanishing):
            condition = replace(condition, others=tuple(floors))
        widened.append(condition)
    return Boundary(tuple(widened))
