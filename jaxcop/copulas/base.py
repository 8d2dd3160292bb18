"""What every copula can do."""

from abc import abstractmethod
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.copulas.conditioning.given import Given
from jaxcop.copulas.conditioning.marginal import Marginalising
from jaxcop.copulas.conditioning.pools import Law
from jaxcop.copulas.conditioning.verbs import Conditioning
from jaxcop.copulas.conditioning.walk import Atoms, Condition, Needs, Walk, by_rosenblatt, is_exact_in
from jaxcop.copulas.rows import Hook, beyond_floors, draw, evaluate, measure
from jaxcop.core.door import Order
from jaxcop.core.inputs import Labels, Seed, as_floats, as_key, check_finite, check_unit_interval
from jaxcop.core.intervals import Intervals
from jaxcop.core.likelihood import Likelihood
from jaxcop.dependence.intervals import atoms_of
from jaxcop.dependence.reading import Ends, read_ends, sample_of
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.elementary import h_floor
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.tracing import host, is_concrete, library, to_device

_NO_INTERVALS = "A {} takes no left limits. Use a pair-copula or a vine for discrete data."


class RankModel(Likelihood[Sample]):
    """A model of rows in the unit cube is either a `Copula` or a `CopulaProcess`. This is how both read their data."""

    _takes_ranks: ClassVar[bool] = True
    _row_order: ClassVar[Order] = "kept"
    """What becomes of dated rows."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """Count the variables."""

    @abstractmethod
    def sample(self, key: Seed, n: int) -> Float[Array, "n d"]:
        """Draw ``n`` rows."""

    def _read_points(self, data: ArrayLike) -> Float[Array, "... d"]:
        """Check that users' points lie in the unit cube, and have this model's columns."""
        if isinstance(data, Intervals):
            as_floats(data, "u")  # which refuses them
        return self._read_ends(data, None, "kept")[0][0]

    def _read_intervals(self, data: Intervals) -> Float[Array, "... 2d"]:
        """Do the same for points with left limits, and lay those beside them for `as_spans`."""
        ends = self._read_ends(data, None, "kept")[0]
        return library(ends).concatenate(ends, axis=-1)

    def _read_ends(
        self, data: ArrayLike | Intervals, weights: ArrayLike | None, order: Order
    ) -> tuple[Ends, Array, Labels]:
        ends, counts, labels = read_ends(data, weights, order, self.names)
        if ends[0].shape[-1:] != (self.dim,):
            raise ValueError(f"u must have shape (..., {self.dim}), with a column per variable, not {ends[0].shape}.")
        check_unit_interval(ends[0], labels)
        return ends, counts, labels

    def read(self, data: ArrayLike | Intervals, weights: ArrayLike | None = None, gaps: bool = False) -> Sample:
        return self._read_sample(data, weights, self._row_order, gaps)

    def _read_sample(
        self, data: ArrayLike | Intervals, weights: ArrayLike | None, order: Order, gaps: bool = False
    ) -> Sample:
        ends, counts, labels = self._read_ends(data, weights, order)
        if not counts.ndim:
            raise ValueError(f"The data must have shape (rows, variables), not {ends[0].shape}.")
        if is_concrete(ends) and counts.ndim == 1 and not gaps:
            check_finite(ends[0], labels, "u")
        sample = sample_of([library(end, counts).where(counts[..., None] > 0, end, 0.5) for end in ends], counts, gaps)
        return sample.with_columns(sample.columns.moved_inside(counts.sum(axis=-1)[..., None, None]))

    def simulate_like(self, key: Array, data: Sample) -> Sample:
        if data.columns.lower is not None:
            raise ValueError(
                f"A {type(self).__name__} cannot draw discrete data. Use jc.covariance, or resample the rows."
            )
        return data.with_columns(data.columns._replace(upper=Probability.of(self.sample(key, data.rows).T)))


class Copula(RankModel, Conditioning):
    """A copula is a distribution on the unit cube with uniform margins.

    Points have shape (..., d). A NaN gives NaN; a value outside [0, 1] raises, or gives NaN under a trace.

    A subclass gives `dim`, ``batch_shape``, `log_density`, `joint_cdf`, `to_independent` and `from_independent`. Those
    four see one model and a `Probability` of shape (d, n). The methods for users check, batch and compile them.
    """

    _hooks: ClassVar[tuple[str, ...]] = (
        "log_density",
        "joint_cdf",
        "to_independent",
        "from_independent",
        "noise_dim",
        "from_noise",
    )

    _refits_by_likelihood: ClassVar[bool] = True
    """Whether `SequentialEstimator` refits it by maximum likelihood."""
    _reads_cells: ClassVar[bool] = False
    """Whether its law on discrete data is another than that of its continuous draws, cut into cells."""

    @abstractmethod
    def log_density(self, u: Probability) -> Float[Array, " n"]:
        """Compute `logpdf`."""

    @abstractmethod
    def joint_cdf(self, u: Probability) -> Float[Array, " n"]:
        """Compute `cdf`."""

    @abstractmethod
    def to_independent(self, u: Probability) -> Probability:
        """Compute `rosenblatt`."""

    @abstractmethod
    def from_independent(self, w: Probability) -> Probability:
        """Compute `inverse_rosenblatt`."""

    @property
    def noise_dim(self) -> int:
        """Count the uniforms that one draw takes."""
        return self.dim

    def from_noise(self, w: Probability) -> Probability:
        """Turn (`noise_dim`, n) independent uniforms into draws."""
        return self.from_independent(w)

    def _walk(self, condition: Condition, atoms: Atoms, needs: Needs) -> Walk:
        return by_rosenblatt(self.to_independent, self.from_independent, condition)

    def _is_exact(self, roles: np.ndarray) -> bool:
        """Tell whether a walk with these roles needs no sampler, in every member of a batch."""
        return is_exact_in(np.arange(self.dim), roles)

    def _law(self, rows: int = 1) -> Law:
        return Law(self._bare(), None, np.arange(self.dim))

    def _law_with(self, atoms: Atoms, rows: int) -> Law:
        """Return the law of a table whose discrete values have these intervals."""
        return self._law(rows)._replace(atoms=atoms)

    def _with_atoms(self, atoms: Atoms) -> Self:
        """Make its own draws follow the law of such a table."""
        return self

    def _marginal(self, places: np.ndarray) -> "Copula":
        is_whole = np.array_equal(places, np.arange(self.dim))
        return self if is_whole else Marginal(self.named(None), tuple(places.tolist()))

    @property
    def _width(self) -> int:
        return self.dim

    def _unit_ends(self, read: Given) -> Float[Array, "rows 2 d"]:
        xp = library(read.low)
        ends = xp.stack([read.high, read.low], axis=1)
        ends = xp.where(xp.isinf(ends), xp.clip(ends, 0, 1), ends)
        is_inside = xp.where(read.is_range[None, None], (ends >= 0) & (ends <= 1), (ends > 0) & (ends < 1))
        return xp.where(is_inside, ends, np.nan)

    def _why_impossible(self, j: int) -> str:
        return "A copula's variable is held at a probability in (0, 1), or in a range of those such as (0, 0.05)."

    def _own_scale(self, j: int, u: Array) -> Array:
        return u

    def _own_rows(self, u: Array) -> Array:
        return u

    def _spans_to_independent(self, u: Span) -> Span:
        """Compute `rosenblatt` at both ends of some intervals."""
        raise ValueError(_NO_INTERVALS.format(type(self).__name__))

    def _spans_from_independent(self, w: Probability, atoms: Float[Array, "d 2 k"]) -> Span:
        """Compute `sample_like`, given the upper and the lower ends of each variable's intervals in order."""
        raise ValueError(_NO_INTERVALS.format(type(self).__name__))

    def _evaluate(self, hook: Hook, u: Float[Array, "... d"], *extra: Array) -> Array:
        """Call a hook at users' points. Each ``extra`` has the variables along its first axis."""
        return evaluate(self, hook, u, *extra)

    def _draw(self, hook: Hook, key: Array, n: int, columns: int, *extra: Array) -> Array:
        """Call a hook at ``n`` rows of so many uniforms."""
        return draw(self, hook, key, n, columns, *extra)

    def _with_cells(self, sample: Sample) -> Self:
        """Keep what the draws must know of the intervals that it was fitted to. Only a vine's law depends on them."""
        return self

    def simulate_like(self, key: Array, data: Sample) -> Sample:
        if data.columns.lower is None:
            return super().simulate_like(key, data)
        drawn = self._draw(_drawn_cells, key, data.rows, self.noise_dim, atoms_of(data.columns))
        return data.with_columns(Columns(*as_spans(Probability.of(drawn.T)), data.columns.present))

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        return data.if_complete(self.log_density(data.u))

    def _logliks_and_floors(self, data: Sample) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
        """Return `row_logliks`, and tell in which rows a probability was floored on the way."""
        logliks = self.row_logliks(data)
        return logliks, jnp.zeros(logliks.shape, bool)

    @property
    def n_parameters(self) -> Array:
        """Count the free parameters."""
        return measure(self, type(self).count_parameters)

    def logpdf(self, u: ArrayLike | Intervals) -> Float[Array, "..."]:
        """Return the log of the density, without leaving log space.

        For `Intervals` it is the log of a cell's probability, divided by the widths of its sides.
        """
        if isinstance(u, Intervals):
            return beyond_floors(self, _logpdf_of_cells, self._read_intervals(u), type(self)._evaluate)
        return self._evaluate(_logpdf, self._read_points(u))

    def pdf(self, u: ArrayLike | Intervals) -> Float[Array, "..."]:
        """Return the density."""
        logpdf = self.logpdf(u)
        return to_device(library(logpdf).exp(logpdf))

    def cdf(self, u: ArrayLike) -> Float[Array, "..."]:
        """Return the probability that no variable exceeds its entry of ``u``."""
        points = self._read_points(u)
        return within_frechet_bounds(self._evaluate(type(self).joint_cdf, points), points)

    def _rough_cdf(self, u: ArrayLike) -> Float[Array, "..."]:
        """Return the cdf at very many points, where only its absolute error matters. A vine has a quicker way."""
        return self.cdf(u)

    def sample(self, key: Seed, n: int) -> Float[Array, "n d"]:
        """Draw ``n`` rows. They are differentiable in the parameters, and a larger n extends them."""
        return self._draw(type(self).from_noise, as_key(key), check_count(n, "n", 0, 2**31 - 1), self.noise_dim)

    def sample_like(self, key: Seed, n: int, u: Intervals) -> Intervals:
        """Draw ``n`` rows whose discrete variables take the intervals in ``u``, by the law that `logpdf` gives them."""
        if not isinstance(u, Intervals) or np.ndim(u.upper) != 2:
            raise ValueError("u must be the Intervals of one sample, as jc.pseudo_obs(x, discrete=[...]) gives them.")
        atoms = atoms_of(self.read(u, gaps=True).columns)
        drawn = self._draw(_drawn_cells, as_key(key), check_count(n, "n", 0, 2**31 - 1), self.noise_dim, atoms)
        return _as_intervals(drawn)

    def rosenblatt(self, u: ArrayLike | Intervals, key: Seed | None = None) -> Float[Array, "... d"] | Intervals:
        """Return successive conditional cdfs, which are independent uniforms if the copula is the true one.

        `Intervals` give intervals, or with a ``key`` a uniform draw inside each.
        """
        if not isinstance(u, Intervals):
            return self._evaluate(type(self).to_independent, self._read_points(u))
        limits = _as_intervals(self._evaluate(_independent_cells, self._read_intervals(u)))
        if key is None:
            return limits
        upper, lower = limits
        return lower + jax.random.uniform(as_key(key), upper.shape, upper.dtype) * (upper - lower)

    def inverse_rosenblatt(self, w: ArrayLike) -> Float[Array, "... d"]:
        """Invert `rosenblatt`, which turns independent uniforms into draws."""
        return self._evaluate(type(self).from_independent, self._read_points(w))


