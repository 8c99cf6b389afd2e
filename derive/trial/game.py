"""All the controls of one regime under a trial solution: a single optimum, a saddle, or the equilibrium of a game.

Everyone but a leader chooses at once, so their first-order conditions are solved together. For a player and an
adversary that gives the saddle point. A leader's condition holds the derivative of their response as well.
"""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from derive.algebra.linear import reached
from derive.closed.form import NoClosedFormError
from derive.criteria.criterion import Bounds
from derive.equations.system import Optimisation
from derive.model.pieces import linear_parts
from derive.trial.controls import Choice, Rules, Setting, level_name

LONGEST_RULE = 80


class Game:
    """`known` holds positive multiples of some controls' slopes, which are simpler than the slopes themselves."""

    def __init__(self, setting: Setting, hamiltonians: Sequence[tuple[Optimisation, sp.Expr]], known: Rules) -> None:
        costs = {u: -h if one.maximises else h for one, h in hamiltonians for u in one.bounds}
        self.leading = [u for one, _ in hamiltonians if one.leads for u in one.bounds]
        slopes = {u: known.get(u) or setting.slope(cost, u) for u, cost in costs.items() if u not in self.leading}
        # Those who choose at once, and whose conditions hold another player's controls or stand in another's.
        owners = {u: one.stake.player for one, _ in hamiltonians for u in one.bounds}
        pairs = [(u, v) for u in slopes for v in slopes if owners[u] != owners[v] and slopes[u].has(v)]
        self.interacting = list(dict.fromkeys(control for pair in pairs for control in pair))
        # In terms of the leader's controls, if there is a leader.
        self.response = Choice(setting, slopes)
        self.policy, self.levels, self.curvatures = self.response.policy, self.response.levels, self.response.curvatures
        if self.leading:
            self._lead(setting, slopes, costs[self.leading[0]])
        self._name_long_rules(setting)

    def _name_long_rules(self, setting: Setting) -> None:
        """Multiplied out in every player's equation, they would take minutes and fill pages."""
        self.policy, self.levels = dict(self.policy), dict(self.levels)
        for control, rule in self.policy.items():
            name = level_name(setting.facts, control)
            if sp.count_ops(rule) > LONGEST_RULE and not rule.has(*setting.states) and name not in self.levels:
                self.policy[control], self.levels[name] = name, rule

    def _lead(self, setting: Setting, slopes: Rules, cost: sp.Expr) -> None:
        """The leader keeps to where the response is free. The proof tests that choice against all the others."""
        moved = reached(self.leading, slopes, lambda cause, u: slopes[u].has(cause))[len(self.leading) :]
        bounds = {u: (-sp.oo, sp.oo) if u in moved else ends for u, ends in setting.bounds.items()}
        inside = Choice(replace(setting, bounds=bounds), slopes)
        if any(rule.has(*self.leading) for rule in inside.levels.values()):
            raise NoClosedFormError("the response to the leader has no formula.")
        own = {}
        for u in self.leading:
            through = sp.Add(*(setting.slope(cost, v) * rule.diff(u) for v, rule in inside.policy.items()))
            own[u] = setting.expander.expanded((setting.slope(cost, u) + through).xreplace(inside.policy))
        leader = Choice(replace(setting, bounds=_where_it_responds(setting, inside, self.leading)), own)
        later = {
            name: rule.xreplace(leader.policy)
            for name, rule in self.response.levels.items()
            if name not in inside.levels
        }
        if any(rule.has(*setting.states) for rule in later.values()):
            raise NoClosedFormError("a response meets its bound at a level of the states.")
        self.levels = inside.levels | leader.levels | later
        followers = {u: setting.expander.expanded(rule.xreplace(leader.policy)) for u, rule in self.policy.items()}
        self.policy, self.curvatures = followers | leader.policy, self.curvatures | leader.curvatures


def _where_it_responds(setting: Setting, inside: Choice, leading: Sequence[sp.Symbol]) -> dict[sp.Symbol, Bounds]:
    """The leader's bounds, narrowed to the values at which a linear response meets its own."""
    bounds = dict(setting.bounds)
    for follower, rule in inside.policy.items():
        causes = [u for u in leading if rule.has(u)]
        line = linear_parts(rule, causes[0]) if len(causes) == 1 and not rule.has(*setting.states) else None
        if line is None or not (direction := inside.sign(line[1])):
            continue
        for side, end in zip((-direction, direction), setting.bounds[follower], strict=True):
            if end not in (-sp.oo, sp.oo) and not end.has(*setting.states):
                low, high = bounds[causes[0]]
                meeting = sp.Min(high, sp.Max(low, setting.expander.expanded((end - line[0]) / line[1])))
                bounds[causes[0]] = (meeting, high) if side < 0 else (low, meeting)
    return bounds
