"""The bootstrap, for any estimator and any statistic."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.copulas.estimator import CopulaEstimator, checked_sample, ready, row_order
from jaxcop.copulas.room import Room
from jaxcop.core.estimator import Estimator, HostEstimator, as_estimator
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Seed, as_floats, as_key
from jaxcop.core.intervals import Intervals
from jaxcop.core.likelihood import Likelihood, Observations
from jaxcop.core.model import Model, anonymous
from jaxcop.core.module import Module, replace
from jaxcop.core.parameters import listed_slots, parameters
from jaxcop.core.status import Status, describe_failures, flagged
from jaxcop.dependence.reading import read_ends
from jaxcop.dependence.sample import Sample
from jaxcop.inference.intervals import Interval, bca_interval, check_confidence, percentile_interval
from jaxcop.inference.resampling import (
    Stages,
    is_staged,
    over_replicates,
    refitted,
    reranked,
    resampled_rows,
    same_shapes,
    table_replicates,
)
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.process import series_of
from jaxcop.numerics.probability import select
from jaxcop.runtime.batching import Batching, Running, check_options, run
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.messages import check_choice, check_count, warn
from jaxcop.runtime.tracing import cast, host, is_concrete, is_float, library, take, to_device

if TYPE_CHECKING:
    import pandas as pd

Resampling = Literal["nonparametric", "parametric", "block"]
_Outcome = tuple[Array, Array, Array]
"""A replicate's statistic, its status, and whether its model has the form of the first fit's."""
_GROUPS = 40
_VARYING_FORM = (
    "This estimator chooses a structure, family or rotation anew in each replicate, so their parameters do not line "
    "up. Pass jc.SequentialEstimator(fit.model) to hold the form fixed, or a statistic."
)


@final
class Bootstrap(Module):
    """A `Bootstrap` holds a statistic and its replicates.

    Attributes
    ----------
    replicates, status
        Along a first axis. A replicate whose fit failed is NaN, and is left out of everything else.
    jackknife
        The statistic without each of 40 groups of rows, from which BCa intervals take their acceleration.
    """

    estimate: Array
    replicates: Array
    status: Array
    jackknife: Array
    names: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def failed(self) -> Array:
        """Tell how many replicates failed."""
        return (library(self.status).asarray(self.status) >= Status.STEP_LIMIT.value).sum(axis=-1)

    @property
    def stderr(self) -> Array:
        return library(self.replicates).nanstd(self.replicates, axis=self.status.ndim - 1, ddof=1)

    def interval(self, confidence: float = 0.95, method: Interval = "percentile") -> Array:
        """Return (lower, upper) along a last axis, by "percentile" or "bca"."""
        check_confidence(confidence)
        check_choice(method, "method", ("percentile", "bca"))
        return _intervals(self.estimate, self.replicates, self.jackknife, self.status.ndim - 1, confidence, method)

    def table(self, confidence: float = 0.95, method: Interval = "percentile") -> "pd.DataFrame":
        """Return a DataFrame with a row per entry of the statistic."""
        import pandas as pd

        lower, upper = np.reshape(self.interval(confidence, method), (-1, 2)).T
        figures = {"estimate": np.ravel(self.estimate), "stderr": np.ravel(self.stderr), "lower": lower, "upper": upper}
        return pd.DataFrame(figures, self.names and pd.Index(self.names, name="parameter"))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.status.ndim > 1:
            return f"Bootstrap(replicates={self.replicates.shape})"
        return f"{len(self.status):,} replicates, of which {self.failed} failed\n{self.table()!r}"


class _Drawing(NamedTuple):
    model: Likelihood | None
    """The model of a parametric bootstrap."""
    data: Observations
    key: Array
    block: Array
    in_runs: bool
    """Whether the jackknife's groups are runs of consecutive rows."""
    ranks: bool


