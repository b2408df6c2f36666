"""The forced response of the infinite lattice and of a clamped patch."""

import jax
import numpy as np
import pytest
from ideal import ideal_frame
from support import assert_taylor, quietly, random_cell

import lattice_jax as lj
from lattice_jax.model.materials import UNPACKED

CELL, LOAD = random_cell(1), 0.1
CELLS = np.moveaxis(np.mgrid[-4:5, -4:5], 0, -1)
FORCE = np.array([[0.3, -1.0, 0.2], [-0.3, 1.0, -0.05]])


def residual(lattice, moved, omega, load):
    """Forces that the members need at the nodes of `CELLS`, but for the two outer rings."""
    lattice, needed = jax.device_get(lattice), np.zeros(moved.shape, complex)
    rods = len(lattice.topology.rods)
    for member, (start, end, *cell) in enumerate(lattice.topology.rods + lattice.topology.springs):
        vector = lattice.nodes[end] + cell @ lattice.basis - lattice.nodes[start]
        c, s = vector / (length := np.linalg.norm(vector))
        if member < rods:
            section = lj.Section(*(getattr(lattice, name)[member] for name in UNPACKED))
            local = np.asarray(
                lj.rod_matrices(
                    section, length, load * lattice.preload[member], complex(omega)
                ).dynamic
            )
        else:
            local = lattice.spring_stiffness[member - rods] * np.outer(*[[-1, 0, 0, 1, 0, 0]] * 2)
        turn = np.kron(np.eye(2), [[c, s, 0], [-s, c, 0], [0, 0, 1]])
        ends = np.concatenate(
            [moved[:, :, start], np.roll(moved[:, :, end], np.negative(cell), (0, 1))], axis=-1
        )
        forces = ends @ (turn.T @ local @ turn)
        needed[:, :, start] += forces[..., :3]
        needed[:, :, end] += np.roll(forces[..., 3:], cell, (0, 1))
    return needed[2:-2, 2:-2]


@pytest.mark.parametrize(("omega", "damping"), [(0.0, 0.0), (0.1, 0.0), (0.6, 0.0), (0.6, 0.05)])
def test_nodes_are_in_equilibrium(omega, damping):
    moved, error = lj.forced_response(CELL, FORCE, CELLS, omega, damping, LOAD)
    expected = np.zeros((5, 5, 2, 3))
    expected[2, 2] = FORCE
    assert (
        np.abs(residual(CELL, np.asarray(moved), omega * (1 + 1j * damping), LOAD) - expected).max()
        < 1e-6
    )
    assert error < 1e-7


@pytest.mark.parametrize("omega", [0.1, 0.6])
def test_reciprocity_and_radiated_power(omega):
    other = np.array([[1.0, 0.5, 0.0], [0.0, -2.0, 0.3]])
    first, second = (
        np.asarray(lj.lattice_response(CELL, f, CELLS, omega, 0.0, LOAD)) for f in (FORCE, other)
    )
    np.testing.assert_allclose(
        (first * other).sum(axis=(2, 3)), (second * FORCE).sum(axis=(2, 3))[::-1, ::-1], rtol=1e-6
    )
    assert (first[4, 4] * FORCE).sum().imag > 0 and (second[4, 4] * other).sum().imag > 0


def test_no_damping_is_the_limit_of_little():
    undamped, *damped = (
        np.asarray(lj.lattice_response(CELL, FORCE, CELLS, 0.6, d, LOAD)) for d in (0.0, 1e-3, 1e-4)
    )
    gaps = [np.abs(field - undamped).max() for field in damped]
    assert gaps[0] / gaps[1] == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("skew", [False, True])
def test_a_large_damped_patch_tends_to_the_infinite_lattice(skew):
    lattice = CELL
    if skew:  # a rod that reaches two cells along a1
        rods = [
            lj.Rod("A", "A", lj.Section(0.05, 1e-4, 0.05), cell)
            for cell in [(1, 0), (-2, 1), (-1, 1)]
        ]
        lattice = quietly(ideal_frame, [[1, 0], [1.4, 0.9]], {"A": (0, 0)}, rods)
    source = lj.dipole(lattice, (1, -2), direction_deg=20)
    infinite = np.asarray(lj.lattice_response(lattice, source, CELLS, 0.6, 0.3, LOAD))
    gaps = []
    for size in (15, 41, 121):
        middle = slice(size // 2 - 4, size // 2 + 5)
        patch = lj.patch_response(lattice, source, size, 0.6, 0.3, LOAD)
        np.testing.assert_array_equal(patch.cells[middle, middle], CELLS)
        gaps.append(
            np.abs(patch.displacement[middle, middle] - infinite).max() / np.abs(infinite).max()
        )
    assert gaps[0] > 10 * gaps[1] > 100 * gaps[2] and gaps[2] < 1e-7


def test_far_from_a_slow_source_the_lattice_is_its_continuum():
    lattice, cells = lj.rhombic_grid(60, 7, 15), np.array([[150, 40], [-90, 200]])
    moved = lj.lattice_response(lattice, [0, 1, 0], cells, 0.002, load=0.0)[:, 0, :2]
    green = lj.continuum_green(
        lj.homogenize(lattice, 0.0), cells @ np.asarray(lattice.basis), 0.002
    )
    np.testing.assert_allclose(moved, green[..., 1], rtol=2e-3)


@pytest.mark.slow
def test_gradient_of_the_undamped_response():
    both = jax.jit(
        jax.value_and_grad(
            lambda cell: abs(lj.lattice_response(cell, FORCE, [2, 1], 0.6, load=LOAD)[1, 0])
        )
    )
    assert_taylor(lambda cell: both(cell)[0], both(CELL)[1], CELL)


def test_traced_cells_beyond_the_reach_are_nan():
    unloaded = CELL.replace(preload=0.0)
    moved = jax.jit(lambda cells: lj.lattice_response(unloaded, FORCE, cells, 0.6, 0.05, reach=4))(
        np.array([[3, -4], [5, 0]])
    )
    np.testing.assert_allclose(
        moved[0], lj.lattice_response(unloaded, FORCE, CELLS, 0.6, 0.05)[7, 0], rtol=1e-9
    )
    assert np.isnan(moved[1]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 0], CELLS, 0.0, 0.0, LOAD), "resultant"),
        ((FORCE, CELLS, 0.1, 0.0, 100.0), "no decaying response"),
        ((FORCE, CELLS, 0.1, -0.1), "damping is -0.1"),
        ((FORCE, CELLS + 0.5, 0.1), "whole numbers"),
        ((np.ones((3, 3)), CELLS, 0.1), r"shape \[2, 3\]"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(lj.InputError, match=message):
        lj.lattice_response(CELL, *arguments)


def test_a_band_edge_does_not_pass_silently():
    edge = float(lj.bands(CELL, [np.pi, np.pi], 20, LOAD)[0])
    with pytest.raises(lj.ConvergenceError, match="damping"):
        lj.lattice_response(CELL, FORCE, CELLS, edge, 0.0, LOAD)
