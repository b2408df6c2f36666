"""The `[design]` table of a cell file, as bounds and goals."""

from typing import Any, NamedTuple

from lattice_jax.design import goals, quantities, statements, waves
from lattice_jax.errors import InputError, located
from lattice_jax.files.cell import CellFile
from lattice_jax.files.expressions import folded, resolve
from lattice_jax.files.schema import DesignEntry, Limits, constant, switch, validate

_WAVES = ("gap_width", "gap_ratio", "wave_speed")
_RULES = ("first", "single_band", "margin")
_INSIDE = 1e-3  # where bounds are tried, so that one such as a thickness of zero is allowed


class DesignProblem(NamedTuple):
    """The first four arguments of `optimize`."""

    build: Any
    start: dict[str, float]
    bounds: dict[str, tuple[float, float] | None]
    goals: list[goals.Goal]


def _quantity(name: str, entry: DesignEntry, cell: CellFile) -> Any:
    if name in cell.parameters and name in (*quantities.NAMES, *_WAVES):
        raise InputError(f"'{name}' is both a quantity and a parameter; rename the parameter")
    if name == "wave_speed":
        with located("design.wave"):
            return waves.wave_speed(**dict(entry.wave))
    if name in _WAVES:
        if entry.gap is None:
            raise InputError("say which gap in [design.gap], by `above_band` or `around`")
        with located("design.gap"):
            return waves.gap_width(**dict(entry.gap), relative=name == "gap_ratio")
    return name


def _bounds(cell: CellFile, entry: DesignEntry) -> dict[str, tuple[float, float] | None]:
    bounds: dict[str, tuple[float, float] | None] = dict.fromkeys(cell.parameters)
    for key, (low, high) in entry.vary.items():
        with located(f"design.vary.{key}"):
            name = resolve(key, cell.parameters, "parameter")
            if low > high:
                raise InputError(f"the bounds are reversed; write [{high:g}, {low:g}]")
            if not low <= cell.parameters[name] <= high:
                raise InputError(
                    f"the start, {cell.parameters[name]:g}, is outside [{low:g}, {high:g}]"
                )
            for value in (low + _INSIDE * (high - low), high - _INSIDE * (high - low)):
                if reason := cell.inconsistency(name, value):
                    raise InputError(f"at {value:.4g}, within the bounds, {reason}")
            bounds[name] = low, high
    return bounds


def _requirement(
    name: str, value: Any, margin: float, entry: DesignEntry, cell: CellFile
) -> list[goals.Goal]:
    if name == "first":
        return [statements.first(folded(str(value)), margin)]
    if name == "single_band":
        return [statements.single_band(margin)] if switch(value) else []
    if name == "band_normal":
        components = value if isinstance(value, list) else [value]
        return [statements.require(name, [constant(x, "a component") for x in components])]
    if isinstance(value, dict):
        return [statements.require(_quantity(name, entry, cell), **dict(validate(Limits, value)))]
    return [statements.require(_quantity(name, entry, cell), constant(value, "the value"))]


def design_problem(cell: CellFile) -> DesignProblem:
    """The problem of a file's `[design]` table, ready for `optimize(*problem)`.

    >>> lj.design_problem(lj.open_cell(lj.example_path("band_by_load"))).bounds["p2"]
    (-3.0, 0.0)
    """
    with located(str(cell.path)):
        if (entry := cell.entry.design) is None:
            raise InputError(
                "there is no [design] table; `lattice-jax example band_by_load` shows one"
            )
        known = list(dict.fromkeys([*quantities.NAMES, *_WAVES, *cell.parameters]))
        with located("design.require"):
            required = {
                resolve(k, [*_RULES, *known], "quantity"): v for k, v in entry.require.items()
            }
            if len(required) < len(entry.require):
                raise InputError("a requirement is given twice")
            margin = constant(
                required.pop("margin", 0.05 if entry.margin is None else entry.margin), "margin"
            )
        wanted = []
        for name, value in required.items():
            with located(f"design.require.{name}"):
                wanted += _requirement(name, value, margin, entry, cell)
        for verb in (statements.maximize, statements.minimize):
            if (target := getattr(entry, verb.__name__)) is not None:
                with located(f"design.{verb.__name__}"):
                    wanted.append(verb(_quantity(resolve(target, known, "quantity"), entry, cell)))
        if not wanted:
            raise InputError(
                "design: there is no goal; give [design.require], maximize or minimize"
            )
        return DesignProblem(cell.build, dict(cell.parameters), _bounds(cell, entry), wanted)