def bootstrap(
    key: Seed,
    estimator: Estimator | HostEstimator,
    data: ArrayLike | Intervals,
    replicates: int = 2000,
    method: Resampling = "nonparametric",
    statistic: Callable[[Fit], Array] | None = None,
    *,
    block: float | None = None,
    ranks: bool = True,
    progress: bool | None = None,
    **batching: Unpack[Batching],
) -> Bootstrap:
    """Refit an estimator to many samples like ``data``, on all devices.

    Parameters
    ----------
    method
        "nonparametric" draws rows with replacement, "parametric" draws from the fitted model, and "block" draws runs
        of consecutive rows with the mean length ``block``, by default the cube root of n.
    statistic
        A pure function of a `Fit` that gives an array, such as ``lambda fit: fit.model.kendall_tau()``. By default it
        is the `parameters`, which line up with those of `covariance`.
    ranks
        Take ranks again in each replicate. Pass False only if the margins are known. It concerns copulas only.
    progress, **batching
        As in `batched`, ``checkpoint`` included.

    Examples
    --------
    >>> u = jc.pseudo_obs(jc.Frank(3.0).sample(0, 500))
    >>> jc.bootstrap(0, jc.ParametricEstimator("frank"), u, replicates=100).stderr.round(1).tolist()
    [0.3]
    """
    check_choice(method, "method", get_args(Resampling))
    key = as_key(key)
    count = check_count(replicates, "replicates", 2)
    check_options(batching, bootstrap)
    check_memory(64.0 * count, f"{count:,} replicates", "Take fewer.")
    if isinstance(estimator, HostEstimator):
        return _of_table(key, estimator, data, count, method, statistic, block, progress, batching)
    estimator = as_estimator(estimator, "estimator")
    estimator, prepared, sample = _read(estimator, data, method)
    _check_request(estimator, sample, method, block)
    if statistic is None and estimator.traits.chooses_form:
        raise ValueError(_VARYING_FORM)
    options: Running = {"progress": progress, **batching}
    numbers = np.arange(-_GROUPS - 1, count, dtype=np.int32)
    fit = _first_fit(estimator, data, sample)
    model = anonymous(fit.padded_model)
    if not isinstance(model, Likelihood) and (statistic is None or method == "parametric"):
        raise ValueError(f"A {type(model).__name__} is no jc.Likelihood. Pass a statistic, and resample the rows.")
    names = tuple(fit.model.slot_names()) if statistic is None and is_concrete(fit) else None
    if names == ():
        warn("This model has no parameters to list. Pass a statistic, such as lambda fit: fit.loglik.")
    length = (block or sample.rows ** (1 / 3)) if method == "block" else 1
    measure: Callable[..., _Outcome] = Partial(
        _measure,
        _all_parameters(estimator, model) if statistic is None else statistic,
        None if estimator.kept_form else model,
    )
    room = Room.of(prepared, sample, options) if is_staged(numbers, sample, options) else None
    if room and isinstance(sample, Sample) and (roomy_model := model._with_room()) is not None:
        measure = _with_room(measure, room, model if statistic is None and estimator.kept_form else None)
        prepared, sample, model = room.roomy, sample.with_room(), roomy_model
    drawing = _Drawing(
        model=model if method == "parametric" else None,
        data=sample,
        key=key,
        block=host(np.asarray(length, sample.row_weights.dtype)),
        in_runs=method == "block",
        ranks=not estimator.traits.takes_ranks
        or (bool(ranks) and isinstance(model, Likelihood) and model._takes_ranks),
    )
    retrace = statistic is not None
    # The jackknife leaves rows out by giving them weight 0, if it may.
    if estimator.traits.honours_weights:
        stages = Stages(Partial(_weighted_sample, drawing), prepared, measure)
        found, status, same_form = over_replicates(stages, numbers, sample, retrace, **options)
    else:
        replicate = Partial(_cut_replicate, drawing, prepared, measure)
        found, status, same_form = run(replicate, numbers, retrace=retrace, **options)
    found = found if names is None else found[:, : len(names)]
    if names and not same_form[status < Status.STEP_LIMIT].all():
        raise ValueError(_VARYING_FORM)
    status = status[_GROUPS + 1 :]
    if is_concrete(status) and (failures := describe_failures(status, "replicates")):
        warn(f"{failures}. They are left out; see .status.")
    return Bootstrap(*to_device((found[0], found[_GROUPS + 1 :], status, found[1 : _GROUPS + 1])), names)


