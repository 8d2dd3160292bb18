"""Uniform draws addressed by row and column, so that no way of chunking or padding the rows changes them."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcop.numerics.fusion import stored
from jaxcop.numerics.probability import Probability

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def uniforms(key: Array, rows: Array, columns: int, dtype: DTypeLike) -> Probability:
    """A (columns, rows) array. In float32 it holds the float64 draws, rounded."""
    high, low = threefry(key, rows.astype(jnp.uint32)[None], np.arange(columns, dtype=np.uint32)[:, None])
    coarse, fine = (lax.bitcast_convert_type(word, jnp.int32).astype(dtype) for word in (high, low >> 11))
    return Probability(stored((coarse + (fine + 0.5) * 2.0**-21) * 2.0**-32))


def threefry(key: Array, first: Array, second: Array | np.ndarray) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011), unrolled: on the CPU, JAX's own runs as a loop at a tenth of the speed."""
    data = jax.random.key_data(key)
    words = (data[0], data[1], data[0] ^ data[1] ^ np.uint32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(first + words[0], second + words[1])
    for block in range(5):
        for shift in _ROTATIONS[block % 2]:
            a = a + b
            b = a ^ ((b << shift) | (b >> (32 - shift)))
        a = a + words[(block + 1) % 3]
        b = b + words[(block + 2) % 3] + np.uint32(block + 1)
    return a, b


def sobol_points(n: int, columns: int, seed: int) -> np.ndarray:
    """The first n points of a scrambled Sobol sequence, as (n, columns) 32-bit fractions."""
    from scipy.stats import qmc

    keyword = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"  # as SciPy 1.14 calls it
    points = qmc.Sobol(columns, bits=32, **{keyword: np.random.default_rng(seed)}).random_base2((n - 1).bit_length())
    return (points[:n] * 2.0**32).astype(np.uint32)


def shifted(key: Array, points: Array, dtype: DTypeLike) -> Probability:
    """(columns, n) uniforms from `sobol_points` by a random digital shift, which keeps their even spread."""
    shift = jax.random.bits(key, (points.shape[1], 1), jnp.uint32)
    return Probability((lax.bitcast_convert_type(points.T ^ shift, jnp.int32).astype(dtype) + 0.5) * 2.0**-32)
