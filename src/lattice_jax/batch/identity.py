"""A problem as named numbers and text, by which a checkpoint recognises it on any machine."""

import collections
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.model.lattice import Lattice, numbers_of
from lattice_jax.parts.specimen import Specimen

Data = Mapping[str, Any]  # Each value is text, a number, or an array of either.

# Numbers that come from a solver, such as preloads, differ by less between machines.
_SAME_INPUT = 1e-8


def _joined(parts: Iterable[Data]) -> Data:
    """The values of each name from all parts, as one flat array."""
    columns = collections.defaultdict(list)
    for part in parts:
        for name, value in part.items():
            columns[name].append(np.ravel(value))
    return {name: np.concatenate(values) for name, values in columns.items()}


def _of_lattice(lattice: Lattice | None) -> Data:
    data: dict[str, Any] = {"valid points": int(lattice is not None)}
    if lattice is not None:
        # These follow from the other numbers, and may be nothing but rounding.
        derived = ("moment", "preload") if lattice.deforms else ("moment",)
        data["cell's links"] = lattice.topology.links
        data |= {f"cell's {k}": x for k, x in numbers_of(lattice).items() if k not in derived}
    return data


def _of_specimen(specimen: Specimen) -> Data:
    fields = {field.name: getattr(specimen, field.name) for field in dataclasses.fields(specimen)}
    leaves = {name: jax.tree.leaves(value) for name, value in fields.items() if name != "seed"}
    data = {f"specimen's {k}": np.hstack(x, dtype=float) for k, x in leaves.items() if x}
    return data | {"specimen's seed": str(specimen.seed)}


def lattice_data(lattices: Iterable[Lattice | None]) -> Data:
    """None stands for a point that has no valid lattice."""
    return _joined(map(_of_lattice, lattices))


def specimen_data(specimens: Iterable[Specimen]) -> Data:
    """For specimens that have been checked."""
    return _joined(map(_of_specimen, specimens))


def _agree(stored: np.ndarray, given: np.ndarray, tolerance: float) -> bool:
    if stored.shape != given.shape:
        return False
    if given.dtype.kind != "f" or stored.dtype.kind == "U":
        return bool(stored.tolist() == given.tolist())
    # JSON has one value for all that is not finite, which NumPy reads as NaN.
    stored = stored.astype(float)
    is_finite = np.isfinite(given)
    if not np.array_equal(np.isfinite(stored), is_finite):
        return False
    stored, given = stored[is_finite], given[is_finite]
    # A number that may pass through zero is only as exact as the greatest of its kind.
    size = given if (given > 0).all() else abs(given).max()
    return bool((abs(stored - given) <= tolerance * size).all())


def another_problem(what: str) -> InputError:
    return InputError(
        f"the checkpoint belongs to another problem: it differs in the {what}. Restore what was "
        "changed, or run without resuming"
    )


def check_same(stored: Data, given: Data, tolerance: float = _SAME_INPUT) -> None:
    for name in {**given, **stored}:
        is_shared = name in stored and name in given
        if not (is_shared and _agree(np.ravel(stored[name]), np.ravel(given[name]), tolerance)):
            raise another_problem(name)