@final
class Marginal(Marginalising, Copula):
    """A `Marginal` is the copula of some variables of a larger one, as `marginal` gives it if there is no closed form.

    Its draws and its parameters are those of the whole. Its density and its cdf are integrals, each to about 0.4%.
    """

    whole: Copula
    places: tuple[int, ...] = eqx.field(static=True)


def _logpdf(copula: Copula, u: Probability) -> Float[Array, " n"]:
    return nan_where_missing(u, copula.log_density(below_one(u)))


def below_one(u: Probability) -> Probability:
    """Read a 1, which is what a number just below it rounds to, as the nearest one that does not."""
    gap = float(np.finfo(u.signed.dtype).epsneg)
    return Probability(jnp.where((u.signed < 0) & (u.signed > -gap), -gap, u.signed))


def as_spans(table: Probability) -> Span:
    """Split values from their left limits."""
    return Span(*map(Probability, jnp.split(table.signed, 2)))


def _logpdf_of_cells(copula: Copula, table: Probability) -> Float[Array, "2 n"]:
    sample = Sample(Columns(*as_spans(table)), jnp.ones_like(table.signed[0]))
    logliks, floored = copula._logliks_and_floors(sample)
    return jnp.stack([nan_where_missing(table, logliks), floored])


def _independent_cells(copula: Copula, table: Probability) -> Float[Array, "2d n"]:
    incomplete = jnp.isnan(table.signed).any(axis=0, keepdims=True)
    return jnp.where(incomplete, jnp.nan, _side_by_side(copula._spans_to_independent(as_spans(table))))


