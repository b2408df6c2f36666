"""JAX, imported on first use: `--help` needs none of it, and XLA reads its flags on import."""

import importlib
from typing import Any


class _Deferred:
    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("jax"), name)


jax: Any = _Deferred()
