"""Factor copulas whose links are pair-copulas of any families (Krupskii and Joe 2013, 2015)."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.copulas.base import Copula
from jaxcop.copulas.conditioning.pools import Law
from jaxcop.copulas.factor.integrals import Integral, Term
from jaxcop.copulas.factor.latent import Links, WithFactors
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.stacking import stacked
from jaxcop.core.model import Place, Record, Requirement, anonymous, dtype_of, enforce, required_where
from jaxcop.core.module import replace
from jaxcop.core.slots import Slots
from jaxcop.core.summary import Summary
from jaxcop.numerics.elementary import h_floor
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.roots import increasing_root
from jaxcop.runtime.tracing import is_concrete, library, take


@final
class PairFactorCopula(Copula):
    """In a `PairFactorCopula` the variables are independent given a common latent factor, and any group's own.

    Its density, cdf and Rosenblatt transform are integrals over the factors. Its draws are exact.

    Parameters
    ----------
    links
        For each variable, its pair-copula with the common factor, which is the second argument.
    groups
        Each variable's group, by any label.
    group_links
        For each variable, its pair-copula with its group's factor, given the common one.

    Examples
    --------
    >>> model = jc.PairFactorCopula([jc.Gumbel(2.0), jc.Clayton(1.0), jc.Frank(-4.0)])
    >>> model.latent_scores(model.sample(0, 100)).shape
    (100, 1)
    """

    links: PairCopula
    group_links: PairCopula | None
    groups: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        links: Iterable[PairCopula],
        groups: Iterable[Hashable] | None = None,
        group_links: Iterable[PairCopula] | None = None,
    ) -> None:
        self.links = _as_batch(links, "links")
        self.group_links = None if group_links is None else _as_batch(group_links, "group_links")
        self.groups = None if groups is None else numbered(groups)
        enforce(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.links.batch_shape[:-1]

    @property
    def dim(self) -> int:
        return self.links.batch_shape[-1]

    @property
    def noise_dim(self) -> int:
        return self._whole.dim

    @property
    def loadings(self) -> Float[Array, "d factors"]:
        """Return the Kendall's tau of each variable's link to each factor, the common one first."""
        common = self.links.kendall_tau()[..., None]
        if self.group_links is None or self.groups is None:
            return common
        is_member = np.array(self.groups)[:, None] == np.arange(max(self.groups) + 1)
        xp = library(common)
        return xp.concatenate([common, xp.where(is_member, self.group_links.kendall_tau()[..., None], 0)], axis=-1)

    def latent_scores(self, u: ArrayLike) -> Float[Array, "... factors"]:
        """Return each row's expected factors as normal scores: the common one, and then each group's."""
        return self._evaluate(_latent_scores, self._read_points(u))

    def log_density(self, u: Probability) -> Float[Array, " n"]:
        return self._integral(u).value()

    def joint_cdf(self, u: Probability) -> Float[Array, " n"]:
        return jnp.exp(self._integral(u, jnp.full(self.dim, Term.BELOW.value)).value())

    def from_noise(self, w: Probability) -> Probability:
        return self._whole.from_noise(w)[: self.dim]

    def to_independent(self, u: Probability) -> Probability:
        later = lax.map(lambda j: self._conditional_logit(u, j), jnp.arange(1, self.dim))
        return Probability(jnp.concatenate([u.signed[:1], Probability.from_logit(later).signed]))

    def from_independent(self, w: Probability) -> Probability:
        reach = -math.log(h_floor(w.signed.dtype))

        def step(signed: Array, j: Array) -> tuple[Array, None]:
            def excess(x: Array) -> Array:
                u = Probability(signed.at[j].set(Probability.from_logit(x).signed))
                return self._conditional_logit(u, j) - w[j].logit

            found = increasing_root(excess, w[j].logit, (-reach, reach))
            return signed.at[j].set(Probability.from_logit(found).signed), None

        return Probability(lax.scan(step, w.signed, jnp.arange(1, self.dim))[0])

    def _conditional_logit(self, u: Probability, j: Array) -> Float[Array, " n"]:
        earlier = jnp.where(jnp.arange(self.dim) < j, Term.DENSITY.value, Term.NOTHING.value)
        sides = jnp.array([Term.BELOW.value, Term.ABOVE.value])
        below, above = lax.map(lambda side: self._integral(u, earlier.at[j].set(side)).value(), sides)
        return below - above

    def _integral(self, u: Probability, terms: Array | None = None) -> Integral:
        return Integral(self._whole.links, self.groups, u, terms)

    @property
    def _whole(self) -> WithFactors:
        return WithFactors(Links(self.links, self.group_links), self.groups)

    def _is_exact(self, roles: np.ndarray) -> bool:
        return False

    def _law(self, rows: int = 1) -> Law:
        return Law(self._whole, None, np.arange(self.dim))

    def _marginal(self, places: np.ndarray) -> Copula:
        links, own = take(self._layers_or_none, (slice(None),) * len(self.batch_shape) + (places,))
        groups = self.groups and numbered(self.groups[j] for j in places)
        return replace(self, links=links, group_links=own, groups=groups, names=None)

    @property
    def _layers_or_none(self) -> tuple[PairCopula, PairCopula | None]:
        return self.links, self.group_links

    @property
    def _layers(self) -> list[PairCopula]:
        return [layer for layer in self._layers_or_none if layer is not None]

    def requirements(self) -> Iterator[Requirement]:
        counts = (
            None if self.groups is None else len(self.groups),
            self.group_links and self.group_links.batch_shape[-1],
        )
        yield (
            counts in ((None, None), (self.dim, self.dim)),
            f"Give both groups and group_links, each with an entry for all {self.dim} variables, or neither.",
        )
        yield self.groups is None or self.groups == numbered(self.groups), "The groups are not numbered in order."
        for layer in self._layers:
            for is_met, fault in required_where(np.ones(layer.batch_shape, bool), layer):
                yield is_met if isinstance(is_met, bool) else is_met.all(axis=-1), fault

    def count_parameters(self, dtype: DTypeLike = np.float32) -> Array:
        count = jax.vmap(lambda pair, _: pair.count_parameters(dtype))
        return jnp.stack([count(layer, jnp.arange(self.dim)) for layer in self._layers]).sum()

    def slots(self, dtype: DTypeLike) -> Slots:
        return Slots.joined([jax.tree.map(jnp.ravel, _slots_of(layer, dtype)) for layer in self._layers])

    def with_values(self, values: Array) -> Self:
        changed = jax.vmap(lambda pair, own: pair.with_values(own))
        common, own = jnp.split(values, [_slots_of(self.links, values.dtype).values.size])
        return replace(
            self,
            links=changed(self.links, common.reshape(self.dim, -1)),
            group_links=self.group_links and changed(self.group_links, own.reshape(self.dim, -1)),
        )

    def _edges(self) -> list[tuple[str, PairCopula]]:
        names = self.names or range(self.dim)
        factors = [["common"] * self.dim, [f"group {group}" for group in self.groups or ()]]
        return [
            (f"{names[j]},{factor}", take(layer, j))
            for layer, own in zip(self._layers, factors, strict=False)
            for j, factor in enumerate(own)
        ]

    def slot_names(self) -> list[str]:
        return [f"{edge} {name}" for edge, pair in self._edges() for name in pair.slot_names()]

    def _records(self, places: Sequence[Place]) -> list[list[Record]]:
        taus = [np.asarray(layer.kendall_tau()) for layer in self._layers]

        def of_member(place: Place) -> list[Record]:
            own = [(*place, j) for j in range(self.dim)]
            found = [each for layer, tau in zip(self._layers, taus, strict=True) for each in layer._records(own, tau)]
            edges = zip(take(self, place)._edges(), found, strict=True)
            return [{"edge": edge, **record} for (edge, _), records in edges for record in records]

        return [of_member(place) for place in places]

    def summary(self) -> Summary:
        taus = np.concatenate([layer.kendall_tau() for layer in self._layers])
        rows = [(edge, repr(pair), f"{tau: .3f}") for (edge, pair), tau in zip(self._edges(), taus, strict=True)]
        return Summary([repr(self)], ("link", "copula", "tau"), rows)

    def __repr__(self) -> str:
        if not is_concrete(self) or not jax.tree.leaves(self) or self.batch_shape:
            return f"PairFactorCopula(links={self.links!r})"
        groups = "" if self.groups is None else f" and {max(self.groups) + 1} group(s)"
        return f"Factor copula of {self.dim} variables with a common factor{groups}"


def numbered(labels: Iterable[Hashable]) -> tuple[int, ...]:
    """Number some labels in the order in which they first appear."""
    numbers: dict[Hashable, int] = {}
    return tuple(numbers.setdefault(label, len(numbers)) for label in np.asarray(list(labels), object).tolist())


def _as_batch(pairs: Iterable[PairCopula], argument: str) -> PairCopula:
    if isinstance(pairs, PairCopula) and len(pairs.batch_shape) == 1:
        pairs = list(pairs)
    listed = list(pairs) if isinstance(pairs, Iterable) and not isinstance(pairs, Copula) else []
    if len(listed) < 2 or not all(
        isinstance(own, PairCopula) and own.dim == 2 and not own.batch_shape for own in listed
    ):
        raise ValueError(f"{argument} must list a pair-copula for each variable, such as [jc.Gumbel(2.0)] * 5.")
    return stacked([anonymous(own._presented()) for own in listed], dtype_of(listed))


def _slots_of(layer: PairCopula, dtype: DTypeLike) -> Slots:
    return jax.vmap(lambda pair, _: pair.slots(dtype))(layer, jnp.arange(layer.batch_shape[0]))


def _latent_scores(model: PairFactorCopula, u: Probability) -> Float[Array, "factors n"]:
    return model._integral(u).means()
