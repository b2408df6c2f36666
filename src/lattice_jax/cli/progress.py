"""Progress on standard error: a live line in a terminal, and a few plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 3.0
_BAR = 30  # The width of a progress bar, in characters.


@contextlib.contextmanager
def status(first: str) -> Iterator[Callable[[str], None]]:
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(Text(first)) as live:
            yield lambda text: live.update(Text(text))
        return
    print(first, file=sys.stderr, flush=True)
    last = -_SECONDS_BETWEEN_LINES

    def log(text: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            print(text, file=sys.stderr, flush=True)
            last = time.monotonic()

    yield log


@contextlib.contextmanager
def counting(what: str) -> Iterator[Callable[[int, int], None]]:
    with status(f"{what}: compiling") as show:
        yield lambda done, total: show(f"{what}: {done:,} of {total:,}")


@contextlib.contextmanager
def progress_bar(what: str) -> Iterator[Callable[[int, int], None]]:
    def bar(done: int, total: int) -> str:
        return f"{what}: [{'#' * (_BAR * done // total):-<{_BAR}}] {done / total:.0%}"

    with status(f"{what}: starting") as show:
        yield lambda done, total: show(bar(done, total))
