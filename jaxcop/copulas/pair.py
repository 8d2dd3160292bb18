"""Copulas of two variables, with everything that follows from a density and its conditional cdfs."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxcop.copulas import discrete
from jaxcop.copulas.base import Copula, as_spans, nan_where_missing
from jaxcop.copulas.conditioning.walk import Atoms, Condition, Drawn, Needs, Role, Walk, is_exact_in, level_of
from jaxcop.copulas.rows import evaluate, measure
from jaxcop.core.intervals import Intervals
from jaxcop.core.model import Place, Record, labelled
from jaxcop.dependence.intervals import snapped
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.elementary import tiny
from jaxcop.numerics.probability import Probability, select
from jaxcop.numerics.quadrature import between, tanh_sinh
from jaxcop.numerics.roots import increasing_root
from jaxcop.numerics.span import Span
from jaxcop.runtime.tracing import take

Side = bool | np.ndarray | Array
"""Whether the given variable is the copula's first argument. An array chooses elementwise."""

BOTH_SIDES = np.array([[True], [False]])


def _verb_or_hook(hook: Callable[..., Probability]) -> Callable[..., Any]:
    """A pair's ``conditional_quantile`` is both what a subclass writes, on `Probability`, and what users call."""

    @wraps(hook)
    def either(pair: "PairCopula", *arguments: Any, **named: Any) -> Any:
        is_hook = any(isinstance(argument, Probability) for argument in (*arguments, *named.values()))
        return (hook if is_hook else Copula.conditional_quantile)(pair, *arguments, **named)

    return either