def _of_table(
    key: Array,
    estimator: HostEstimator,
    data: object,
    count: int,
    method: Resampling,
    statistic: Callable[[Fit], Array] | None,
    block: float | None,
    progress: bool | None,
    batching: Batching,
) -> Bootstrap:
    if batching:
        raise ValueError(f"A table's replicates are fitted one by one on the host. Leave {min(batching)} out.")
    if block is not None and not (method == "block" and block >= 1):
        raise ValueError('block is a mean length of at least 1, and goes with method="block".')
    if statistic is None and estimator.chooses_form:
        raise ValueError(_VARYING_FORM)
    fit = estimator.fit(data)
    names = tuple(fit.model.slot_names()) if statistic is None else None

    def measured(again: Fit) -> Array:
        if statistic is None and not _same_form(again.model.copula, fit.model.copula):
            raise ValueError(_VARYING_FORM)
        return parameters(again.model.copula)[0] if statistic is None else statistic(again)

    lengths = {"nonparametric": 1.0, "block": block or float(fit.nobs) ** (1 / 3), "parametric": None}
    found, status = table_replicates(key, estimator, data, fit, measured, count, _GROUPS, lengths[method], progress)
    if failures := describe_failures(status[_GROUPS:], "replicates"):
        warn(f"{failures}. They are left out; see .status.")
    parts = np.asarray(measured(fit), float), found[_GROUPS:], status[_GROUPS:], found[:_GROUPS]
    return Bootstrap(*map(host, parts), names)  # type: ignore[call-arg, arg-type]


def _read(estimator: Estimator, data: Any, method: Resampling) -> tuple[Estimator, Estimator, Observations]:
    """Return the estimator for the data and the one for the replicates, and the sample."""
    order = "time" if method == "block" else row_order(estimator)
    ends, ones, labels = read_ends(data, None, order, estimator.column_order, "data")
    if isinstance(estimator, MarginEstimator):
        aligned = estimator.aligned(labels.index, len(ends[0]))
        return aligned, aligned, series_of(as_floats(data if len(ends) > 1 else ends[0], "data"), None)
    if ones.ndim != 1:
        raise ValueError(
            f"data must be one sample of shape (n, d), not {ends[0].shape}. Map over samples with jc.batched."
        )
    prepared = ready(estimator, len(ones), ends[0].shape[1], labels.names)
    return estimator, prepared, checked_sample(estimator, ends, ones, labels, True)


def _check_request(estimator: Estimator, data: Observations, method: Resampling, block: float | None) -> None:
    if isinstance(estimator, MarginEstimator):
        if method == "nonparametric" or data.batch_shape:
            raise ValueError(
                'A GARCH or other volatility bootstrap takes one series, whose order matters: use method="parametric" '
                'or "block".'
            )
        if method == "block" and estimator.regressors is not None:
            raise ValueError('Resampled returns would part from their regressors. Use method="parametric".')
    elif estimator.traits.has_covariates and method != "parametric":
        raise ValueError('Resampled rows would part from their covariates. Use method="parametric".')
    elif estimator.traits.rows_are_ordered and method == "nonparametric":
        raise ValueError(f'The order of the rows matters to {estimator!r}. Use method="parametric" or "block".')
    if block is not None and not (method == "block" and 1 <= block <= data.rows):
        raise ValueError(f'block is a mean length from 1 to {data.rows}, and goes with method="block".')


def _first_fit(estimator: Estimator, data: Any, sample: Observations) -> Fit:
    if isinstance(estimator, CopulaEstimator | MarginEstimator):
        return estimator.fit(data)
    # A ``fit`` of the user's own gets what each replicate will hand it.
    return estimator.fit(jnp.asarray(sample.table), jnp.asarray(sample.weights))


def _all_parameters(estimator: Estimator, model: Model) -> Callable[[Fit], Array]:
    form = estimator.kept_form
    return Partial(_parameters, listed_slots(model if form is None or is_concrete(model) else form)[1])


def _with_room(measure: Callable[..., _Outcome], room: Room, form: Likelihood | None) -> Callable[..., _Outcome]:
    """Adapt a measure to fits with room. The parameters of a kept ``form`` are read by a program that all share."""
    if form is None:
        return Partial(_measure_restored, measure, room)
    roomy: Any = room.roomy.kept_form
    slots = form._slots_in(roomy)[listed_slots(form)[1]]
    repeated = np.resize(slots, len(listed_slots(roomy)[0].values))
    return Partial(_measure, Partial(_parameters, repeated), None)


