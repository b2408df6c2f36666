"""A conventional finite element model of a lattice, as an independent check and a baseline.

It shares nothing with the package but the description of the cell: each rod is cut into cubic beam
elements, and buckling loads and frequencies come from linear eigenproblems.
"""

import numpy as np
import scipy.linalg
from numpy.polynomial import Polynomial
from scipy import optimize, sparse
from scipy.sparse import linalg

_HERMITE = [Polynomial(c) for c in ([1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1])]
_AXIAL = [Polynomial(c) for c in ([1, -1], [0, 1], [0, 1, -1], [0, 1, -3, 2])]


def _integrals(shapes, derivative):
    slopes = [shape.deriv(derivative) for shape in shapes]
    return np.array([[(a * b).integ()(1.0) for b in slopes] for a in slopes])


_ALONG = [_integrals(_AXIAL, order) for order in range(2)]
_ACROSS = [_integrals(_HERMITE, order) for order in range(3)]


def cubic_element(vector, axial, bending, mass, rotary, preload):
    """Elastic, geometric and mass matrices on both ends' (u1, u2, rotation) and two axial
    bubbles."""
    h = np.linalg.norm(vector)
    c, s = vector / h
    along, across = np.zeros((4, 8)), np.zeros((4, 8))
    along[0, :2] = along[1, 3:5] = c, s
    along[2, 6] = along[3, 7] = 1
    across[0, :2] = across[2, 3:5] = -s, c
    across[1, 2] = across[3, 5] = h
    u = [along.T @ m @ along * h ** (1 - 2 * order) for order, m in enumerate(_ALONG)]
    v = [across.T @ m @ across * h ** (1 - 2 * order) for order, m in enumerate(_ACROSS)]
    return np.array(
        [axial * u[1] + bending * v[2], preload * v[1], mass * (u[0] + v[0]) + rotary * v[1]]
    )


def linear_axial_element(*arguments):
    """The usual frame element: cubic across the rod, linear along it."""
    return cubic_element(*arguments)[:, :6, :6]


