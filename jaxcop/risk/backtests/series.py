"""What the backtests share: their inputs, and p-values by simulation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.door import on_common_days
from jaxcop.core.inputs import Seed, as_floats, as_key, check_level, is_labelled
from jaxcop.core.significance import TestResult, chi_square_tail, simulated_pvalue
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import Tree, is_concrete, library

REPLICATES = 9999


def as_series(**named: ArrayLike) -> list[Array]:
    """Return float arrays of one shape (..., days)."""
    dated = {name: value for name, value in named.items() if is_labelled(value)}
    if all(value.ndim == 1 for value in dated.values()):
        named = on_common_days(named)
    if any(len(np.asarray(named[name])) < len(value) for name, value in dated.items()):
        raise ValueError(f"{' and '.join(named)} have different dates. Align them, or let jc.backtest do it.")
    arrays = {name: as_floats(value, name) for name, value in named.items()}
    for name, array in arrays.items():
        if is_concrete(array) and not np.isfinite(array).all():
            raise ValueError(f"{name} has NaN or infinite values. Drop those days, as jc.backtest does.")
        if is_concrete(array) and name in ("var", "es") and array.size and np.median(array) < 0:
            raise ValueError(f"{name} is mostly negative, but VaR and ES are positive losses here. Change its sign.")
    shapes = [array.shape for array in arrays.values()]
    if not shapes[0] or shapes[0][-1] < 2 or any(shape[-1:] not in ((), shapes[0][-1:]) for shape in shapes):
        raise ValueError(f"{' and '.join(named)} must have shape (..., days) with at least 2 days, not {shapes}.")
    xp = library(arrays)
    return [array.astype(xp.result_type(*arrays.values())) for array in xp.broadcast_arrays(*arrays.values())]


def as_hits(hits: ArrayLike) -> Array:
    (values,) = as_series(hits=hits)
    if is_concrete(values) and not np.isin(values, (0, 1)).all():
        raise ValueError("hits must be true or false (1 or 0) for each day, as in -returns > var.")
    return values


def as_level(level: float, like: Array) -> Array:
    check_level(level)
    if np.ndim(level):
        raise ValueError(f"level must be one tail probability, not {level}. Test each level on its own hits.")
    return library(level).asarray(level, like.dtype)


def simulation(seed: Seed, replicates: int) -> tuple[Array, int]:
    return as_key(seed), check_count(replicates, "replicates")


def over_series(function: Callable[..., Tree], *series: Array) -> Tree:
    shape = series[0].shape
    results = each(function, *(array.reshape(-1, shape[-1]) for array in series), width=16)
    return jax.tree.map(lambda result: result.reshape(shape[:-1]), results)


def null_values(statistic: Callable[[Array], Array], key: Array, replicates: int, like: Array) -> Array:
    """Return a statistic of each of many series of independent uniforms as long as ``like``."""
    days = jnp.arange(like.shape[-1])
    keys = jax.random.split(key, replicates)
    return each(lambda key: statistic(uniforms(key, days, 1, like.dtype).value[0]), keys, width=1024)


def hit_test(
    statistic: Callable,
    df: int,
    requirement: str,
    hits: ArrayLike,
    level: float,
    seed: Seed,
    replicates: int,
    given_count: bool = True,
) -> TestResult:
    """Run a likelihood-ratio test on hits alone.

    With ``given_count``, its null distribution puts each series' own number of hits on random days. A test of
    clustering then holds its size whatever the true hit rate is.
    """
    hits = as_hits(hits)
    results = _simulated(hits, as_level(level, hits), *simulation(seed, replicates), statistic, df, given_count)
    return TestResult(*results, requirement)


@compiled("replicates", "statistic", "df", "given_count")
def _simulated(
    hits: Array, level: Array, key: Array, replicates: int, statistic: Callable, df: int, given_count: bool
) -> tuple[Array, Array, Array]:
    statistic = jax.jit(statistic)
    observed = over_series(lambda series: statistic(series, level) + 0 * series.sum(), hits)
    if not given_count:
        null = null_values(lambda u: statistic((u < level).astype(u.dtype), level), key, replicates, hits)
        return observed, simulated_pvalue(observed, null), chi_square_tail(observed, df)

    def pvalues_if(count: Array) -> Array:
        null = null_values(lambda u: statistic(_scattered(count, u), level), key, replicates, hits)
        return simulated_pvalue(observed, null)

    # Series with the same number of hits share a null distribution.
    counts = jnp.nan_to_num(hits.sum(axis=-1))

    def next_count(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, pvalues = state
        return jnp.min(jnp.where(counts > count, counts, jnp.inf)), jnp.where(
            counts == count, pvalues_if(count), pvalues
        )

    _, pvalues = lax.while_loop(
        lambda state: jnp.isfinite(state[0]), next_count, (counts.min(), jnp.zeros_like(observed))
    )
    return observed, pvalues, chi_square_tail(observed, df)


def _scattered(count: Array, u: Float[Array, " days"]) -> Float[Array, " days"]:
    """Put so many hits on days that are all equally likely."""

    def day(left: Array, draw: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, days_left = draw
        hit = (chance * days_left < left).astype(left.dtype)
        return left - hit, hit

    return lax.scan(day, count, (u, jnp.arange(len(u), 0, -1, dtype=u.dtype)), unroll=16 if is_wide() else 1)[1]
