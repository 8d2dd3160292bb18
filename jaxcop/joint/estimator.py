"""Maximum likelihood over all of a vine's parameters at once (Guégan and Maugis 2011)."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any, Literal, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.base import Copula
from jaxcop.copulas.estimator import BuiltInEstimator, NoFixedForm
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.refit import SequentialEstimator, check_template, refit, template
from jaxcop.core.estimator import Estimator, failed_if
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.likelihood import Likelihood, Observations
from jaxcop.core.model import anonymous
from jaxcop.core.module import assemble, replace
from jaxcop.core.parameters import chosen_slots, listed_slots, parameter_names
from jaxcop.core.slots import search_scale
from jaxcop.core.status import status_of
from jaxcop.dependence.sample import Sample
from jaxcop.joint.distribution import JointDistribution
from jaxcop.numerics.implicit import at_maximum_of
from jaxcop.numerics.lbfgs import Ascent, descend, lbfgs, projected
from jaxcop.numerics.newton import Optimum
from jaxcop.runtime.messages import check_choice, check_count
from jaxcop.runtime.rehearsal import expecting, side_by_side
from jaxcop.runtime.room import summed_by_blocks
from jaxcop.runtime.tracing import host, pad_rows

if TYPE_CHECKING:
    import optax


Margins = Literal["normal", "t"]


@final
class JointEstimator(BuiltInEstimator[Any]):
    """Maximise the likelihood over every parameter of a vine, or of any other copula, with its form held fixed.

    It starts from the sequential estimate, or from the given parameters if they are better, and never ends below
    either. Parameters stay in their boxes, and Bernstein pairs stay as they are.

    Parameters
    ----------
    optimizer
        An optax optimiser, to use in place of L-BFGS. It sees the mean negative log-likelihood, with each parameter
        scaled to about unit curvature, and takes all of ``steps``.
    fixed
        Parameters to hold at their given values: names from `parameter_names`, a last word of one such as "df",
        positions, or a mask. Holding some of a mixture's weights holds their ratios to the last one.
    batch_size, seed
        Take each step on this many random rows, by default with Adam at a decaying rate.
    margins
        "normal" or "t" to fit raw data, with a location, a scale and a df per variable: see `JointDistribution`.
        Passing one in place of the vine does the same, and starts from its margins too.
    """

    vine: Copula
    _mask: Array | None
    _start: JointDistribution | None
    _refitted: Fit | None
    """The sequential fit to the same data, if another program has made it."""
    optimizer: "optax.GradientTransformation | None" = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    margins: Margins | None = eqx.field(static=True)

    def __init__(
        self,
        vine: Copula | JointDistribution,
        optimizer: "optax.GradientTransformation | None" = None,
        fixed: Sequence[str | int] | str = (),
        steps: int = 1000,
        batch_size: int | None = None,
        seed: int = 0,
        margins: Margins | None = None,
    ) -> None:
        given = vine
        self._start = None
        self._refitted = None
        if isinstance(vine, JointDistribution):
            self._start = replace(vine, copula=None, names=None)
            margins = "normal" if vine.df is None else "t"
            vine = vine.copula
        check_choice(margins, "margins", (None, "normal", "t"))
        if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise ValueError(f"optimizer must come from optax, as optax.adam(0.01) does, not {optimizer!r}.")
        self.vine = template(vine).named(given.names or vine.names)
        self.optimizer = optimizer
        self.margins = margins
        self._mask = host(chosen_slots(vine, fixed)) if len(fixed) else None
        self.steps = check_count(steps, "steps")
        self.seed = check_count(seed, "seed", 0)
        self.batch_size = None if batch_size is None else check_count(batch_size, "batch_size")

    @property
    def fixed(self) -> tuple[str, ...]:
        """Return the names of the parameters that are held."""
        if self._mask is None:
            return ()
        return tuple(compress(parameter_names(self.vine), np.asarray(self._mask)[listed_slots(self.vine)[1]]))

    @property
    def takes_ranks(self) -> bool:
        return self.margins is None

    @property
    def fits_pairs(self) -> bool:
        return self.takes_ranks and isinstance(self.vine, PairCopula)

    maximises = "joint"

    @property
    def kept_form(self) -> Copula | None:
        return self.vine if self.takes_ranks else None

    @property
    def column_order(self) -> Names:
        return self.vine.names

    @property
    def held_slots(self) -> Array | None:
        return self._mask

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        check_template(self.vine, dim)
        return replace(self, vine=anonymous(self.vine))

    def fit_one(self, sample: Sample, /) -> Fit:
        if not self.takes_ranks:
            return _fit_with_margins(self, sample)
        sequential, count = self._sequential(sample)
        return self._maximize(self.vine, sequential, count, replace(sample, tau=None), sample.row_weights)

    def _with_room(self, dim: int) -> Self | None:
        is_usual = self.takes_ranks and self._is_plain and SequentialEstimator(self.vine).maximises == "sequential"
        if not is_usual or (roomy := self.vine._with_room()) is None:
            return None
        places = self.vine._slots_in(roomy)
        mask = np.zeros(len(listed_slots(roomy)[0].values), bool)
        mask[places] = self._held(len(places))
        return replace(self, vine=roomy, _mask=mask)

    def _without_room(self, model: Copula, dim: int) -> Copula:
        return self.vine._refitted_as(model)

    def _fit_single(self, prepared: Estimator, data: Sample) -> Fit:
        """The sequential fit takes a program of its own, which is shared and compiles beside the other."""
        if not isinstance(prepared, JointEstimator) or not data.has_room:
            return super()._fit_single(prepared, data)

        fit = super()._fit_single

        def job() -> Fit:
            return fit(replace(prepared, _refitted=fit(SequentialEstimator(prepared.vine), data)), data)

        with expecting(lambda: prepared.vine._derivatives_at(data), is_guess=True):  # for a covariance
            return side_by_side(job)

    @property
    def _is_plain(self) -> bool:
        return self.optimizer is None and self.batch_size is None

    def _held(self, count: int) -> Array | np.ndarray:
        return np.zeros(count, bool) if self._mask is None else pad_rows(self._mask, count, 0)

    def _sequential(self, sample: Sample) -> tuple[Copula, Array]:
        """Return the sequential estimate, and its effective number of parameters."""
        try:
            fit = self._refitted or refit(self.vine, sample)
        except NoFixedForm:
            return self.vine, self.vine.count_parameters(sample.dtype)
        return fit.padded_model, fit.n_parameters

    def _maximize(
        self, given: Likelihood[Sample], sequential: Likelihood[Sample], count: Array, data: Sample, weights: Array
    ) -> Fit:
        model = given._unconstrained()
        nobs = jnp.sum(weights)
        values, lower, upper, reciprocal = slots = model.slots(weights.dtype)
        free = slots.used & ~self._held(len(values))
        # A given value outside its box widens it, so that the result is never below the start.
        lower = jnp.where(free, jnp.minimum(lower, values), values)
        upper = jnp.where(free, jnp.maximum(upper, values), values)
        starts = jnp.clip(jnp.stack([sequential.slots(weights.dtype).values, values]), lower[None], upper[None])
        starts = search_scale(starts, reciprocal[None])
        low = search_scale(lower, reciprocal)
        high = search_scale(upper, reciprocal)

        def objective(x: Array, weights: Array, data: Sample = data) -> Array:
            return jnp.sum(weights * model.with_values(search_scale(x, reciprocal)).row_logliks(data))

        def with_gradient(x: Array, weights: Array) -> tuple[Array, Array]:
            return summed_by_blocks(
                lambda rows: jax.value_and_grad(objective)(x, *rows), (weights, data.by_row), data.extent.rows
            )

        if not len(values):
            return Fit(given, objective(values, weights), nobs, count)
        best = lbfgs(with_gradient, weights, starts, low, high, self.steps if self._is_plain else 0)
        best = best if self._is_plain else self._descended(objective, best, data, weights, low, high)
        x, loglik = best.x, best.value
        if not data.has_room:  # or nothing will differentiate it
            x, loglik = at_maximum_of(lambda x: objective(x, weights), x, loglik, low, high)
        at_bound = jnp.any(free & ((x <= low) | (x >= high)))
        fitted = model.with_values(jnp.clip(search_scale(x, reciprocal), lower, upper))
        status = status_of(Optimum(x, loglik, best.converged, at_bound, loglik))
        return Fit(fitted._unconstrained(False), loglik, nobs, count - jnp.sum(slots.used & ~free), status)

    def _descended(
        self, objective: Callable, start: Ascent, data: Observations, weights: Array, low: Array, high: Array
    ) -> Ascent:
        import optax

        scale = jnp.sqrt(jnp.sum(weights) / start.information)
        running = jnp.cumsum(weights)

        def loss(z: Array, step: Array) -> Array:
            if self.batch_size is None:
                return -objective(z * scale, weights) / running[-1]
            picks = jax.random.uniform(jax.random.fold_in(jax.random.key(self.seed), step), (self.batch_size,), z.dtype)
            rows = jnp.searchsorted(running, (1 - picks) * running[-1])
            return -objective(z * scale, jnp.full_like(picks, 1 / self.batch_size), data.of_rows(rows))

        adam = optax.adam(optax.cosine_decay_schedule(0.002, self.steps))
        z = descend(self.optimizer or adam, loss, start.x / scale, low / scale, high / scale, self.steps)
        x = jnp.where(z <= low / scale, low, jnp.where(z >= high / scale, high, z * scale))
        end = lbfgs(jax.value_and_grad(objective), weights, jnp.stack([start.x, x]), low, high, 0)
        # Within about a standard error of the optimum, per parameter, is what a stochastic method can promise.
        allowed = jnp.sum(low < high) * (1e-3 if self.batch_size is None else 1.0)
        return end._replace(converged=jnp.sum(projected(end, low, high) ** 2) <= allowed)


def _fit_with_margins(estimator: JointEstimator, sample: Sample) -> Fit:
    nobs = sample.nobs
    columns = sample.table.T
    is_usable = jnp.all(jnp.isfinite(columns)) & jnp.all(jnp.ptp(columns, axis=1) > 0)
    columns = jnp.where(is_usable, columns, sample.u.normal_score)
    loc = sample.total(columns) / nobs
    scale = jnp.sqrt(sample.total((columns - loc[:, None]) ** 2) / nobs)
    heavy = estimator.margins == "t"
    # The search runs on standardised data, so the result does not depend on the units.
    unit = {
        "loc": 0 * loc,
        "scale": jnp.full_like(loc, 0.8 if heavy else 1),
        "df": jnp.full_like(loc, 6) if heavy else None,
    }
    given = assemble(JointDistribution, copula=estimator.vine, **unit)
    copula, count = estimator._sequential(sample)
    sequential = replace(given, copula=copula)
    count += len(loc) * (3 if heavy else 2)
    if (start := estimator._start) is not None:
        given = replace(given, loc=(start.loc - loc) / scale, scale=start.scale / scale, df=start.df)
    standard = replace(sample, values=jnp.where(sample.weights[None] > 0, columns - loc[:, None], 0) / scale[:, None])
    fit = estimator._maximize(given, sequential, count, standard, sample.weights)
    found = fit.padded_model
    model = assemble(
        JointDistribution, copula=found.copula, loc=loc + scale * found.loc, scale=scale * found.scale, df=found.df
    )
    loglik = fit.loglik - nobs * jnp.log(scale).sum()
    return failed_if(~is_usable | ~jnp.isfinite(loglik), Fit(model, loglik, nobs, fit.n_parameters, fit.status_code))
