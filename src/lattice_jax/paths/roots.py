"""The derivatives of loads that a search has found, from the equations that they solve.

Each load is the root of a margin of stability, such as the energy of its mode. A buckling load is
stationary in its mode and in its wave vector, so those stay fixed. The load then changes with the
lattice so that its margin does not (Blondel et al. 2022).

Gradients here are arrays whose last axis follows `number_vector`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.model.numbering import number_vector
from lattice_jax.paths.load_path import LoadPath, PathEnd, Roots
from lattice_jax.runtime.arguments import Numbers, is_concrete, namespace
from lattice_jax.runtime.pytrees import take
from lattice_jax.runtime.rehearsal import is_rehearsal
from lattice_jax.solvers.implicit import as_constant

_AT_ONCE = 24  # This many roots are enough for both modes at every minimum of the zone.


def selected(roots: Roots, rows: Numbers | slice) -> Roots:
    return dataclasses.replace(roots, loads=roots.loads[rows], rows=take(roots.rows, rows))


def _gradients(path: LoadPath, roots: Roots) -> Array:
    found = path.margin_gradients(roots.margin, roots.at, roots.rows, _AT_ONCE)[0]
    xp = namespace(found, roots.loads)
    slope = found[:, -1:]
    is_usable = xp.isfinite(roots.loads)[:, None] & (slope != 0)
    return xp.where(is_usable, -found[:, :-1] / slope, 0.0)


def gradients(path: LoadPath, roots: Roots) -> Any:
    """The gradients [root, number] of the loads. That of an infinite load is zero."""
    if len(roots.loads) and not is_concrete(path, roots):
        return _gradients(path, roots)
    found = np.zeros((len(roots.loads), len(number_vector(path.lattice))))
    if len(found) and (is_wanted := np.isfinite(roots.loads) | is_rehearsal()).any():
        found[is_wanted] = _gradients(path, selected(roots, is_wanted))
    return found


@jax.custom_jvp
def _implicit_loads(path: LoadPath, roots: Roots) -> Array:
    return roots.loads


@_implicit_loads.defjvp
def _load_changes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    path, roots = primals
    if not roots.is_explicit:
        roots = dataclasses.replace(roots, rows=as_constant(path, roots.rows))
    change = _gradients(path, roots) @ number_vector(tangents[0].lattice)
    return _implicit_loads(*primals), jnp.where(jnp.isfinite(roots.loads), change, 0.0)


def differentiable(path: LoadPath, roots: Roots) -> Array:
    """The loads, with their derivatives by the path's lattice if that is traced."""
    return roots.loads if is_concrete(path, roots) else _implicit_loads(path, roots)


def end_roots(path: LoadPath, end: PathEnd) -> list[Roots]:
    """Single roots, of which the least is the load at the path's `end`."""
    found = path.ends(end)
    return [selected(roots, namespace(roots).argmin(roots.loads)[None]) for roots in found]


def end_load(path: LoadPath, end: PathEnd) -> Array:
    """The load at the end of the path, differentiable. It is infinite if nothing can happen."""
    loads = [differentiable(path, roots) for roots in end_roots(path, end)]
    xp = namespace(loads)
    every = xp.concatenate(loads)
    return every[xp.argmin(every)]


def periodic_load(path: LoadPath, load_at_end: Array) -> Array:
    """The load of the first cell-periodic bifurcation, or infinity if the path ends otherwise."""
    return namespace(path, load_at_end).where(path.ends_in_bifurcation, load_at_end, np.inf)
