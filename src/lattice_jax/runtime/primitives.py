"""JAX's primitives in NumPy and SciPy, as far as the static searches use them.

A rule takes an equation and its parameters, and returns a function of the operands. It names every
parameter that it knows, so one that a later JAX adds is refused and never ignored.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np

Rule = Callable[..., Callable[..., Any]]
RULES: dict[str, Rule] = {}


def _complex(real: Any, imaginary: Any) -> Any:
    # The sum of `real` and i times an infinite part would have NaN for its real part.
    found = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    found.real, found.imag = real, imaginary
    return found


def _cumulative(axis: int, reverse: bool) -> Any:
    turned: Any = partial(np.flip, axis=axis) if reverse else np.asarray
    return lambda x: turned(np.cumsum(turned(x), axis, x.dtype))


_SAME_NAME = (
    "abs add ceil cos cosh exp floor imag log log1p log2 real sign sin sinh sqrt square tan"
)
_ELEMENTWISE: dict[str, Any] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    "acos": np.arccos,
    "add_any": np.add,
    "and": np.bitwise_and,
    "asin": np.arcsin,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "complex": _complex,
    "copy": lambda x: x,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "stop_gradient": lambda x: x,
    "sub": np.subtract,
    "tanh": np.tanh,
}
# Parameters that change no result on one CPU, and the values for which that is so.
_ANY = object()
_WITHOUT_EFFECT: dict[str, Any] = {
    **dict.fromkeys(("accuracy", "out_dtype"), None),
    **dict.fromkeys(("out_sharding", "sharding"), _ANY),
    **dict.fromkeys(("indices_are_sorted", "unique_indices", "precision"), _ANY),
}
_REDUCTIONS: dict[str, Any] = {
    "and": np.logical_and,
    "max": np.maximum,
    "min": np.minimum,
    "or": np.logical_or,
    "prod": np.multiply,
    "sum": np.add,
}


def parameters_of(eqn: Any) -> dict[str, Any]:
    """The parameters of an equation that its rule must know."""

    def matters(name: str, value: Any) -> bool:
        harmless = _WITHOUT_EFFECT.get(name, eqn)
        return harmless is not _ANY and harmless is not value

    return {name: value for name, value in eqn.params.items() if matters(name, value)}


def rule(function: Rule) -> Rule:
    RULES[function.__name__[1:]] = function
    return function


def _result(eqn: Any) -> Any:
    return eqn.outvars[0].aval


def _elementwise(function: Any, eqn: Any, /) -> Any:
    return function


def _reduction(function: Any, eqn: Any, /, axes: Any) -> Any:
    # NumPy knows no greatest or least of nothing, where XLA gives an end of the type's range.
    if function.identity is None and not eqn.invars[0].aval.size:
        raise NotImplementedError("an extreme of no numbers")
    return partial(function.reduce, axis=tuple(axes), dtype=_result(eqn).dtype)


def _place_of(extreme: str, eqn: Any, /, axes: Any, index_dtype: Any) -> Any:
    return lambda x: getattr(x, extreme)(*axes).astype(index_dtype)


RULES |= {name: partial(_elementwise, own) for name, own in _ELEMENTWISE.items()}
RULES |= {f"reduce_{name}": partial(_reduction, own) for name, own in _REDUCTIONS.items()}
RULES |= {name: partial(_place_of, name) for name in ("argmax", "argmin")}
RULES |= {
    "conj": lambda eqn, input_dtype: np.conj,
    "cumsum": lambda eqn, axis, reverse: _cumulative(axis, reverse),
    "bitcast_convert_type": lambda eqn, new_dtype: lambda x: np.asarray(x).view(new_dtype),
    "concatenate": lambda eqn, dimension: lambda *parts: np.concatenate(parts, dimension),
    "empty2": lambda eqn, dtype, memory_space: partial(np.zeros, _result(eqn).shape, dtype),
    "integer_pow": lambda eqn, y: lambda x: x**y,
    "optimization_barrier": lambda eqn: lambda *values: values,
    "platform_index": lambda eqn, platforms: partial(
        np.int32, next(k for k, own in enumerate(platforms) if own is None or "cpu" in own)
    ),
    "rev": lambda eqn, dimensions: partial(np.flip, axis=dimensions),
    "split": lambda eqn, sizes, axis: lambda x: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda eqn, dimensions: methodcaller("reshape", _result(eqn).shape),
    "stack": lambda eqn, axis: lambda *parts: np.stack(parts, axis),
    "tile": lambda eqn, reps: partial(np.tile, reps=reps),
    "transpose": lambda eqn, permutation: lambda x: x.transpose(permutation),
    "unstack": lambda eqn, axis: lambda x: list(np.moveaxis(x, axis, 0)),
}


@rule
def _div(eqn: Any) -> Any:
    return (lambda x, y: (x - np.fmod(x, y)) // y) if _result(eqn).dtype.kind in "iu" else np.divide


@rule
def _round(eqn: Any, rounding_method: int) -> Any:
    return np.rint if rounding_method else lambda x: np.trunc(x + np.copysign(0.5, x))


@rule
def _select_n(eqn: Any) -> Any:
    if eqn.invars[0].aval.dtype == bool:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which, cases)


@rule
def _convert_element_type(eqn: Any, new_dtype: Any, weak_type: bool) -> Any:
    if eqn.invars[0].aval.dtype.kind == "c" != new_dtype.kind:
        return lambda x: x.real.astype(new_dtype)
    return lambda x: x.astype(new_dtype, copy=False)


@rule
def _reshape(eqn: Any, new_sizes: Any, dimensions: Any) -> Any:
    return lambda x: (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


@rule
def _broadcast_in_dim(eqn: Any, shape: Any, broadcast_dimensions: Any) -> Any:
    own = dict(zip(broadcast_dimensions, eqn.invars[0].aval.shape, strict=True))
    lined_up = tuple(own.get(axis, 1) for axis in range(len(shape)))
    if lined_up == tuple(shape):
        return lambda x: x.reshape(lined_up)
    return lambda x: np.full(shape, x.reshape(lined_up))


@rule
def _iota(eqn: Any, dtype: Any, shape: Any, dimension: int) -> Any:
    return lambda: np.indices(shape, dtype)[dimension]


@rule
def _slice(eqn: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    part = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda x: x[part]


@rule
def _pad(eqn: Any, padding_config: Any) -> Any:
    shape, part, kept = [], [], []
    for (low, high, gap), size in zip(padding_config, _result(eqn).shape, strict=True):
        cut = max(-low, 0)  # Negative padding crops the array.
        shape.append(size + cut + max(-high, 0))
        part.append(slice(max(low, 0), shape[-1] - max(high, 0), gap + 1))
        kept.append(slice(cut, cut + size))

    def pad(x: Any, value: Any) -> Any:
        padded = np.full(shape, value)
        padded[*part] = x
        return padded[*kept]

    return pad


def _window(shape: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    """The slices of a dynamic window, which XLA shifts until it lies inside the array."""
    starts = [
        max(0, min(int(at), n - size)) for at, n, size in zip(starts, shape, sizes, strict=True)
    ]
    return tuple(slice(at, at + size) for at, size in zip(starts, sizes, strict=True))


@rule
def _dynamic_slice(eqn: Any, slice_sizes: Any) -> Any:
    return lambda x, *starts: x[_window(x.shape, starts, slice_sizes)]


@rule
def _dynamic_update_slice(eqn: Any) -> Any:
    def update(x: Any, part: Any, *starts: Any) -> Any:
        x = np.array(x)
        x[_window(x.shape, starts, part.shape)] = part
        return x

    return update


def _locator(shape: Any, taken: Any, window: Any, flat: Any, mapped: Any, *batching: Any) -> Any:
    """A function from the indices of XLA's gather or scatter to positions in the flattened operand.

    It returns the positions, of shape `taken`, and whether each window lies inside the operand. The
    other arguments are the dimension numbers of the gather or scatter.
    """
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], int)
    grids, sizes = np.indices(taken, sparse=True), np.ones(len(shape), int)
    spanned = [axis for axis in range(len(shape)) if axis not in (*flat, *batching[0])]
    batch, fixed = [axis for axis in range(len(taken)) if axis not in window], np.zeros(taken, int)
    sizes[spanned] = [taken[axis] for axis in window]
    paired = [*window, *(batch[axis] for axis in batching[1])]
    for own, axis in zip((*spanned, *batching[0]), paired, strict=True):
        fixed += strides[own] * grids[axis]
    lined_up = [size if axis in batch else 1 for axis, size in enumerate(taken)]
    last, strides = (shape - sizes)[list(mapped)], strides[list(mapped)]

    def locate(indices: Any) -> tuple[Any, Any]:
        inside = np.minimum(np.maximum(indices, 0), last)
        is_inside = (inside == indices).all(axis=-1).reshape(lined_up)
        return fixed + (inside @ strides).reshape(lined_up), is_inside

    return locate


@rule
def _gather(eqn: Any, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any) -> Any:
    locate = _locator(eqn.invars[0].aval.shape, _result(eqn).shape, *dimension_numbers)

    def gather(x: Any, indices: Any) -> Any:
        places, is_inside = locate(indices)
        found = x.ravel()[places]
        return np.where(is_inside, found, fill_value) if mode.name == "FILL_OR_DROP" else found

    return gather


def _scatter(
    put: Any, eqn: Any, /, dimension_numbers: Any, mode: Any, update_jaxpr: Any, update_consts: Any
) -> Any:
    # A plain scatter has a function of its own if it comes from `at[...].apply`.
    if put is np.put and update_jaxpr is not None:
        raise NotImplementedError("a scatter with a function")
    locate = _locator(_result(eqn).shape, eqn.invars[2].aval.shape, *dimension_numbers)

    def scatter(x: Any, indices: Any, parts: Any) -> Any:
        (places, is_inside), x = locate(indices), np.array(x, order="C")
        if mode.name != "CLIP" and not is_inside.all():
            is_inside = np.broadcast_to(is_inside, places.shape)
            places, parts = places[is_inside], parts[is_inside]
        put(x.reshape(-1), places.ravel(), parts.ravel())
        return x

    return scatter


RULES |= {"scatter": partial(_scatter, np.put), "scatter-add": partial(_scatter, np.add.at)}
RULES["scatter-mul"] = partial(_scatter, np.multiply.at)


@rule
def _dot_general(eqn: Any, dimension_numbers: Any, preferred_element_type: Any) -> Any:
    if np.result_type(*(x.aval.dtype for x in eqn.invars)) != _result(eqn).dtype:
        raise NotImplementedError(f"a product in {preferred_element_type} of other numbers")
    orders, sizes, shape = [], [], _result(eqn).shape
    for side, (operand, summed, batch) in enumerate(
        zip(eqn.invars, *dimension_numbers, strict=True)
    ):
        own = operand.aval.shape
        free = [axis for axis in range(len(own)) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if side else (batch, free, summed)
        orders.append([axis for group in groups for axis in group])
        sizes.append([math.prod(own[axis] for axis in group) for group in groups])
    (first, second), (left, right) = orders, sizes
    return lambda x, y: (
        x.transpose(first).reshape(left) @ y.transpose(second).reshape(right)
    ).reshape(shape)


@rule
def _sort(eqn: Any, dimension: int, num_keys: int, is_stable: bool) -> Any:
    def sort(*arrays: Any) -> Any:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in arrays]

    return sort


@rule
def _top_k(eqn: Any, k: int, axis: int, is_stable: bool = True) -> Any:
    if eqn.invars[0].aval.dtype.kind != "f":
        raise NotImplementedError("top_k of whole numbers")

    def top(x: Any) -> Any:
        # XLA ranks NaN highest, and 0 above -0.
        order = np.lexsort((np.signbit(x), -x, ~np.isnan(x)), axis).take(range(k), axis)
        return np.take_along_axis(x, order, axis), order.astype(np.int32)

    return top
