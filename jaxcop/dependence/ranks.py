"""Ranks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Labels, Seed, as_floats, as_key, as_pandas, check_finite, is_labelled, position
from jaxcop.core.intervals import Intervals
from jaxcop.dependence.intervals import ranked_intervals
from jaxcop.numerics.ordering import weight_below_and_above
from jaxcop.runtime.mapping import each
from jaxcop.runtime.messages import check_choice, warn
from jaxcop.runtime.tracing import host, is_concrete, library, reshape_leading, to_device

if TYPE_CHECKING:
    import pandas as pd

Ties = Literal["average", "random"]
Missing = Literal["error", "keep"]
Variables = Sequence[int | str] | int | str


@overload
def pseudo_obs(
    x: ArrayLike, ties: Ties = ..., key: Seed | None = ..., *, missing: Missing = ...
) -> "Array | pd.DataFrame": ...


@overload
def pseudo_obs(
    x: ArrayLike, *, discrete: Variables = ..., zero_inflated: Variables = ..., missing: Missing = ...
) -> Intervals: ...


def pseudo_obs(
    x: ArrayLike,
    ties: Ties = "average",
    key: Seed | None = None,
    discrete: Variables | None = None,
    zero_inflated: Variables | None = None,
    missing: Missing = "error",
) -> "Array | pd.DataFrame | Intervals":
    """Give each column's ranks over n + 1, for data of shape (..., n, d).

    Tied values share their average rank, or with ``ties="random"`` are put in an order drawn from ``key``. A
    DataFrame gives a DataFrame. In a batch, or under a trace, a column with a NaN becomes NaN throughout.

    Parameters
    ----------
    discrete
        Columns, by position or name, that are counts, booleans or ordered categories. The result is then `Intervals`,
        which count the values up to each one, and those below it.
    zero_inflated
        Columns that are discrete at 0 only.
    missing
        "keep" leaves each NaN in place, and ranks a column among its observed values.

    Examples
    --------
    >>> jc.pseudo_obs([[0.3, 9.0], [-1.0, 7.0], [0.5, 7.0]]).tolist()
    [[0.5, 0.75], [0.25, 0.375], [0.75, 0.375]]
    >>> jc.pseudo_obs([[0.3, 9.0], [-1.0, 7.0], [0.5, 7.0]], discrete=[1]).lower.tolist()
    [[0.5, 0.5], [0.25, 0.0], [0.75, 0.0]]
    """
    x = as_pandas(x)
    check_choice(ties, "ties", ("average", "random"))
    check_choice(missing, "missing", ("error", "keep"))
    if discrete is not None or zero_inflated is not None or missing == "keep":
        if ties == "random":
            raise ValueError('ties="random" does not go with discrete, zero_inflated or missing. Leave it out.')
        found = _with_limits(x, discrete, zero_inflated, missing == "keep")
        return found.upper if discrete is None and zero_inflated is None else found
    labels = Labels.of(x)
    values = as_observations(x, vector=True)
    columns = values[:, None] if values.ndim == 1 else values
    if ties == "random":
        if key is None:
            raise ValueError('ties="random" needs a key, such as key=jax.random.key(0).')
        u = _randomly_ranked(as_key(key), columns) / (columns.shape[-2] + 1)
    else:
        u = ranks(columns) / (columns.shape[-2] + 1)
        if is_concrete(columns):
            warn_about_ties(np.sort(columns[(0,) * (columns.ndim - 2)], axis=0), labels)
    return _labelled_like(x, u.reshape(values.shape))


def _labelled_like(x: ArrayLike, u: Array) -> "Array | pd.DataFrame":
    if not is_labelled(x) or not is_concrete(u):
        return to_device(u)
    return type(x)(np.asarray(u), index=x.index, **({"columns": x.columns} if x.ndim == 2 else {"name": x.name}))


def _with_limits(x: ArrayLike, discrete: Variables | None, zero_inflated: Variables | None, gaps: bool) -> Intervals:
    labels = Labels.of(x)
    values = as_floats(with_category_codes(x), "x")
    if values.ndim < 2 or values.shape[-2] < 2:
        raise ValueError(f"x must have shape (..., rows, variables) with at least 2 rows, not {values.shape}.")
    xp = library(values)
    everywhere, at_zero = (
        np.broadcast_to(_marked(chosen, labels, values.shape[-1]), values.shape) for chosen in (discrete, zero_inflated)
    )
    is_atom = everywhere | (at_zero & (values == 0))
    if is_concrete(values):
        if values.ndim == 2:
            check_finite(np.where(np.isnan(values) & gaps, 0, values), labels, "x")
        first = (0,) * (values.ndim - 2)
        warn_about_ties(np.sort(np.where(is_atom, np.nan, values)[first], axis=0), labels)
    found = _limits(values, is_atom)
    spoilt = xp.isnan(values).any(axis=-2, keepdims=True) & (not gaps)
    return Intervals(*(_labelled_like(x, xp.where(spoilt, np.nan, part)) for part in found))


def _marked(chosen: Variables | None, labels: Labels, dim: int) -> np.ndarray:
    listed = [] if chosen is None else [chosen] if isinstance(chosen, int | str) else list(chosen)
    if listed and np.asarray(listed).dtype == bool:
        raise ValueError("Name the discrete columns by position or by name, not by a mask. np.flatnonzero does that.")
    return np.isin(np.arange(dim), [position(variable, labels.names, dim) for variable in listed])


def _limits(x: Float[Array, "*batch n d"], is_atom: Array) -> Intervals:
    if not is_concrete(x):
        ones = jnp.ones(x.shape[-2], x.dtype)
        flat = (part.reshape(-1, *x.shape[-2:]) for part in (x, jnp.asarray(is_atom)))
        return reshape_leading(each(lambda x, is_atom: ranked_intervals(x, is_atom, ones), *flat), 1, x.shape[:-2])
    from scipy.stats import rankdata

    highest, lowest = (rankdata(x, method, axis=-2, nan_policy="omit") for method in ("max", "min"))
    count = np.sum(~np.isnan(x), axis=-2, keepdims=True)
    ends = (np.where(is_atom, end, (highest + lowest) / 2) / (count + 1) for end in (highest, lowest - 1))
    return Intervals(*(end.astype(x.dtype) for end in ends))


def as_observations(x: ArrayLike, vector: bool = False) -> Array:
    values = as_floats(x, "x")
    if values.ndim < 2 - vector or values.shape[-min(values.ndim, 2)] < 2:
        raise ValueError(f"x must have shape (..., rows, variables) with at least 2 rows, not {values.shape}.")
    if is_concrete(values) and values.ndim <= 2:
        check_finite(values.reshape(len(values), -1), Labels.of(x), "x")
    return values


def ranks(x: Array) -> Array:
    """Return average ranks along the rows of (..., n, d) data."""
    if is_concrete(x):
        from scipy.stats import rankdata

        return rankdata(x, axis=-2).astype(x.dtype)
    columns = jnp.moveaxis(x, -2, -1)
    flat = each(lambda column: midranks(column, jnp.ones_like(column)), columns.reshape(-1, x.shape[-2]))
    return jnp.moveaxis(flat.reshape(columns.shape), -1, -2)


def tie_sizes(x: Float[Array, "*batch n d"]) -> Float[Array, "*batch n d"]:
    """Count the rows that share each value of (..., n, d) data, its own among them."""
    if is_concrete(x):
        from scipy.stats import rankdata

        return host(rankdata(x, "max", axis=-2) - rankdata(x, "min", axis=-2) + 1.0)
    columns = jnp.moveaxis(x, -2, -1)
    ones = jnp.ones(x.shape[-2], x.dtype)
    untied = each(lambda column: weight_below_and_above(column, ones).sum(axis=0), columns.reshape(-1, len(ones)))
    return jnp.moveaxis(len(ones) - untied.reshape(columns.shape), -1, -2)


def midranks(x: Array, weights: Array, used: Array | None = None) -> Array:
    """Return the average ranks of one column in which each row counts as often as its weight."""
    below, above = weight_below_and_above(lax.stop_gradient(x), weights, used)
    return jnp.where(jnp.any(jnp.isnan(x) & (weights > 0)), jnp.nan, (below - above + jnp.sum(weights) + 1) / 2)


@jax.jit
def _randomly_ranked(key: Array, x: Array) -> Array:
    order = jnp.lexsort((jax.random.bits(key, x.shape, jnp.uint32), x), axis=-2)
    return jnp.where(jnp.isnan(x).any(axis=-2, keepdims=True), jnp.nan, jnp.argsort(order, axis=-2).astype(x.dtype) + 1)


def tied_columns(ordered: np.ndarray) -> np.ndarray:
    """Return the sorted columns in which over one in twenty pairs of rows are tied."""
    n = len(ordered)
    row = np.arange(n)[:, None]
    starts_a_run = np.vstack([np.ones_like(ordered[:1], bool), ordered[1:] != ordered[:-1]])
    pairs = np.sum(row - np.maximum.accumulate(row * starts_a_run, axis=0), axis=0)
    return np.flatnonzero(pairs > max(0.05 * n * (n - 1) / 2, 30))


def warn_about_ties(ordered: np.ndarray, labels: Labels) -> bool:
    tied = tied_columns(ordered)
    if tied.size:
        warn(
            f"Many values of {', '.join(map(labels.column, tied[:5]))} are tied, and ties distort a fitted copula. "
            'jc.pseudo_obs(x, ties="random", key=...) breaks them, but that weakens the dependence. A discrete '
            "variable needs a discrete likelihood: name it in jc.pseudo_obs(x, discrete=[...])."
        )
    return bool(tied.size)


def with_category_codes(data: Any) -> Any:
    """Replace each categorical column of a DataFrame by the place of its level, or NaN where it is missing."""
    if not is_labelled(data) or data.ndim != 2:
        return data
    coded = data.copy()
    for j, (name, column) in enumerate(data.items()):
        if column.dtype == "category":
            if not column.cat.ordered and len(column.cat.categories) > 2:
                raise ValueError(
                    f"Column {name!r} has categories in no order, which a copula needs. Order them with "
                    "pd.Categorical(column, levels, ordered=True), or make boolean columns with pd.get_dummies."
                )
            coded.isetitem(j, column.cat.codes.where(column.notna()).astype(float))
    return coded
