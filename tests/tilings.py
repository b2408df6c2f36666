"""Classical tilings of the plane with edges of length 1, constructed from their exact geometry.

The reference values of plane nets were computed for public cell files with five-digit coordinates,
which the project may not hold. These cells stand in for them, under the nets' usual symbols.
"""

import itertools

import numpy as np

ROUNDING = 1e-4  # Five-digit coordinates change a load or a modulus by less than this share.
ROOT3 = np.sqrt(3)


def _hexagonal(side):
    return side * np.array([[1, 0], [-0.5, ROOT3 / 2]])


def _around_origin(radius, first_deg):
    """The corners of a square about the origin."""
    angles = np.radians(first_deg + 90 * np.arange(4))
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _tiling(basis, points, hub=None):
    """A cell with a rod between all points that are 1 apart, or only those that end at `hub`."""
    basis, points, rods = np.array(basis, float), np.array(points, float), []
    for start, end in itertools.combinations_with_replacement(range(len(points)), 2):
        for cell in itertools.product((-1, 0, 1), repeat=2):
            length = np.linalg.norm(points[end] + cell @ basis - points[start])
            is_new = start != end or cell > (0, 0)
            if np.isclose(length, 1) and is_new and hub in (None, start):
                rods.append({"from": f"N{start}", "to": f"N{end}", "cell": cell, "section": "wall"})
    return {
        "basis": basis,
        "nodes": {f"N{number}": point for number, point in enumerate(points)},
        "rods": rods,
        "parameters": {"t": 0.05, "s11": -1e-4, "s22": -1e-4, "s12": 0.0},
        "sections": {"wall": {"young": 1.0, "thickness": "t"}},
        "joints": "rigid",
        "load": {"stress": [["s11", "s12"], ["s12", "s22"]], "deform": False},
    }


def _cairo():
    """Equilateral pentagons: four edges meet at right angles at the cell's corners and middle."""
    half_side = np.sqrt(7 / 8) + np.sqrt(1 / 8)
    spokes = _around_origin(1.0, np.degrees(np.arcsin(np.sqrt(1 / 8))))
    return _tiling(2 * half_side * np.eye(2), [(0, 0), (half_side, half_side), *spokes])


TILINGS = {
    "sql": _tiling(np.eye(2), [(0, 0)]),  # squares
    "hxl": _tiling(_hexagonal(1), [(0, 0)]),  # triangles
    "hcb": _tiling(_hexagonal(ROOT3), [(0, 0), (0, 1)]),  # the honeycomb
    "kgm": _tiling(_hexagonal(2), [(0, 0), (1, 0), (0.5, ROOT3 / 2)]),  # the kagome
    "kgd": _tiling(_hexagonal(ROOT3), [(0, 0), (0, 1), (0, -1)], hub=0),  # the rhombille tiling
    # The snub square and the truncated square tiling each have a square about the origin.
    "tts": _tiling(np.sqrt(2 + ROOT3) * np.eye(2), _around_origin(np.sqrt(0.5), 60)),
    "fes": _tiling((1 + np.sqrt(2)) * np.eye(2), _around_origin(np.sqrt(0.5), 0)),
    "mcm": _cairo(),
    # The elongated triangular tiling has rows of squares between rows of triangles.
    "cem": _tiling(
        np.diag([1, 2 + ROOT3]), [(0, 0), (0, 1), (0.5, 1 + ROOT3 / 2), (0.5, 2 + ROOT3 / 2)]
    ),
}
