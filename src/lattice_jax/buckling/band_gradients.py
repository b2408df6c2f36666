"""The derivatives of a band's load, normal and mode by the numbers of the lattice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lattice_jax.continuum import band_changes
from lattice_jax.continuum.acoustic import as_vectors
from lattice_jax.continuum.band_changes import Band
from lattice_jax.continuum.homogenization import stable_tensor
from lattice_jax.model.numbering import number_vector
from lattice_jax.paths.load_path import LoadPath
from lattice_jax.paths.state import State
from lattice_jax.runtime.arguments import is_concrete, namespace
from lattice_jax.runtime.programs import kernel
from lattice_jax.runtime.pytrees import choose
from lattice_jax.runtime.rehearsal import is_rehearsal


def _dyad(band: Band) -> Array:
    xp = namespace(band)
    return xp.outer(*as_vectors(xp.stack([band[2], band[1]])))


def _stress(state: State, along: Array) -> tuple[Array, Array]:
    tensor = stable_tensor(state)
    return (tensor * along).sum(), tensor


@kernel()
def _by_stress(band: Band, tensor: Array, by_load: Array) -> Band:
    """The band's derivatives [..., component] by the stress of its own motion."""
    dyad = _dyad(band)
    changes = band_changes.in_the_plane if len(dyad) == 2 else band_changes.in_space
    slope = band_changes.tensor_with(by_load.reshape(dyad.shape), dyad)

    def change(stress: Array) -> Band:
        return changes(band, tensor, slope, band_changes.tensor_with(stress, dyad))

    return jax.vmap(change, out_axes=-1)(jnp.eye(dyad.size).reshape(-1, *dyad.shape))


def _gradients(path: LoadPath, band: Band) -> tuple[Array, Array, Array]:
    # The derivative of a band needs only the stress of its own motion, which takes far fewer
    # backward passes than the whole tensor.
    dyad = _dyad(band)
    along = np.eye(dyad.size).reshape(-1, *dyad.shape, 1, 1) * dyad
    stresses, tensors = path.margin_gradients(_stress, band[0], along, len(along))
    return tuple(x @ stresses[:, :-1] for x in _by_stress(band, tensors[0], stresses[:, -1]))


def _or_zeros(band: Band) -> Any:
    """Zeros stand in for a band that does not exist, which keeps NaN out of derivatives."""
    return choose(namespace(band).isfinite(band[0]), band, (0.0, 0.0, 0.0))


def band_gradients(path: LoadPath, band: Band) -> Any:
    """The gradients [..., number] of a band that has been found; zero if its load is infinite."""
    xp = namespace(path, band)
    if xp is np and not (np.isfinite(band[0]) or is_rehearsal()):
        return tuple(np.zeros((*np.shape(x), len(number_vector(path.lattice)))) for x in band)
    return choose(xp.isfinite(band[0]), _gradients(path, _or_zeros(band)), (0.0, 0.0, 0.0))


@jax.custom_jvp
def _implicit_band(path: LoadPath, band: Band) -> Band:
    """`band` = (load, normal, mode), with the derivatives that keep det A = 0 at a minimum."""
    return band


@_implicit_band.defjvp
def _band_changes(primals: tuple, tangents: tuple) -> tuple[Band, Any]:
    band = _implicit_band(*primals)
    change = number_vector(tangents[0].lattice)
    return band, tuple(x @ change for x in _gradients(primals[0], band))


def band_of(path: LoadPath, band: Band) -> Band:
    """A band that a search has found, made differentiable if traced. Angles are in radians."""
    if is_concrete(path):
        return band
    load, normal, mode = _implicit_band(path, _or_zeros(band))
    return jnp.where(jnp.isfinite(band[0]), load, band[0]), normal, mode