def _drawn_cells(copula: Copula, w: Probability, atoms: Float[Array, "d 2 k"]) -> Float[Array, "2d n"]:
    return _side_by_side(copula._spans_from_independent(w, atoms))


def _side_by_side(spans: Span) -> Float[Array, "2d n"]:
    """A left limit that was floored on the way is 0 again."""
    lower = spans.lower.value
    is_zero = spans.is_wide & (lower <= h_floor(lower.dtype))
    return jnp.concatenate([spans.upper.value, jnp.where(is_zero, 0, lower)])


def _as_intervals(table: Float[Array, "... 2d"]) -> Intervals:
    return Intervals(*to_device(library(table).split(table, 2, axis=-1)))


def nan_where_missing(u: Probability, values: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(jnp.isnan(u.signed).any(axis=0), jnp.nan, values)


def within_frechet_bounds(cdf: Array, u: Array) -> Array:
    """Clip a cdf, which makes it exact on the faces of the cube. Derivatives are those of the unclipped value."""
    xp = library(cdf, u)
    upper = u.min(axis=-1)
    lower = xp.minimum(xp.maximum(upper - ((1 - u).sum(axis=-1) - (1 - upper)), 0), upper)
    if xp is np:
        return to_device(host(np.clip(np.asarray(cdf), lower, upper)))
    return cdf + lax.stop_gradient(jnp.clip(cdf, lower, upper) - cdf)
