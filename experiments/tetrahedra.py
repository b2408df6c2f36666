"""A periodic lattice of bars, tubes or rectangles as a solid, in curved tetrahedra, by NGSolve.

It shares nothing with the library. Each rod is cut at its middle, which leaves one star of half
rods for each node. The stars are meshed apart, and the two faces of each cut are made periodic.
So the middle of every rod must be clear of other rods.
"""

import netgen.occ as occ
import ngsolve as ng
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

BALL = (
    1.005  # A joint's ball is this much wider than its thickest rod, or the two would be tangent.
)
POISSON = 0.3
VOIGT = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]


def _rod(start, vector, radius, aspect):
    """A round bar, or a rectangle with the half thickness `radius` and the default `up`."""
    length = np.linalg.norm(vector)
    if not aspect:
        return occ.Cylinder(occ.Pnt(*start), occ.Dir(*vector), r=radius, h=length)
    across = np.cross(np.eye(3)[2 if vector[:2].any() else 0], vector)
    plane = occ.WorkPlane(occ.Axes(occ.Pnt(*start), n=occ.Dir(*vector), h=occ.Dir(*across)))
    return plane.RectangleC(2 * radius, 2 * radius * aspect).Face().Extrude(length)


def _star(centre, halves, radii, ball, aspect=0.0, bore=0.0):
    # Both halves of a rod are drawn in one direction, so that their seams meet at the cut.
    lines = [(centre, x) if tuple(x) > (0, 0, 0) else (centre + x, -x) for x in halves]
    rods = [_rod(*line, radius, aspect) for line, radius in zip(lines, radii, strict=True)]
    if aspect:
        return sum(rods[1:], rods[0]).UnifySameDomain()
    body = sum(rods, occ.Sphere(occ.Pnt(*centre), ball * radii.max()))
    return body - _star(centre, halves, bore * radii, ball) if bore else body


def _meshed(body, radius, order):
    options = {"curvaturesafety": 1.0, "grading": 0.7, "closeedgefac": 0, "segmentsperedge": 0.3}
    mesh = ng.Mesh(occ.OCCGeometry(body).GenerateMesh(maxh=2 * radius, **options))
    mesh.Curve(order)
    return mesh


def _stress(strain):
    return (strain + POISSON / (1 - 2 * POISSON) * ng.Trace(strain) * ng.Id(3)) / (1 + POISSON)


def _mesh(vectors, links, radii, order, *shape):
    ends, halves, sizes = (
        links[:, :2].T.ravel(),
        np.vstack([vectors, -vectors]) / 2,
        np.tile(radii, 2),
    )
    centres = 3 * np.linalg.norm(halves, axis=1).max() * np.outer(range(ends.max() + 1), [1, 0, 0])
    stars = [_star(x, halves[ends == n], sizes[ends == n], *shape) for n, x in enumerate(centres)]
    whole, middles = occ.Glue(stars), centres[ends] + halves
    faces = [
        min(whole.faces, key=lambda face, x=x: np.linalg.norm(np.array([*face.center]) - x))
        for x in middles
    ]
    for rod in range(len(radii)):
        other = rod + len(radii)
        shift = occ.gp_Trsf.Translation(occ.Vec(*middles[other] - middles[rod]))
        faces[rod].Identify(faces[other], f"rod{rod}", trafo=shift)
    mesh = _meshed(whole, radii.max(), order)
    # The mesher numbers the pairs of faces in its own order.
    vertices = {number: pair[0] for pair, number in mesh.GetPeriodicNodePairs(ng.VERTEX)}
    assert len(vertices) == len(radii), "a cut was not made periodic"
    points = np.array([mesh.vertices[vertices[number]].point for number in sorted(vertices)])
    return mesh, np.linalg.norm(points[:, None] - middles, axis=2).argmin(axis=1) % len(radii)


