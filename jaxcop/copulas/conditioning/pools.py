"""Running the exact route and the sampler: for many conditions, for a batch of models, and under a trace."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float, Int, PyTree

from jaxcop.copulas.conditioning.sampler import POOL, Goal, Pool, net_for, plain, pool_of
from jaxcop.copulas.conditioning.walk import Atoms, Condition, Needs, Role, Walker
from jaxcop.copulas.rows import Layout, evaluate
from jaxcop.core.model import dtype_of, is_valid
from jaxcop.dependence.intervals import snapped
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.numerics.probability import Probability, select
from jaxcop.runtime.batching import run
from jaxcop.runtime.blocks import map_blocks
from jaxcop.runtime.mapping import each
from jaxcop.runtime.route import is_wide
from jaxcop.runtime.tracing import cast, is_concrete, library, poisoned, reshape_leading, stack, take
from jaxcop.runtime.xla import on_host

USABLE = 0.25
"""Under a trace, a result that reached less than this share of its goal is NaN."""
_POOLS_IN_MEMORY = 2**24
"""The draws that the host holds at once, times their variables."""
_POOLS_A_CORE = 8


class Conditions(NamedTuple):
    """`Conditions` holds a condition in each row. A variable that is not held lies anywhere from 0 to 1."""

    roles: Int[Array, "rows d"]
    ends: Float[Array, "rows 2 d"]
    """The upper ones, and then the lower."""


class Law(NamedTuple):
    """A `Law` holds the copula that is walked, which may have more variables than the model that is asked."""

    copula: Walker
    atoms: Atoms
    places: Int[np.ndarray, " d"]
    """Where each of the model's variables is in it, or -1 for one that it lacks."""
    layout: Layout = map_blocks

    def among(self, places: Int[np.ndarray, " some"]) -> "Law":
        return self._replace(places=np.where(places < 0, -1, self.places[places]))

    def embedded(self, conditions: Conditions) -> Conditions:
        """Lay conditions out as the copula takes them. Unless its law reads cells, a discrete value is a range."""
        roles = self.spread(conditions.roles, Role.FREE.value).astype(np.int32)
        ends = self.wider(conditions.ends)
        if self.atoms is None or self.copula._reads_cells:
            return Conditions(roles, ends)
        is_cell = (roles == Role.FIXED.value) & (ends[:, 0] > ends[:, 1])
        return Conditions(library(is_cell).where(is_cell, np.int32(Role.RANGED), roles), ends)

    def wider(self, ends: Float[Array, "rows 2 d"]) -> Array:
        return self.spread(ends, np.array([[[1], [0]]])).astype(dtype_of(self.copula))

    def spread(self, values: Array, otherwise: Any) -> Array:
        """Move the last axis from the model's variables to the copula's."""
        sources = np.full(self.copula.dim + 1, -1)
        sources[self.places] = np.arange(len(self.places))
        sources = sources[:-1]
        is_there = np.expand_dims(sources >= 0, tuple(range(values.ndim - 1)))
        return library(values).where(is_there, values[..., sources], otherwise)

    def shared_roles(self, conditions: Conditions) -> np.ndarray | None:
        """Return the roles in the copula, if all rows have the same and the exact route serves them."""
        roles = self.embedded(conditions).roles
        if not is_concrete(roles) or np.any(roles != roles[:1]):
            return None
        return np.asarray(roles[0]) if self.copula._is_exact(np.asarray(roles[0])) else None


class Found(NamedTuple):
    """`Found` holds a result for each member of a batch and each condition, and how it went."""

    results: PyTree
    log_mean: Float[Array, "*batch rows"]
    progress: Float[Array, "*batch rows"]


def exactly(
    law: Law,
    roles: np.ndarray,
    ends: Float[Array, "rows 2 d"],
    noise: Float[Array, "*batch n wide"],
    densities: bool = True,
) -> Found:
    """Walk once for each row of noise, which has a column for each of the copula's variables."""
    ends = law.wider(ends)
    xp = library(ends, noise)
    flat = xp.broadcast_to(ends.reshape(len(ends), -1), (*noise.shape[:-1], 2 * noise.shape[-1]))
    table = xp.concatenate([xp.asarray(noise, flat.dtype), flat], axis=-1)
    hook = _walked if densities else _walked_without_densities
    walked = evaluate(law.copula, hook, table, roles, law.atoms, by=law.layout)  # type: ignore[arg-type]
    walked = library(walked).asarray(walked)
    return Found(walked[..., law.places], walked[..., -1], library(walked).ones_like(walked[..., -1]))


def _walked(copula: Walker, table: Probability, roles: Array, atoms: Atoms, densities: bool = True) -> Array:
    noise, ends = table[: copula.dim], table.value[copula.dim :]
    condition = _condition(copula, ends.reshape(2, copula.dim, -1), roles, atoms)
    u, log_weights = copula._walk(condition, atoms, Needs(densities, gradients=True)).draw(noise)
    return jnp.concatenate([poisoned(plain(u), ~(log_weights > -jnp.inf)[None]), log_weights[None]])


def _walked_without_densities(copula: Walker, table: Probability, roles: Array, atoms: Atoms) -> Array:
    return _walked(copula, table, roles, atoms, densities=False)


