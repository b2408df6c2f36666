"""Rows of work shared among all of JAX's devices, on one host or many."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lattice_jax.batch.journal import Arrays
from lattice_jax.runtime.programs import program
from lattice_jax.runtime.threads import in_threads

# A kernel takes static options, shared data and a batch of rows, and gives results for each row.
Kernel = Callable[[Any, Any, Any], tuple[Any, ...]]


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("rows",))


@program(0, 1)
def _on_one_device(kernel: Kernel, options: Any, shared: Any, rows: Any) -> Any:
    return kernel(options, shared, rows)


@lru_cache(maxsize=64)
def _compiled(kernel: Kernel, options: Any) -> Callable[[Any, Any], Any]:
    def local(shared: Any, rows: Any) -> Any:
        return kernel(options, shared, rows)

    if jax.device_count() == 1:
        return partial(_on_one_device, kernel, options)
    mesh, by_row, everywhere = _mesh(), PartitionSpec("rows"), PartitionSpec()
    # Each device runs its own loops to their end; only the results are exchanged.
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(everywhere, by_row), out_specs=by_row, check_vma=False
    )
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, everywhere))


def _place(tree: Any, spec: PartitionSpec) -> Any:
    if jax.device_count() == 1:
        return tree
    sharding = NamedSharding(_mesh(), spec)
    host = jax.tree.map(np.asarray, tree)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), host
    )


def map_rows(kernel: Kernel, options: Any, shared: Any, rows: Any, per_device: int) -> Arrays:
    """The kernel's results for any number of rows, from calls of one fixed shape.

    Every process must make the same call, and each gets all results.
    """
    total, size = len(jax.tree.leaves(rows)[0]), per_device * jax.device_count()
    shared, compiled = _place(shared, PartitionSpec()), _compiled(kernel, options)

    def call(start: int) -> list[np.ndarray]:
        chosen = np.minimum(np.arange(start, start + size), total - 1)
        padded = _place(jax.tree.map(lambda x: x[chosen], rows), PartitionSpec("rows"))
        return [np.asarray(x.addressable_data(0)) for x in compiled(shared, padded)]

    parts = in_threads(call, range(0, total, size))
    return tuple(np.concatenate(results)[:total] for results in zip(*parts, strict=True))
