"""Functions that run on the host, within JAX's transformations.

They are called at once if their arguments are known, even under `grad` or `vmap`. Compiled code
calls them back, and since it can neither raise nor warn, a failure there gives NaN.

These functions run compiled programs themselves, and a callback that does so can deadlock: it may
hold the very thread that they wait for. So the callback hands its work to a second process.
"""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lattice_jax.errors import ConvergenceError, InputError, LatticeWarning
from lattice_jax.runtime import cache
from lattice_jax.runtime.arguments import is_untraced
from lattice_jax.runtime.compiler import TESTED_JAX

_IDLE_SECONDS = 300  # The second process ends when it has had no work for this long.


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """A function from a list of arrays to real arrays of the given `shapes`.

    If it has a transpose, it is linear in all but the first `fixed` of its arguments.
    """

    apply: Callable[..., list[np.ndarray]]
    shapes: list[tuple[int, ...]]
    transposed: Callable[..., list[np.ndarray]] | None = None
    fixed: int = 0


def _start_worker(has_cache: bool) -> None:
    warnings.simplefilter("ignore", LatticeWarning)
    if has_cache:
        cache.use_cache()


def _or_nan(call: _Call, arguments: list[np.ndarray]) -> list[np.ndarray]:
    try:
        return call.apply(*arguments)
    except (InputError, ConvergenceError):
        return [np.full(shape, np.nan) for shape in call.shapes]


def _called_back(*arguments: Any, call: _Call) -> list[Any]:
    import loky

    def in_worker(*known: Any) -> list[np.ndarray]:
        folder = cache.folder_in_use()
        # A second process must not claim the memory of a GPU.
        settings = {"JAX_PLATFORMS": "cpu", "LATTICE_JAX_CACHE_DIR": os.fspath(folder or "")}
        worker = loky.get_reusable_executor(
            1,
            timeout=_IDLE_SECONDS,
            initializer=_start_worker,
            initargs=(folder is not None,),
            env=settings,
        )
        return worker.submit(_or_nan, call, [np.asarray(x) for x in known]).result()

    results = [jax.ShapeDtypeStruct(shape, float) for shape in call.shapes]
    return jax.pure_callback(in_worker, results, *arguments)


def _transposed(weights: Any, *arguments: Any, call: _Call) -> list[Any]:
    from jax.interpreters import ad

    assert call.transposed
    fixed, free = arguments[: call.fixed], arguments[call.fixed :]
    shapes = [x.aval.shape if ad.is_undefined_primal(x) else np.shape(x) for x in free]
    back = _Call(call.transposed, shapes, call.apply, call.fixed)
    found = _primitive().bind(*fixed, *map(ad.instantiate_zeros, weights), call=back)
    wanted = (
        x if ad.is_undefined_primal(old) else None for x, old in zip(found, free, strict=True)
    )
    return [*[None] * call.fixed, *wanted]


def _batched(arguments: Any, axes: Any, *, call: _Call) -> tuple[Any, list[int]]:
    pairs = list(zip(arguments, axes, strict=True))

    def one(k: int | jax.Array) -> Any:
        row = (x if axis is None else jnp.take(x, k, axis) for x, axis in pairs)
        return _primitive().bind(*row, call=call)

    count = next(x.shape[axis] for x, axis in pairs if axis is not None)
    if count and is_untraced(arguments):
        found = [jnp.stack(each) for each in zip(*map(one, range(count)), strict=True)]
    else:
        found = jax.lax.map(one, np.arange(count))
    return found, [0] * len(call.shapes)


def _no_second_derivative(*_: Any, call: _Call) -> Any:
    raise InputError("the results of a test have first derivatives only")


@functools.cache
def _primitive() -> Any:
    """The operation, since JAX's own `linear_call` cannot be batched as `jacfwd` and `jacrev` need.

    JAX may change how an operation is defined. That must not break what does not use this one.
    """
    try:
        from jax.extend.core import Primitive
        from jax.interpreters import ad, batching, mlir

        primitive = Primitive("host_call")
        shaped = jax.core.ShapedArray
        primitive.multiple_results = True
        primitive.def_impl(lambda *arguments, call: jax.device_put(call.apply(*arguments)))
        primitive.def_abstract_eval(
            lambda *_, call: [shaped(x, np.dtype(float)) for x in call.shapes]
        )
        mlir.register_lowering(primitive, mlir.lower_fun(_called_back, multiple_results=True))
        ad.primitive_jvps[primitive] = _no_second_derivative
        ad.primitive_transposes[primitive] = _transposed
        batching.primitive_batchers[primitive] = _batched
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(
            f"with JAX {jax.__version__} a test cannot run under jit, vmap or grad ({error}); use "
            f"JAX {TESTED_JAX}"
        ) from None
    return primitive


def _on_leaves(function: Callable[..., Any], *like: Any) -> Callable[..., list[np.ndarray]]:
    """A function of pytrees `like` these, as one from their leaves to those of its result."""
    structure = jax.tree.structure(like)

    def apply(*leaves: Any) -> list[np.ndarray]:
        found = function(*jax.tree.unflatten(structure, map(np.asarray, leaves)))
        return [np.asarray(leaf, float) for leaf in jax.tree.leaves(found)]

    return apply


def _bound(apply: Callable[..., Any], like: Any, arguments: Any, *linear: Any) -> Any:
    results, structure = jax.tree.flatten(like)
    call = _Call(apply, [np.shape(x) for x in results], *linear)
    return jax.tree.unflatten(structure, _primitive().bind(*jax.tree.leaves(arguments), call=call))


def on_host(function: Callable[[Any], Any], at: Any, like: Any) -> Any:
    """`function(at)`, whose result is a pytree of real arrays with the shapes of `like`."""
    return _bound(_on_leaves(function, at), like, at)


def derivative_on_host(
    forward: Callable[[Any, Any], Any],
    reverse: Callable[[Any, Any], Any],
    at: Any,
    change: Any,
    like: Any,
) -> Any:
    """`forward(at, change)`, a derivative with the shapes of `like`, as a transposable operation.

    Its transpose is `reverse(at, weights)`, which has the shapes of `at`.
    """
    linear = _on_leaves(reverse, at, like), len(jax.tree.leaves(at))
    return _bound(_on_leaves(forward, at, change), like, (at, change), *linear)
