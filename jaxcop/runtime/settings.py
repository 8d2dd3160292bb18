"""Setting up precision, devices, the route and the compile cache."""

import math
import os
from pathlib import Path
from typing import Literal

import jax

from jaxcop._words import RouteName
from jaxcop.runtime.cache import Cache
from jaxcop.runtime.memory import usable_cores
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.route import choose_route
from jaxcop.runtime.store import cache_in_use, keep_programs_in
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
        It is held to 2 GB, and ``jaxcop cache`` shows or clears it.
    route
        The shape of every program, also under your own ``jit`` and ``vmap``. "loop" solves one small problem at a
        time, and "wide" solves them all at once. "auto" loops on a CPU, and goes wide on a GPU or a TPU.
    """
    wanted = usable_cores() if cpu_devices == "all" else check_count(cpu_devices, 'cpu_devices (or "all")')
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
        _enable_cache(_chosen_cache(None if cache is True else cache))
    else:
        keep_programs_in(None)


def _configured_cache() -> str:
    return jax.config.values["jax_compilation_cache_dir"] or ""


def _chosen_cache(folder: str | os.PathLike | None) -> Cache:
    present = cache_in_use()
    if folder is None and present and str(present.folder) == _configured_cache():
        return present
    return Cache.at(folder, _configured_cache())


def _enable_cache(cache: Cache) -> None:
    try:
        cache.open()
    except OSError as error:
        warn(f"The compile cache {cache.folder} is not used ({error}). Pass jc.setup(cache=...) a private folder.")
        keep_programs_in(None)
        if _configured_cache() and Path(_configured_cache()).absolute() == cache.folder:  # JAX would still load from it
            jax.config.update("jax_compilation_cache_dir", None)
            forget_cache_folder()
        return
    keep_programs_in(cache)
    is_remote = "://" in _configured_cache()
    if not is_remote and _configured_cache() != str(cache.folder):
        jax.config.update("jax_compilation_cache_dir", str(cache.folder))
        forget_cache_folder()
    # JAX would warn of every entry that it cannot write.
    least_seconds = 0.05 if is_remote or os.access(cache.folder, os.W_OK) else math.inf
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
