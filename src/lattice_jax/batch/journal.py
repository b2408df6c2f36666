"""How a long run reports its progress and has its steps stored, without touching files itself."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

Arrays = tuple[np.ndarray, ...]
Progress = Callable[[int, int], None]  # work done, and all work


class Journal(Protocol):
    def begin(self, problem: Any) -> None:
        """Take note of everything that the steps depend on."""

    def step(self, compute: Callable[[], Arrays]) -> Arrays:
        """The next step's result: replayed, or else computed."""


class NoJournal:
    def begin(self, problem: Any) -> None:
        pass

    def step(self, compute: Callable[[], Arrays]) -> Arrays:
        return compute()
