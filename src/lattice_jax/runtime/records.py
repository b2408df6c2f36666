"""Named tuples that gain fields without growing, since users unpack them."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self


class WithExtras:
    """A mixin that gives a named tuple keyword fields, which are kept outside the tuple itself.

    It must come before the named tuple among the bases.
    """

    _fields: ClassVar[tuple[str, ...]]

    def _with(self, **extras: Any) -> Self:
        vars(self).update(extras)
        return self

    def _everything(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._fields, *vars(self))}

    @classmethod
    def _make(cls, values: Iterable[Any]) -> Self:
        return cls(*values)

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._everything() | changes)

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in self._everything().items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        used = {k: v for k, v in self._everything().items() if v is not None or k in self._fields}
        return tuple(used.values()), tuple(used)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], leaves: Any) -> Self:
        return cls(**dict(zip(names, leaves, strict=True)))
