"""Several hosts on one sweep. They meet to learn their numbers, then share only the folder."""

import errno
import ipaddress
import os
import signal
import socket
import threading
import warnings

import jax

from jaxstop.base.checks import InputError, check_whole
from jaxstop.notices import sweeping as notices

_BIND_VARIABLE = "JAX_COORDINATOR_BIND_ADDRESS"


def meet(coordinator: str | None, hosts: int | None, host: int | None, detect: bool) -> None:
    """Join the other hosts. A cluster's own settings fill in what is None, or all if ``detect``."""
    if hosts is not None:
        check_whole("--hosts", hosts)
    if host is not None:
        check_whole("--host", host, at_least=0, at_most=(hosts or 2**31) - 1)
    listen_on = None if coordinator is None else _listening_address(coordinator, host)
    # JAX looks for a cluster even when it is told all three, and would then hide all GPUs but one.
    is_explicit = not detect and None not in (coordinator, hosts, host)
    # The preemption service swallows SIGTERM. Gloo opens ports for sums that no sweep makes.
    jax.config.update("jax_enable_preemption_service", False)
    jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        jax.distributed.initialize(
            coordinator,
            hosts,
            host,
            local_device_ids=_gpus_of_a_lone_task(),
            cluster_detection_method="deactivate" if is_explicit else None,
            coordinator_bind_address=listen_on,
        )
    except ValueError as error:
        raise InputError(
            f"outside a cluster job, give --coordinator, --hosts and --host ({error})"
        ) from None
    jax.devices()  # The hosts tell each other about their devices, and need the coordinator for it.
    # While they are connected, JAX ends every host when one dies.
    jax.distributed.shutdown()


def _gpus_of_a_lone_task() -> list[int] | None:
    """Under SLURM, JAX gives each task one GPU, even a task that has its node to itself."""
    tasks, nodes = (os.environ.get(f"SLURM_{name}") for name in ("NTASKS", "STEP_NUM_NODES"))
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if not (tasks and tasks == nodes and visible) or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    return list(range(len(visible.split(","))))


def _listening_address(coordinator: str, host: int | None) -> str | None:
    """Where host 0 listens. None leaves it to JAX: its variable, or else every interface."""
    name, _, port = coordinator.rpartition(":")
    if not (name and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator takes HOST:PORT, such as node0:8476, got {coordinator!r}")
    if host != 0 or _BIND_VARIABLE in os.environ:
        return None
    try:
        address = ipaddress.ip_address("127.0.0.1" if name == "localhost" else name.strip("[]"))
    except ValueError:
        return None  # On a machine itself, its own name often means the loopback interface.
    try:
        family = socket.AF_INET6 if address.version == 6 else socket.AF_INET
        socket.create_server((str(address), int(port)), family=family).close()
    except OSError as error:  # JAX would crash, with no word of the cause.
        if error.errno != errno.EADDRNOTAVAIL:
            raise InputError(
                f"cannot listen on {coordinator} ({os.strerror(error.errno or 0)}): give "
                "--coordinator another port"
            ) from None
        warnings.warn(notices.listening_everywhere(name, _BIND_VARIABLE), stacklevel=1)
        return None
    return coordinator


def end_at_sigterm() -> None:
    """Let SIGTERM end the process, unless the program handles it. Chunks are written atomically."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        return
    if os.getpid() == 1:  # A container's first process gets only the signals that it handles.
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    elif jax.distributed.is_initialized():  # JAX has set a handler, behind Python's back.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def order_of_work(jobs: int) -> list[int]:
    """This host's share, and then the others' from the far end.

    So no host waits at a barrier, and a slow or dead one holds nobody up.
    """
    host, hosts = jax.process_index(), jax.process_count()
    own, *others = (range((host + offset) % hosts, jobs, hosts) for offset in range(hosts))
    return [*own, *(number for share in others for number in reversed(share))]
