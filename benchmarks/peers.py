"""Other packages on the same jobs. Each entry gives a grid, the values on it, and a way to time it again."""

import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.jobs import Job, seconds
from numeric.compile.lambdify import Array


@dataclass(frozen=True)
class Entry:
    x: Array
    values: Array
    times: Callable[[], list[float]]

    @classmethod
    def of(cls, x: Array, run: Callable[[], Array]) -> "Entry":
        return cls(x, run(), lambda: seconds(run))


ACTUAR = """
suppressMessages(library(actuar))
x <- seq(0, 10, length.out = 1000)
run <- function() ruin(claims = "exponential", par.claims = list(rate = c(3, 7), weights = c(0.5, 0.5)),
                       wait = "exponential", par.wait = list(rate = 1), premium.rate = 1/3)(x)
values <- run()
times <- replicate(100, { start <- Sys.time(); run(); as.numeric(Sys.time() - start, units = "secs") })
cat(sprintf("%.17g", c(values, times)))
"""


def actuar(job: Job) -> Entry:
    """Timed inside R, so its start-up does not count."""

    def run() -> Array:
        done = shutil.which("Rscript") and subprocess.run(["Rscript", "-e", ACTUAR], capture_output=True, text=True)
        if not done or done.returncode:
            raise ModuleNotFoundError(name="R with actuar")
        return np.array(done.stdout.split(), float)

    return Entry(job.x, run()[: job.x.size], lambda: run()[job.x.size :].tolist())


def voles_renewal(job: Job) -> Entry:
    from voles import solve_VIE_2

    x = np.linspace(0, job.upto, 1997)

    def run() -> Array:
        ratio = 2 / (2 + x)
        kernel, forcing = 2 / 3 * ratio**3, 2 / 3 * ratio**2
        return solve_VIE_2(kernel_values=kernel, g_values=forcing, time_step=x[1], coll_divs=4)

    return Entry.of(x, run)


def voles_interest(job: Job) -> Entry:
    """It is given phi(0), which ruinlab has to find."""
    from voles import solve_VIDE

    x, start = np.linspace(0, job.upto, 15985), 1 - 0.6250862434197919

    def run() -> Array:
        # In (phi, u), with u the claims' convolution: phi' = 2 (phi - u)/(c + r x), and u' = f(0) phi + f' * phi.
        local, kernel, pace = np.zeros((x.size, 2, 2)), np.zeros((x.size, 2, 2)), 2 / (3 + 0.05 * x)
        local[:, 0, 0], local[:, 0, 1], local[:, 1, 0], kernel[:, 1, 0] = pace, -pace, 1.5, -96 / (2 + x) ** 5
        options = {"soln_init_value": np.array([start, 0]), "time_step": x[1], "coll_divs": 4}
        return 1 - solve_VIDE(kernel_values=kernel, a_values=local, **options)[:, 0]

    return Entry.of(x, run)


def finhjb(job: Job) -> Entry:
    """It has no condition on the slope, so V(0) = 1 is solved for and divided by -V'(0). Compilation is not timed."""
    import finhjb as library
    import jax
    import jax.numpy as jnp

    config = library.Config(pe_max_iter=1, pi_tol=1e-3)

    class Parameters(library.AbstractParameter):
        delta: float = 0.04

    class Retention(library.AbstractPolicy):
        @staticmethod
        def initialize(grid: Any, p: Any) -> Any:
            return {"b": jnp.minimum(1, 1 - grid.s / grid.s[-1] + 1e-9)}

        @staticmethod
        @library.explicit_policy(order=1)
        def improve(grid: Any) -> Any:
            best = jnp.clip(-0.4 * grid.dv / jnp.maximum(grid.d2v, 1e-300), 1e-9, 1)
            return grid.replace(policy={"b": jnp.where(grid.v > 1e-14, best, grid.policy["b"])})

    class Diffusion(library.AbstractModel):
        @staticmethod
        def hjb_residual(v: Any, dv: Any, d2v: Any, s: Any, policy: Any, jump: Any, boundary: Any, p: Any) -> Any:
            return policy["b"] ** 2 * d2v + (0.03 * s + 0.8 * policy["b"] - 0.5) * dv - p.delta * v

    ends = library.AbstractBoundary(p=Parameters(), s_min=0.0, s_max=0.5 / 0.03, v_left=1.0, v_right=0.0)
    solver: Any = library.Solver(boundary=ends, model=Diffusion(policy=Retention()), number=16_000, config=config)
    compiled = jax.jit(lambda grid: solver.policy_iteration.policy_iteration(grid=grid, jit=False)[0].grid)

    def run() -> Array:
        grid = compiled(solver._grid)
        return np.asarray(grid.v) / -float(np.asarray(grid.dv)[0])

    return Entry.of(np.asarray(solver._grid.s), run)