def over_pools(
    law: Law,
    conditions: Conditions,
    goal: Goal,
    key: Array,
    numbers: Int[np.ndarray, "*batch rows copies"],
    reduce: Callable[[Pool], PyTree],
    size: int = POOL,
) -> Found:
    """Draw a pool for each of ``numbers``, which choose its noise, and reduce those of each condition to a result.

    ``reduce`` sees the model's variables and an axis over the copies, in NumPy if all is concrete.
    """
    batch = law.copula.batch_shape
    rows, copies = len(conditions.roles), numbers.shape[-1]
    members, row_of = np.divmod(np.arange(math.prod(batch) * rows), rows)
    numbers = np.broadcast_to(numbers, (*batch, rows, copies)).reshape(-1, copies).astype(np.int32)
    conditions = law.embedded(conditions)
    models = reshape_leading(law.copula, len(batch), (math.prod(batch),)) if batch else None
    goal = jax.tree.map(lambda part: np.asarray(part, bool if isinstance(part, bool) else conditions.ends.dtype), goal)
    shared = None if batch else law.copula
    one = Partial(_pool, shared, law.atoms, net_for(law.copula.dim, size), goal, key)

    def reduced(pools: Pool) -> Found:
        pools = pools._replace(u=pools.u[:, law.places])
        return Found(reduce(pools), pools.log_mean.min(), pools.progress.min())

    def items(which: np.ndarray) -> tuple:
        return take(models, members[which]), take(conditions, row_of[which])

    def traced(model: Walker | None, own: Conditions, numbers: Array) -> Found:
        found = reduced(each(lambda number: one(model, own, number), numbers))
        return found._replace(results=poisoned(found.results, ~(found.progress >= USABLE)))

    def on_cores(which: np.ndarray) -> list[Found]:
        chunk = None if is_wide() else _POOLS_A_CORE * POOL // size
        pools = run(one, *items(which.repeat(copies)), numbers[which].ravel(), chunk_size=chunk, progress=None)
        pools = reshape_leading(jax.device_get(pools), 1, (len(which), copies))
        with np.errstate(all="ignore"):
            return [reduced(take(pools, i)) for i in range(len(which))]

    everything = np.arange(len(numbers))
    if on_host():
        step = max(1, _POOLS_IN_MEMORY // (size * copies * law.copula.dim))
        found = stack([own for start in everything[::step] for own in on_cores(everything[start : start + step])])
    else:
        found = run(traced, *items(everything), numbers)
    return reshape_leading(found, 1, (*batch, rows))


def _pool(
    shared: Walker | None,
    atoms: Atoms,
    net: Array,
    goal: Goal,
    key: Array,
    member: Walker | None,
    own: Conditions,
    number: Array,
) -> Pool:
    copula = cast(member if shared is None else shared, own.ends.dtype)
    pool = pool_for(
        copula, own.ends, own.roles, cast(atoms, own.ends.dtype), net, goal, jax.random.fold_in(key, number)
    )
    return poisoned(pool, ~is_valid(copula))  # type: ignore[arg-type]


def _condition(copula: Walker, ends: Float[Array, "2 d *n"], roles: Array, atoms: Atoms) -> Condition:
    """A point inside a discrete value's cell stands for that cell."""
    condition = Condition.of(roles, ends)
    if atoms is None or not copula._reads_cells:
        return condition
    cells = jax.vmap(snapped)(condition.span.upper, atoms)
    is_point = condition.is_fixed[:, None] & ~condition.span.is_wide
    return condition._replace(span=select(is_point, cells, condition.span))


@jax.custom_jvp
def pool_for(
    copula: Walker, ends: Float[Array, "2 d"], roles: Array, atoms: Atoms, net: Array, goal: Goal, key: Array
) -> Pool:
    """Draw one pool from one model. Its derivatives hold the tuning as it is."""
    condition = _condition(copula, ends, roles, atoms)
    return pool_of(copula._walk(condition, atoms, Needs(draws=goal.effective > 0)), condition, net, goal, key)


@pool_for.defjvp
def _pool_changes(primals: tuple, tangents: tuple) -> tuple[Pool, Pool]:
    """The draws move with the model, on the same noise. Discrete ones would jump, so their weights move instead."""
    pool = pool_for(*primals)
    roles, atoms = primals[2:4]
    found = lax.stop_gradient(pool)
    # A place without weight repeats the heaviest draw, whose derivatives are finite.
    sound = jnp.where(found.weights > 0, jnp.arange(len(found.weights)), jnp.argmax(found.weights))

    def again(copula: Walker, ends: Array) -> Pool:
        if atoms is None:
            walk = copula._walk(_condition(copula, ends, roles, None), None, Needs(gradients=True))
            drawn, logs = walk.draw(Probability.from_normal_score(found.scores[:, sound]))
            u = drawn.value
        else:
            u = found.u[:, sound]
            points = Probability.of(u)
            columns = Columns(*jax.vmap(snapped)(points, atoms)) if copula._reads_cells else Columns(points)
            logs = copula.row_logliks(Sample(columns, jnp.ones_like(found.weights)))
        weights = found.weights * jnp.exp(logs - lax.stop_gradient(logs))
        return found._replace(u=u, weights=weights / weights.sum(), log_mean=jnp.log(weights.sum()))

    return pool, jax.jvp(again, primals[:2], tangents[:2])[1]
