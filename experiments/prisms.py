"""A plane lattice of walls as the solid prism that is printed, by NGSolve.

It shares nothing with the library. The outline is meshed in triangles, and the displacement is a
series of Legendre polynomials through the depth, symmetric about the middle plane. As in
`tetrahedra.py`, each wall is cut at its middle, and the two edges of each cut are made periodic.
"""

import netgen.occ as occ
import ngsolve as ng
import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

TERMS = 3  # This many even polynomials move a point in the plane, and as many odd ones out of it.
UNITS = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5**0.5], [0.5**0.5, 0]]])


def _polygon(corners):
    plane = occ.WorkPlane().MoveTo(*corners[0])
    for corner in corners[1:]:
        plane.LineTo(*corner)
    return plane.Close().Face()


def _star(centre, halves, thicknesses):
    parts = []
    for half, thickness in zip(halves, thicknesses, strict=True):
        side = np.array([-half[1], half[0]]) * thickness / 2 / np.linalg.norm(half)
        parts.append(_polygon(centre + np.array([-side, half - side, half + side, side])))
    # The disc is a little wider than the thickest wall, or the two would be tangent. Where equal
    # walls cover it, it would leave only slivers.
    if np.ptp(thicknesses) or len(halves) < 3:
        parts.append(occ.WorkPlane().Circle(*centre, 0.502 * thicknesses.max()).Face())
    body = sum(parts[1:], parts[0])
    return body.UnifySameDomain()


def _mesh(vectors, links, thicknesses, order):
    ends, halves = links[:, :2].T.ravel(), np.vstack([vectors, -vectors]) / 2
    sizes = np.tile(thicknesses, 2)
    centres = 3 * np.linalg.norm(halves, axis=1).max() * np.outer(range(ends.max() + 1), [1, 0])
    whole = occ.Glue([_star(x, halves[ends == n], sizes[ends == n]) for n, x in enumerate(centres)])
    middles = centres[ends] + halves
    edges = [
        min(whole.edges, key=lambda edge, x=x: np.linalg.norm([*edge.center][:2] - x))
        for x in middles
    ]
    for rod, other in enumerate(range(len(links), 2 * len(links))):
        shift = occ.gp_Trsf.Translation(occ.Vec(*middles[other] - middles[rod], 0))
        edges[rod].Identify(edges[other], f"rod{rod}", trafo=shift)
    options = {"maxh": 0.5 * thicknesses.max(), "curvaturesafety": 1.0}
    mesh = ng.Mesh(occ.OCCGeometry(whole, dim=2).GenerateMesh(**options))
    mesh.Curve(order)
    # The mesher numbers the pairs of edges in its own order.
    vertices = {number: pair[0] for pair, number in mesh.GetPeriodicNodePairs(ng.VERTEX)}
    assert len(vertices) == len(links), "a cut was not made periodic"
    points = np.array([mesh.vertices[vertices[number]].point for number in sorted(vertices)])
    return mesh, np.linalg.norm(points[:, None] - middles, axis=2).argmin(axis=1) % len(links)


def _free_part(form, free):
    rows, columns, values = (np.array(x) for x in form.Assemble().mat.COO())
    return sparse.csc_array((values, (rows, columns)), shape=(len(free),) * 2)[free][:, free]


