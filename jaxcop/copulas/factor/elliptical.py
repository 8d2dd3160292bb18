"""A Gaussian or t copula whose correlations come from a few factors and sparse links among the residuals."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.conditioning.pools import Law
from jaxcop.copulas.conditioning.walk import Atoms, Condition, Drawn, Needs, Role, Walk
from jaxcop.copulas.factor.residuals import Residuals
from jaxcop.copulas.multivariate.base import Multivariate
from jaxcop.copulas.multivariate.elliptical import Elliptical, elliptical
from jaxcop.copulas.multivariate.spherical import Spherical
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.rows import Hook, draw, evaluate, measure
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Requirement, enforce, is_among
from jaxcop.core.module import holds_numbers, replace, show
from jaxcop.core.slots import Parameter, Slots
from jaxcop.core.summary import Summary
from jaxcop.numerics import student
from jaxcop.numerics.elementary import matmul
from jaxcop.numerics.matrices import inverse_factor, lower_factor, reflected, reflectors, unit_diagonal
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.mapping import rarely
from jaxcop.runtime.tracing import cast, is_concrete, take

DF = Parameter("df", box=(2, student.MAX_DF), valid=(student.MIN_DF, student.MAX_DF), reciprocal=True)
_LOADING = (-0.9999, 0.9999)
_SLOPE = (-1e4, 1e4)
_HEAD = 16
"""Up to so many held variables, conditional draws need no matrix of all the variables."""


class _Root(NamedTuple):
    """The correlations' root is ``scales * links.from_noise(I + A (I + M)^-1 A')``, where ``M M' = I + A' A``."""

    scales: Float[Array, "d 1"]
    links: Residuals
    loadings: Float[Array, "d k"]
    """A, the loadings in units of each variable's own noise."""
    factor: Float[Array, "k k"]
    """M, which is lower triangular."""

    def lengths(self, x: Float[Array, "d n"]) -> tuple[Float[Array, " n"], Array]:
        noise = self.links.noise_of(x / self.scales)
        explained = matmul(self._projector, noise)
        half_log_determinant = jnp.sum(jnp.log(self.scales)) + jnp.sum(jnp.log(jnp.diagonal(self.factor)))
        return jnp.sum(noise**2, axis=0) - jnp.sum(explained**2, axis=0), half_log_determinant

    def factors_given(self, x: Float[Array, "d n"]) -> Float[Array, "k n"]:
        return matmul(inverse_factor(self.factor).T, matmul(self._projector, self.links.noise_of(x / self.scales)))

    def times(self, white: Float[Array, "d n"]) -> Float[Array, "d n"]:
        return self.scales * self.links.from_noise(white + matmul(self._widener, matmul(self.loadings.T, white)))

    def transposed_times(self, weights: Float[Array, "d h"]) -> Float[Array, "d h"]:
        weights = self.links.from_noise_transposed(self.scales * weights)
        return weights + matmul(self.loadings, matmul(self._widener.T, weights))

    @property
    def _projector(self) -> Float[Array, "k d"]:
        return matmul(inverse_factor(self.factor), self.loadings.T)

    @property
    def _widener(self) -> Float[Array, "d k"]:
        return matmul(self.loadings, inverse_factor(self.factor + jnp.eye(len(self.factor), dtype=self.factor.dtype)))


