"""Libraries that only some commands need."""

import importlib
from typing import Any

from lattice_jax.errors import InputError

_EXTRAS = {
    "ezdxf": "cad",
    "svgelements": "cad",
    "cssselect2": "cad",
    "tinycss2": "cad",
    "shapely": "cad",
    "meshio": "cad",
    "manifold3d": "cad",
    "trimesh": "cad",
    "lxml": "cad",
    "networkx": "cad",
    "plotly": "explore",
}


def extra(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        name = module.partition(".")[0]
        group = _EXTRAS[name]
        names = " ".join(other for other, its_group in _EXTRAS.items() if its_group == group)
        raise InputError(
            f"{purpose} needs {name}, of the `{group}` extra. Install it with: pip install {names} "
            f'(or, in the source folder, pip install ".[{group}]")'
        ) from None
