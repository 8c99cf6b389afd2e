"""Dividends from a controlled diffusion.

Below the barrier the HJB equation gives R = -V''/V' from the ratio p = V/V', as the largest (b - discount p)/a that
the controls can reach. So p' = 1 + p R, from p(0) = 0, and the barrier is where R has fallen to zero. It is integrated
in log x, in which the power that V starts as is a straight line.
"""

from itertools import count
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from derive.control.safe import safety
from derive.equations.problem import problem_of
from derive.errors import UnsupportedError
from derive.model.facts import Facts
from numeric.compile.lambdify import Array
from numeric.operators.equation import NumericEquation
from numeric.solvers.dividends.barrier import ABOVE, UnderBarrier

MOST_IMPROVEMENTS, MOST_SLOPES = 60, 4000


class ControlledDividends(UnderBarrier):
    """The error is the gap to a run at a looser tolerance, from a later start."""

    method = "an equation for the ratio V/V'"
    compared_with = "a run at a looser tolerance"

    def __init__(self, facts: Facts, tolerance: float | None) -> None:
        equation = NumericEquation(facts, 1e-8)
        self.boundary = equation.boundary
        self._chooser = equation.chooser
        self._discount = facts.number(problem_of(facts).discount)
        self.scale = equation.scale
        self.tolerance = tolerance or (1e-5 if self._chooser.searched else 1e-8)
        safe = safety(facts).safe
        if safe and not facts.holds(
            problem_of(facts).process.drift.xreplace(safe.controls).subs(facts.structure.state, 0) <= 0
        ):
            raise UnsupportedError("dividends cannot be combined with a control that earns without any risk.")
        self.barrier, self._runs = 0.0, []
        if self._best_drift(np.zeros(1))[0] > 0:
            self._runs = [self._run(max(self.tolerance * share, 1e-13)) for share in (2e-4, 3e-3)]
            self.barrier = float(np.exp(self._runs[0].t[-1]))
        self.switches = (self.barrier,)
        x = self.barrier + self.scale * ABOVE
        self._judge(x, self._best_drift(x) - self._discount * self.evaluate(x)[0], self._discount)

    def _best_drift(self, x: Array) -> Array:
        if np.isinf(self._chooser.bounds(x)).any():
            raise UnsupportedError("with an unbounded control, waiting always pays, and no barrier is optimal.")
        return -self._choose(x, self._chooser.plain(x), np.full(x.shape, 1e-300), np.ones(x.shape))[1]

    def _choose(self, x: Array, start: Array, aversion: Array, unit: Array) -> tuple[Array, Array]:
        return self._chooser.best(x, start, aversion, lambda a, b, _: (a * aversion - b) / unit, lambda _: 0 * x, 12)

    def _best(self, x: Array, ratio: Array, controls: Array, guess: Array) -> tuple[Array, Array]:
        """R and the controls that attain it, by Dinkelbach's iteration."""

        def attained(trial: Array) -> Array:
            gain = self._chooser.drift(x, *trial) - self._discount * ratio
            a = self._chooser.diffusion(x, *trial)
            return np.where(a > 0, gain / np.maximum(a, 1e-300), -1e300)

        best = attained(controls)
        for _ in range(MOST_IMPROVEMENTS):
            unit = self._discount * ratio + np.abs(self._chooser.drift(x, *controls))
            trial = self._choose(x, controls, np.maximum(guess, 1e-300), unit)[0]
            controls = np.where((found := attained(trial)) > best, trial, controls)
            best = np.maximum(found, best)
            # The error is squared at each step.
            if np.all(np.abs(best - guess) <= 1e-3 * self.tolerance**0.5 * np.abs(best)):
                break
            guess = best
        return best, controls

    def _run(self, accuracy: float) -> Any:
        controls, product = self._chooser.plain(np.zeros(1)), 1.0
        calls = count()

        def slopes(log: float, state: Array) -> list[float]:
            """Of p/x and of log V."""
            nonlocal controls, product
            if next(calls) > MOST_SLOPES:
                raise UnsupportedError("the equation for V/V' is too stiff.")
            x = np.exp([log])
            ratio = max(state[0], 1e-3) * x
            rate, controls = self._best(x, ratio, controls, product / ratio)
            product = float((ratio * rate)[0])
            return [1 + product - state[0], float((x / ratio)[0])]

        def barrier(log: float, state: Array) -> float:
            return float(self._best_drift(x := np.exp([log]))[0] - self._discount * state[0] * x[0])

        barrier.terminal = True  # type: ignore[attr-defined]
        # The moments of a very small cap are lost in rounding, so a search starts later.
        first = 1e-4 if self._chooser.searched else accuracy * 1e-3
        span = np.log(self.scale) + np.log([first, 1e12])
        # A power keeps p/x constant, so that is the ratio to start from.
        start = 1.0
        for _ in range(30):
            start += slopes(span[0], np.array([start]))[0]
        options = {
            "rtol": max(accuracy / 30, 3e-14),
            "atol": accuracy,
            "max_step": 1.0,
            "events": barrier,
            "dense_output": True,
        }
        if (run := solve_ivp(slopes, span, [start, 0], "DOP853", **options)).status != 1:
            raise UnsupportedError("no barrier was reached: waiting always pays, and the value may be infinite.")
        return run

    @staticmethod
    def _along(run: Any, x: Array) -> tuple[Array, Array]:
        """p and V. Before the start they go on as a power, and after the barrier V as a straight line."""
        log = np.log(np.maximum(x, 1e-300))
        (share, height) = run.sol(inside := np.clip(log, run.t[0], run.t[-1]))
        (last, top) = run.y[:, -1]
        barrier = np.exp(run.t[-1])
        value = last * barrier * np.exp(height - top + np.minimum(log - inside, 0) / share)
        return share * x, (value + np.maximum(x - barrier, 0)) * (x > 0)

    def _below(self, x: Array) -> tuple[Array, Array]:
        if not self._runs:
            return np.zeros(x.shape), np.zeros(x.shape)
        fine, coarse = (self._along(run, np.r_[x, self.barrier * np.geomspace(1e-4, 1, 30)])[1] for run in self._runs)
        gaps, size = np.abs(fine - coarse), x.size
        return fine[:size], gaps[:size] + (np.max(gaps[size:] / fine[size:]) + self.tolerance / 100) * fine[:size]

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        """Above the barrier the excess is paid at once, so the controls are those at the barrier."""
        if not self._runs:
            return self._chooser.shown(self._chooser.plain(0 * x))
        x = np.clip(x, np.exp(self._runs[0].t[0]), self.barrier)
        ratio = self._along(self._runs[0], x)[0]
        rate, controls = self._best(x, ratio, self._chooser.plain(x), 1 / ratio)
        unit = self._discount * ratio + np.abs(self._chooser.drift(x, *controls))
        return self._chooser.shown(self._choose(x, controls, np.maximum(rate, 1e-300), unit)[0])
