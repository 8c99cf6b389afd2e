"""Many unbounded controls, whose first-order conditions are kept as one linear system.

Let the controls u add p'u to the drift, and S u to the volatilities of Brownian motions with correlations C. Each
other volatility v is correlated with those by a vector c. Then with Q = S'C S the conditions read

    R (Q u + sum of v S'c) = p.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.nodes import Entry, Inverse, NamedMatrix, Transposed
from derive.equations.problem import problem_of, surplus_of
from derive.errors import RuinlabError, UnsupportedError
from derive.language.arrays import entry_names
from derive.model.expect import spelled_out
from derive.model.facts import Facts, Guard
from derive.model.pieces import settled
from derive.process.process import dynamics_of, process_of
from derive.process.surplus import constant_in_state

FEWEST_CONTROLS = 3
MOST_SOLVED_IN_SCALARS = 4


@dataclass(frozen=True)
class MatrixSystem:
    controls: tuple[sp.Symbol, ...]
    # The matrices that the model does not itself declare.
    tables: tuple[NamedMatrix, ...]
    diffusion: sp.Expr
    drift: sp.Expr
    # For each control, the derivatives of the diffusion coefficient and of the drift.
    gradients: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]
    policy: Mapping[sp.Symbol, sp.Expr]
    reduced: sp.Expr


class _Namer:
    def __init__(self, facts: Facts) -> None:
        self.structure = facts.structure
        self.made: list[NamedMatrix] = []

    def __call__(self, wish: str, rows: list[list[sp.Expr]]) -> sp.Basic:
        """The matrix under the model's own name for it or for its transpose, if it has one."""
        for name, shape in self.structure.shapes.items():
            declared = np.reshape(entry_names(name, shape), (shape[0], -1))
            written = [[str(entry) if entry.is_Symbol else "" for entry in row] for row in rows]
            if declared.tolist() == written:
                return NamedMatrix.of(name, rows)
            if declared.T.tolist() == written:
                return Transposed(NamedMatrix.of(name, zip(*rows, strict=True)))
        taken = sum(table.args[0].name.startswith(wish) for table in self.made)
        self.made.append(NamedMatrix.of(self.structure.fresh_name(wish + (f"_{taken + 1}" if taken else "")), rows))
        return self.made[-1]


def _transposed(matrix: sp.Basic) -> sp.Basic:
    return matrix.args[0] if isinstance(matrix, Transposed) else Transposed(matrix)


def matrix_system(facts: Facts) -> MatrixSystem | None:
    problem, dynamics = problem_of(facts), dynamics_of(facts.structure)
    jumps = sp.Tuple(*(part for jump in problem.process.jumps for part in (jump.rate, jump.loss)))
    controls = [u for u, bounds in problem.bounds.items() if bounds == (-sp.oo, sp.oo) and not jumps.has(u)]
    if len(controls) < FEWEST_CONTROLS:
        return None
    # The matrices are read from the written volatilities, so these must account for the whole diffusion.
    written = settled(facts, spelled_out(facts, process_of(facts.structure).covariance(0, 0)))
    if not facts.vanishes(surplus_of(facts).variance - written):
        return None
    volatilities = {w: linear_split(spelled_out(facts, v), controls) for w, v in dynamics.volatilities.items()}
    drift = linear_split(problem.process.drift, controls)
    splits = [drift, *volatilities.values()]
    if drift is None or any(
        s is None or sp.Tuple(*(s.get(u, 0) for u in controls)).has(problem.x, *problem.bounds) for s in splits
    ):
        if len(controls) <= MOST_SOLVED_IN_SCALARS:
            return None
        raise UnsupportedError(
            f"controls: with more than {MOST_SOLVED_IN_SCALARS} unbounded controls, the dynamics must be linear in "
            "them with constant coefficients. Use amounts of money rather than fractions of the surplus."
        )
    return _system(facts, controls, drift, {w: split for w, split in volatilities.items() if split is not None})


def _system(
    facts: Facts,
    controls: list[sp.Symbol],
    drift: dict[sp.Expr, sp.Expr],
    volatilities: dict[sp.Symbol, dict[sp.Expr, sp.Expr]],
) -> MatrixSystem:
    problem, named, zero = problem_of(facts), _Namer(facts), sp.S.Zero
    traded = [w for w, split in volatilities.items() if split.keys() - {1}]
    others = {w: split[1] for w, split in volatilities.items() if split.get(sp.S.One, 0) != 0}
    if problem.is_homogeneous:
        others = {w: constant_in_state(facts, v) or zero for w, v in others.items()}

    def rho(first: sp.Symbol, second: sp.Symbol) -> sp.Expr:
        return spelled_out(facts, dynamics_of(facts.structure).correlation(first, second))

    u = named("u", [[c] for c in controls])
    p = named("p", [[drift.get(c, zero)] for c in controls])
    s = named("S", [[volatilities[w].get(c, zero) for c in controls] for w in traded])
    independent = all(rho(v, w) == 0 for v in traded for w in traded if v != w)
    c_matrix = [] if independent else [named("C", [[rho(v, w) for w in traded] for v in traded])]
    links = {w: named("c", [[rho(v, w)] for v in traded]) for w in others if any(rho(v, w) != 0 for v in traded)}
    q = [_transposed(s), *c_matrix, s]
    merton = [Inverse(*q), p]
    if not facts.holds(Guard(sp.Ge(Entry(0, _transposed(p), *merton), 0, evaluate=False))):
        raise RuinlabError("controls: the problem is ill-posed, as some mix of the unbounded controls carries no risk.")
    # With as many Brownian motions as controls, S is invertible and drops out of the hedged variance.
    square = len(traded) == len(controls)
    c_inverse = [Inverse(*c_matrix)] * len(c_matrix)
    hedge = [Inverse(s), *c_inverse] if square else [Inverse(*q), _transposed(s)]
    projection = c_inverse if square else [s, *hedge]

    def linked(index: int, *factors: sp.Basic) -> sp.Expr:
        return sp.Add(*(others[w] * Entry(index, *factors, c) for w, c in links.items()))

    own = sp.Add(*(a * b * rho(v, w) for v, a in others.items() for w, b in others.items())) / 2
    removed = sp.Add(*(others[w] * linked(0, _transposed(c), *projection) for w, c in links.items())) / 2
    premium, aversion = drift.get(sp.S.One, zero), problem.aversion
    return MatrixSystem(
        controls=tuple(controls),
        tables=tuple(named.made),
        diffusion=own + linked(0, _transposed(u), _transposed(s)) + Entry(0, _transposed(u), *q, u) / 2,
        drift=premium + Entry(0, _transposed(p), u),
        gradients={
            c: (Entry(i, *q, u) + linked(i, _transposed(s)), drift.get(c, zero)) for i, c in enumerate(controls, 1)
        },
        policy={c: Entry(i, *merton) / aversion - linked(i, *hedge) for i, c in enumerate(controls, 1)},
        reduced=(own - removed) * aversion
        - (premium - linked(0, _transposed(p), *hedge))
        - Entry(0, _transposed(p), *merton) / (2 * aversion),
    )
