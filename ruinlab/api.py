"""The public verbs. What only one of them needs is imported inside it, to keep the first call quick."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from derive.accuracy import collected_warnings
from derive.calls import entry_point
from derive.closed.rules import closed_form
from derive.errors import RuinlabError
from derive.model.model import Model, require_model
from derive.record.steps import Result
from numeric.progress import showing_progress
from numeric.solvers.options import Options
from numeric.solvers.several.value import SeveralStates
from ruinlab.derivation import Derivation
from ruinlab.difference import Difference
from ruinlab.inputs import Given, as_numbers, one_each
from ruinlab.solution import Solution, solved

if TYPE_CHECKING:
    from numeric.search.optimize import Optimum
    from verify.checks.result import Check
    from verify.claimed import Claimed

MOST_CHECKED_POINTS = 200


@entry_point
def derive(model: Model) -> Derivation:
    """Derive a model's equations and formulas, with a record of each step.

    Parameters
    ----------
    model : Model
        The model.

    Returns
    -------
    Derivation
        The derived quantities by name, and the steps that lead to them.

    Examples
    --------
    >>> model = ruinlab.load("classical")
    >>> "adjustment_coefficient" in ruinlab.derive(model)
    True
    """
    require_model(model)
    return Derivation(model)


@entry_point
def diff(old: Model, new: Model) -> Difference:
    """Find which derived formulas differ between two models.

    Parameters
    ----------
    old, new : Model
        The model before and after a change.

    Returns
    -------
    Difference
        The derived names, sorted by what the change did to them.

    Examples
    --------
    >>> model = ruinlab.load("classical")
    >>> "kernel" in ruinlab.diff(model, model.replace(Y="Lomax(shape=3, scale=2)")).changed
    True
    """
    return Difference(derive(old), derive(new))


@entry_point
def solve(
    model: Model,
    tol: float | None = None,
    *,
    method: str = "auto",
    step: float | None = None,
    upper: float | None = None,
) -> Solution:
    """Compute a model's value and its optimal policy.

    Parameters
    ----------
    model : Model
        The model.
    tol : float, optional
        The error to aim for: absolute for a probability, and relative for money. Each solver has its default.
    method : {"auto", "closed-form", "adaptive", "grid", "block-by-block"}
        By default a closed form is used where there is one, and a numerical solver otherwise. "grid" is the general
        solver alone, and "adaptive" any numerical one.
    step, upper : float, optional
        The spacing and the end of the uniform grid of block-by-block.

    Returns
    -------
    Solution
        The value, its error and the policy, as functions of the surplus.

    Raises
    ------
    RuinlabError
        If the model is ill-posed, if no solver handles it, or if the answer contradicts what is known.

    Examples
    --------
    >>> model = ruinlab.load("classical")
    >>> print(f"{ruinlab.solve(model).value(1):.6f}")
    0.705401
    """
    require_model(model)
    return solved(model, Options(tol, method, step, upper))


def _formulas(solution: Solution) -> Mapping[str, Result]:
    """The derived results that a solution's numbers can be held to."""
    function, facts = solution._function, solution.model.facts()
    if function.is_on_grid:
        return {}
    if isinstance(function, SeveralStates):
        derivation = Derivation(solution.model)
        return {name: derivation.result(name) for name in derivation}
    return closed_form(facts).section.results


def as_claimed(
    solution: Solution, at: ArrayLike | None, t: float, given: Given = None
) -> tuple["Claimed", list[float]]:
    from verify.checks.points import default_points
    from verify.claimed import Claimed

    if not isinstance(solution, Solution):
        raise RuinlabError(f"expected the result of ruinlab.solve, not {type(solution).__name__}.")
    spread, further = solution.default_points(given), solution.states(given)
    points = as_numbers(spread if at is None else at, "at").ravel()
    lowest = 0 if solution._boundary.has_floor else -1e300
    if not 0 < points.size <= MOST_CHECKED_POINTS or not all(lowest <= x < float("inf") for x in points):
        raise RuinlabError(f"give 1 to {MOST_CHECKED_POINTS} surplus values, finite and not negative.")
    solution.sketch(points[:1], t, given)  # refuses a time that makes no sense
    function, near = solution._function, solution._focused(points, float(t), given)
    ends = (end for region in near._function.at(one_each(given)).regions(t) for end in (region.low, region.high))
    claimed = Claimed(
        solution.model,
        float(t),
        near.value,
        near.error,
        near.policy,
        near.payment,
        solution.allowed_error,
        solution.tol,
        extent=float(spread[-1]),
        switches=tuple(sorted({level for level in (*solution.switches, *ends) if 0 < level < float("inf")})),
        barrier=solution.barrier,
        status=solution.status,
        further=further,
        formulas=partial(_formulas, solution),
        player=solution._player,
        quantities=near._other_quantities(t, further),
        is_on_grid=function.is_on_grid,
        lowest=function.edge,
    )
    return claimed, default_points(claimed, spread) if at is None else points.tolist()


@contextmanager
def quietly(title: str) -> Iterator[Callable[[str], None]]:
    """With progress shown, and without the warnings that the result itself makes plain."""
    with showing_progress(title) as progress, collected_warnings():
        yield progress


@entry_point
def check(solution: Solution, at: ArrayLike | None = None, t: float = 0, given: Given = None) -> "Check":
    """Compare a solution with a reference that is found by another route, from the model's text.

    Parameters
    ----------
    solution : Solution
        The result of `solve`.
    at : array_like, optional
        Up to 200 surplus levels. By default, a few that follow the value's change, with one in each region of the
        policy.
    t : float
        The present time, where there is a horizon.
    given : mapping of str to float, optional
        The further states' values. By default, their starts.

    Returns
    -------
    Check
        The verdict, what was done, and the accuracy that it establishes.

    Examples
    --------
    >>> model = ruinlab.load("classical")
    >>> ruinlab.check(ruinlab.solve(model), at=[0, 5]).verdict
    'passed'
    """
    from verify.checks.routes import check_values

    with quietly("Checking") as progress:
        return check_values(*as_claimed(solution, at, t, given), progress)


@entry_point
def optimize(
    model: Model,
    over: Mapping[str, Sequence[float]],
    at: float | None = None,
    *,
    tol: float | None = None,
    given: Given = None,
) -> "Optimum":
    """Find the best fixed values of some parameters.

    Parameters
    ----------
    model : Model
        The model.
    over : mapping of str to (float, float)
        The range of each parameter that may be chosen.
    at : float, optional
        The surplus at which the value is optimised. Without it, the adjustment coefficient is maximised.
    tol : float, optional
        The tolerance of each solve.
    given : mapping of str to float, optional
        The further states' values. By default, their starts.

    Returns
    -------
    Optimum
        The best parameters, with the value there.

    Examples
    --------
    >>> model = ruinlab.load("kasumo", r=0, sigma1=0, sigma2=0)
    >>> print(f"{ruinlab.optimize(model, {'k': (0.5, 1)}, at=10).parameters['k']:.3f}")
    0.701
    """
    from numeric.search.optimize import optimize as search

    require_model(model)
    with showing_progress("Optimising") as progress:
        return search(model, over, at, Options(tol), progress, one_each(given))