class PairCopula(Copula):
    """A pair-copula joins two variables. In the names of h-functions, the digit is the conditioning argument.

    A subclass gives ``batch_shape``, `pair_log_density`, `conditional_cdf` and `flip`. The first two methods work
    elementwise, and their arguments have the same number of axes. Inverses, the cdf, draws and the measures of
    dependence then come from root finding and quadrature; closed forms are faster and more exact.
    """

    _hooks: ClassVar[tuple[str, ...]] = (
        "pair_log_density",
        "conditional_cdf",
        "pair_cdf",
        "compute_tau",
        "compute_rho",
        "corner_tails",
    )

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "conditional_quantile" in vars(cls):
            cls.conditional_quantile = _verb_or_hook(vars(cls)["conditional_quantile"])  # type: ignore[method-assign]

    @abstractmethod
    def pair_log_density(self, u: Probability, v: Probability) -> Array:
        """Return the log density."""

    @abstractmethod
    def conditional_cdf(self, given: Probability, other: Probability, first: Side) -> Probability:
        """Return the cdf of one variable given the other, which is the copula's first argument where ``first`` is
        set.
        """

    @abstractmethod
    def flip(self) -> "PairCopula":
        """Return the copula with its arguments swapped, and without their names."""

    @property
    def dim(self) -> int:
        return 2

    def hfunc1(self, u: ArrayLike | Intervals) -> Float[Array, "..."]:
        """Return ``P(U2 <= u2 | U1 = u1)``. With `Intervals`, it is given that U1 lies in its interval."""
        return self._conditional_at(u, np.True_)

    def hfunc2(self, u: ArrayLike | Intervals) -> Float[Array, "..."]:
        """Return ``P(U1 <= u1 | U2 = u2)``."""
        return self._conditional_at(u, np.False_)

    def _conditional_at(self, u: ArrayLike | Intervals, first: np.bool_) -> Float[Array, "..."]:
        if isinstance(u, Intervals):
            return evaluate(self, _hfunc_of_cells, self._read_intervals(u), first)
        return evaluate(self, _hfunc, self._read_points(u), first)

    def hinv1(self, u: ArrayLike) -> Float[Array, "..."]:
        """Find, for points ``(u1, q)``, the u2 at which `hfunc1` equals q."""
        return evaluate(self, _hinv, self._read_points(u), np.True_)

    def hinv2(self, u: ArrayLike) -> Float[Array, "..."]:
        """Find, for points ``(q, u2)``, the u1 at which `hfunc2` equals q."""
        return evaluate(self, _hinv, self._read_points(u), np.False_)

    def kendall_tau(self) -> Array:
        return measure(self, type(self).compute_tau)

    def spearman_rho(self) -> Array:
        return measure(self, type(self).compute_rho)

    def blomqvist_beta(self) -> Array:
        return measure(self, type(self)._compute_beta)

    def tail_dependence(self) -> tuple[Array, Array]:
        """Return the coefficients (lower, upper) at the corners (0, 0) and (1, 1)."""
        corners = measure(self, type(self).corner_tails)
        return corners[..., 0, 0], corners[..., 1, 1]

    def corner_tails(self, dtype: DTypeLike) -> Float[Array, "2 2"]:
        """Return the tail dependence at each corner of the square. It is NaN unless a subclass states it."""
        return jnp.full((2, 2), jnp.nan, dtype)

    @_verb_or_hook
    def conditional_quantile(self, given: Probability, q: Probability, first: Side) -> Probability:
        """Invert `conditional_cdf`. Called with a variable and some levels, it is `Copula.conditional_quantile`."""
        # On the logit scale the cdf is close to linear in both tails.
        target = q.logit
        reach = -np.log(tiny(q.signed.dtype))

        def excess(x: Array) -> Array:
            return self.conditional_cdf(given, Probability.from_logit(x), first).logit - target

        return Probability.from_logit(increasing_root(excess, target + 0 * given.signed, (-reach, reach)))

    def pair_cdf(self, u: Probability, v: Probability) -> Array:
        """Return the cdf. It integrates an h-function along the smaller argument, split at the antidiagonal."""
        first = u.value <= v.value
        end, other = select(first, (u, v), (v, u))
        ridge = select(other.complement.value < end.value, other.complement, end)
        starts = Probability(jnp.stack([jnp.full_like(end.signed, tiny(end.signed.dtype)), ridge.signed]))
        stops = Probability(jnp.stack([ridge.signed, end.signed]))

        def add(total: Array, rule: list[Array]) -> tuple[Array, None]:
            node, remainder, weight = rule
            s, width = between(starts, stops, node, remainder)
            return total + weight * jnp.sum(
                width * self.conditional_cdf(s, other[None], first[None]).value, axis=0
            ), None

        rule = [jnp.asarray(part, end.signed.dtype) for part in tanh_sinh(101)]
        return jax.lax.scan(add, jnp.zeros_like(end.signed), rule)[0]

    def _quick_cdf(self, u: Probability, v: Probability) -> Array:
        """Return the cdf where only its absolute error matters, as in the likelihood of discrete data."""
        return self.pair_cdf(*map(Probability, jnp.broadcast_arrays(u.signed, v.signed)))

    def compute_tau(self, dtype: DTypeLike) -> Array:
        """Compute `kendall_tau` of one model."""
        u, v, weights = _square_rule(dtype)
        h = self._both_conditionals(Probability(jnp.stack([u.signed, v.signed]))).value
        return 1 - 4 * jnp.sum(weights * h[0] * h[1])

    def compute_rho(self, dtype: DTypeLike) -> Array:
        """Compute `spearman_rho` of one model."""
        u, v, weights = _square_rule(dtype)
        return 3 - 12 * jnp.sum(weights * u.value * self.conditional_cdf(u, v, True).value)

    def _compute_beta(self, dtype: DTypeLike) -> Array:
        """Compute `blomqvist_beta` of one model."""
        half = Probability(jnp.full(1, 0.5, dtype))
        return 4 * self.pair_cdf(half, half)[0] - 1

    @property
    def _family_labels(self) -> Record:
        """Say what kind of pair one plain model is."""
        return {"family": type(self).__name__, "rotation": 0}

    def _kind_at(self, place: Place) -> tuple[Record, list[str]]:
        """Return the `_family_labels` and the `slot_names` of one member of a batch of NumPy arrays."""
        pair = take(self, place)
        return pair._compacted()._family_labels, pair.slot_names()

    def _records(self, places: Sequence[Place], taus: np.ndarray | None = None) -> list[list[Record]]:
        taus = np.asarray(self.kendall_tau()) if taus is None else taus
        kinds = zip(places, map(self._kind_at, places), strict=True)
        return [labelled(names, labels | {"tau": float(taus[place])}) for place, (labels, names) in kinds]

    def _at_rows(self, sample: Sample) -> "PairCopula":
        """Return the pair at an edge's rows. It may depend on their ``context``, or on the vine's ``variables``."""
        return self

    def _on_edge(self, given: tuple[int, ...]) -> "PairCopula":
        """Return the pair as it is placed on an edge with these conditioning variables."""
        return self

    def _both_conditionals(self, u: Probability) -> Probability:
        """Return the cdf of each of two columns given the other."""
        return self.conditional_cdf(u[::-1], u, ~BOTH_SIDES)

    def _passed_on(self, sample: Sample) -> Columns:
        """Return the two columns that an edge hands to the next tree, with their left limits if the sample has any."""
        if sample.columns.lower is None:
            return Columns(self._both_conditionals(sample.u))
        return Columns(*discrete.conditional_spans(self, sample.spans.row(0), sample.spans.row(1)))

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        if data.columns.lower is None:
            return super().row_logliks(data)
        return data.if_complete(discrete.mean_log_density(self, data.spans.row(0), data.spans.row(1)))

    def _logliks_and_floors(self, data: Sample) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
        logliks, floored = super()._logliks_and_floors(data)
        if data.columns.lower is None:
            return logliks, floored
        return logliks, discrete.is_floored(logliks, data.spans.row(0), data.spans.row(1))

    def _spans_to_independent(self, u: Span) -> Span:
        return select(BOTH_SIDES, u, discrete.conditional_spans(self, u.row(0), u.row(1)))

    def _spans_from_independent(self, w: Probability, atoms: Float[Array, "d 2 k"]) -> Span:
        first = snapped(w[0], atoms[0])
        second = snapped(discrete.quantile_given_span(self, first, w[1], jnp.array(True)), atoms[1])
        return jax.tree.map(lambda *ends: jnp.stack(ends), first, second)

    def _walk(self, condition: Condition, atoms: Atoms, needs: Needs) -> Walk:
        if self.dim > 2:
            return super()._walk(condition, atoms, needs)
        order = jnp.argsort(condition.roles)
        roles, span = condition.reordered(order)
        is_first = order[0] == 0

        def draw(w: Probability) -> Drawn:
            given, log_weights = level_of(roles[0], span.row(0), lambda ends: ends, w[order[0]])
            given = select(roles[0] == Role.FIXED.value, span.upper[0], given)

            def cdf(ends: Probability) -> Probability:
                return self.conditional_cdf(given[None], ends, is_first)

            level, log_chance = level_of(roles[1], span.row(1), cdf, w[order[1]])
            u = jnp.stack([given.signed, self.conditional_quantile(given, level, is_first).signed])
            return Drawn(condition.with_values(Probability(u[order])), log_weights + log_chance)

        return Walk(order, draw)

    def _is_exact(self, roles: np.ndarray) -> bool:
        return super()._is_exact(roles) if self.dim > 2 else is_exact_in(np.argsort(roles), roles)

    def _marginal(self, places: np.ndarray) -> Copula:
        return self.flip() if self.dim == 2 and places.tolist() == [1, 0] else super()._marginal(places)

    def log_density(self, u: Probability) -> Array:
        return self.pair_log_density(u[0], u[1])

    def joint_cdf(self, u: Probability) -> Array:
        return self.pair_cdf(u[0], u[1])

    def to_independent(self, u: Probability) -> Probability:
        return Probability(jnp.stack([u.signed[0], self.conditional_cdf(u[0], u[1], True).signed + 0 * u.signed[0]]))

    def from_independent(self, w: Probability) -> Probability:
        return Probability(
            jnp.stack([w.signed[0], self.conditional_quantile(w[0], w[1], True).signed + 0 * w.signed[0]])
        )


