"""Maximum likelihood over all of a vine's parameters at once (Guégan and Maugis 2011)."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any, Literal, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.ascent import Climb, as_joint, ended
from jaxcop.copulas.base import Copula
from jaxcop.copulas.estimator import NoFixedForm, guarded_sample
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.refit import SequentialEstimator, TemplateEstimator, check_single, check_template, refit, template
from jaxcop.core.estimator import Estimator, Maximand, failed_if
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.likelihood import Likelihood, Observations
from jaxcop.core.model import anonymous
from jaxcop.core.module import assemble, replace
from jaxcop.core.parameters import chosen_slots, leading_slots, listed_slots, parameter_names
from jaxcop.dependence.sample import Sample
from jaxcop.joint.distribution import JointDistribution
from jaxcop.joint.lasso import lasso_fit, shrinkable
from jaxcop.numerics.lbfgs import Ascent, descend, lbfgs, projected
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.messages import check_choice, check_count, check_number
from jaxcop.runtime.rehearsal import expecting, side_by_side
from jaxcop.runtime.tracing import cast, pad_rows, take
from jaxcop.runtime.xla import on_host

if TYPE_CHECKING:
    import optax


Margins = Literal["normal", "t"]
_LONG = 100_000
"""Parameters times rows."""


@final
class JointEstimator(TemplateEstimator):
    """Maximise the likelihood over every parameter of a vine, or of any other copula, with its form held fixed.

    It starts from the sequential estimate, or from the given parameters if they are better, and never ends below
    either. Parameters stay in their boxes, and Bernstein pairs stay as they are. A `stack` of vines is fitted to one
    sample, or each to its own.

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
    tied
        Parameters that share one value: a last word such as "df", a list of names, or a list of such groups.
    lasso
        A penalty that shrinks a vine's edges towards independence. An edge becomes independence if twice its gain in
        log-likelihood is below about this number. "bic" chooses it among eight from 0.5 to 13.
    """

    vine: Copula
    _mask: Array | None
    _leaders: Array | None
    _start: JointDistribution | None
    _refitted: Fit | None
    """The sequential fit to the same data, if another program has made it."""
    optimizer: "optax.GradientTransformation | None" = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    margins: Margins | None = eqx.field(static=True)
    lasso: float | Literal["bic"] | None = eqx.field(static=True)

    def __init__(
        self,
        vine: Copula | JointDistribution,
        optimizer: "optax.GradientTransformation | None" = None,
        fixed: Sequence[str | int] | str = (),
        steps: int = 1000,
        batch_size: int | None = None,
        seed: int = 0,
        margins: Margins | None = None,
        tied: str | Sequence[str | int | Sequence[str | int]] = (),
        lasso: float | Literal["bic"] | None = None,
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
        if isinstance(lasso, str):
            check_choice(lasso, "lasso (unless it is a number)", ("bic",))
        self.lasso = lasso if isinstance(lasso, str | None) else check_number(lasso, "lasso", 0, 1e12) or None
        if self.lasso and (optimizer or batch_size or margins):
            raise ValueError("lasso works with L-BFGS on ranks. Leave optimizer, batch_size and margins out.")
        form = template(vine).named(given.names or vine.names)
        self.vine = form = shrinkable(form) if self.lasso else form
        self.optimizer = optimizer
        self.margins = margins
        self._mask = _of_members(form, chosen_slots, fixed) if len(fixed) else None
        self._leaders = _of_members(form, leading_slots, tied) if len(tied) else None
        if self._mask is not None and self._leaders is not None:
            is_follower = self._leaders != np.arange(self._leaders.shape[-1])
            if np.any(is_follower & (self._mask | np.take_along_axis(self._mask, self._leaders, -1))):
                raise ValueError("A parameter is both fixed and tied. Fix the whole group, or tie only the others.")
        self.steps = check_count(steps, "steps")
        self.seed = check_count(seed, "seed", 0)
        self.batch_size = None if batch_size is None else check_count(batch_size, "batch_size")

    @property
    def fixed(self) -> tuple[str, ...]:
        """Return the names of the parameters that are held."""
        if self._mask is None:
            return ()
        vine, mask = take((self.vine, self._mask), (0,) * len(self.vine.batch_shape))
        return tuple(compress(parameter_names(vine), np.asarray(mask)[listed_slots(vine)[1]]))

    @property
    def tied(self) -> tuple[tuple[str, ...], ...]:
        """Return the names in each group of parameters that share a value."""
        if self._leaders is None:
            return ()
        vine, leaders = take((self.vine, self._leaders), (0,) * len(self.vine.batch_shape))
        names, leaders = parameter_names(vine), np.asarray(leaders)[listed_slots(vine)[1]]
        return tuple(tuple(compress(names, leaders == own)) for own in np.flatnonzero(np.bincount(leaders) > 1))

    @property
    def takes_ranks(self) -> bool:
        return self.margins is None

    @property
    def fits_pairs(self) -> bool:
        return self.takes_ranks and isinstance(self.vine, PairCopula) and not self.vine.batch_shape

    @property
    def maximises(self) -> Maximand:
        return "other" if self.lasso else "joint"

    @property
    def chooses_form(self) -> bool:
        return bool(self.lasso)

    @property
    def kept_form(self) -> Copula | None:
        return self.vine if self.takes_ranks and not self.lasso else None

    @property
    def column_order(self) -> Names:
        return self.vine.names

    @property
    def held_slots(self) -> Array | None:
        return self._mask

    @property
    def _leading_slots(self) -> Array | None:
        return self._leaders

    def prepared(self, n: int, dim: int, names: Names) -> Self:
        check_template(self.vine, dim)
        return replace(self, vine=anonymous(self.vine))

    def fit_one(self, sample: Sample, /) -> Fit:
        check_single(self.vine)
        if not self.takes_ranks:
            return _fit_with_margins(self, sample)
        return self._maximize(*_begun(self, sample))

    def _with_room(self, dim: int) -> Self | None:
        is_usual = self.takes_ranks and self._is_plain and SequentialEstimator(self.vine).maximises == "sequential"
        if not is_usual or self.lasso or self.vine.batch_shape or (roomy := self.vine._with_room()) is None:
            return None
        places = self.vine._slots_in(roomy)
        mask = np.zeros(len(listed_slots(roomy)[0].values), bool)
        mask[places] = self._held(len(places))
        leaders = np.arange(len(mask), dtype=np.int32)
        leaders[places] = places if self._leaders is None else places[self._leaders]
        return replace(self, vine=roomy, _mask=mask, _leaders=None if self._leaders is None else leaders)

    def _without_room(self, model: Copula, dim: int) -> Copula:
        return self.vine._refitted_as(model)

    def _fit_single(self, prepared: Estimator, data: Sample) -> Fit:
        """The sequential fit takes a program of its own, which is shared and compiles beside the other.

        A long fit is driven from the host, where it can show its progress.
        """
        fit = super()._fit_single
        if not isinstance(prepared, JointEstimator) or not on_host() or not prepared.takes_ranks:
            return fit(prepared, data)
        is_long = bool(self.lasso) or len(listed_slots(self.vine)[1]) * np.count_nonzero(data.row_weights) > _LONG
        is_driven = is_long and self._is_plain

        def joint(estimator: JointEstimator) -> Fit:
            return estimator.fit_one(guarded_sample(data, False)[0]) if is_driven else fit(estimator, data)

        def job() -> Fit:
            return joint(replace(prepared, _refitted=fit(SequentialEstimator(prepared.vine), data)))

        if not data.has_room:
            return joint(prepared)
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

    def _climb(self, given: Likelihood[Sample], sequential: Likelihood[Sample], data: Sample) -> Climb:
        count = len(given._unconstrained().slots(data.dtype).values)
        leaders = self._leaders
        leaders = None if leaders is None else jnp.arange(count, dtype=jnp.int32).at[: len(leaders)].set(leaders)
        return Climb.of(given, sequential, data, self._held(count), leaders)

    def _maximize(self, climb: Climb, count: Array) -> Fit:
        weights = climb.data.row_weights
        if not len(climb.low):
            return as_joint(
                Fit(climb.model_at(climb.low), climb.loglik(climb.low, weights), jnp.sum(weights), count), 0
            )
        if self.lasso:
            return lasso_fit(climb, self.lasso, self.steps)
        if self._is_plain:
            return ended(climb, climb.searched(self.steps), count)
        best = self._descended(climb.loglik, climb.searched(0).best, climb.data, weights, climb.low, climb.high)
        return climb.fit_at(best, jnp.int32(self.steps), count)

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


@compiled()
def _begun(estimator: JointEstimator, sample: Sample) -> tuple[Climb, Array]:
    estimator = cast(estimator, sample.dtype)
    sequential, count = estimator._sequential(sample)
    return estimator._climb(estimator.vine, sequential, replace(sample, tau=None)), count


def _of_members(vine: Copula, function: Callable[[Copula, Any], np.ndarray], choice: object) -> Any:
    """Find some slots by name, in one model or in each of a stack."""
    found = [function(take(vine, place), choice) for place in np.ndindex(vine.batch_shape)]
    return np.reshape(found, (*vine.batch_shape, -1))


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
    fit = estimator._maximize(estimator._climb(given, sequential, standard.weighted(sample.weights)), count)
    found = fit.padded_model
    model = assemble(
        JointDistribution, copula=found.copula, loc=loc + scale * found.loc, scale=scale * found.scale, df=found.df
    )
    loglik = fit.loglik - nobs * jnp.log(scale).sum()
    return failed_if(~is_usable | ~jnp.isfinite(loglik), replace(fit, padded_model=model, loglik=loglik))
