"""Where the results of a batch's chunks are gathered."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.runtime.devices import Device, keeps_array
from jaxcop.runtime.tracing import blank

_LARGE_ITEM_BYTES = 256 << 10
"""Draws and densities are this large, and cost less to compute than to fetch. Fits are the other way round."""


class Results:
    """`Results` holds an array for each output, with a row per item: in NumPy, or if it is large on the device."""

    def __init__(self, size: int, outputs: Sequence[jax.ShapeDtypeStruct], device: Device) -> None:
        self.outputs = outputs
        self._device = device
        self.arrays: list = [self._blank(size, output) for output in outputs]

    def write(self, start: int, stop: int, chunk: list) -> None:
        """Keep the first rows of a chunk. It waits for them, so that progress is true and Ctrl-C is prompt."""
        fetched = {i: part for i, part in enumerate(chunk) if isinstance(self.arrays[i], np.ndarray)}
        for i, part in jax.device_get(fetched).items():
            self.arrays[i][start:stop] = part[: stop - start]
        for i in set(range(len(chunk))) - set(fetched):
            part = jax.device_put(chunk[i], self._device)
            self.arrays[i] = _written(self.arrays[i], part, np.int32(start), np.int32(stop)).block_until_ready()

    def _blank(self, size: int, output: jax.ShapeDtypeStruct) -> Array | np.ndarray:
        item_bytes = output.size * output.dtype.itemsize
        if item_bytes >= _LARGE_ITEM_BYTES and keeps_array(self._device, size * item_bytes):
            return jnp.zeros((size, *output.shape), output.dtype, device=self._device)
        return blank((size, *output.shape), output.dtype)


@partial(jax.jit, donate_argnums=0)
def _written(whole: Array, part: Array, start: Array, stop: Array) -> Array:
    rows = start + jnp.arange(len(part), dtype=jnp.int32)
    return whole.at[jnp.where(rows < stop, rows, len(whole))].set(part, mode="drop")
