"""A copula together with normal or t margins."""

from collections.abc import Callable, Iterator
from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.conditioning.given import Given
from jaxcop.copulas.conditioning.pools import Law
from jaxcop.copulas.rows import beyond_floors
from jaxcop.core.door import in_column_order
from jaxcop.core.inputs import Seed, as_floats, as_parameter, check_finite
from jaxcop.core.likelihood import Likelihood
from jaxcop.core.model import Requirement, anonymous, dtype_of, enforce, is_valid
from jaxcop.core.module import assemble, replace, show
from jaxcop.core.slots import Slots
from jaxcop.dependence.reading import read_ends, sample_of_values
from jaxcop.dependence.sample import Sample
from jaxcop.distributions.location import LocationScale
from jaxcop.joint.base import Joint
from jaxcop.numerics.elementary import tiny
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.blocks import map_blocks
from jaxcop.runtime.tracing import cast, is_concrete, library, poisoned, take, to_device


@final
class JointDistribution(Joint, Likelihood[Sample]):
    """A `JointDistribution` models ``x[j] = loc[j] + scale[j] z[j]``, where z has this copula.

    Each z is standard normal, or standard t given ``df``.
    """

    copula: Copula
    loc: Array
    scale: Array
    df: Array | None

    def __init__(self, copula: Copula, loc: ArrayLike, scale: ArrayLike, df: ArrayLike | None = None) -> None:
        self.copula = copula
        self.loc = as_parameter(loc, "loc", 1)
        self.scale = as_parameter(scale, "scale", 1)
        self.df = None if df is None else as_parameter(df, "df", 1)
        enforce(self)

    @property  # type: ignore[misc]
    def margins(self) -> LocationScale:  # type: ignore[override]
        return assemble(LocationScale, loc=self.loc, scale=self.scale, df=self.df)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.loc)[:-1]

    @property
    def dim(self) -> int:
        return self.copula.dim

    def logpdf(self, x: ArrayLike) -> Float[Array, "..."]:
        """Return the log density of one model at points of shape (..., d)."""
        points = as_floats(in_column_order(x, self.names, "x"), "x")
        if points.shape[-1:] != (self.dim,) or self.batch_shape:
            raise ValueError(f"This takes one model, and x of shape (..., {self.dim}), not {points.shape}.")
        return beyond_floors(anonymous(self), _logpdf, points, _by_blocks)

    def sample(self, key: Seed, n: int) -> Array:
        """Draw ``n`` rows from one model, differentiable in every parameter."""
        if self.batch_shape:
            raise ValueError("This takes one model. Index the batch, or map over it with jc.batched.")
        return to_device(map_blocks(Partial(_quantiles), self, self.copula.sample(key, n)))

    def __repr__(self) -> str:
        margins = f"loc={show(self.loc)}, scale={show(self.scale)}" + (
            "" if self.df is None else f", df={show(self.df)}"
        )
        return f"JointDistribution({margins}, copula={self.copula!r})"

    @property
    def _width(self) -> int:
        return self.dim

    def _law(self, rows: int = 1) -> Law:
        self._refuse_batch("A conditional law")
        return self.copula._law(rows)

    def _marginal(self, places: np.ndarray) -> Self:
        loc, scale, df = take((self.loc, self.scale, self.df), (..., places))
        return replace(self, copula=self.copula._marginal(places).named(None), loc=loc, scale=scale, df=df)

    def _unit_ends(self, read: Given) -> Float[Array, "rows 2 d"]:
        self._refuse_batch("A conditional law")
        xp = library(self, read.low)
        ends = xp.stack([read.high, read.low], axis=1).astype(dtype_of(self))
        inner = xp.where(xp.isfinite(ends), ends, 0).reshape(-1, self.dim)
        u = xp.asarray(map_blocks(Partial(_cdfs), anonymous(self), inner)).reshape(ends.shape)
        u = xp.where(read.is_range[None, None], u, xp.minimum(u, 1 - np.finfo(u.dtype).epsneg))
        return xp.where(xp.isfinite(ends), u, xp.where(read.is_range[None, None], xp.clip(ends, 0, 1), np.nan))

    def _own_scale(self, j: int, u: Array) -> Array:
        found = map_blocks(Partial(_quantile), take(self.margins, j), u.ravel())
        return library(found).asarray(found).reshape(u.shape)

    def _on_unit_scale(self, x: Array, floor: float) -> tuple[Probability, Array]:
        """Return the cdfs of (d, n) columns, and the sum of their log densities."""
        u, logs = self._by_margin(lambda margin, x: (margin.cdf(x), margin.log_density(x)), x)
        return u.floored(floor), logs.sum(axis=0)

    def read(self, data: ArrayLike, weights: ArrayLike | None = None, gaps: bool = False) -> Sample:
        (x, *_), counts, labels = read_ends(data, weights, "kept", self.names, "data")
        if x.ndim < 2 or x.shape[-1] != self.dim:
            raise ValueError(f"The model has {self.dim} variables, but the data have shape {x.shape}.")
        if is_concrete(x) and x.ndim == 2:
            check_finite(x, labels, "The data")
        return sample_of_values(x, counts)

    def simulate_like(self, key: Array, data: Sample) -> Sample:
        return replace(data, values=self.sample(key, data.rows).T)

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        # Second derivatives stay finite above this floor.
        u, logs = self._on_unit_scale(data.table.T, tiny(data.dtype) ** (1 / 3))
        return logs + self.copula.log_density(u)

    def requirements(self) -> Iterator[Requirement]:
        is_whole = all(part is None or part.shape[-1] == self.dim for part in (self.loc, self.scale, self.df))
        yield is_whole, f"loc, scale and df need one entry for each of the copula's {self.dim} variables."
        for is_met, fault in self.margins.requirements():
            yield library(is_met).all(is_met, axis=-1), fault
        yield from super().requirements()

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return self.copula.count_parameters(dtype) + self.dim * len(self._boxes)

    @property
    def _boxes(self) -> dict[str, tuple[float, float]]:
        return {"loc": (-np.inf, np.inf), "scale": (0, np.inf)} | ({} if self.df is None else {"df": (1, 500)})

    def slots(self, dtype: DTypeLike) -> Slots:
        own = [
            Slots.within(jnp.asarray(getattr(self, name), dtype), box, reciprocal=name == "df")
            for name, box in self._boxes.items()
        ]
        return Slots.joined([self.copula.slots(dtype), *own])

    def with_values(self, values: Array) -> Self:
        split = len(values) - self.dim * len(self._boxes)
        own = dict(zip(self._boxes, values[split:].reshape(-1, self.dim), strict=True))
        return replace(super().with_values(values[:split]), **own)

    def slot_names(self) -> list[str]:
        return self.copula.slot_names() + [f"{j} {name}" for name in self._boxes for j in range(self.dim)]


def _by_blocks(model: JointDistribution, hook: Callable[..., Array], points: Array) -> Array:
    return map_blocks(Partial(hook), model, points.reshape(-1, model.dim)).reshape(*points.shape[:-1], 2)


def _logpdf(model: JointDistribution, x: Array) -> Float[Array, "n 2"]:
    model = cast(model, x.dtype)
    u, logs = model._on_unit_scale(x.T, tiny(x.dtype))
    floored = jnp.any(jnp.abs(u.signed) <= tiny(x.dtype), axis=0)
    return jnp.stack([poisoned(logs + model.copula.log_density(u), ~is_valid(model)), floored], axis=1)


def _quantiles(model: JointDistribution, u: Array) -> Array:
    return cast(model, u.dtype)._by_margin(LocationScale.quantile, Probability.of(u.T)).T


def _quantile(margin: LocationScale, u: Array) -> Array:
    return cast(margin, u.dtype).quantile(Probability.of(u))


def _cdfs(model: JointDistribution, x: Array) -> Array:
    return cast(model, x.dtype)._by_margin(LocationScale.cdf, x.T).value.T
