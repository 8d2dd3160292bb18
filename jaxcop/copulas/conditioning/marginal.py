"""The density, the cdf and the Rosenblatt transform of some of a copula's variables, by the sampler."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.conditioning import answers
from jaxcop.copulas.conditioning.pools import Conditions, Law
from jaxcop.copulas.conditioning.walk import Role
from jaxcop.numerics.probability import Probability
from jaxcop.numerics.span import Span


def log_density(law: Law, u: Span) -> Float[Array, " n"]:
    """For an interval it is the mean over that, as `Copula.logpdf` has it."""
    conditions = _held(Role.FIXED, u.upper.value.T, u.lower.value.T)
    roles, ends = law.embedded(conditions)
    widths = jnp.where(roles == Role.RANGED.value, ends[:, 0] - ends[:, 1], 1)
    return _log_integrals(law, conditions) - jnp.log(widths).sum(axis=1)


def cdf(law: Law, u: Probability) -> Float[Array, " n"]:
    return jnp.exp(_log_integrals(law, _held(Role.RANGED, u.value.T, 0 * u.value.T)))


def to_independent(law: Law, u: Probability) -> Probability:
    """Each conditional cdf is the chance below the value, as a share of that below and that above."""
    points = u.value.T
    places = np.arange(points.shape[1])[None]

    def of_variable(j: Array) -> Array:
        roles = jnp.where(places == j, Role.RANGED.value, jnp.where(places < j, Role.FIXED.value, Role.FREE.value))
        below = jnp.stack([jnp.where(places <= j, points, 1), jnp.where(places < j, points, 0)], axis=1)
        above = jnp.stack([jnp.where(places < j, points, 1), jnp.where(places <= j, points, 0)], axis=1)
        both = Conditions(jnp.repeat(roles, 2 * len(points), axis=0), jnp.concatenate([below, above]))
        return jnp.subtract(*jnp.split(_log_integrals(law, both), 2))

    return Probability.from_logit(lax.map(of_variable, places[0]))


def from_independent(law: Law, w: Probability) -> Probability:
    places = np.arange(len(w.signed))

    def of_row(levels: Array) -> Array:
        def step(u: Array, j: Array) -> tuple[Array, None]:
            roles = jnp.where(places < j, Role.FIXED.value, jnp.where(places == j, Role.ASKED.value, Role.FREE.value))
            ends = jnp.stack([jnp.where(places < j, u, 1), jnp.where(places < j, u, 0)])

            def quantile(pools: answers.Pool) -> Array:
                return answers.quantiles_of(pools.u[0, j], pools.weights[0], levels[j][None])[0]

            found = answers.averaged(law, Conditions(roles[None], ends[None]), answers.AVERAGE, 1, quantile)
            return u.at[j].set(found.results[0]), None

        return lax.scan(step, levels, places[1:])[0]

    return Probability.of(lax.map(of_row, w.value.T).T)


def _held(role: Role, upper: Array, lower: Array) -> Conditions:
    return Conditions(jnp.full(upper.shape, role.value), jnp.stack([upper, lower], axis=1))


def _log_integrals(law: Law, conditions: Conditions) -> Array:
    found = answers.log_integrals(law, conditions)
    return jnp.where(found.log_mean == -jnp.inf, -jnp.inf, found.results[0])
