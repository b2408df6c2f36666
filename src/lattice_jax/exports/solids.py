"""The block as a region of the plane, and as a solid, by Manifold's exact booleans."""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lattice_jax.errors import InputError
from lattice_jax.exports.block import Block
from lattice_jax.model.axes import rod_axes
from lattice_jax.model.geometry import cell_size
from lattice_jax.model.profiles import Rectangle, Tube
from lattice_jax.runtime.extras import extra

_CAP = 64  # The number of sides of a joint's disc in the plane.
# The number of sides of a round rod. The polygon has the circle's area, and its stiffness within
# 0.02 %.
_SIDES = 16
# A joint's ball is slightly wider than its rods, so that no two faces meet exactly edge on.
_JOINT_SIDES, _SWELL = 12, 1.06
# For the same reason, each rod's polygon is turned by this angle more than the last.
_TWIST = 2.399963
# STL's 32-bit numbers cannot resolve edges shorter than this share of the part's size.
_FINEST = 5e-7


def _library() -> ModuleType:
    return extra("manifold3d", "exporting a part")


def _polygon(radius: float, sides: int, turn: float = 0.0) -> np.ndarray:
    """A regular polygon with the area of the circle."""
    angles = turn + np.arange(sides) * 2 * np.pi / sides
    step = 2 * np.pi / sides
    return radius * (step / np.sin(step)) ** 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])


def _cut(whole: Any, block: Block, plates: float, box: Callable[[np.ndarray], Any]) -> Any:
    """`whole`, cut to the block, with any plates. The rods reach into the plates."""
    if not plates:
        return whole ^ box(np.zeros(len(block.basis)))
    is_loaded = block.loaded_faces()
    outer = box(np.where(is_loaded, plates, 0.0))
    return outer - (box(np.where(is_loaded, 0.0, plates)) - whole)


def region(block: Block, plates: float, rods: Sequence[int] | None = None) -> Any:
    """The points within half a thickness of the centre lines of the `rods`, by default of all."""
    library = _library()
    size = cell_size(block.basis)
    ends = block.ends()
    shapes = []
    discs = dict[int, float]()
    for rod in range(len(ends)) if rods is None else rods:
        half = float(block.profiles[rod].thickness) / 2
        x, y = ends[rod, 1] - ends[rod, 0]
        across = half * np.array([-y, x]) / np.hypot(x, y)
        strip = np.concatenate([ends[rod] - across, ends[rod, ::-1] + across])
        shapes += list(strip + block.images(ends[rod], half)[:, None])
        for node in block.rods.topology.rods[rod][:2]:
            discs[node] = max(discs.get(node, 0.0), half)
    for node, half in discs.items():
        place = np.asarray(block.rods.nodes)[[node]]
        shapes += list(
            _polygon(half, _CAP, np.pi / _CAP) + place + block.images(place, half)[:, None]
        )

    def box(margins: np.ndarray) -> Any:
        return library.CrossSection.square((1, 1)).transform(block.box(margins) / size)

    # The shapes are scaled to the cell's size, since Manifold rounds to a fixed number of places.
    whole = library.CrossSection([shape / size for shape in shapes])
    finest = _FINEST * np.abs(block.box(np.zeros(2))).sum(axis=1).max() / size
    return _cut(whole, block, plates, box).simplify(finest).scale((size, size))


def _frames(block: Block) -> np.ndarray:
    """[rod, 3, 4]: from across the thickness, along the depth and along the rod, to space."""
    ends = np.pad(block.ends(), [(0, 0), (0, 0), (0, 3 - len(block.basis))])
    along = ends[:, 1] - ends[:, 0]
    if len(block.basis) == 3:
        depth = np.asarray(rod_axes(block.rods))[:, 2, :3]
    else:
        depth = np.tile([0.0, 0, 1], (len(ends), 1))
    across = np.cross(depth, along) / np.linalg.norm(along, axis=1, keepdims=True)
    return np.stack([across, depth, along, ends[:, 0]], axis=-1)


