"""The exceptions and the warning that the package raises."""

import contextlib
import difflib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any


class InputError(ValueError):
    """A cell, a file or an argument is wrong. The message names the cause and the place."""


class ConvergenceError(RuntimeError):
    """A solver did not reach its tolerance."""


class LatticeWarning(UserWarning):
    """The result stands, but the model may not describe what the user has in mind."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message about an unknown name: the likely fix, else the choices."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, n=1)
    if close:
        return f"did you mean '{folded[close[0]]}'?"
    if not folded:
        return "none is defined"
    names = list(folded.values())
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the package's warnings, each once, instead of showing them."""
    notes = list[str]()
    show = warnings.showwarning

    def record(message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
        if not issubclass(category, LatticeWarning):
            show(message, category, *rest, **options)
        elif str(message) not in notes:
            notes.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", LatticeWarning)
        warnings.showwarning = record
        yield notes


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put the place in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
