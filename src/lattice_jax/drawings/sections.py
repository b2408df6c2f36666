"""The sections of an imported cell: from the user's sizes, else from the file's own."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lattice_jax.drawings.sketch import Kind, Sketch, Stroke
from lattice_jax.errors import InputError, located
from lattice_jax.files.expressions import resolve
from lattice_jax.files.tables import unused_name
from lattice_jax.model.checks import require_positive

Sizes = float | Mapping[str, float] | None
_SIZES = ("thickness", "radius")


class Given(NamedTuple):
    """What the user's options say of the sections."""

    thickness: Sizes
    radius: Sizes
    material: dict[str, float]


class Sized(NamedTuple):
    strokes: list[Stroke]  # The layer of each is now the name of its section.
    tables: dict[str, dict[str, Any]]
    steps: list[str]
    notes: list[str]


def _by_layer(sizes: Sizes, key: str, layers: Sequence[str]) -> dict[str, float]:
    """The name "" stands for all layers that are not named."""
    if sizes is None:
        sizes = {}
    named = sizes if isinstance(sizes, Mapping) else {"": sizes}
    for value in named.values():
        require_positive(**{key: value})
    with located(key):
        return {
            name
            and resolve(
                name.removeprefix("#") if name not in layers else name, layers, "layer"
            ): float(value)
            for name, value in named.items()
        }


def _completed(
    layer: str, given: dict[str, Any], material: Mapping[str, float], dimension: int
) -> dict[str, Any]:
    if "axial" in given and material:
        raise InputError(f"section '{layer}' has no shape, so it takes no {', '.join(material)}")
    if "thickness" in given and dimension == 3:
        given = {"depth": given["thickness"]} | given
    given = (
        given if "axial" in given or "stretch" in given else {"young": 1.0} | given | dict(material)
    )
    if isinstance(given.get("young"), str):
        raise InputError(f"{given['young']}; give Young's modulus by --young")
    return {key: x for key, x in given.items() if key != "depth" or "radius" not in given}


def sized(strokes: list[Stroke], sketch: Sketch, given: Given) -> Sized:
    kinds = list(dict.fromkeys(stroke.kind for stroke in strokes))
    layers = list(dict.fromkeys(x.layer for x in kinds))
    dimension = strokes[0].points.shape[1]
    options = {key: _by_layer(x, key, layers) for key, x in zip(_SIZES, given, strict=False)}
    if both := options["thickness"].keys() & options["radius"].keys():
        raise InputError(f"{both.pop() or 'the drawing'} is given both a thickness and a radius")
    found = dict[str, dict[Any, dict[str, Any]]]()
    replaced = dict[str, None]()
    for layer, size in dict.fromkeys((x.layer, x.size) for x in kinds):
        numbers = dict([size]) if size else sketch.sections.get(layer, "the drawing has no sizes")
        chosen = [{key: x[name]} for name in (layer, "") for key, x in options.items() if name in x]
        if chosen:
            kept = {} if isinstance(numbers, str) else numbers
            if kept and not chosen[0].items() <= kept.items():
                words = [
                    f"{key} {kept[key]:.6g}"
                    for key in (*_SIZES, "inner_radius", "depth")
                    if isinstance(kept.get(key), float)
                ]
                replaced[" by ".join(words) or f"section '{layer}'"] = None
            material = {key: kept[key] for key in ("young", "poisson", "density") if key in kept}
            numbers = sketch.materials.get(layer, {}) | material | chosen[0]
            size = None
        elif isinstance(numbers, str):
            listed = f" (its layers are {', '.join(layers[:20])})" if len(layers) > 1 else ""
            raise InputError(f"{numbers}; give '{layer}' a size by --thickness or --radius{listed}")
        found.setdefault(layer, {})[size] = _completed(layer, numbers, given.material, dimension)

    def name(kind: Kind) -> str:
        is_split = len(found[kind.layer]) > 1 and kind.size
        return kind.layer + (f" {kind.size[1]:.12g}" if kind.size and is_split else "")

    tables = {
        name(Kind(layer, size=size)): x
        for layer, numbers in found.items()
        for size, x in numbers.items()
    }
    renamed = {kind: Kind(name(kind), kind.up) for kind in kinds}
    told = []
    if replaced:
        told.append(f"the options override the file's own {', '.join(list(replaced)[:8])}")
    # It is usual to give a size to lines of one width, but sizes that differ were meant.
    steps, notes = ([], told) if len(replaced) > 1 else (told, [])
    return Sized([Stroke(x, renamed[kind]) for x, kind in strokes], tables, steps, notes)


def with_parameters(tables: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Each size becomes a parameter, so that it can be set, swept and slid."""
    parameters = dict[str, float]()
    sections = {}
    for layer, table in tables.items():
        sections[layer] = table = dict(table)
        for key in table.keys() & {"thickness", "radius"}:
            word = re.sub(r"\W+", "_", layer, flags=re.ASCII).strip("_")[:30]
            name = unused_name(f"{key[0]}_{word}" if len(tables) > 1 else key[0], parameters)
            parameters[name] = table[key]
            table |= {
                x: name
                for x in (key, "depth")
                if table.get(x) == table[key] and (x == key or table[key] != 1)
            }
    return {"parameters": parameters, "sections": sections}
