"""The errors that users see, and the helpers that word them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class RuinlabError(Exception):
    """Bad input, or a question that has no answer. The message says why."""


class UnsupportedError(RuinlabError):
    """A well-formed question that ruinlab cannot answer."""


class InternalError(RuinlabError):
    """A computation broke down in a way that ruinlab did not foresee. The cause is chained to it."""


class AccuracyWarning(UserWarning):
    """A result's error estimate exceeds the tolerance that was asked for."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any RuinlabError raised inside."""
    try:
        yield
    except RuinlabError as error:
        if not place:
            raise
        raise type(error)(f"{place}: {error}") from None


def unknown(kind: str, name: str, known: Iterable[str]) -> RuinlabError:
    """The error for a name that is not among `known`, suggesting the nearest one."""
    names = sorted(set(known))
    lowered = {candidate.lower(): candidate for candidate in names}
    near = get_close_matches(name, names, n=1) or [lowered[n] for n in get_close_matches(name.lower(), lowered, n=1)]
    problem = f"unknown {kind} '{shortened(name)}'."
    if near:
        return RuinlabError(f"{problem} Did you mean '{near[0]}'?")
    return RuinlabError(f"{problem} Choose from: {shortened(', '.join(names), 300)}." if names else problem)


def shortened(text: object, length: int = 80) -> str:
    line = " ".join(str(text).split())
    return line if len(line) <= length else line[: length - 3] + "..."


def internal_error(error: Exception) -> InternalError:
    return InternalError(
        f"the computation broke down ({type(error).__name__}: {shortened(error, 200)}). "
        "This is a fault in ruinlab, not in the model."
    )
