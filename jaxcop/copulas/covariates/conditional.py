"""A copula given covariates."""

import re
from collections.abc import Sequence
from itertools import chain
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula, RankModel, below_one, nan_where_missing
from jaxcop.copulas.covariates.pair import CovariatePair
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.core.door import in_column_order, keys_of
from jaxcop.core.inputs import Labels, Names, Seed, as_floats, as_key, check_finite, is_labelled
from jaxcop.core.intervals import Intervals
from jaxcop.core.model import Place, Record, dtype_of, is_valid
from jaxcop.core.module import replace
from jaxcop.core.slots import Slots
from jaxcop.core.summary import Summary
from jaxcop.dependence.reading import sample_of
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.random import uniforms
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.tracing import cast, is_concrete, library, poisoned


@final
class ConditionalCopula(RankModel):
    """A `ConditionalCopula` is a pair or a vine that depends on covariates, as a fit with ``x=`` gives it.

    `at` gives the plain copula.

    Attributes
    ----------
    covariates
        Those that it was fitted with, in the order of the rows. `covariance` and the parametric bootstrap read them.
    """

    _copula: Copula
    covariates: Float[Array, "n k"]
    covariate_names: Names = eqx.field(static=True, default=None)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.covariates)[:-2]

    @property
    def dim(self) -> int:
        return self._copula.dim

    @property
    def _stages(self) -> int:
        return self._copula._stages

    def at(self, x: ArrayLike) -> Copula:
        """Return the copula at one value of each covariate, or a batch with one for each row of an (n, k) table."""
        self._require_one()
        table = self._read_covariates(x)
        found = _frozen_at_each(self._copula, table.reshape(-1, table.shape[-1]))
        return (found if table.ndim == 2 else found[0]).named(self.names)

    def logpdf(self, u: ArrayLike | Intervals, x: ArrayLike) -> Float[Array, " n"]:
        """Return the log density of each row of ``u``, given the row of ``x`` with its label, or else its position."""
        self._require_one()
        sample = sample_of(*self._read_ends(u, None, "kept")[:2])
        x = in_row_order(x, u)
        table = library(x).atleast_2d(self._read_covariates(x))
        return _logpdf(self._copula, _beside(sample, table))

    def sample(self, key: Seed, n: int | None = None, x: ArrayLike | None = None) -> Float[Array, "n d"]:
        """Draw a row for each row of ``x``, which by default holds the fitted covariates."""
        self._require_one()
        table = self.covariates if x is None else self._read_covariates(x)
        if table.ndim != 2 or n not in (None, len(table)):
            raise ValueError(f"This draws a row for each row of x, of shape {table.shape}. Or use .at(x).sample.")
        return _drawn(self._copula, table, as_key(key))

    def read(self, data: ArrayLike | Intervals, weights: ArrayLike | None = None, gaps: bool = False) -> Sample:
        return _beside(super().read(data, weights, gaps), self.covariates)

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        return self._copula.row_logliks(data)

    def _stage_logliks(self, data: Sample, stage: Int[Array, ""]) -> Float[Array, " n"]:
        return self._copula._stage_logliks(data, stage)

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        return self._copula.count_parameters(dtype)

    def slots(self, dtype: DTypeLike) -> Slots:
        return self._copula.slots(dtype)

    def with_values(self, values: Array) -> Self:
        return replace(self, _copula=self._copula.with_values(values))

    def slot_names(self) -> list[str]:
        return list(map(self._labelled, self._named.slot_names()))

    def _records(self, places: Sequence[Place]) -> list[list[Record]]:
        records = self._named._records(places)
        for record in chain.from_iterable(records):
            if "parameter" in record:
                record["parameter"] = self._labelled(str(record["parameter"]))
        return records

    def summary(self) -> Summary:
        return self._named._presented().summary()

    def __repr__(self) -> str:
        return f"ConditionalCopula({self._named._presented()!r})"

    @property
    def _named(self) -> Copula:
        return self._copula.named(self.names)

    def _labelled(self, name: str) -> str:
        names = self.covariate_names
        return re.sub(r"slope\[(\d+)\]$", lambda found: f"slope[{names[int(found[1])]}]", name) if names else name

    def _require_one(self) -> None:
        if self.batch_shape:
            raise ValueError("This takes one model. Index the batch, or map over it with jc.batched.")

    def _read_covariates(self, x: ArrayLike) -> Float[Array, "*rows k"]:
        """With one covariate, a vector holds rows."""
        count = self.covariates.shape[-1]
        if is_labelled(x) and x.ndim == 1 and set(map(str, x.index)) == set(self.covariate_names or ()):
            return self._read_covariates(x.to_frame().T)[0]
        table = as_floats(in_column_order(x, self.covariate_names, "x"), "x")
        table = table[..., None] if count == 1 and table.ndim < 2 else table
        if table.ndim not in (1, 2) or table.shape[-1] != count:
            raise ValueError(f"x must hold {count} covariates, or a row of them for each copula, not {table.shape}.")
        if is_concrete(table):
            check_finite(table, Labels(self.covariate_names), "x")
        return table


def in_row_order(x: ArrayLike, data: ArrayLike | Intervals) -> ArrayLike:
    """Return the covariates of each row of the data: by label if both have labels, and otherwise as they are."""
    u = data.upper if isinstance(data, Intervals) else data
    if is_labelled(u) and is_labelled(x) and not u.index.equals(x.index):
        wanted, given = keys_of(u.index, x.index, "x")
        if not given.is_unique or not wanted.isin(given).all():
            raise ValueError("x must have one row for each label of u's index. Pass an array to go by position.")
        x = x.iloc[given.get_indexer(wanted)]
    return x


def _frozen(copula: Copula, x: Float[Array, " k"]) -> Copula:
    def at(pair: CovariatePair) -> SelectedPair:
        return SelectedPair.of(pair.at(x), (pair.family,), x.dtype)

    def frozen(part: object) -> object:
        if not isinstance(part, CovariatePair):
            return part
        function = at
        for _ in part.batch_shape:
            function = jax.vmap(function)
        return function(part)

    return jax.tree.map(frozen, copula, is_leaf=lambda part: isinstance(part, CovariatePair))


@compiled()
def _frozen_at_each(copula: Copula, x: Float[Array, "n k"]) -> Copula:
    return jax.vmap(Partial(_frozen, cast(copula, x.dtype)))(x)


def _beside(sample: Sample, covariates: Float[Array, "*batch n k"]) -> Sample:
    if sample.rows != covariates.shape[-2]:
        raise ValueError(f"u has {sample.rows:,} rows, and the covariates {covariates.shape[-2]:,}.")
    return replace(sample, context=covariates.swapaxes(-1, -2))


@compiled()
def _logpdf(copula: Copula, data: Sample) -> Float[Array, " n"]:
    data = data if data.columns.lower is not None else data.with_columns(Columns(below_one(data.u)))
    return nan_where_missing(data.columns.upper, cast(copula, data.dtype).row_logliks(cast(data, data.dtype)))


@compiled()
def _drawn(copula: Copula, x: Float[Array, "n k"], key: Array) -> Float[Array, "n d"]:
    dtype = dtype_of(copula)
    copula = cast(copula, dtype)

    def one(x: Array, w: Array) -> Array:
        return _frozen(copula, x).from_independent(Probability(w[:, None])).value[:, 0]

    noise = uniforms(key, jnp.arange(len(x), dtype=jnp.int32), copula.dim, dtype)
    return poisoned(jax.vmap(one)(x.astype(dtype), noise.signed.T), ~is_valid(copula))
