"""A corotational finite element model of a cell that deforms, as an independent check and baseline.

Each rod is cut into cubic elements that turn with their chords, and whose axial strain includes
their bowing (Crisfield). The load rises in steps, with a Bloch check over the zone at each.
"""

import numpy as np
from finite_elements import half_zone
from scipy import linalg, optimize
from scipy.linalg.lapack import zpotrf

_VOIGT = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5], [0.5, 0]]])
_BOWING, _BENDING = np.array([[4, -1], [-1, 4]]) / 30, np.array([[4, 2], [2, 4]])


class Corotational:
    def __init__(self, lattice, elements=10):
        basis, nodes = np.asarray(lattice.basis), np.asarray(lattice.nodes)
        rows, self.nodes = [], len(nodes)
        for rod, (start, end, *cell) in enumerate(lattice.topology.rods):
            vector = (nodes[end] + cell @ basis - nodes[start]) / elements
            chain = [start, *range(self.nodes, self.nodes + elements - 1), end]
            self.nodes += elements - 1
            section = float(lattice.axial[rod]), float(lattice.bending[rod])
            for n in range(elements):
                reach = cell if n == elements - 1 else (0, 0)
                rows.append((*chain[n : n + 2], *reach, *vector, *section))
        for spring, (start, end, *cell) in enumerate(lattice.topology.springs):
            vector = nodes[end] + cell @ basis - nodes[start]
            axial = float(lattice.spring_stiffness[spring]) * np.linalg.norm(vector)
            rows.append((start, end, *cell, *vector, axial, 0.0))
        table = np.array(rows)
        self.ends = (3 * table[:, :2, None] + np.arange(3)).reshape(-1, 6).astype(int)
        self.cells, self.vectors = table[:, 2:4], table[:, 4:6]
        self.axial, self.bending = table[:, 6:].T
        self.size = 3 * self.nodes
        # From all unknowns, the three mean strains last, to each element's six.
        self.spread = np.eye(self.size + 3)[self.ends]
        self.spread[:, 3:5, -3:] = np.einsum("sij,ej->eis", _VOIGT, self.vectors)
        area = abs(np.linalg.det(basis))
        self.push = np.append(np.zeros(self.size), area * np.tensordot(_VOIGT, lattice.stress))
        self.max_strain, self._known = float(lattice.max_strain), {0.0: np.zeros(self.size + 3)}

    def _elements(self, state):
        """End forces [element, 6] and tangent stiffnesses."""
        moved = self.spread @ state
        chord = self.vectors + moved[:, 3:5] - moved[:, :2]
        rest, length = (np.linalg.norm(x, axis=1) for x in (self.vectors, chord))
        turn = np.angle(chord @ [1, 1j] / (self.vectors @ [1, 1j]))
        local, (cos, sin), zero = moved[:, [2, 5]] - turn[:, None], chord.T / length, 0 * length
        along = np.stack([-cos, -sin, zero, cos, sin, zero], axis=1)
        across = np.stack([sin, -cos, zero, -sin, cos, zero], axis=1)
        rates = np.eye(6)[[2, 5]] - (across / length[:, None])[:, None]
        bowing = _BOWING * (self.bending > 0)[:, None, None]
        bow = (bowing * local[:, None]).sum(axis=2)
        force = self.axial * (length / rest - 1 + (bow * local).sum(axis=1) / 2)
        stretch = along / rest[:, None] + (bow[:, :, None] * rates).sum(axis=1)
        own = (self.bending / rest)[:, None, None] * _BENDING + (force * rest)[
            :, None, None
        ] * bowing
        moments = (own * local[:, None]).sum(axis=2)

        def outer(size, a, b):
            return size[:, None, None] * a[:, :, None] * b[:, None]

        shear = outer(moments.sum(axis=1) / length**2, along, across)
        stiffness = outer(self.axial * rest, stretch, stretch) + rates.swapaxes(1, 2) @ own @ rates
        stiffness += outer(force / length, across, across) + shear + shear.swapaxes(1, 2)
        return force[:, None] * along + (moments[:, :, None] * rates).sum(axis=1), stiffness

    def _cell_matrix(self, stiffness):
        flat = self.spread.reshape(-1, self.size + 3)
        return (flat.T @ (stiffness @ self.spread).reshape(flat.shape))[2:, 2:]

    def solve(self, load):
        """Newton's method, from the line through the two nearest states that are known."""
        if load not in self._known:
            near, *other = sorted(self._known, key=lambda known: abs(known - load))[:2]
            state = self._known[near].copy()
            for far in other:
                state += (self._known[far] - state) * (load - near) / (far - near)
            for _ in range(40):
                forces, stiffness = self._elements(state)
                excess = np.tensordot(forces, self.spread) - load * self.push
                # At a bifurcation the steps never get small, since they amplify this rounding.
                if np.abs(excess[2:]).max() < 1e-13 * self.axial.min():
                    break
                step = np.linalg.solve(self._cell_matrix(stiffness), excess[2:])
                state[2:] -= step
                if np.abs(step).max() < 1e-9:
                    break
            else:
                raise ArithmeticError(f"no equilibrium at {load}")
            self._known[load] = state
        return self._known[load]

    def stretch(self, load):
        return np.eye(2) + np.tensordot(self.solve(load)[-3:], _VOIGT, 1)

    def bloch(self, load):
        """The Bloch matrix as a function of eta. Only elements that cross cells are added anew."""
        stiffness, crossing = self._elements(self.solve(load))[1], self.cells.any(axis=1)
        ends, blocks = self.ends[crossing], stiffness[crossing, :3, 3:].copy()
        stiffness[crossing, :3, 3:] = stiffness[crossing, 3:, :3] = 0
        inside = np.zeros((self.size, self.size), complex, order="F")
        np.add.at(inside, (self.ends[:, :, None], self.ends[:, None]), stiffness)
        rows, columns, cells = ends[:, :3, None], ends[:, None, 3:], self.cells[crossing]

        def matrix(eta):
            total, shifted = inside.copy("F"), blocks * np.exp(1j * cells @ eta)[:, None, None]
            np.add.at(total, (rows, columns), shifted)
            np.add.at(total, (columns, rows), shifted.conj())
            return total

        return matrix

    def margin(self, load, eta):
        """The least eigenvalue at `eta`; at None, the cell's own, or the strain that is left."""
        if eta is not None:
            return linalg.eigvalsh(self.bloch(load)(np.asarray(eta)), subset_by_index=[0, 0])[0]
        matrix = self._cell_matrix(self._elements(self.solve(load))[1])
        room = self.max_strain - np.linalg.norm(self.stretch(load) - np.eye(2), 2)
        return min(room, linalg.eigvalsh(matrix, subset_by_index=[0, 0])[0])

    def root(self, low, high, eta):
        return optimize.brentq(self.margin, low, high, (eta,), rtol=1e-8)

    def critical(self, step, grid=64, etas=None):
        """The first multiplier at which a wave of the grid is unstable, or the path ends."""
        return self.first_instability(step, grid, etas)[0]

    def first_instability(self, step, grid=64, etas=None):
        """That multiplier, and the wave, which is None at the end of the path."""
        etas, low = half_zone(grid) if etas is None else etas, 0.0
        while True:
            high, found, wave = low + step, low + step, None
            if self.margin(high, None) < 0:
                found = self.root(low, high, None)
            matrix = self.bloch(found)
            for eta in etas:
                if zpotrf(matrix(eta), lower=True, clean=False, overwrite_a=True)[1]:
                    # Only a wave that is unstable at the least load so far can lower it.
                    found, wave = self.root(low, found, eta) * (1 - 1e-7), eta
                    matrix = self.bloch(found)
            if found < high:
                return found, wave
            low = high


