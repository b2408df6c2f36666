"""The options of a design's search. This imports no JAX, since the command line's help needs it."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class SearchOptions:
    """The keywords of `optimize` and `front`, with their defaults. `optimize` describes each."""

    optimizer: Any = None
    starts: int = 8
    steps: int = 60
    rounds: int = 4
    seed: int = 0
    polish: bool = True
    grid: int | None = None
    verify_grid: int | None = None
    progress: Callable[[str, int, float], None] | None = None
    journal: Any = None
