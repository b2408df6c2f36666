"""Rows of work shared among all of JAX's devices, on one host or many."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from lattice_jax.assembly.condensation import cell_layout
from lattice_jax.model.lattice import Lattice
from lattice_jax.runtime.hardware import batch_rows, devices, gpu_memory, is_one_cpu
from lattice_jax.runtime.programs import make_room, program
from lattice_jax.runtime.pytrees import take
from lattice_jax.runtime.threads import in_threads

# A kernel takes static options, shared data and a batch of rows, and gives arrays by row.
Kernel = Callable[[Any, Any, Any], Any]

_MOST_CELLS = 4096  # So many cells fill any GPU, and more would only wait longer for the slowest.
_PROGRAM_SHARE = 0.6  # A compiled program may take this share of a GPU's memory.
_BY_ROW = PartitionSpec("rows")
_EVERYWHERE = PartitionSpec()


def cells_per_device(lattice: Lattice, grid: int, total: int, on_cpu: int) -> int:
    """How many of `total` cells like this one a device analyses in one call."""
    border = cell_layout(lattice.topology).spread.shape[1]
    unknowns = lattice.space.unknowns * len(lattice.nodes)
    zone_bytes = 32 * border**2 * grid**lattice.space.dimension
    room = batch_rows(zone_bytes + 512 * unknowns**2, on_cpu)
    if gpu_memory() is None:
        return room
    # Powers of two keep the shapes few, and with them the compilations.
    wanted = 2 ** ((total - 1) // len(devices())).bit_length()
    return min(room, wanted, _MOST_CELLS)


@program(0, 1)
def _on_one_cpu(kernel: Kernel, options: Any, shared: PyTree, rows: PyTree) -> Any:
    return kernel(options, shared, rows)


def _mesh() -> Mesh:
    return Mesh(np.array(devices()), ("rows",))


@lru_cache(maxsize=64)
def _on_devices(kernel: Kernel, options: Any, mesh: Mesh) -> Any:
    def local(shared: PyTree, rows: PyTree) -> Any:
        return kernel(options, shared, rows)

    if mesh.size == 1:
        return jax.jit(local)
    # Each device runs its own loops to their end; only the results are exchanged.
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(_EVERYWHERE, _BY_ROW), out_specs=_BY_ROW, check_vma=False
    )
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, _EVERYWHERE))


def _place(tree: PyTree, spec: PartitionSpec) -> Any:
    if len(devices()) == 1:
        return tree
    sharding = NamedSharding(_mesh(), spec)
    host = jax.tree.map(np.asarray, tree)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), host
    )


def _count(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def _batch(rows: PyTree, start: int, per_device: int) -> Any:
    """The rows of one call. The last row fills the places beyond it."""
    wanted = np.arange(start, start + per_device * len(devices()))
    return _place(take(rows, np.minimum(wanted, _count(rows) - 1)), _BY_ROW)


def _fitting(function: Any, shared: PyTree, rows: PyTree, per_device: int) -> int:
    """The rows for each GPU, made fewer if the compiler says that so many would not fit."""
    while (memory := gpu_memory()) and per_device > 1:
        compiled = function.lower(shared, _batch(rows, 0, per_device)).compile()
        needs = compiled.memory_analysis()
        used = needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes
        if used <= _PROGRAM_SHARE * memory:
            break
        halvings = int(used / (_PROGRAM_SHARE * memory)).bit_length()
        per_device = max(per_device >> halvings, 1)
    return per_device


def map_rows(kernel: Kernel, options: Any, shared: PyTree, rows: PyTree, per_device: int) -> Any:
    """The kernel's results for any number of rows, from calls of one fixed shape.

    Every process must make the same call, and each gets all results.
    """
    shared = _place(shared, _EVERYWHERE)
    total = _count(rows)
    function: Any = partial(_on_one_cpu, kernel, options)
    if not is_one_cpu():
        make_room()
        function = _on_devices(kernel, options, _mesh())
        per_device = _fitting(function, shared, rows, per_device)

    def call(start: int) -> Any:
        found = function(shared, _batch(rows, start, per_device))
        # A GPU's calls are all queued before a result is waited for. Those of CPUs take turns,
        # since their exchanges could wait for each other.
        return found if gpu_memory() else jax.block_until_ready(found)

    def joined(*parts: jax.Array) -> np.ndarray:
        arrays = [np.asarray(part.addressable_data(0)) for part in parts]
        return (np.concatenate(arrays) if arrays[1:] else arrays[0])[:total]

    return jax.tree.map(joined, *in_threads(call, range(0, total, per_device * len(devices()))))
