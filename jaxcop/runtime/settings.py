"""Setting up precision, devices, the route and the compile cache."""

import math
import os
from pathlib import Path
from typing import Literal

import jax

from jaxcop._words import RouteName
from jaxcop.runtime.cache import Cache
from jaxcop.runtime.devices import devices_in_use, is_on_tpu, platform_in_use
from jaxcop.runtime.installation import faulty_installation, why_no_gpu
from jaxcop.runtime.memory import usable_cores
from jaxcop.runtime.messages import check_count, warn
from jaxcop.runtime.route import choose_route, current_route
from jaxcop.runtime.store import cache_in_use, keep_programs_in
from jaxcop.runtime.tracing import default_float
from jaxcop.runtime.xla import forget_cache_folder


class Configuration:
    """What `setup` returns. Its text names the devices in use, which starts them."""

    def __repr__(self) -> str:
        devices = devices_in_use()
        first = devices[0]
        where = f"{len(devices)} CPU core(s)" if first.platform == "cpu" else f"{len(devices)} {first.device_kind}"
        line = f"jaxcop runs on {where}, in {default_float()}, by the {current_route()} route."
        reason = why_no_gpu() if first.platform == "cpu" else None
        return f"{line} {reason}" if reason else line


def setup(
    x64: bool = True,
    cpu_devices: int | Literal["all"] = "all",
    cache: bool | str | os.PathLike = True,
    route: RouteName = "auto",
) -> Configuration:
    """Configure JAX for jaxcop. Call it once, before any array exists.

    Print the result to see which device is in use. If the machine has an NVIDIA card that the installed packages
    cannot use, a warning gives the command that mends it.

    Parameters
    ----------
    x64
        Compute in float64. Turn it off on cards whose float64 is slow. A TPU always takes float32.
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
    try:
        jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:
        if platform_in_use() == "cpu" and (present := jax.local_device_count("cpu")) != wanted:
            warn(
                f"JAX has already started, so batches run on {present} CPU device(s) instead of {wanted}. "
                "Call jc.setup() before creating any array."
            )
    jax.config.update("jax_enable_x64", x64 and not is_on_tpu())
    if fault := faulty_installation():
        warn(fault)
    if cache:
        _enable_cache(_chosen_cache(None if cache is True else cache))
    else:
        keep_programs_in(None)
    return Configuration()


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
    is_writable = os.access(cache.folder, os.W_OK)
    # JAX would warn of every entry that it cannot write.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05 if is_remote or is_writable else math.inf)
    if is_remote or not is_writable:  # a GPU's compiler fails if it cannot write its tuning results there
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
