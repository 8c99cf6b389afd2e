"""From a march to probabilities: normalise at infinity, and go further out only when asked.

psi(x) is the mass of g beyond x. The mass beyond each edge is fixed once, as soon as it is known well enough, so a
value does not depend on what was asked before it.
"""

import numpy as np

from derive.errors import UnsupportedError
from numeric.compile.lambdify import Array
from numeric.solvers.fixed.march import EPS, March, Scheme
from numeric.solvers.fixed.slope_problem import SlopeProblem
from numeric.solvers.fixed.start import Start, natural_start, regular_start, restart_point
from numeric.solvers.value import confined

UNDERFLOW = 1e-285
FARTHEST = 1e100
# A power tail is trusted once its sum has stayed the same over this many panels.
LAG = 8


class Curve:
    def __init__(self, problem: SlopeProblem, scheme: Scheme) -> None:
        self.problem, self.scheme = problem, scheme
        self._settles_at = problem.settles_at()
        self._begin(natural_start(problem, offset=1e-11 if scheme.nudge == 0 else 1e-10))
        self._normalise()

    def _begin(self, start: Start) -> None:
        problem = self.problem
        self.march, self.finished = March(problem, self.scheme, start), False
        self._tails: list[float] = []
        self._beyond, self._beyond_errors = np.empty(0), np.empty(0)
        self._single_jump = np.minimum(problem.single_jump(start.point), 1e-3)

    def _normalise(self) -> None:
        """March until the total mass is known, skipping any interval over which phi grows beyond all measure."""
        survey, falling = self.problem.survey, self.problem.net_drift < 0
        looked_ahead_to, entry_mass = 0.0, None
        while not self._beyond.size:
            march = self.march
            if not 1e-20 < (mass := self._mass()) < 1e20 and mass > 0:
                march.rescale(1 / mass)
                self._tails = [tail / mass for tail in self._tails]
                entry_mass, mass = entry_mass and entry_mass / mass, 1.0
            here = float(march.edges[-1])
            cell = min(int(np.searchsorted(survey, here)), survey.size - 1)
            entry_mass = (entry_mass or mass) if falling[cell] else None
            grows_steeply = entry_mass and (mass > 1e9 * entry_mass or march.start.exponent > 100)
            if grows_steeply and here > looked_ahead_to and not falling[cell:].all():
                looked_ahead_to = survey[cell + np.argmin(falling[cell:])]
                folds = 44 if self.scheme.nudge == 0 else 38
                if (point := restart_point(self.problem, here, looked_ahead_to, folds)) is not None and point > here:
                    self._begin(regular_start(self.problem, point, 1e3 * np.exp(-folds)))
                    entry_mass = None
            self._advance()
        self.total = self.march.first_value + self._beyond[0]

    def _mass(self) -> float:
        return self.march.first_value + float(self.march.masses.sum())

    def _advance(self) -> None:
        march = self.march
        moved = march.advance()
        if march.count == 0:
            raise self._failure()
        here, mass = float(march.edges[-1]), self._mass()
        if moved:
            self._tails.append(self._power_tail())
        tail, error = self._rest(mass)
        underflow = march.slopes[-1] * here < UNDERFLOW * mass or here >= self.problem.ceiling * (1 - 1e-13)
        self.finished = underflow or not moved or here > FARTHEST * self.problem.scale
        if underflow:
            tail, error = 0.0, 1e3 * UNDERFLOW * mass
        elif self.finished:
            error *= march.count / LAG  # a sum that has not settled by now may creep on for as long again
        if underflow and here < self._settles_at and not self._beyond.size:
            raise UnsupportedError(
                f"ruin is less likely than {UNDERFLOW:g} by {self.problem.state} = {here:.3g}, before an interval of "
                "downward drift. Weighing the two against each other is beyond double precision."
            )
        if here < self._settles_at or (not underflow and here < self.problem.switches.max(initial=0) * (1 + 1e-9)):
            error = np.inf
        if self.finished and not self._beyond.size and not error < mass + tail < np.inf:
            raise self._failure()
        if np.isfinite(tail):
            self._fix(tail, error, mass)
        elif self.finished:
            self._fix(0.0, float(self._beyond[-1]), mass)

    def _failure(self) -> UnsupportedError:
        return UnsupportedError(
            f"the solver could not get past {self.problem.state} = {self.march.edges[-1]:.3g}. "
            "Ruin may be certain, as survival had not levelled off there, or a coefficient may be singular."
        )

    def _power_tail(self) -> float:
        """The mass beyond the march, if g goes on as the power that it is on the last panel."""
        near, far = self.march.edges[-2:] * self.march.slopes[-2:]
        return float(self.march.masses[-1] * (far / (near - far))) if near > far >= 0 else np.inf

    def _rest(self, mass: float) -> tuple[float, float]:
        """The best estimate of the mass beyond the march, and its error."""
        march, problem = self.march, self.problem
        tail, here = self._tails[-1], march.edges[-1]
        error = 30 * max(tail, march.slopes[-1] * here)
        if len(self._tails) > LAG and np.isfinite(tail) and here > 10 * march.edges[-1 - LAG]:
            error = min(error, 3 * abs(tail + march.masses[-LAG:].sum() - self._tails[-1 - LAG]))
        if (least := mass * self._single_jump[np.searchsorted(problem.survey, here)]) > 3 * tail:
            error = max(error, 30 * least)
        if problem.outflow and march.start.point == 0:
            total = (
                problem.diffusion(0.0) * march.slopes[0] + problem.drift(0.0) * march.first_value
            ) / problem.outflow
            rounding = total * (0.01 * self.scheme.tolerance + 100 * EPS)
            if rounding < error and total - mass > 10 * rounding:
                return float(total - mass), float(rounding)
        return tail, error

    def _fix(self, tail: float, error: float, mass: float) -> None:
        fixed = self._beyond.size
        beyond = tail + np.cumsum(np.r_[self.march.masses, 0][fixed:][::-1])[::-1]
        known = self.finished | (error <= self.scheme.tolerance * np.minimum(mass + tail, 100 * beyond))
        count = int(known.sum())
        self._beyond = np.r_[self._beyond, beyond[:count]]
        self._beyond_errors = np.r_[self._beyond_errors, np.full(count, error)]

    def panels(self, x: Array) -> Array:
        """For each x, the index of the panel that holds it: -1 before the first, and the count after the last."""
        farthest = x.max(initial=0)
        while not self.finished and self.march.edges[self._beyond.size - 1] <= farthest:
            self._advance()
        return np.searchsorted(self.march.edges, x, "right") - 1

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """psi, and the part of its error that comes from the two ends of the march."""
        march, index = self.march, self.panels(x)
        start = march.start
        panel, rest = march.field.rest_of_panel(np.clip(x, march.edges[0], march.edges[-1]))
        following = np.minimum(panel + 1, self._beyond.size - 1)
        psi = (self._beyond[following] + np.where(x < march.edges[-1], np.maximum(rest, 0), 0)) / self.total
        error = (self._beyond_errors[following] + psi * self._beyond_errors[0]) / self.total

        before, after = index < 0, index >= march.count
        share = np.maximum(x[before] - start.floor, 0) / ((start.point - start.floor) or 1)
        # An exponent next to zero means that phi jumps at the floor.
        risen = share**start.exponent if start.exponent > 1e-9 else 1.0 * (x[before] >= start.floor)
        psi[before] = 1 - march.first_value / self.total * risen
        psi[x == start.point] = 1 - march.first_value / self.total
        error[after] += psi[after]
        psi[after] = 0
        return confined(psi, error + start.skipped * psi)
