"""Small parts, of which most joints lie at a face, against solid models by NGSolve.

It writes the reference values that the tests use. Each solid is made of the rods that `compress`
tests, cut at the platens and bonded to them.

python experiments/solid_parts.py
"""

import json
from pathlib import Path

import numpy as np

import lattice_jax as lj

POISSON = 0.3
REFERENCE = Path(__file__).parent.parent / "tests" / "data" / "solid_parts.json"
_ROOT3 = 3**0.5
_DIAGONALS = [(i, j, k) for i in (0, 1) for j in (0, 1) for k in (0, 1)]
_FACES = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, -1, 0), (0, 1, -1), (1, 0, -1)]
# The basis, the nodes, and the rods as (start, end, cell).
CELLS = {
    "grid": (np.eye(2), {"A": (0, 0)}, [("A", "A", (1, 0)), ("A", "A", (0, 1))]),
    "diamonds": ([[1, 1], [-1, 1]], {"A": (0, 0)}, [("A", "A", (1, 0)), ("A", "A", (0, 1))]),
    "triangles": (
        [[1, 0], [0.5, _ROOT3 / 2]],
        {"A": (0, 0)},
        [("A", "A", cell) for cell in ((1, 0), (0, 1), (-1, 1))],
    ),
    "hexagons": (
        [[_ROOT3, 0], [_ROOT3 / 2, 1.5]],
        {"A": (0, 0), "B": (0, 1)},
        [("A", "B", (0, 0)), ("B", "A", (0, 1)), ("B", "A", (-1, 1))],
    ),
    "body-centred": (
        np.eye(3),
        {"A": (0, 0, 0), "B": (0.5, 0.5, 0.5)},
        [("B", "A", cell) for cell in _DIAGONALS],
    ),
    "octet": ((1 - np.eye(3)) / 2, {"A": (0, 0, 0)}, [("A", "A", cell) for cell in _FACES]),
}
# The cell, the rods' thickness or diameter, and the box's size and origin.
CASES = [
    ("grid", 0.15, [2, 3], [0, 0]),
    ("grid", 0.15, [2, 2], [0, 0.5]),
    ("diamonds", 0.15, [4, 4], [0, 0]),
    ("diamonds", 0.15, [4, 4], [0, 0.5]),
    ("diamonds", 0.15, [4, 4.06], [0, -0.03]),
    ("diamonds", 0.15, [4, 3.94], [0, 0.03]),
    ("triangles", 0.1, [3, 2 * _ROOT3], [0, 0]),
    ("triangles", 0.1, [3, 2 * _ROOT3], [0, 0.4]),
    ("hexagons", 0.15, [3 * _ROOT3, 4.5], [0, 0.5]),
    ("hexagons", 0.15, [3 * _ROOT3, 4.5], [0, 0]),
    ("hexagons", 0.15, [3 * _ROOT3, 3.56], [0, 0.97]),
    ("body-centred", 0.16, [1, 1, 2], [0, 0, 0]),
    ("body-centred", 0.16, [2, 2, 2], [0, 0, 0]),
    ("body-centred", 0.16, [2, 1, 2], [0, 0, 0.25]),
    ("octet", 0.12, [1, 1, 1], [0, 0, 0]),
]


def tested(name, thickness, size, origin, joints="solid"):
    """The test of a case, which is too short to be anything but linear."""
    basis, nodes, links = CELLS[name]
    section = lj.rectangle(1.0, thickness, poisson=POISSON)
    if len(size) == 3:
        section = lj.tube(1.0, thickness / 2, poisson=POISSON)
    rods = [lj.Rod(start, end, section, cell) for start, end, cell in links]
    lattice = lj.make_lattice(basis, nodes, rods, joints=joints)
    return lj.compress(lattice, lj.Specimen(size=size, origin=origin, strain=1e-7), 1)


def modulus(test):
    return float(test.stress[-1] / test.strain[-1])


