"""Refusing output that cannot fit, before any time is spent on it."""

import os

from lattice_jax.errors import InputError


def memory_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 16 * 2**30


def check_output(what: str, numbers: float) -> None:
    """Allow arrays of this many float64 numbers up to half of the machine's memory."""
    if 8 * numbers > memory_bytes() / 2:
        raise InputError(
            f"{what} would take {8 * numbers / 2**30:,.1f} GB, more than half of this machine's "
            f"{memory_bytes() / 2**30:,.1f} GB of memory; ask for fewer points"
        )