class Shearing(Corotational):
    """For rods that shear: Reissner's strains at the middle of linear elements. Its error falls as
    the square of their length."""

    def __init__(self, lattice, elements=8):
        super().__init__(lattice, elements)
        self.shear = np.repeat(lattice.shear, elements)

    def _elements(self, state):
        moved, rest = self.spread @ state, np.linalg.norm(self.vectors, axis=1)
        facing = self.vectors @ [1, 1j] / rest * np.exp(1j * moved[:, [2, 5]].mean(axis=1))
        strain = (self.vectors + moved[:, 3:5] - moved[:, :2]) @ [1, 1j] / rest / facing
        stretch, slip = strain.real[:, None], strain.imag[:, None]
        along, across = (
            np.stack([-x.real, -x.imag, 0 * rest, x.real, x.imag, 0 * rest], 1) / rest[:, None]
            for x in (facing, 1j * facing)
        )
        turn, bend = np.array([0, 0, 0.5, 0, 0, 0.5]), np.array([0, 0, -1, 0, 0, 1]) / rest[:, None]
        rates = np.stack([along + slip * turn, across - stretch * turn, bend], axis=1)
        moduli = np.column_stack([self.axial, self.shear, self.bending]) * rest[:, None]
        loads = moduli * np.column_stack([stretch - 1, slip, (bend * moved).sum(axis=1)])
        pull, push = loads[:, :1], loads[:, 1:2]
        half = pull * (across - stretch * turn / 2) - push * (along + slip * turn / 2)
        geometric = half[:, :, None] * turn + turn[:, None] * half[:, None]
        elastic = rates.swapaxes(1, 2) @ (moduli[:, :, None] * rates)
        return (loads[:, :, None] * rates).sum(axis=1), elastic + geometric
