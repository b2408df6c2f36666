"""The memory of the host: how much there is, and how it is reused."""

import os

import numpy as np

from lattice_jax.errors import InputError
from lattice_jax.runtime.hardware import gpu_memory

_LARGEST_KEPT = 31 * 2**20


def memory_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 16 * 2**30


def check_output(what: str, numbers: float, on_device: bool = False) -> None:
    """Allow this many float64 numbers up to half of the memory: the host's, and a GPU's too."""
    memories = {"this machine's": memory_bytes()}
    if on_device and (memory := gpu_memory()):
        memories["the GPU's"] = memory
    for whose, memory in memories.items():
        if 8 * numbers > memory / 2:
            raise InputError(
                f"{what} would take {8 * numbers / 2**30:,.1f} GB, more than half of {whose} "
                f"{memory / 2**30:,.1f} GB of memory; ask for fewer points"
            )


def keep_freed_arrays() -> None:
    """Have the allocator keep freed arrays, since a loop would else fault their pages in each time.

    The GNU C library keeps twice the size of the largest block that was ever freed, up to a limit
    (see M_MMAP_THRESHOLD in mallopt(3)). The block is never touched, so it takes no memory.
    """
    np.empty(_LARGEST_KEPT, np.uint8)
