"""Plain methods, for the jobs that no other package does."""

import numpy as np

import ruinlab
from benchmarks.jobs import Job
from benchmarks.peers import Entry
from derive.passes.by_parts import Notation
from numeric.compile.lambdify import Array, vectorised
from numeric.solvers.fixed.block_by_block import block_by_block


def paper_method(job: Job) -> Entry:
    """Block-by-block at h = 0.01 on the derived equation, normalised at the end of the range."""
    model, x = job.model(), np.linspace(0, job.upto, round(job.upto / 0.01) + 1)
    derivation, facts = ruinlab.derive(model), model.facts()
    kernel = vectorised(facts, derivation["kernel"].expr, *derivation["kernel"].variables)
    start = dict.fromkeys(Notation.of(facts).initial, 1)
    forcing = vectorised(facts, derivation["forcing"].expr.xreplace(start), facts.structure.state)

    def run() -> Array:
        with np.errstate(all="ignore"):
            phi = block_by_block(kernel, forcing, 0.01, x.size // 2)
            return 1 - phi / phi[-1]

    return Entry.of(x, run)


def _upwind(cells: int, shares: Array) -> Array:
    """Eisenberg and Schmidli's classical model, with V linear between the nodes and zero at the safe level."""
    x = np.linspace(0, 0.2 / 0.03, cells + 1)
    h, rows, b = x[1], np.arange(cells), shares[:, None]
    drift = 0.03 * x[:-1] + 1.5 * b - 0.2
    shortfall = b * np.exp(-x / b)
    # The rate of jumps beyond each cell, on average over it.
    tail, lag = -np.diff(shortfall) / h, rows[:, None] - rows - 1
    choice, value = np.full(cells, shares.size - 1), np.zeros(cells + 1)
    for _ in range(50):
        weights, pace = np.where(lag >= 0, tail[choice[:, None], np.maximum(lag, 0)], 0), drift[choice, rows] / h
        matrix = np.diff(weights, prepend=0, axis=1) - 0.04 * np.eye(cells)
        matrix[rows, rows] -= np.abs(pace) * ((rows > 0) | (pace > 0))
        matrix[rows[:-1], rows[1:]] += np.maximum(pace, 0)[:-1]
        matrix[rows[1:], rows[:-1]] -= np.minimum(pace, 0)[1:]
        known = shortfall[choice, rows] - h * np.minimum(pace, 0) * (rows == 0)
        previous, value = value, np.r_[np.linalg.solve(matrix, -known), 0]
        if np.abs(value - previous).max() < 1e-7:
            break
        falls = -np.diff(value)
        jumps = np.fft.irfft(np.fft.rfft(tail, 2 * cells) * np.fft.rfft(np.r_[0, falls], 2 * cells))[:, :cells]
        slopes = np.where(drift > 0, falls, np.r_[h, falls[:-1]]) / h
        choice = np.argmin(jumps + shortfall[:, :-1] - drift * slopes, axis=0)
    return value


def policy_iteration(job: Job, cells: int = 100, count: int = 200) -> Entry:
    """Upwind policy iteration over a list of retentions, on three grids, with two steps of extrapolation.

    The defaults are about the coarsest grids that reach 1e-5.
    """

    def run() -> Array:
        shares = np.linspace(1e-9, 1, count)
        coarse, middle, fine = (_upwind(cells * n, shares)[::n] for n in (1, 2, 4))
        return (8 * fine - 6 * middle + coarse) / 3

    return Entry.of(np.linspace(0, 0.2 / 0.03, cells + 1), run)
