"""Struts with radii, from the beam lattices of 3MF and from nTop's `.ltcx`."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from lattice_jax.drawings.formats.markup import name_of, xml_tree
from lattice_jax.drawings.sketch import (
    MOST_DRAWING_BYTES,
    Sketch,
    blamed_on,
    check_count,
    check_nesting,
    finite,
    outside,
    swollen,
)
from lattice_jax.errors import InputError
from lattice_jax.files.text import read_bytes

_OTHER_PART = "{http://schemas.microsoft.com/3dmanufacturing/production/2015/06}path"


def _numbers(element: Element, names: str, place: str) -> list[float]:
    for name in (name for name in names.split() if element.get(name) is None):
        raise InputError(f"{place} has no `{name}`")
    return finite([element.get(name) for name in names.split()], place)


def _read_ltcx(root: Element, sketch: Sketch) -> None:
    nodes = dict[str | None, tuple[list[float], list[float]]]()
    used = set[str | None]()
    for node in root.iterfind(".//{*}node"):
        place = f"the node {node.get('id')}"
        if node.get("id") in nodes:
            raise InputError(f"{place} is listed twice")
        radii = [
            share * _numbers(node, name, place)[0]
            for name, share in (("r", 1), ("rad", 1), ("D", 0.5))
            if node.get(name)
        ]
        nodes[node.get("id")] = _numbers(node, "x y z", place), radii[:1]
    for beam in root.iterfind(".//{*}beam"):
        ends = beam.get("n1"), beam.get("n2")
        for end in (end for end in ends if end not in nodes):
            raise InputError(f"the beam {beam.get('id')} has the node {end}, which is not defined")
        (start, first), (stop, second) = (nodes[end] for end in ends)
        sketch.add_round([start, stop], "strut", first + second if any(first + second) else [])
        used.update(ends)
    sketch.leave_out("face~", len(root.findall(".//{*}face")))
    sketch.leave_out("node~ without a strut", len(nodes) - len(used))


def read_ltcx(path: Path) -> Sketch:
    sketch = Sketch(is_mesh=True)
    with blamed_on(".ltcx"):
        _read_ltcx(xml_tree(read_bytes(path, MOST_DRAWING_BYTES), "graph", "an .ltcx"), sketch)
    return sketch


class _Beam(NamedTuple):
    ends: np.ndarray
    radii: np.ndarray
    layer: str


class _Package:
    """The models of one 3MF file, by the core and beam lattice specifications of its consortium."""

    def __init__(self, raw: bytes) -> None:
        self.archive = zipfile.ZipFile(io.BytesIO(raw))
        self.sketch = Sketch(is_mesh=True)
        self.room = MOST_DRAWING_BYTES
        self.parts: dict[str, Element] = {}
        self.objects: dict[tuple[str, str | None], Element] = {}
        self.known: dict[Element, list[_Beam]] = {}

    def part(self, name: str, root_name: str = "model") -> Element:
        if name not in self.parts:
            if name.lstrip("/") not in self.archive.namelist():
                raise outside(f"'{name[:60]}', which is not in the package,")
            with self.archive.open(name.lstrip("/")) as file:
                raw = file.read(self.room + 1)
            self.room -= len(raw)
            if self.room < 0:
                raise swollen()
            self.parts[name] = root = xml_tree(raw, root_name, "a 3MF")
            self.objects |= {(name, x.get("id")): x for x in root.iterfind(".//{*}object")}
        return self.parts[name]

    def _own_beams(self, body: Element) -> Iterator[_Beam]:
        self.sketch.leave_out("triangle~", len(body.findall(".//{*}triangle")))
        if (lattice := body.find(".//{*}beamlattice")) is None:
            return
        place = f"object {body.get('id')}"
        points = [_numbers(x, "x y z", f"{place}: a vertex") for x in body.iterfind(".//{*}vertex")]
        shortest = finite([lattice.get("minlength", 0)], place)[0]
        # The mode of the balls has a namespace of its own.
        modes = {key.rpartition("}")[2]: value for key, value in lattice.items()}
        if modes.get("ballmode", "none") != "none":
            self.sketch.note("the balls at the ends of beams are left out")
        if modes.get("clippingmode", modes.get("clipping", "none")) != "none":
            self.sketch.note("the clipping mesh is not applied: beams are read whole")
        sets = {
            ref.get("index"): group.get("name", "")
            for group in lattice.iterfind(".//{*}beamset")
            for ref in group.iterfind("{*}ref")
        }
        for number, beam in enumerate(lattice.iterfind(".//{*}beam")):
            where = f"{place}: beam {number}"
            ends = _numbers(beam, "v1 v2", where)
            for end in (x for x in ends if not (x.is_integer() and 0 <= x < len(points))):
                raise InputError(f"{where} has the vertex {end:g}, which is not defined")
            first = beam.get("r1", lattice.get("radius"))
            radii = finite([first, beam.get("r2", first)], where)
            line = np.array([points[int(end)] for end in ends])
            if np.linalg.norm(line[1] - line[0]) < shortest:
                self.sketch.leave_out("beam~ below `minlength`")
            else:
                yield _Beam(line, np.array(radii), sets.get(str(number)) or "strut")

    def placed(self, items: list[Element], part: str, depth: int) -> list[_Beam]:
        """The beams of the objects that build items or components refer to."""
        check_nesting(depth, "components are")
        found = list[_Beam]()
        for item in items:
            home = item.get(_OTHER_PART, part)
            self.part(home)
            if (body := self.objects.get((home, item.get("objectid")))) is None:
                raise InputError(f"object {item.get('objectid')} is used but not defined")
            if body not in self.known:
                inner = self.placed(body.findall(".//{*}component"), home, depth + 1)
                self.known[body] = [*self._own_beams(body), *inner]
            check_count(len(found) + len(self.known[body]))
            numbers = item.get("transform", "1 0 0 0 1 0 0 0 1 0 0 0").split()
            matrix = np.reshape(finite(numbers, f"<{name_of(item)}>"), (4, 3))
            scales = np.linalg.svd(matrix[:3], compute_uv=False)
            if np.ptp(scales) > 1e-3 * scales[0] and self.known[body]:
                self.sketch.note("a transform makes beams oval; they are read as round")
            scale = float(f"{scales.prod() ** (1 / 3):.6g}")
            found += [
                _Beam(ends @ matrix[:3] + matrix[3], radii * scale, layer)
                for ends, radii, layer in self.known[body]
            ]
        return found


def read_3mf(path: Path) -> Sketch:
    with blamed_on("3MF"):
        package = _Package(read_bytes(path, MOST_DRAWING_BYTES))
        start = "/3D/3dmodel.model"
        if "_rels/.rels" in package.archive.namelist():
            links = package.part("_rels/.rels", "Relationships")
            models = (x.attrib["Target"] for x in links if x.get("Type", "").endswith("3dmodel"))
            start = next(models, start)
        items = package.part(start).findall("{*}build/{*}item")
        for ends, radii, layer in package.placed(items, start, 0):
            package.sketch.add_round(ends, layer, radii.tolist())
        package.sketch.leave_out(
            "object~ outside the build", len(package.objects) - len(package.known)
        )
    return package.sketch
