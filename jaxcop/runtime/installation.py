"""Why JAX does not use a GPU that the machine has, and the command that mends it."""

import os
from importlib import metadata

import jax
import jaxlib

_PLUGINS = ("cuda13", "cuda12")
_NVIDIA_DRIVERS = ("/dev/nvidia0", "/dev/nvidiactl", "/usr/lib/wsl/lib/nvidia-smi")


def faulty_installation() -> str | None:
    """Say what the installed packages lack for this machine's card. It starts no device."""
    if not _is_card_wanted():
        return None
    plugins = _installed_plugins()
    wanted = jaxlib.__version__
    if wanted in plugins.values():
        return None
    extra = next(iter(plugins), "cuda12")  # which runs on newer drivers too
    cause = f"is version {plugins[extra]}, where JAX needs {wanted}" if plugins else "is not installed"
    return (
        f"This machine's GPU is not used, since JAX's CUDA plugin {cause}. "
        f'Run pip install "jax[{extra}]=={jax.__version__}", and start Python again.'
    )


def why_no_gpu() -> str | None:
    """Do the same, and also give JAX's reason if the plugin is right but cannot start."""
    if (fault := faulty_installation()) or not _is_card_wanted():
        return fault
    try:
        jax.devices("cuda")
    except RuntimeError as error:
        return f"This machine's GPU is not used, since JAX cannot start it. Check the driver with nvidia-smi. {error}"
    return None


def _is_card_wanted() -> bool:
    platforms = jax.config.values["jax_platforms"] or "cuda"
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return ("cuda" in platforms or "gpu" in platforms) and not is_hidden and _has_card()


def _has_card() -> bool:
    return any(map(os.path.exists, _NVIDIA_DRIVERS))


def _installed_plugins() -> dict[str, str]:
    """Return the version of each, by the name of JAX's extra."""
    found = {extra: metadata.distributions(name=f"jax-{extra}-plugin") for extra in _PLUGINS}
    return {extra: plugin.version for extra, plugins in found.items() for plugin in plugins}