def _largest(matrix, stiffness, count):
    """Eigenvalues of a sparse pencil, by ARPACK on the inverse of the stiffness."""
    solve = linalg.splu(stiffness, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    operator = linalg.LinearOperator(matrix.shape, lambda x: solve(matrix @ x), dtype=complex)
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    options = {"which": "LR", "v0": start, "tol": 1e-7, "return_eigenvectors": False}
    return linalg.eigs(operator, count, **options).real


class Model:
    """Assembled once; each wave vector then only multiplies the entries that cross cells."""

    def __init__(self, lattice, elements=10, element=cubic_element):
        self.basis, nodes = np.asarray(lattice.basis), np.asarray(lattice.nodes)
        dimension, names = len(self.basis), ["axial", "bending", "mass", "rotary", "preload"]
        names += ["torsion", "shear"] * (dimension == 3)
        numbers = np.transpose([getattr(lattice, name) for name in names])
        each = dimension * (dimension + 1) // 2  # unknowns of a node
        self.size, entries = each * len(nodes), []

        def fresh(count):
            self.size += count
            return list(range(self.size - count, self.size))

        def add(matrices, unknowns, cell):
            far = np.zeros((len(unknowns), dimension), dtype=int)
            far[each : 2 * each] = cell
            for i, j in zip(*np.nonzero(matrices.any(axis=0)), strict=True):
                entries.append((unknowns[i], unknowns[j], *(far[j] - far[i]), *matrices[:, i, j]))

        def ends(start, end, *cell):
            vector = nodes[end] + cell @ self.basis - nodes[start]
            return (
                [list(range(each * node, each * node + each)) for node in (start, end)],
                cell,
                vector,
            )

        for link, own in zip(lattice.topology.rods, numbers, strict=True):
            (start, end), cell, vector = ends(*link)
            matrices = element(vector / elements, *own)
            chain = [start, *(fresh(each) for _ in range(elements - 1)), end]
            for n in range(elements):
                unknowns = chain[n] + chain[n + 1] + fresh(matrices.shape[-1] - 2 * each)
                add(matrices, unknowns, cell if n == elements - 1 else 0)
        for link, stiffness in zip(
            lattice.topology.springs, np.asarray(lattice.spring_stiffness), strict=True
        ):
            (start, end), cell, vector = ends(*link)
            stretch = np.pad([-vector, vector], [(0, 0), (0, each - dimension)]).ravel()
            stretch /= np.linalg.norm(vector)
            add(np.multiply.outer([stiffness, 0, 0], np.outer(stretch, stretch)), start + end, cell)
        table = np.array(entries)
        index, values = table[:, :-3].astype(int), table[:, -3:].T
        crossing, shape = index[:, 2:].any(axis=1), (self.size, self.size)
        self._inside = [
            sparse.csc_array((v[~crossing] + 0j, index[~crossing, :2].T), shape) for v in values
        ]
        self._dense = None
        self._where, self._cells, self._values = (
            tuple(index[crossing, :2].T),
            index[crossing, 2:],
            values[:, crossing],
        )

    def _matrices(self, eta, mixes, dense):
        """Each mix weighs the elastic, geometric and mass matrices."""
        phase = np.exp(1j * (self._cells @ eta))
        if dense and self._dense is None:
            self._dense = [matrix.toarray() for matrix in self._inside]
        for mix in mixes:
            matrix = sum(
                w * m for w, m in zip(mix, self._dense if dense else self._inside, strict=True) if w
            )
            if dense:
                np.add.at(matrix, self._where, (mix @ self._values) * phase)
                yield matrix
            else:
                yield matrix + sparse.csc_array(
                    ((mix @ self._values) * phase, self._where), matrix.shape
                )

    def buckling(self, eta, dense=None):
        """The first multiplier at a wave vector other than zero."""
        dense = self.size < 150 if dense is None else dense
        loss, stiffness = self._matrices(np.asarray(eta), [(0, -1, 0), (1, 0, 0)], dense)
        if dense:
            top = [self.size - 1] * 2
            inverse_load = scipy.linalg.eigh(
                loss, stiffness, eigvals_only=True, subset_by_index=top, check_finite=False
            )[0]
        else:
            inverse_load = _largest(loss, stiffness, 1)[0]
        return 1 / inverse_load if inverse_load > 0 else np.inf

    def frequencies(self, eta, count, load=1.0, dense=True):
        stiffness, mass = self._matrices(np.asarray(eta), [(1, load, 0), (0, 0, 1)], dense)
        if not dense:
            return np.sort(_largest(mass, stiffness, count) ** -0.5)
        omega2 = scipy.linalg.eigh(
            stiffness, mass, eigvals_only=True, subset_by_index=[0, count - 1], check_finite=False
        )
        return np.sign(omega2) * np.sqrt(np.abs(omega2))

    def long_wave(self, normal_deg, phase=4e-3):
        """The first multiplier of an endless wave, from two a thousand or so cells long.

        Longer waves drown in rounding, and these still differ from the limit as the phase squared.
        """
        angle = np.radians(normal_deg)
        eta = self.basis @ [np.cos(angle), np.sin(angle)]
        near, far = (self.buckling(eta * h / np.abs(eta).max()) for h in (phase, 2 * phase))
        return near if np.isinf(near + far) else (4 * near - far) / 3

    def softest_long_wave(self, samples=60):
        """(multiplier, normal in degrees)"""
        step = 180 / samples
        best = min(np.arange(samples) * step, key=self.long_wave)
        found = optimize.minimize_scalar(
            self.long_wave, bounds=(best - step, best + step), options={"xatol": 1e-3}
        )
        return found.fun, found.x % 180

    def critical(self, grid=12):
        """The least multiplier by the model's own search: a grid, simplex descents, long waves."""
        etas = half_zone(grid)
        loads = np.array([self.buckling(eta) for eta in etas])
        found = [self.softest_long_wave()[0]]

        def away_from_origin(eta):
            return self.buckling(eta) if np.abs(np.sin(eta / 2)).max() > 0.01 else 2 * loads.max()

        for eta in etas[np.argsort(loads)[:3]]:
            options = {
                "initial_simplex": eta + np.array([[0, 0], [0.2, 0], [0, 0.2]]),
                "xatol": 3e-3,
                "fatol": np.inf,
            }
            found.append(
                optimize.minimize(away_from_origin, eta, method="Nelder-Mead", options=options).fun
            )
        return min(found)


def half_zone(grid, dimension=2):
    """One of each pair ±eta on a zone of `grid` points a side, without the origin."""
    pairs = {min(at, tuple(-i % grid for i in at)) for at in np.ndindex((grid,) * dimension)}
    return np.array(sorted(pairs)[1:]) * (2 * np.pi / grid)