def _body(rods, thickness, low, high):
    """The union of the `rods` [rod, end, axis] between two heights."""
    import netgen.occ as occ
    from prisms import _polygon

    places, counts = np.unique(rods.reshape(-1, len(low)).round(9), axis=0, return_counts=True)
    lone, bodies = places[counts == 1], []
    for start, end in rods:
        along = (end - start) / np.linalg.norm(end - start)
        # A rod that stands alone on a platen meets it with its whole section.
        start, end = (
            x + side * 2 * thickness * along * np.isclose(x, lone).all(axis=1).any()
            for x, side in ((start, -1), (end, 1))
        )
        if len(low) == 2:
            across = along[::-1] * [-1, 1] * thickness / 2
            bodies.append(_polygon([start - across, end - across, end + across, start + across]))
        else:
            length = np.linalg.norm(end - start)
            bodies.append(occ.Cylinder(occ.Pnt(*start), occ.Dir(*along), thickness / 2, length))
    for place in places[counts > 1]:
        if len(low) == 2:
            bodies.append(occ.WorkPlane().Circle(*place, 0.502 * thickness).Face())
        else:
            bodies.append(occ.Sphere(occ.Pnt(*place), 0.51 * thickness))
    if len(low) == 2:
        box = _polygon([low, (high[0], low[1]), high, (low[0], high[1])])
        return (sum(bodies[1:], bodies[0]) * box).UnifySameDomain()
    return sum(bodies[1:], bodies[0]) * occ.Box(tuple(low), tuple(high))


def solid_modulus(rods, thickness, size, origin):
    """By cubic triangles in plane stress, or by quadratic tetrahedra."""
    import netgen.occ as occ
    import ngsolve as ng

    dimension, beside = len(size), np.append(np.ones(len(size) - 1), 0.0)
    low, high = np.subtract(origin, beside), np.add(origin, size) + beside
    body = _body(rods, thickness, low, high)
    for side in body.edges if dimension == 2 else body.faces:
        for name, height in (("lower", low[-1]), ("upper", high[-1])):
            if abs(side.center[dimension - 1] - height) < 1e-9:
                side.name = name
    finest, order = (thickness / 4, 3) if dimension == 2 else (thickness / 2, 2)
    mesh = ng.Mesh(occ.OCCGeometry(body, dim=dimension).GenerateMesh(maxh=finest))
    mesh.Curve(order)
    space = ng.VectorH1(mesh, order=order, dirichlet="lower|upper")
    trial, test = (ng.Sym(ng.Grad(x)) for x in space.TnT())
    lame = POISSON / (1 - (dimension - 1) * POISSON)
    density = ng.InnerProduct(trial, test) + lame * ng.Trace(trial) * ng.Trace(test)
    matrix = ng.BilinearForm(density / (1 + POISSON) * ng.dx, symmetric=True).Assemble().mat
    moved = ng.GridFunction(space)
    moved.Set((0,) * (dimension - 1) + (1,), definedon=mesh.Boundaries("upper"))
    inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    moved.vec.data -= inverse * (matrix * moved.vec)
    return ng.InnerProduct(moved.vec, matrix * moved.vec) * size[-1] / np.prod(size[:-1])


if __name__ == "__main__":
    moduli = []
    print("| Cell | Size | Origin | Solid joints | The ideal frame |\n|---|---|---|---|---|")
    for case in CASES:
        frame = tested(*case, joints="rigid")
        moduli.append(solid_modulus(frame.shapes.frames[0].rods[:, [0, -1]], *case[1:]))
        errors = (f"{modulus(x) / moduli[-1] - 1:+.1%}" for x in (tested(*case), frame))
        print(
            "|", " | ".join([case[0], *map(str, np.round(case[2:], 2)), *errors]), "|", flush=True
        )
    REFERENCE.write_text(json.dumps([float(f"{x:.5g}") for x in moduli]) + "\n")