def _measure_restored(measure: Callable[..., _Outcome], room: Room, number: Array, data: Sample, fit: Fit) -> _Outcome:
    own = data.by_row.with_columns(take(data.columns, slice(room.dim)))
    return measure(number, data, replace(room.restored(fit, own), estimator=room.exact))


def _parameters(index: Array, fit: Fit) -> Array:
    return fit.padded_model.slots(fit.loglik.dtype).values[index]


def _sample(drawing: _Drawing, number: Array) -> tuple[Observations, Array]:
    """Return a replicate's rows, and which of them are kept.

    Negative numbers stand for the data as they are: the lowest whole, and each other without one group of rows.
    """
    data = jax.tree.map(jnp.asarray, drawing.data)
    key = jax.random.fold_in(drawing.key, number)
    model = drawing.model
    rows = resampled_rows(key, data.rows, drawing.block, _used_rows(data))
    fresh = data.of_rows(rows) if model is None else model.simulate_like(key, data)
    kept = _groups(drawing) != -1 - number
    kept = kept if (used := _used_rows(data)) is None else kept & (np.arange(data.rows) < used)
    return select(number < 0, data, cast(fresh, data.row_weights.dtype)), kept


def _used_rows(data: Observations) -> Array | None:
    return data.extent.rows if isinstance(data, Sample) else None


def _groups(drawing: _Drawing) -> np.ndarray:
    rows = np.arange(drawing.data.rows)
    used = _used_rows(drawing.data)
    return rows * _GROUPS // (len(rows) if used is None else used) if drawing.in_runs else rows % _GROUPS


def _ranked(drawing: _Drawing, number: Array, data: Observations) -> Observations:
    return select(number < -_GROUPS, data, reranked(data)) if drawing.ranks and isinstance(data, Sample) else data


def _weighted_sample(drawing: _Drawing, number: Array) -> Observations:
    data, kept = _sample(drawing, number)
    return _ranked(drawing, number, data.weighted(kept.astype(data.row_weights.dtype)))


def _cut_replicate(
    drawing: _Drawing, estimator: Estimator, measure: Callable[..., _Outcome], number: Array
) -> _Outcome:
    """Run a whole replicate, for an estimator from which the jackknife must cut rows out."""
    sample, kept = _sample(drawing, number)

    def outcome(data: Observations) -> _Outcome:
        data = _ranked(drawing, number, data)
        return measure(number, data, refitted(estimator, data))

    rows = jnp.argsort(~kept, stable=True)[: sample.rows - np.bincount(_groups(drawing)).max()]
    in_jackknife = (number < 0) & (number >= -_GROUPS)
    return lax.cond(in_jackknife, lambda: outcome(sample.of_rows(rows)), lambda: outcome(sample))


def _measure(
    statistic: Callable[[Fit], Array], model: Model | None, number: Array, data: Observations, fit: Fit
) -> _Outcome:
    """``model`` is the first fit's, or None if every fit has its form."""
    value = jnp.asarray(statistic(fit), data.row_weights.dtype)
    status = flagged(fit.status_code, jnp.isnan(value).any(), Status.DEGENERATE)
    failed = (status >= Status.STEP_LIMIT.value) & (number >= -_GROUPS)
    return jnp.where(failed, jnp.nan, value), status, _same_form(fit.padded_model, model)


def _same_form(new: Model, old: Model | None) -> Array:
    if old is None or not same_shapes(new, old):
        return jnp.array(True)
    leaves = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    return jnp.array([jnp.all(one == other) for one, other in leaves if not is_float(one)], bool).all()


@compiled("axes", "confidence", "method")
def _intervals(
    estimate: Array, replicates: Array, jackknife: Array, axes: int, confidence: float, method: Interval
) -> Array:
    def one(estimate: Array, replicates: Array, jackknife: Array) -> Array:
        if method == "percentile":
            return percentile_interval(replicates, confidence)
        return bca_interval(replicates, estimate, -jackknife, confidence)

    rows = (jnp.moveaxis(part, axes, -1).reshape(estimate.size, part.shape[axes]) for part in (replicates, jackknife))
    return jax.vmap(one)(estimate.ravel(), *rows).reshape(*estimate.shape, 2)