def _row(body: Any, step: np.ndarray, count: int) -> Any:
    """A row of copies, built by doubling, so that each overlap is computed only a few times."""
    if count == 1:
        return body
    half = _row(body, step, count // 2)
    both = half + half.translate(step * (count // 2))
    return both + body.translate(step * (count - 1)) if count % 2 else both


def _bars(block: Block, shapes: Mapping[int, np.ndarray], balls: Mapping[int, float]) -> Any:
    """The union of rods with the polygons `shapes`, and of a ball at each of their joints."""
    library = _library()
    frames = _frames(block)
    ends = block.ends()
    size = cell_size(block.basis)
    parts = list[tuple[Any, np.ndarray, float]]()
    radii = dict[int, float]()
    for rod, shape in shapes.items():
        prism = library.CrossSection([shape / size]).extrude(1.0).scale((size, size, 1.0))
        parts.append((prism.transform(frames[rod]), ends[rod], np.linalg.norm(shape, axis=1).max()))
        for node in block.rods.topology.rods[rod][:2]:
            radii[node] = max(radii.get(node, 0.0), _SWELL * balls[rod])
    for node, radius in radii.items():
        place = np.asarray(block.rods.nodes)[[node]]
        ball = library.Manifold.sphere(radius, _JOINT_SIDES).rotate((11.0, 17.0, 23.0))
        parts.append((ball.translate(np.append(place, 0.0)[:3]), place, radius))
    # Each part is put in the first cell from which it touches the block.
    steps = np.pad(block.basis, [(0, 0), (0, 3 - len(block.basis))])
    first, counts = np.swapaxes([block.span(points, reach) for _, points, reach in parts], 0, 1)
    bodies = [part[0].translate(cell @ steps) for part, cell in zip(parts, first, strict=True)]
    whole = library.Manifold.batch_boolean(bodies, library.OpType.Add)
    for step, count in zip(steps, counts.max(axis=0).tolist(), strict=True):
        whole = _row(whole, step, count)
    return whole


def _of_bars(block: Block, plates: float) -> Any:
    shapes, balls, bores, hollows = {}, {}, {}, {}
    for rod, profile in enumerate(block.profiles):
        if isinstance(profile, Tube):
            shapes[rod] = _polygon(profile.radius, _SIDES, rod * _TWIST)
            balls[rod] = profile.radius
            if profile.inner_radius:
                bores[rod] = _polygon(profile.inner_radius, _SIDES, rod * _TWIST)
                hollows[rod] = profile.inner_radius
        else:
            sides = np.array([profile.thickness, profile.depth], float) / 2
            shapes[rod] = sides * [(-1, -1), (1, -1), (1, 1), (-1, 1)]
            balls[rod] = sides.min()
    whole = _bars(block, shapes, balls)
    whole = whole - _bars(block, bores, hollows) if bores else whole
    depth = max(
        2 * max(np.abs(shape[:, 1]).max(), _SWELL * balls[rod]) for rod, shape in shapes.items()
    )

    def box(margins: np.ndarray) -> Any:
        matrix = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1.02 * depth, -0.51 * depth]])
        matrix[: len(margins), [*range(len(margins)), 3]] = block.box(margins)
        return _library().Manifold.cube((1, 1, 1)).transform(matrix)

    return _cut(whole, block, plates, box)


def _extruded(block: Block, plates: float) -> Any:
    """Rods of unequal depth share their middle plane, and the deepest stands on z = 0."""
    library = _library()
    depths = np.array([float(cast(Rectangle, x).depth) for x in block.profiles])
    layers = [
        region(block, plates, np.flatnonzero(depths >= depth).tolist())
        .extrude(depth)
        .translate((0, 0, (depths.max() - depth) / 2))
        for depth in np.unique(depths).tolist()
    ]
    return library.Manifold.batch_boolean(layers, library.OpType.Add)


class Mesh(NamedTuple):
    vertices: np.ndarray  # They are 32-bit numbers, as in STL, and all distinct.
    faces: np.ndarray
    volume: float
    pieces: int
    is_flat: bool  # Whether it is the solid of a plane cell.


def _distinct(vertices: np.ndarray) -> np.ndarray:
    """Move apart vertices that round to one point, which would pinch the surface of an STL."""
    step = 4 * np.spacing(np.abs(vertices).max())
    random = np.random.default_rng(0)
    while True:
        keys = np.rint(vertices / step).astype(np.int64)
        order = np.lexsort(keys.T)
        if not len(again := order[1:][(np.diff(keys[order], axis=0) == 0).all(axis=1)]):
            return vertices
        vertices[again] += step * random.integers(-1, 2, (len(again), 3))


def _pieces(vertices: np.ndarray, faces: np.ndarray) -> int:
    """The number of shells that enclose material, and not a void."""
    edges = faces[:, [0, 0]].ravel(), faces[:, 1:].ravel()
    graph = coo_array((np.ones(len(edges[0]), bool), edges), (len(vertices),) * 2)
    shell = connected_components(graph, directed=False)[1][faces[:, 0]]
    a, b, c = (vertices[faces[:, n]] - vertices[0] for n in range(3))
    return int((np.bincount(shell, (a * np.cross(b, c)).sum(axis=1)) > 0).sum())


def solid(block: Block, plates: float, scale: float) -> Mesh:
    is_prism = len(block.basis) == 2 and all(isinstance(x, Rectangle) for x in block.profiles)
    body = (_extruded if is_prism else _of_bars)(block, plates)
    if body.is_empty():
        raise InputError("the block holds no material")
    body = body.simplify(_FINEST * np.abs(body.bounding_box()).max()).scale((scale,) * 3)
    mesh = body.to_mesh64()
    vertices = np.array(mesh.vert_properties[:, :3])
    faces = np.array(mesh.tri_verts, np.int64)
    return Mesh(
        _distinct(vertices.astype(np.float32)),
        faces,
        body.volume(),
        _pieces(vertices, faces),
        len(block.basis) == 2,
    )
