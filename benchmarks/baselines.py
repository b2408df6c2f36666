"""What we are measured against: (a) finite elements, and (b) our own rods in plain JAX."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pyfe3d
from finite_elements import Model
from pyfe3d.beamprop import BeamProp
from scipy import sparse
from threadpoolctl import threadpool_limits

from lattice_jax.assembly.bloch import bloch_matrix
from lattice_jax.elements.straight import StraightMembers, clamped_loads

_IN_PLANE = np.ix_(*[[0, 1, 5, 6, 7, 11]] * 2)


def beam_c(vector, axial, bending, mass, rotary, preload, torsion=1.0, shear=np.inf):
    """pyfe3d's Timoshenko element, round in space; a very large modulus stands for no shear."""
    kept = _IN_PLANE if len(vector) == 2 else ...
    across = np.cross([0, 0, 1], [*vector, 0]) if len(vector) == 2 else np.cross(vector, [1, 2, 4])
    vector = np.append(vector, 0.0)[:3]
    section = BeamProp()
    section.E, section.G, section.A = 1.0, min(shear / axial, 1e12), axial
    section.Izz, section.Iyy, section.J = bending, bending, torsion / section.G
    section.intrho, section.intrhoy2, section.intrhoz2 = mass, rotary, rotary
    beam, positions = pyfe3d.BeamC(pyfe3d.BeamCProbe()), np.array([0, 0, 0, *vector])
    beam.n1, beam.n2, beam.c1, beam.c2 = 0, 1, 0, 6
    beam.update_rotation_matrix(*across, positions)
    beam.update_probe_xe(positions)
    moved = np.zeros(12)
    moved[6:9] = vector * preload / axial
    beam.update_probe_ue(moved)
    matrices = []
    for update in (beam.update_KC0, beam.update_KG, beam.update_M):
        rows, columns, values = np.zeros(144, pyfe3d.INT), np.zeros(144, pyfe3d.INT), np.zeros(144)
        update(rows, columns, values, section)
        matrices.append(sparse.coo_array((values, (rows, columns)), (12, 12)).toarray()[kept])
    return np.array(matrices)


def usual_model(lattice):
    """Ten elements from joint to joint; the grid's rods are listed as halves."""
    return Model(lattice, 5 if "mid1" in lattice.node_names else 10, beam_c)


def reference(lattice, job, etas):
    """Two fine models, extrapolated in the element's length; good to about 1e-8."""
    coarse, fine = (Model(lattice, elements) for elements in (16, 32))
    return np.array([(16 * job(fine, eta) - job(coarse, eta)) / 15 for eta in etas])


def one_core(job, model, etas):
    with threadpool_limits(1):
        job(model, etas[0])
        start = time.perf_counter()
        for eta in etas:
            job(model, eta)
        return time.perf_counter() - start


def all_cores(job, model, etas):
    """A process per core, each with its share of the wave vectors; starting them is not counted."""
    cores = os.cpu_count()
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        return max(pool.map(one_core, [job] * cores, [model] * cores, np.array_split(etas, cores)))


@jax.jit
def plain_surface(lattice, etas):
    """Secant steps on the least eigenvalue, kept inside a bracket, until 99 % have converged."""

    @jax.vmap
    def least(load, eta):
        matrices = StraightMembers(lattice, load, past_clamped=False).matrices()
        return jnp.linalg.eigvalsh(bloch_matrix(lattice.topology, matrices, eta))[0]

    def step(state):
        low, high, before, value_before, load = state
        value = least(load, etas)
        low, high = jnp.where(value > 0, load, low), jnp.where(value > 0, high, load)
        secant = load - value * (load - before) / (value - value_before)
        ahead = jnp.where((secant >= low) & (secant <= high), secant, (low + high) / 2)
        return low, high, load, value, jnp.where(jnp.abs(load - before) < 1e-8 * load, load, ahead)

    low, high = jnp.zeros(len(etas)), jnp.full(len(etas), clamped_loads(lattice).min())
    first = low, high, low, least(low, etas), high / 10
    return jax.lax.while_loop(
        lambda s: jnp.quantile(jnp.abs(s[4] / s[2] - 1), 0.99) > 1e-8, step, first
    )[4]
