"""The ways in which a thread may avoid waiting for the compiler.

A first answer comes sooner from the NumPy interpreter, or from programs that cells of many sizes
share, than from compiling for this cell. These ways round differently, and which is taken depends
on what has been compiled before. So they are allowed only in a `quick_start`, where no search
needs the same bits every time.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

_IS_QUICK = ContextVar("quick_start", default=False)
_ANALYSIS: ContextVar[object] = ContextVar("interpreted_analysis", default=None)
_IS_REHEARSAL = ContextVar("rehearsal", default=False)


@contextlib.contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def quick_start(is_allowed: bool = True) -> contextlib.AbstractContextManager[None]:
    """Allow or forbid the quickest way within a block, for this thread alone."""
    return _holding(_IS_QUICK, is_allowed)


def is_quick_start() -> bool:
    return _IS_QUICK.get()


def interpreting(is_small: bool = True) -> contextlib.AbstractContextManager[None]:
    """A block for one analysis. In a quick start, a small one interprets what is not compiled."""
    return _holding(_ANALYSIS, (_ANALYSIS.get() or object()) if is_small else None)


def interpreted_analysis() -> object:
    """Something that stands for the present analysis if it may be interpreted, and else None."""
    return _ANALYSIS.get() if is_quick_start() else None


def rehearsal(is_one: bool = True) -> contextlib.AbstractContextManager[None]:
    """A block in which programs only start compiling, on other threads, and return made-up numbers.

    Each loop on the host takes one step. So an analysis goes quickly through the programs that it
    will need, and these compile side by side instead of in turn.
    """
    return _holding(_IS_REHEARSAL, is_one)


def is_rehearsal() -> bool:
    return _IS_REHEARSAL.get()
