"""Setting up precision, devices, the route and the compile cache."""

import os
import sys
from pathlib import Path
from typing import Literal

import jax

from jaxcop.runtime.memory import control_group
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.route import RouteName, choose_route
from jaxcop.runtime.xla import forget_cache_folder


def setup(
    x64: bool = True,
    cpu_devices: int | Literal["all"] = "all",
    cache: bool | str | os.PathLike = True,
    route: RouteName = "auto",
) -> None:
    """Configure JAX for jaxcop. Call it once, before any array exists.

    Parameters
    ----------
    x64
        Compute in float64. Turn it off on TPUs, and on cards whose float64 is slow.
    cpu_devices
        How many CPU devices to make. Batches are spread over them, so "all" uses every core.
    cache
        Keep compiled programs on disk for later processes: in the user's cache folder, or in the folder given.
    route
        The shape of every program, also under your own ``jit`` and ``vmap``. "loop" solves one small problem at a
        time, and "wide" solves them all at once. "auto" loops on a CPU, and goes wide on a GPU or a TPU.
    """
    wanted = _usable_cores() if cpu_devices == "all" else check_count(cpu_devices, 'cpu_devices (or "all")')
    choose_route(route)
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
    quota = control_group("cpu.max")
    return max(1, min(cores, round(quota[0] / quota[1]))) if len(quota) == 2 else cores


def _configured_cache() -> str:
    return jax.config.values["jax_compilation_cache_dir"] or ""


def _user_cache() -> Path:
    configured = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(configured or os.path.expanduser("~/.cache"), "jaxcop")


def _enable_cache(folder: Path) -> None:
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
            forget_cache_folder()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
