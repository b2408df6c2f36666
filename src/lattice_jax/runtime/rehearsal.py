"""A dry run of an analysis, so that its programs compile side by side instead of in turn."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar

import jax

_REHEARSED: set[Hashable] = set()
_IS_REHEARSAL = ContextVar("rehearsal", default=False)


@contextlib.contextmanager
def rehearsal(is_one: bool = True) -> Iterator[None]:
    """A block in which programs only start compiling, on other threads, and return made-up numbers.

    Each loop on the host takes one step. So an analysis goes quickly through the programs that it
    will need.
    """
    token = _IS_REHEARSAL.set(is_one)
    try:
        yield
    finally:
        _IS_REHEARSAL.reset(token)


def is_rehearsal() -> bool:
    return _IS_REHEARSAL.get()


def rehearse(analysis: Callable[..., object], cell: object, *options: Hashable) -> None:
    """Rehearse `analysis(cell, *options)`, unless that has been done for a cell of this shape."""
    key = analysis, jax.tree.structure(cell), options
    if key not in _REHEARSED:
        _REHEARSED.add(key)
        with rehearsal():
            analysis(cell, *options)