class Solid:
    """The rods are `links` [rod, (start, end, cell)], all with a Young's modulus of 1.

    Rectangles have an `aspect`, their depth over their thickness. Tubes have a `bore`, their inner
    radius over the outer one.
    """

    def __init__(self, basis, nodes, links, radii, order, ball=BALL, aspect=0.0, bore=0.0):
        self.order, self.volume = order, abs(np.linalg.det(basis))
        vectors = nodes[links[:, 1]] - nodes[links[:, 0]] + links[:, 2:] @ basis
        self.mesh, cut_rods = _mesh(vectors, links, radii, order, ball, aspect, bore)
        self._cells = links[cut_rods, 2:]
        self.density = ng.Integrate(1, self.mesh, order=2 * order) / self.volume
        # The stress in a crease is singular, so single elements there can seem to buckle. At unit
        # energy, such a mode moves far less than one in which rods bend.
        self._least_motion = 10 * radii.max() ** 2
        self._homogenize(1e-9 * (radii.min() / np.linalg.norm(vectors, axis=1).max() ** 2) ** 2)

    def _stiffness(self, signs, grounding=0.0):
        space = ng.Periodic(ng.VectorH1(self.mesh, order=self.order), phase=signs)
        u, v = space.TnT()
        energy = ng.InnerProduct(_stress(ng.Sym(ng.Grad(u))), ng.Grad(v)) + grounding * u * v
        matrix = ng.BilinearForm(energy * ng.dx, symmetric=True).Assemble().mat
        return space, matrix, matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")

    def _homogenize(self, grounding):
        """Set `stiffness`, in Mandel's notation. A weak `grounding` holds the translations."""
        space, _, inverse = self._stiffness(None, grounding)
        units = [np.outer(*np.eye(3)[[i, j]]) for i, j in VOIGT]
        self._units = np.array([(x + x.T) / np.linalg.norm(x + x.T) for x in units])
        strains = [ng.CF(tuple(x.ravel()), dims=(3, 3)) for x in self._units]
        self._fields, loads = [ng.GridFunction(space) for _ in strains], []
        for strain, field in zip(strains, self._fields, strict=True):
            work = ng.InnerProduct(_stress(strain), ng.Grad(space.TestFunction()))
            loads.append(ng.LinearForm(work * ng.dx).Assemble().vec)
            field.vec.data = -inverse * loads[-1]
        relaxed = [[ng.InnerProduct(load, x.vec) for x in self._fields] for load in loads]
        traces = np.trace(self._units, axis1=1, axis2=2)
        material = (np.eye(6) + POISSON / (1 - 2 * POISSON) * np.outer(traces, traces)) / (
            1 + POISSON
        )
        self.stiffness = self.density * material + np.array(relaxed) / self.volume

    def buckling(self, stress, eta):
        """The least multiplier of a mean stress, for a wave whose phases are 0 or π, not all 0."""
        amounts = np.linalg.solve(self.stiffness, np.tensordot(self._units, stress))
        field = ng.GridFunction(self._fields[0].space)
        field.vec.FV().NumPy()[:] = amounts @ [x.vec.FV().NumPy() for x in self._fields]
        mean = ng.CF(tuple(np.tensordot(amounts, self._units, 1).ravel()), dims=(3, 3))
        prestress = _stress(mean + ng.Sym(ng.Grad(field))).Compile()
        space, matrix, inverse = self._stiffness(np.rint(np.cos(self._cells @ eta)).tolist())
        u, v = space.TnT()
        work = -ng.InnerProduct(ng.Grad(u) * prestress, ng.Grad(v))
        geometric = ng.BilinearForm(work * ng.dx, symmetric=True).Assemble().mat
        free, vector = np.array(list(space.FreeDofs())), matrix.CreateColVector()

        def operator(of):
            def times(x):
                vector[:] = 0.0
                vector.FV().NumPy()[free] = x
                return (of * vector).Evaluate().FV().NumPy()[free]

            return LinearOperator((int(free.sum()),) * 2, times, dtype=float)

        pencil = {"M": operator(matrix), "Minv": operator(inverse), "v0": np.ones(free.sum())}
        mode = ng.GridFunction(space)
        for count in (1, 12):
            values, modes = eigsh(operator(geometric), count, which="LA", tol=1e-4, **pencil)
            for value, found in zip(values[::-1], modes.T[::-1], strict=True):
                mode.vec.FV().NumPy()[free] = found
                if ng.Integrate(mode * mode, self.mesh) > self._least_motion:
                    return 1 / value
        return None


def specimen_modulus(rods, radius, size, order):
    """The stress over the strain of rods [rod, end, axis] that are bonded to two platens."""
    joints = np.unique(rods.reshape(-1, 3), axis=0)
    parts = [occ.Sphere(occ.Pnt(*x), BALL * radius) for x in joints] + [
        occ.Cylinder(occ.Pnt(*a), occ.Dir(*b - a), r=radius, h=np.linalg.norm(b - a))
        for a, b in rods
    ]
    body = sum(parts[1:], parts[0])
    body *= occ.Box(occ.Pnt(-size[0], -size[1], 0), occ.Pnt(2 * size[0], 2 * size[1], size[2]))
    for face in body.faces:
        if min(abs(face.center[2]), abs(face.center[2] - size[2])) < 1e-6 * radius:
            face.name = "platen"
    space = ng.VectorH1(_meshed(body, radius, order), order=order, dirichlet="platen")
    (u, v), moved = space.TnT(), ng.GridFunction(space)
    energy = ng.InnerProduct(_stress(ng.Sym(ng.Grad(u))), ng.Grad(v))
    matrix = ng.BilinearForm(energy * ng.dx, symmetric=True).Assemble().mat
    moved.Set(ng.CF((0, 0, ng.z)))
    inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    moved.vec.data -= inverse * (matrix * moved.vec).Evaluate()
    return ng.InnerProduct(moved.vec, (matrix * moved.vec).Evaluate()) / np.prod(size)
