"""The sections of an imported cell: from the user's sizes, else from the file's own."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from lattice_jax.drawings.sketch import Sketch
from lattice_jax.errors import InputError, located
from lattice_jax.files.expressions import resolve
from lattice_jax.files.tables import unused_name
from lattice_jax.model.materials import require_positive

Sizes = float | Mapping[str, float] | None


def _by_layer(sizes: Sizes, key: str, layers: Sequence[str]) -> dict[str, float]:
    """The name "" stands for all layers that are not named."""
    named = {} if sizes is None else sizes if isinstance(sizes, Mapping) else {"": sizes}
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


def section_tables(
    sketch: Sketch, dimension: int, thickness: Sizes, radius: Sizes, material: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    layers = list(dict.fromkeys(stroke.kind.layer for stroke in sketch.strokes))
    given = {
        key: _by_layer(x, key, layers) for key, x in (("thickness", thickness), ("radius", radius))
    }
    if both := given["thickness"].keys() & given["radius"].keys():
        raise InputError(f"{both.pop() or 'the drawing'} is given both a thickness and a radius")
    tables, material = {}, {key: value for key, value in material.items() if value is not None}
    for layer in layers:
        own = sketch.sections.get(layer, "the drawing has no sections")
        sizes = [{key: x[name]} for name in (layer, "") for key, x in given.items() if name in x]
        if sizes:
            kept = {} if isinstance(own, str) else own
            own = {
                key: kept[key] for key in ("young", "poisson", "density") if key in kept
            } | sizes[0]
        elif isinstance(own, str):
            listed = f" (its layers are {', '.join(layers[:20])})" * (len(layers) > 1)
            raise InputError(f"{own}; give '{layer}' a size by --thickness or --radius{listed}")
        if "axial" in own and material:
            raise InputError(
                f"section '{layer}' has no shape, so it takes no {', '.join(material)}"
            )
        if "thickness" in own and dimension == 3:
            own = {"depth": own["thickness"]} | own
        own = own if "axial" in own or "stretch" in own else {"young": 1.0} | own | material
        tables[layer] = {key: x for key, x in own.items() if key != "depth" or "radius" not in own}
    return tables


def with_parameters(tables: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Each size becomes a parameter, so that it can be set, swept and slid."""
    parameters, sections = dict[str, float](), {}
    for layer, table in tables.items():
        sections[layer] = table = dict(table)
        for key in table.keys() & {"thickness", "radius"}:
            word = re.sub(r"\W+", "_", layer, flags=re.ASCII).strip("_")[:30]
            name = unused_name(key[0] + f"_{word}" * (len(tables) > 1), parameters)
            parameters[name] = table[key]
            table |= {
                x: name
                for x in (key, "depth")
                if table.get(x) == table[key] and (x == key or table[key] != 1)
            }
    return {"parameters": parameters, "sections": sections}
