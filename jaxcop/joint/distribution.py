"""A copula together with normal or t margins."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcop.copulas.base import Copula
from jaxcop.copulas.rows import map_blocks
from jaxcop.core.inputs import as_floats, as_parameter
from jaxcop.core.model import Model, Slots, replace, show
from jaxcop.numerics import student
from jaxcop.numerics.elementary import log, tiny
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import cast, is_concrete, to_device


class JointDistribution(Model):
    """``x[j] = loc[j] + scale[j] z[j]``, where z has this copula and is standard normal, or standard t given ``df``."""

    copula: Copula
    loc: Array
    scale: Array
    df: Array | None

    def __init__(self, copula: Copula, loc: Any, scale: Any, df: Any = None) -> None:
        self.copula, self.loc, self.scale = copula, as_parameter(loc, "loc", 1), as_parameter(scale, "scale", 1)
        self.df = None if df is None else as_parameter(df, "df", 1)
        if any(part is not None and len(part) != copula.dim for part in (self.loc, self.scale, self.df)):
            raise ValueError(f"loc, scale and df need one entry for each of the copula's {copula.dim} variables.")
        if is_concrete(self) and not (
            np.all(self.scale > 0) and (self.df is None or np.all((self.df >= 1) & (self.df <= 500)))
        ):  # type: ignore[operator]
            raise ValueError(f"scale must be positive and df from 1 to 500, not {scale} and {df}.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.loc)[:-1]

    @property
    def dim(self) -> int:
        return self.copula.dim

    def logpdf(self, x: Any) -> Array:
        """The log density of one model at points of shape (..., d)."""
        x = as_floats(x, "x")
        if x.shape[-1:] != (self.dim,) or self.batch_shape:
            raise ValueError(f"This takes one model, and x of shape (..., {self.dim}), not {x.shape}.")
        return to_device(map_blocks(Partial(_logpdf), self, x.reshape(-1, self.dim)).reshape(x.shape[:-1]))

    def sample(self, key: Any, n: int) -> Array:
        """``n`` draws from one model, differentiable in every parameter."""
        if self.batch_shape:
            raise ValueError("This takes one model. Index the batch, or map over it with jc.batched.")
        return to_device(map_blocks(Partial(_quantiles), self, self.copula.sample(key, n)))

    def __repr__(self) -> str:
        margins = f"loc={show(self.loc)}, scale={show(self.scale)}" + (
            "" if self.df is None else f", df={show(self.df)}"
        )
        return f"JointDistribution({margins}, copula={self.copula!r})"

    def _margins(self, x: Array) -> tuple[Probability, Array]:
        """The cdfs of (d, n) columns, and the sum of their log densities."""
        z = (x - self.loc[:, None]) / self.scale[:, None]
        if self.df is None:
            u, logs = Probability.from_normal_score(z), -0.5 * z * z - LOG_SQRT_2PI
        else:
            u, logs = each(lambda z, df: (student.cdf(z, df), student.logpdf(z, df)), z, self.df)
        return u.floored(tiny(x.dtype) ** (1 / 3)), logs.sum(axis=0) - log(self.scale).sum()

    def _logpdf(self, x: Array) -> Array:
        u, logs = self._margins(x)
        return logs + self.copula._logpdf(u)

    def _count(self, dtype: Any = np.float32) -> Array:
        return self.copula._count(dtype) + self.dim * len(self._boxes)

    @property
    def _boxes(self) -> dict[str, tuple[float, float]]:
        return {"loc": (-np.inf, np.inf), "scale": (0, np.inf)} | ({} if self.df is None else {"df": (1, 500)})

    def _slots(self, dtype: Any) -> Slots:
        own = [
            Slots(  # type: ignore[call-arg]
                jnp.asarray(getattr(self, name), dtype),
                *(jnp.full(self.dim, end, dtype) for end in box),
                jnp.full(self.dim, name == "df"),
            )
            for name, box in self._boxes.items()
        ]
        return Slots.joined([self.copula._slots(dtype), *own])

    def _with_values(self, values: Array) -> Self:
        split = len(values) - self.dim * len(self._boxes)
        own = dict(zip(self._boxes, values[split:].reshape(-1, self.dim), strict=True))
        return replace(self, copula=self.copula._with_values(values[:split]), **own)

    def _slot_names(self) -> list[str]:
        return self.copula._slot_names() + [f"{j} {name}" for name in self._boxes for j in range(self.dim)]


def _logpdf(model: JointDistribution, x: Array) -> Array:
    return cast(model, x.dtype)._logpdf(x.T)


def _quantiles(model: JointDistribution, u: Array) -> Array:
    model, p = cast(model, u.dtype), Probability.of(u.T)
    z = p.normal_score if model.df is None else each(student.quantile, p, model.df)
    return model.loc[None] + model.scale[None] * z.T