class Prism:
    """The walls are `links` [wall, (start, end, cell)], all with a Young's modulus of 1.

    All results are for a unit of depth.
    """

    def __init__(self, basis, nodes, links, thicknesses, depth, poisson, order):
        self.depth, self.poisson, self.order = depth, poisson, order
        self.area = abs(np.linalg.det(basis))
        vectors = nodes[links[:, 1]] - nodes[links[:, 0]] + links[:, 2:] @ basis
        self.mesh, cut_walls = _mesh(vectors, links, thicknesses, order)
        self._cells = links[cut_walls, 2:]
        self.density = ng.Integrate(1, self.mesh, order=2 * order) / self.area
        heights, weights = legendre.leggauss(2 * TERMS)
        self._layers = list(zip(heights[TERMS:].tolist(), weights[TERMS:].tolist(), strict=True))
        self._homogenize(
            1e-9 * (thicknesses.min() / np.linalg.norm(vectors, axis=1).max() ** 2) ** 2
        )

    def _stress(self, gradient):
        strain, lame = ng.Sym(gradient), self.poisson / (1 - 2 * self.poisson)
        return (strain + lame * ng.Trace(strain) * ng.Id(3)) / (1 + self.poisson)

    def _gradient(self, fields, height):
        """The displacement's gradient, at a share of the way from the middle plane to a face."""
        rows = []
        for axis in range(3):
            row = ng.CF((0, 0, 0))
            for term, field in enumerate(fields[axis * TERMS : (axis + 1) * TERMS]):
                shape = legendre.Legendre.basis(2 * term + (axis == 2))
                value, slope = float(shape(height)), 2 * float(shape.deriv()(height)) / self.depth
                row = row + ng.CF((value * ng.grad(field), slope * field))
            rows.append(row)
        return ng.CF(tuple(rows), dims=(3, 3))

    def _through(self, integrand):
        return sum(weight * integrand(height) for height, weight in self._layers) * ng.dx

    def _stiffness(self, signs, grounding=0.0):
        space = ng.Periodic(ng.H1(self.mesh, order=self.order), phase=signs)
        space = ng.FESpace([space] * (3 * TERMS))
        u, v = space.TnT()
        form = ng.BilinearForm(space)
        form += self._through(
            lambda z: ng.InnerProduct(self._stress(self._gradient(u, z)), self._gradient(v, z))
        ).Compile()
        form += grounding * (u[0] * v[0] + u[TERMS] * v[TERMS]) * ng.dx
        free = np.array(list(space.FreeDofs()))
        matrix = _free_part(form, free)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        return space, free, matrix, splu(matrix, **options, options={"SymmetricMode": True}).solve

    def _homogenize(self, grounding):
        """Set `stiffness`, in Mandel's notation. A weak `grounding` holds the translations."""
        space, free, _, solve = self._stiffness(None, grounding)
        self._fields, loads, v = [ng.GridFunction(space) for _ in UNITS], [], space.TestFunction()
        for unit, field in zip(UNITS, self._fields, strict=True):
            stress = self._stress(ng.CF(tuple(np.pad(unit, (0, 1)).ravel()), dims=(3, 3)))
            work = self._through(lambda z, s=stress: ng.InnerProduct(s, self._gradient(v, z)))
            loads.append(np.array(ng.LinearForm(work.Compile()).Assemble().vec)[free])
            field.vec.FV().NumPy()[free] = -solve(loads[-1])
        relaxed = [[load @ np.array(x.vec)[free] for x in self._fields] for load in loads]
        traces, lame = np.trace(UNITS, axis1=1, axis2=2), self.poisson / (1 - 2 * self.poisson)
        material = (np.eye(3) + lame * np.outer(traces, traces)) / (1 + self.poisson)
        self.stiffness = self.density * material + np.array(relaxed) / self.area

    def buckling(self, stress, eta):
        """The least multiplier of a mean stress, for a wave whose phases are 0 or π, not all 0."""
        amounts = np.linalg.solve(self.stiffness, np.tensordot(UNITS, stress))
        field = ng.GridFunction(self._fields[0].space)
        field.vec.FV().NumPy()[:] = amounts @ [x.vec.FV().NumPy() for x in self._fields]
        mean = ng.CF(tuple(np.pad(np.tensordot(amounts, UNITS, 1), (0, 1)).ravel()), dims=(3, 3))
        space, free, matrix, solve = self._stiffness(np.rint(np.cos(self._cells @ eta)).tolist())
        u, v = space.TnT()

        def work(z):
            prestress = self._stress(mean + self._gradient(field.components, z))
            return -ng.InnerProduct(self._gradient(u, z) * prestress, self._gradient(v, z))

        geometric = _free_part(ng.BilinearForm(self._through(work).Compile()), free)
        pencil = {"M": matrix, "Minv": LinearOperator(matrix.shape, solve, dtype=float)}
        start = np.random.default_rng(0).normal(size=free.sum())
        return 1 / eigsh(geometric, 1, which="LA", tol=1e-5, v0=start, **pencil)[0][0]
