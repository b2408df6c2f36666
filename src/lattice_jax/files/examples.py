"""The cell files and design problems that ship with the package."""

from pathlib import Path

from lattice_jax.files.expressions import resolve

_FOLDER = Path(__file__).parent.parent / "examples"


def examples() -> dict[str, str]:
    """Each example's name, and the comment on its first line."""
    paths = sorted(_FOLDER.glob("*.toml"))
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for path in paths
    }


def example_path(name: str) -> Path:
    """The path of one of the example files that come with the package.

    Args:
        name: The example's name. `lattice-jax example` lists them.

    Returns:
        The path.

    >>> lj.example_path("grid").name
    'grid.toml'
    """
    return _FOLDER / f"{resolve(name.removesuffix('.toml'), examples(), 'example')}.toml"
