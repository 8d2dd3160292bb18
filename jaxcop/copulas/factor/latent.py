"""The copula of some variables together with their latent factors, which is a vine of one or two trees."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcop.copulas.conditioning.walk import Atoms, Condition, Drawn, Needs, Role, Walk, level_of
from jaxcop.copulas.pair import PairCopula
from jaxcop.core.model import Model
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.elementary import h_floor
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import Tree


class Links(NamedTuple):
    """One variable's pairs, whose second argument is a factor. The group's is conditional on the common factor."""

    common: PairCopula
    own: PairCopula | None

    def passed_on(self, u: Probability, common: Probability) -> Probability:
        return self.common.conditional_cdf(common, u, False).floored(h_floor(u.signed.dtype))

    def log_density(self, u: Probability, common: Probability, own: Probability) -> Array:
        first = self.common.pair_log_density(u, common)
        return first if self.own is None else first + self.own.pair_log_density(self.passed_on(u, common), own)

    def cdf(self, u: Probability, common: Probability, own: Probability) -> Probability:
        passed = self.passed_on(u, common)
        return passed if self.own is None else self.own.conditional_cdf(own, passed, False)

    def quantile(self, level: Probability, common: Probability, own: Probability) -> Probability:
        level = level if self.own is None else self.own.conditional_quantile(own, level, False)
        return self.common.conditional_quantile(common, level, False)


@final
class WithFactors(Model):
    """Its variables are the observed ones, then the common factor, then each group's."""

    _reads_cells: ClassVar[bool] = False

    links: Links
    groups: tuple[int, ...] | None = eqx.field(static=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.links.common.batch_shape[:-1]

    @property
    def observed(self) -> int:
        return self.links.common.batch_shape[-1]

    @property
    def dim(self) -> int:
        return self.observed + 1 + (0 if self.groups is None else max(self.groups) + 1)

    def from_noise(self, w: Probability) -> Probability:
        return self._of_variables(Links.quantile, w)

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        return self._of_variables(Links.log_density, data.u).sum(axis=0)

    def _of_variables(self, function: Callable[..., Tree], u: Probability, *extras: object) -> Tree:
        def one(links: Links, own: Probability, group: Int[Array, ""], *extras: object) -> Tree:
            return function(links, own, u[self.observed], u[group], *extras)

        groups = self.observed + (np.zeros(self.observed, int) if self.groups is None else 1 + np.array(self.groups))
        return each(one, self.links, u[: self.observed], groups, *extras)

    def _is_exact(self, roles: np.ndarray) -> bool:
        return False

    def _walk(self, condition: Condition, atoms: Atoms, needs: Needs) -> Walk:
        """The factors come first. Given them the variables are independent, so only their noise needs tuning."""
        count = self.observed
        held = condition.reordered(jnp.arange(count))

        def draw(w: Probability) -> Drawn:
            u, log_weights = self._of_variables(_drawn, w, held.roles, held.span)
            return Drawn(Probability(jnp.concatenate([u.signed, w.signed[count:]])), log_weights.sum(axis=0))

        order = np.roll(np.arange(self.dim), -count)
        return Walk(jnp.asarray(order), draw, order >= count)


def _drawn(links: Links, noise: Probability, common: Probability, own: Probability, role: Array, span: Span) -> Drawn:
    def at_value() -> Drawn:
        value = Probability(jnp.broadcast_to(span.upper.signed, noise.signed.shape))
        return Drawn(value, links.log_density(value, common, own))

    def at_level() -> Drawn:
        level, log_chance = level_of(role, span, lambda ends: links.cdf(ends, common[None], own[None]), noise)
        return Drawn(links.quantile(level, common, own), log_chance)

    return lax.cond(role == Role.FIXED.value, at_value, at_level)
