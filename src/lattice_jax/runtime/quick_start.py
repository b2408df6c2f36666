"""Whether a result may be computed in whichever way gives it soonest.

A first answer comes sooner from the NumPy interpreter, or from a program that all small cells
share, than from compiling for this cell. These ways round differently, and which is taken depends
on what has been compiled before. So they are allowed only where no checkpoint or search needs the
same bits every time.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_ALLOWED = ContextVar("quick_start", default=False)


@contextlib.contextmanager
def quick_start(is_allowed: bool = True) -> Iterator[None]:
    """Allow or forbid the quickest way within a block, for this thread alone."""
    token = _ALLOWED.set(is_allowed)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def is_quick_start() -> bool:
    return _ALLOWED.get()
