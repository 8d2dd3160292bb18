"""How much memory there is, and refusing work that cannot fit in it."""

import os
from pathlib import Path

import jax

from jaxcop.runtime.devices import Device, devices_in_use


def control_group(name: str) -> list[int]:
    """Give a container's limit, if there is one."""
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):
        return []


def machine_memory() -> int:
    """Give bytes of main memory that this process may use."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16 << 30
    return min([installed, *control_group("memory.max")])


def own_memory(devices: tuple[Device, ...]) -> int | None:
    """Give bytes that JAX may use on each of these accelerators. None for CPUs, which share the machine's."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    return (local[0].memory_stats() or {}).get("bytes_limit")


def working_memory(devices: tuple[Device, ...]) -> int:
    """Give the bytes that a batch may work in on each device, unless it is told otherwise."""
    return (own_memory(devices) or machine_memory() // len(devices)) // 4


def check_memory(needed: float, what: str, mend: str, devices: tuple[Device, ...] | None = None) -> None:
    """Raise if so many bytes do not fit on one of the devices, by default those in use."""
    devices = devices or devices_in_use()
    own = own_memory(devices)
    available = own or machine_memory()
    if needed > 0.8 * available:
        holder = f"the {devices[0].device_kind}" if own else "this machine"
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and {holder} has {available / 1e9:.1f}. {mend}"
        )