def _hfunc(pair: PairCopula, u: Probability, first: Bool[Array, ""]) -> Float[Array, " n"]:
    given, other = select(first, (u[0], u[1]), (u[1], u[0]))
    return nan_where_missing(u, pair.conditional_cdf(given, other, first).value)


def _hfunc_of_cells(pair: PairCopula, table: Probability, first: Bool[Array, ""]) -> Float[Array, " n"]:
    u = as_spans(table)
    both = discrete.conditional_spans(pair, u.row(0), u.row(1)).upper.value
    return nan_where_missing(table, jnp.where(first, both[1], both[0]))


def _hinv(pair: PairCopula, u: Probability, first: Bool[Array, ""]) -> Float[Array, " n"]:
    given, q = select(first, (u[0], u[1]), (u[1], u[0]))
    return nan_where_missing(u, pair.conditional_quantile(given, q, first).value)


def _square_rule(dtype: DTypeLike) -> tuple[Probability, Probability, Array]:
    """Return a rule on the unit square, split along both diagonals, where strong dependence puts its ridges."""
    nodes, remainders, weights = tanh_sinh(65)
    s = nodes[:, None] / 2
    gap = remainders[:, None]
    weight = weights[:, None] * weights[None] / 2
    edge = s * nodes[None]
    middle = np.where(nodes < 0.5, s + gap * nodes[None], -(s + gap * remainders[None]))
    v = np.stack([edge, middle, -edge])
    u = np.broadcast_to(s, v.shape)
    weight = np.stack([weight * s, weight * gap, weight * s])
    first, second, areas = (jnp.asarray(np.ravel(part), dtype) for part in ([u, -u], [v, v], [weight, weight]))
    return Probability(first).floored(tiny(dtype)), Probability(second).floored(tiny(dtype)), areas
