"""Tests of the code as a GPU gets it. test_gpu.py runs them, with the CPU standing in for one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ideal import frozen_under, ideal_frame
from support import quietly, random_cell

import lattice_jax as lj
from lattice_jax.batch import devices, scan, survey
from lattice_jax.design import terms
from lattice_jax.design.analyses import Detail
from lattice_jax.parts.terms import kernels
from lattice_jax.paths.follow import state_at
from lattice_jax.runtime import hardware, lapack, store
from lattice_jax.runtime.threads import in_threads


def octet():
    cells = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, -1, 0), (0, 1, -1), (-1, 0, 1)]
    rods = [lj.Rod("A", "A", lj.tube(1.0, 0.02, yield_stress=0.01), cell) for cell in cells]
    return ideal_frame((1 - np.eye(3)) / 2, {"A": (0, 0, 0)}, rods)


@functools.cache
def cell_of(kind):
    cell = octet() if "space" in kind else random_cell(0).replace(yield_force=1, yield_moment=1)
    return quietly(lj.apply_stress, cell, -1e-6 * np.eye(len(cell.basis)), "deforming" in kind)


def lowered(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "@lapack_" not in text and "callback" not in text
    return text


def total(tree):
    return sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize("kind", ["plane", "deforming", "space"])
def test_every_analysis_and_its_gradient_lowers_for_cuda(kind):
    dimension = len(cell_of(kind).basis)
    eta, normal = np.array([[0.3, 1.0, 0.5], [2.0, -1.0, 0.1]])[:, :dimension], np.eye(dimension)[0]

    def analyses(cell):
        found = [
            frozen_under(cell, -np.eye(dimension)).preload,
            lj.homogenize(cell).tensor,
            lj.acoustic_tensor(cell, normal=normal),
            lj.engineering_moduli(cell),
            lj.ellipticity_loss(cell).multiplier,
            lj.critical_load(cell).multiplier,
            lj.yield_load(cell),
            lj.buckling_surface(cell, eta),
            lj.bands(cell, eta),
        ]
        if cell.deforms:
            found.append(lj.equilibrium(cell, 1.0).stretch)
        if dimension == 2:
            found.append(lj.lattice_response(cell, [0, 1, 0], [[1, 2]], 0.1))
        if kind == "plane":
            section = lj.Section(1.0, cell.bending[0])
            found += [lj.rod_matrices(section, 1.0), lj.rod_shape_functions(section, 1.0, 0.3)]
            found += [lj.continuum_green(lj.homogenize(cell), eta, omega) for omega in (0.0, 0.1)]
            found += [lj.long_wave_series(cell, 30.0), lj.short_wave_load(cell).multiplier]
        return total(found)

    def shapes(cell):
        modes = lj.wave_modes(cell, eta[0]), lj.buckling_mode(cell, eta[0])
        return [mode.rods for mode in modes], lj.group_velocity(cell, eta)

    assert "cusolver" in lowered(lambda x: (jax.grad(analyses)(x), shapes(x)), cell_of(kind))


def two_of(kind):
    return jax.tree.map(lambda x: np.stack([x, x]), cell_of(kind))


@pytest.mark.parametrize("kind", ["plane", "deforming space"])
def test_the_batch_of_a_sweep_lowers_for_cuda(kind):
    lowered(lambda cells: survey._kernel(8, None, cells), two_of(kind))


@pytest.mark.parametrize("kind", ["deforming", "space"])
def test_the_starts_of_a_design_lower_for_cuda(kind):
    goals = (lj.maximize("critical"),)
    lowered(lambda cells: terms._on_a_device(Detail(8), goals, (cells, {})), two_of(kind))


def test_a_scan_has_no_branch_at_which_a_gpu_would_wait():
    def text():
        shared = state_at(cell_of("plane"), 1.0)[0], np.zeros(64), 100
        return lowered(lambda x: scan._kernel((6, 64), x, np.zeros(1, int)), shared)

    assert "stablehlo.case" not in text()
    with hardware.on_the_cpu():
        assert "stablehlo.case" in text()


def test_cells_are_batched_at_a_width_that_follows_the_memory(monkeypatch):
    def width(gigabytes, lattice, total=10**6):
        monkeypatch.setattr(hardware, "_given_memory", lambda: int(gigabytes * 2**30))
        return devices.cells_per_device(lattice, 64, total, 4)

    small, large = lj.honeycomb(), lj.supercell(lj.honeycomb(), 8, 8)
    assert width(8, small) == 4 * width(2, small) > 16 * width(2, large) >= 16
    assert [width(80, small, total) for total in (1, 8, 100)] == [1, 8, 128]


def test_a_batch_that_the_compiler_finds_too_large_is_made_narrower(monkeypatch):
    widths = []

    def kernel(options, shared, rows):
        widths.append(len(rows))
        return jnp.sort(rows[:, None] * jnp.arange(2**14), axis=1)[:, -1]

    monkeypatch.setattr(hardware, "_given_memory", lambda: 2**21)
    found = devices.map_rows(kernel, None, None, np.arange(70.0), 128)
    np.testing.assert_array_equal(found, np.arange(70) * (2**14 - 1))
    assert widths[0] == 128 and 1 < widths[-1] <= 8


def test_factorizations_are_chunked_by_the_memory(monkeypatch):
    monkeypatch.setattr(hardware, "_given_memory", lambda: 2**18)
    random = np.random.default_rng(0)
    matrices, sides = random.normal(size=(100, 5, 5)), random.normal(size=(100, 5, 1))
    np.testing.assert_allclose(
        lapack.solve(matrices, sides), np.linalg.solve(matrices, sides), 1e-9
    )
    assert "tensor<15x5x5xf64>" in lowered(lapack.solve, matrices, sides)


def test_output_must_fit_the_gpu_too():
    with pytest.raises(lj.InputError, match=r"half of the GPU's 1\.0 GB"):
        lj.bands(lj.honeycomb(), np.zeros((10**5, 2)), 100)


def test_a_specimen_keeps_the_cpu_s_threads_and_stored_programs():
    assert hardware.is_gpu() and store.place_of(total, ()) is None
    with hardware.on_the_cpu():
        assert in_threads(lambda _: hardware.is_one_cpu(), range(4)) == [True] * 4
    specimen = lj.Specimen(size=[2, 2], strain=1e-3)
    quietly(lj.compress, lj.triangular(), specimen, 2)
    assert kernels.stiffness._builds and all(x.path for x in kernels.stiffness._builds.values())
