"""Joining the other processes of a job."""

import contextlib
import functools
import importlib.util
import inspect
import ipaddress
import os
import socket
import threading
from collections.abc import Callable
from typing import Any

from lattice_jax.errors import InputError
from lattice_jax.runtime.compiler import TESTED_JAX
from lattice_jax.runtime.lazy import jax

JOIN_SECONDS = 300.0
_OPEN_MPI = "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"


def _bind_collectives_to(host: str) -> None:
    """Make the processes talk over `host` alone.

    JAX has no setting for this, and would listen on the machine's public address. So a private
    function of JAX is replaced. The job is refused if JAX no longer has it, or no longer calls it.
    """
    refusal = InputError(
        f"with JAX {jax.__version__} the processes cannot be kept to {host}, and would listen on "
        f"this machine's public address. Use JAX {TESTED_JAX}, or name that address instead"
    )
    try:
        from jax._src import xla_bridge
        from jaxlib import _jax

        usual = _jax.make_gloo_tcp_collectives
        is_used = ".make_gloo_tcp_collectives(" in inspect.getsource(xla_bridge)
    except (ImportError, AttributeError, OSError):
        raise refusal from None
    if not is_used or "hostname" not in (usual.__doc__ or ""):
        raise refusal
    _jax.make_gloo_tcp_collectives = functools.partial(usual, hostname=host)


def _loopback_address(coordinator: str) -> str | None:
    """The coordinator's address, if the user means all processes to be on this machine."""
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise InputError(f"--coordinator must be HOST:PORT, not '{coordinator}'")
    address = socket.gethostbyname(host)
    if not ipaddress.ip_address(address).is_loopback:
        return None
    if host.lower() not in ("localhost", address):
        raise InputError(
            f"--coordinator: here '{host}' means {address}, which no other host can reach. Give "
            "this machine's network address, or localhost if all processes run on it"
        )
    return address


def _layout(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> dict[str, Any]:
    """The number of processes and this one's rank, as arguments of `jax.distributed.initialize`.

    JAX finds them by itself under Slurm and Open MPI 4. Open MPI 5 does not say where process 0 is,
    so there JAX asks mpi4py, unless the user gives the coordinator.
    """
    under_mpi = all(name in os.environ for name in _OPEN_MPI)
    layout: dict[str, Any] = {"num_processes": processes, "process_id": process_id}
    if coordinator and under_mpi and (processes, process_id) == (None, None):
        size, rank, local = (int(os.environ[name]) for name in _OPEN_MPI)
        return {"num_processes": size, "process_id": rank, "local_device_ids": [local]}
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError("--coordinator, --processes and --process-id go together")
    if (
        under_mpi
        and not any(given)
        and not {"OMPI_MCA_orte_hnp_uri", "SLURM_PROCID"} & {*os.environ}
    ):
        if importlib.util.find_spec("mpi4py") is None:
            raise InputError(
                "under Open MPI 5 the processes find each other through mpi4py. Install it (pip "
                "install mpi4py), or give --coordinator HOST:PORT of process 0"
            )
        return {"cluster_detection_method": "mpi4py"}
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}")
    return layout


def join_hosts(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    give_up: Callable[[str], None],
) -> None:
    """Join the other processes of a job, or call `give_up(reason)` if they do not come in time.

    `give_up` must end the process, because a join cannot be cancelled, and JAX's own time limit
    aborts without a message.
    """
    try:
        layout = _layout(coordinator, processes, process_id)
        seconds = float(os.environ.get("LATTICE_JAX_JOIN_SECONDS", JOIN_SECONDS))
        if coordinator and (address := _loopback_address(coordinator)):
            _bind_collectives_to(address)
        # JAX's preemption service would swallow the SIGTERM by which a scheduler ends the job.
        with contextlib.suppress(AttributeError):  # Another release may have no such service.
            jax.config.update("jax_enable_preemption_service", False)
        where = f" at {coordinator}" if coordinator else ""
        late = (
            f"cannot join the other processes{where}: not all of them answered within {seconds:g} s"
        )
        watch = threading.Timer(seconds, give_up, [late])
        watch.start()
        try:
            jax.distributed.initialize(
                coordinator,
                **layout,
                coordinator_bind_address=coordinator,
                initialization_timeout=round(2 * seconds + 60),
            )
        finally:
            watch.cancel()
    except InputError:
        raise
    except (ValueError, RuntimeError, OSError, ImportError) as error:
        raise InputError(f"cannot join the other processes: {error}") from None
