"""Immutable classes that pass through `jit`."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

from lattice_jax.runtime.arguments import Numbers, namespace

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def choose(condition: Numbers, a: T, b: T) -> T:
    xp = namespace(condition, a, b)
    return jax.tree.map(lambda u, v: xp.where(condition, u, v), a, b)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)