@final
class FactorCopula(Multivariate):
    """A `FactorCopula` is a Gaussian copula, or with ``df`` a t copula, whose variables share a few latent factors.

    Densities and draws cost d times the number of factors and links for each row. `rosenblatt` and `cdf` use `corr`.

    Parameters
    ----------
    loadings
        The (d, k) correlations of the variables with k uncorrelated factors. The squares in a row sum to less than 1.
    df
        From 1 to 500.
    links
        ``{(j, i): slope}`` adds that multiple of the residual of variable i to the noise, of variance 1, that makes
        the residual of j. Each residual is then scaled to the variance that the factors leave.

    Examples
    --------
    >>> model = jc.FactorCopula([[0.8], [0.6], [0.5]], df=5, links={(2, 1): 0.3})
    >>> round(float(model.corr[0, 1]), 2)
    0.48
    """

    loadings: Float[Array, "d k"]
    df: Array | None
    _order: Int[Array, " d"]
    _parents: Int[Array, "d m"]
    _slopes: Float[Array, "d m"]
    _spreads: Float[Array, " d"] | None = eqx.field(default=None, metadata={"is_saved": False})
    """They cost d squared, so one call on many rows finds them once. A user's model never holds them."""

    def __init__(
        self, loadings: ArrayLike, df: ArrayLike | None = None, links: Mapping[tuple[int, int], float] | None = None
    ) -> None:
        self.loadings = as_parameter(
            np.reshape(loadings, (-1, 1)) if np.ndim(loadings) == 1 else loadings, "loadings", 2
        )
        self.df = None if df is None else as_parameter(df, "df")
        self._order, self._parents, self._slopes = cast(Residuals.of(links or {}, self.dim), self.loadings.dtype)
        self._spreads = None
        enforce(self)

    @property
    def dim(self) -> int:
        return np.shape(self.loadings)[-2]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.loadings)[:-2]

    @property
    def corr(self) -> Float[Array, "d d"]:
        """Return the correlation matrix that it implies."""
        return measure(self, FactorCopula._correlations)

    @property
    def links(self) -> dict[tuple[int, int], float]:
        """Return the links among the residuals, as the constructor takes them."""
        self._require_single("links")
        parents, slopes = np.asarray(self._parents), np.asarray(self._slopes)
        return {(j, int(parents[j, k])): float(slopes[j, k]) for j, k in np.argwhere(parents >= 0).tolist()}

    def latent_scores(self, u: ArrayLike) -> Float[Array, "... k"]:
        """Return each row's most likely factors, as normal scores."""
        return self._evaluate(FactorCopula._latent_scores, self._read_points(u))

    def log_density(self, u: Probability) -> Float[Array, " n"]:
        return self._spherical.density_and_pull(u, self._root.lengths)[0]

    def from_noise(self, w: Probability) -> Probability:
        return self._spherical.cdf(self._root.times(self._spherical.drawn(w)))

    def joint_cdf(self, u: Probability) -> Float[Array, " n"]:
        return self._dense.joint_cdf(u)

    def to_independent(self, u: Probability) -> Probability:
        return self._dense.to_independent(u)

    def from_independent(self, w: Probability) -> Probability:
        return self._dense.from_independent(w)

    def _walk(self, condition: Condition, atoms: Atoms, needs: Needs) -> Walk:
        """Reflections turn the root's first rows into a triangle, along which the held variables are drawn."""
        if self.dim <= 2 * _HEAD:
            return self._dense._walk(condition, atoms, needs)
        order = jnp.argsort(condition.roles, stable=True)
        root, spherical = self._root, self._spherical
        picks = jax.nn.one_hot(order[:_HEAD], self.dim, dtype=root.scales.dtype).T
        normals, triangle = reflectors(root.transposed_times(picks))
        signs = jnp.sign(jnp.diagonal(triangle))

        def draw(w: Probability) -> Drawn:
            head = spherical.walked(triangle * signs[None], condition.reordered(order[:_HEAD]), w[order[:_HEAD]])
            white = jnp.concatenate([head.white * signs[:, None], spherical.drawn(w[order[_HEAD:]], head.white)])
            u = condition.with_values(spherical.cdf(root.times(reflected(normals, white))))
            is_long = condition.roles[order[_HEAD]] < Role.FREE.value
            return rarely(
                is_long, lambda: self._dense._walk(condition, atoms, needs).draw(w), Drawn(u, head.log_weights)
            )

        return Walk(order, draw)

    def _evaluate(self, hook: Hook, u: Float[Array, "... d"], *extra: Array) -> Array:
        return evaluate(self._with_spreads(), hook, u, *extra)

    def _draw(self, hook: Hook, key: Array, n: int, columns: int, *extra: Array) -> Array:
        return draw(self._with_spreads(), hook, key, n, columns, *extra)

    def _law(self, rows: int = 1) -> Law:
        return Law(self._with_spreads()._bare(), None, np.arange(self.dim))

    def _with_spreads(self) -> Self:
        return replace(self, _spreads=measure(self, FactorCopula._residual_spreads))

    def _residual_spreads(self, dtype: DTypeLike = np.float32) -> Float[Array, " d"]:
        return self._residuals.spreads() if self._spreads is None else self._spreads

    @property
    def _residuals(self) -> Residuals:
        return Residuals(*map(jnp.asarray, (self._order, self._parents, self._slopes)))

    @property
    def _root(self) -> _Root:
        scales = (jnp.sqrt(1 - jnp.sum(self.loadings**2, axis=1)) / self._residual_spreads())[:, None]
        loadings = self._residuals.noise_of(self.loadings / scales)
        precision = jnp.eye(loadings.shape[1], dtype=loadings.dtype) + matmul(loadings.T, loadings)
        return _Root(scales, self._residuals, loadings, lower_factor(precision))

    @property
    def _spherical(self) -> Spherical:
        return Spherical(self.df, self.dim)

    @property
    def _dense(self) -> Elliptical:
        return elliptical(self._correlations(self.loadings.dtype), self.df)

    def _correlations(self, dtype: DTypeLike) -> Float[Array, "d d"]:
        links = self._residuals
        residuals = unit_diagonal(links.from_noise(links.from_noise(jnp.eye(self.dim, dtype=dtype)).T))
        scales = jnp.sqrt(1 - jnp.sum(self.loadings**2, axis=1))
        return unit_diagonal(matmul(self.loadings, self.loadings.T) + residuals * scales[:, None] * scales[None])

    def _latent_scores(self, u: Probability) -> Float[Array, "k n"]:
        return self._spherical.cdf(self._root.factors_given(self._spherical.quantile(u))).normal_score

    def _taus(self, dtype: DTypeLike) -> Array:
        is_own = jnp.eye(self.dim, dtype=bool)
        return jnp.where(is_own, 1, 2 / np.pi * jnp.arcsin(jnp.where(is_own, 0, self._correlations(dtype))))

    def _pair(self, i: int | Array, j: int | Array) -> PairCopula:
        return elliptical(self.corr, self.df)._pair(i, j)

    def _of_variables(self, places: np.ndarray) -> Copula:
        return elliptical(self.corr, self.df)._of_variables(places)

    def _compacted(self) -> Self:
        factors = max(1, int(np.sum(np.any(np.asarray(self.loadings) != 0, axis=0))))
        most = int(np.sum(np.asarray(self._parents) >= 0, axis=1).max())
        parents, slopes = take((self._parents, self._slopes), np.s_[:, :most])
        return replace(self, loadings=take(self.loadings, np.s_[:, :factors]), _parents=parents, _slopes=slopes)

    def requirements(self) -> Iterator[Requirement]:
        yield self.dim >= 2 and np.shape(self.loadings)[-1] >= 1, "loadings must have shape (variables, factors)."
        yield (
            ((self.loadings**2).sum(axis=-1) < 1).all(axis=-1),
            "loadings are correlations with the factors, so the squares in each row must sum to less than 1.",
        )
        if self.df is not None:
            yield DF.admits(self.df), f"df must lie in {DF.interval}, not {show(self.df)}."
        shapes = np.shape(self._order), np.shape(self._parents)[:-1], np.shape(self._slopes)[:-1]
        yield set(shapes) == {np.shape(self.loadings)[:-1]}, "The links do not match the loadings."
        yield (abs(self._slopes) < np.inf).all(axis=(-2, -1)), "The slopes of the links must be finite."
        if is_concrete((self._order, self._parents)):
            yield (np.sort(self._order) == np.arange(self.dim)).all(axis=-1), "The links have no order."
            yield is_among(self._parents, range(-1, self.dim)).all(axis=(-2, -1)), "A link is out of range."

    def slots(self, dtype: DTypeLike) -> Slots:
        loadings, slopes = cast((jnp.asarray(self.loadings), jnp.asarray(self._slopes)), dtype)
        is_factor = jnp.tile(jnp.any(loadings != 0, axis=0), self.dim)
        parts = [
            Slots.within(loadings.ravel(), _LOADING).used_if(is_factor),
            Slots.within(slopes.ravel(), _SLOPE).used_if(jnp.ravel(self._parents) >= 0),
        ]
        tail = [] if self.df is None else [Slots.within(jnp.full(1, self.df, dtype), DF.box, reciprocal=True)]
        return Slots.joined(parts + tail)

    def with_values(self, values: Array) -> Self:
        loadings, slopes, tail = jnp.split(values, np.cumsum([self.loadings.size, self._slopes.size]))
        return replace(
            self,
            loadings=loadings.reshape(self.loadings.shape),
            _slopes=jnp.where(self._parents >= 0, slopes.reshape(self._slopes.shape), 0),
            df=None if self.df is None else tail[0],
        )

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        """A rotation of the factors changes nothing, and so does not count."""
        factors = jnp.sum(jnp.any(self.loadings != 0, axis=0))
        return jnp.sum(self.slots(dtype).used) - factors * (factors - 1) // 2

    def slot_names(self) -> list[str]:
        names = self.names or range(self.dim)
        factors = np.flatnonzero(np.any(np.asarray(self.loadings) != 0, axis=0))
        loadings = [f"{name} loading {k}" for name in names for k in factors]
        slopes = [f"{names[j]},{names[parent]} slope" for j, parent in self.links]
        return [*loadings, *slopes, *["df"] * (self.df is not None)]

    def summary(self) -> Summary:
        loadings = np.asarray(self._compacted().loadings)
        names = np.array(self.names or range(self.dim), str)
        rows = [
            (str(k), f"{np.mean(own**2):.1%}", ", ".join(f"{names[j]} {own[j]:.2f}" for j in np.argsort(-abs(own))[:4]))
            for k, own in enumerate(loadings.T)
        ]
        return Summary([repr(self)], ("factor", "share of variance", "largest loadings"), rows)

    def __repr__(self) -> str:
        if self.batch_shape or not holds_numbers(self._parents, kinds="i") or not holds_numbers(self.loadings):
            return f"FactorCopula(loadings={show(self.loadings)}, df={show(self.df)})"
        kind = "Gaussian" if self.df is None else f"t (df={show(self.df)})"
        factors = self._compacted().loadings.shape[1]
        return f"{kind} copula of {self.dim} variables with {factors} factor(s) and {len(self.links)} residual link(s)"
