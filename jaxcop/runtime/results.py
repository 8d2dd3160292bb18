"""Where the results of a batch's chunks are gathered: in the memory of the device that made them."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.runtime.devices import Device, keeps_results


class Results:
    """`Results` holds an array for each output, with a row per item."""

    def __init__(self, size: int, outputs: Sequence[jax.ShapeDtypeStruct], device: Device) -> None:
        self.outputs = outputs
        self._device = device if keeps_results(device) else None
        empty = _aligned_empty if self._device is None else partial(jnp.zeros, device=device)
        self.arrays: list = [empty((size, *output.shape), output.dtype) for output in outputs]

    def write(self, start: int, stop: int, chunk: list) -> None:
        """Keep the first rows of a chunk. It waits for them, so that progress is true and Ctrl-C is prompt."""
        if self._device is None:
            for whole, part in zip(self.arrays, chunk, strict=True):
                whole[start:stop] = part[: stop - start]
        else:
            written = _written(self.arrays, jax.device_put(chunk, self._device), np.int32(start), np.int32(stop))
            self.arrays = jax.block_until_ready(written)


@partial(jax.jit, donate_argnums=0)
def _written(arrays: list[Array], chunk: list[Array], start: Array, stop: Array) -> list[Array]:
    rows = start + jnp.arange(len(chunk[0]), dtype=jnp.int32)
    rows = jnp.where(rows < stop, rows, len(arrays[0]))
    return [whole.at[rows].set(part, mode="drop") for whole, part in zip(arrays, chunk, strict=True)]


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX adopts an array that is aligned to 64 bytes without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)
