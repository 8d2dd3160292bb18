"""Precision, devices, the compile cache and memory."""

import os
import sys
from pathlib import Path

import jax

from jaxcop.core.checks import check_count, warn


def setup(x64: bool = True, cpu_devices: int | str = "all", cache: bool | str | os.PathLike = True) -> None:
    """Configure JAX for jaxcop. Call it once, before any array exists.

    Parameters
    ----------
    x64
        Compute in float64. Turn it off on TPUs.
    cpu_devices
        How many CPU devices to make. Batches are spread over them, so "all" uses every core.
    cache
        Keep compiled programs on disk for later processes: in the user's cache folder, or in the folder given.
    """
    wanted = _usable_cores() if cpu_devices == "all" else check_count(cpu_devices, 'cpu_devices (or "all")')
    jax.config.update("jax_enable_x64", x64)
    try:
        jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:
        if (present := jax.local_device_count("cpu")) != wanted:
            warn(
                f"JAX has already started, so batches run on {present} CPU device(s) instead of {wanted}. "
                "Call jc.setup() before creating any array."
            )
    if cache:
        _enable_cache(Path(_configured_cache() or _user_cache()) if cache is True else Path(cache))


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _control_group("cpu.max")
    return max(1, min(cores, round(quota[0] / quota[1]))) if len(quota) == 2 else cores


def _control_group(name: str) -> list[int]:
    """A container's limit, if there is one."""
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):
        return []


def _configured_cache() -> str:
    return jax.config.values["jax_compilation_cache_dir"] or ""


def _user_cache() -> Path:
    configured = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(configured or os.path.expanduser("~/.cache"), "jaxcop")


def _enable_cache(folder: Path) -> None:
    from jax.experimental.compilation_cache import compilation_cache

    if "://" not in _configured_cache():
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Whoever can write to the cache can run code in this process.
            if hasattr(os, "getuid") and (folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o022):
                raise PermissionError("other users can write to it")
        except OSError as error:
            warn(f"The compile cache {folder} is not used ({error}). Pass jc.setup(cache=...) a private folder.")
            return
        if _configured_cache() != str(folder):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            compilation_cache.reset_cache()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def machine_memory() -> int:
    """Bytes of main memory that this process may use."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 16 << 30
    return min([installed, *_control_group("memory.max")])


def check_memory(needed: float, what: str, mend: str) -> None:
    if needed > 0.8 * machine_memory():
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB, and this machine has {machine_memory() / 1e9:.1f}. {mend}"
        )
