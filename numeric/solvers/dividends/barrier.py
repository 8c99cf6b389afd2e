"""What the solvers for dividends share: the value above the barrier, and the verdict on its optimality."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from derive.verification.findings import Finding
from numeric.compile.lambdify import Array
from numeric.solvers.value import ValueFunction

# Distances above the barrier at which the inequality is tested, in units of the problem's scale.
ABOVE = np.unique(np.r_[np.geomspace(1e-5, 1e12, 250), np.linspace(0.1, 40, 400)])


class UnderBarrier(ValueFunction):
    barrier: float

    @abstractmethod
    def _below(self, x: Array) -> tuple[Array, Array]:
        """The value and its error up to the barrier."""

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        value, error = self._below(np.minimum(x, self.barrier))
        value = value + np.maximum(x - self.barrier, 0)
        return value, error + 1e-15 * value

    def findings(self) -> Mapping[str, Finding]:
        statement = f"Waiting was compared with paying at {ABOVE.size} surpluses above the barrier, out to very far."
        if self.policy(np.array([self.barrier])):
            statement += " Below it, the whole range of each control was searched at every step."
        return {**super().findings(), "optimality": Finding("tested", statement)}

    def _judge(self, x: Array, gain: Array, discount: float) -> None:
        """`gain` is what waiting earns per unit time over paying at once, at the surpluses x above the barrier."""
        worst = int(np.argmax(gain))
        top = float(self._below(np.array([self.barrier]))[0][0])
        self.notes = (f"the optimal barrier is at {self.barrier:.9g}; the variational inequality holds above it.",)
        if gain[worst] > discount * self.tolerance * max(top, self.scale):
            self.status = "bound"
            self.notes = (
                f"no single barrier is optimal. The best one is at {self.barrier:.9g}, but near {x[worst]:.4g} waiting "
                f"beats paying. Its value is a lower bound, short by at most {1.01 * gain[worst] / discount:.2g}.",
            )
