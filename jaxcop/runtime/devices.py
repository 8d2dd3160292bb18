"""Which devices are in use, and what they are good at."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any

import jax
from jax.sharding import Mesh

from jaxcop.runtime.messages import warn

Device = Any
"""JAX exports no type for it that a checker can read."""

_RESIDENT_BYTES = 32 << 20
_FAST_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0")
"""The compute capabilities of the P100, V100, A100, H100 and B200. Other NVIDIA cards have few float64 units."""


def platform_in_use() -> str:
    """Return the platform of ``jax.default_device`` if one is set, and otherwise JAX's default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def is_on_tpu() -> bool:
    """A TPU's float64 has only the range of float32. Without its library, no device is started to ask."""
    return find_spec("libtpu") is not None and platform_in_use() == "tpu"


def platform_for_float64() -> str | None:
    """Return where work can be done again in float64: on the platform in use, or else on a TPU's host."""
    if not is_on_tpu():
        return platform_in_use()
    return "cpu" if "cpu" in (jax.config.values["jax_platforms"] or "cpu") else None


def devices_in_use(given: Sequence[Device] | Mesh | None = None) -> tuple[Device, ...]:
    """List the devices given; or the accelerator that ``jax.default_device`` names; or all of the platform in use."""
    if given:
        return tuple(given.devices.flat if isinstance(given, Mesh) else given)
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.devices(chosen))
    return tuple(jax.devices("cpu")) if chosen.platform == "cpu" else (chosen,)


def keeps_array(device: Device, size: int) -> bool:
    """Tell whether an array of so many bytes is worked on in this device's own memory.

    All others go through NumPy, since a device compiles a program for every new shape that it slices or joins.
    """
    return size >= _RESIDENT_BYTES and device.platform != "cpu" and jax.process_count() == 1


def has_slow_float64(device: Device) -> bool:
    is_nvidia = device.platform == "gpu" and "." in getattr(device, "compute_capability", "")
    return device.platform == "tpu" or (is_nvidia and device.compute_capability not in _FAST_FLOAT64)


def advise_on_precision(device: Device) -> None:
    """Warn, once for each kind of device, if float64 is in use where it is slow."""
    if jax.config.jax_enable_x64 and has_slow_float64(device):  # type: ignore[attr-defined]
        _warn_about_float64(device.device_kind)


@cache
def _warn_about_float64(kind: str) -> None:
    warn(
        f"The {kind} is many times slower in float64 than in float32. "
        "For speed at about six digits, call jc.setup(x64=False), or pass --float32."
    )
