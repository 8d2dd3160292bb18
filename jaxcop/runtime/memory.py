"""How much memory there is, and refusing work that cannot fit in it."""

import os
import sys
from functools import cache
from pathlib import Path

import jax

from jaxcop.runtime.devices import Device, devices_in_use

_SMALL_CARD = 8 * 10**9
_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def control_group(name: str) -> list[int]:
    """Return a container's limit, if there is one. ``name`` is a file below the root of the control groups."""
    try:
        return [int(word) for word in (_GROUPS / name).read_text().split()]
    except (OSError, ValueError):
        return []


def machine_memory() -> int:
    """Return the bytes of main memory that this process may use."""
    import psutil

    limits = [psutil.virtual_memory().total, *_group_limits(), *_slurm_limits()]
    if sys.platform != "win32":
        import resource

        soft = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits += [limit for limit in soft if limit != resource.RLIM_INFINITY]
    return min(limits)


@cache
def _group_limits() -> list[int]:
    """Return the limits of this process's control groups, of either version, and of every group above them."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return []
    limits = []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers == "" or "memory" in controllers.split(","):
            root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            inner = Path(group.lstrip("/"))
            limits += [limit for place in (inner, *inner.parents) for limit in control_group(str(root / place / name))]
    return limits


def _slurm_limits() -> list[int]:
    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdigit() else 0

    megabytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * (number("CPUS_ON_NODE") or 1)
    return [megabytes << 20] if megabytes else []


def _memory_of(devices: tuple[Device, ...]) -> int | None:
    """Return the bytes that JAX may use on one of them, or None for an accelerator whose allocator does not say."""
    device = next(device for device in devices if device.process_index == jax.process_index())
    return machine_memory() if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")


def working_memory(devices: tuple[Device, ...]) -> int:
    """Return the bytes that a batch may work in on each device, unless it is told otherwise."""
    sharing = len(devices) if devices[0].platform == "cpu" else 1
    return (_memory_of(devices) or _SMALL_CARD) // sharing // 4


def check_memory(needed: float, what: str, mend: str, devices: tuple[Device, ...] | None = None) -> None:
    """Raise if so many bytes do not fit on one of the devices, by default those in use."""
    devices = devices or devices_in_use()
    available = _memory_of(devices)
    if available and needed > 0.8 * available:
        holder = "this machine" if devices[0].platform == "cpu" else f"the {devices[0].device_kind}"
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and {holder} has {available / 1e9:.1f}. {mend}"
        )


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = control_group("cpu.max")
    return max(1, min(cores, round(quota[0] / quota[1]))) if len(quota) == 2 else cores
