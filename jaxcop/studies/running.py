"""Drawing and fitting every replicate of a study, in as few compiled programs as the designs' shapes allow."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Unpack, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcop.copulas.base import RankModel
from jaxcop.core.estimator import Estimator, as_estimator, is_built_in
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Seed, as_key
from jaxcop.core.likelihood import Likelihood
from jaxcop.core.model import anonymous
from jaxcop.core.module import Module, replace
from jaxcop.core.parameters import listed_slots
from jaxcop.dependence.concordance import ranked_columns
from jaxcop.inference.intervals import check_confidence
from jaxcop.inference.sandwich import sandwich
from jaxcop.runtime.batching import Running, check_options, run
from jaxcop.runtime.messages import check_count
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.tracing import reshape_leading, stack, take
from jaxcop.studies.result import Cell, Outcome, Study, as_vector
from jaxcop.vines import stacking
from jaxcop.vines.vine import Vine

Statistic = Callable[[Any], ArrayLike | Mapping[str, ArrayLike]]
_MOST_PADDING = 1_500_000
"""Rows of all replicates together. Fitting so many takes about as long as compiling a fit."""


class _Job(NamedTuple):
    design: Hashable
    truth: RankModel
    estimator: Estimator


def study(
    designs: Mapping[Hashable, RankModel],
    estimators: Mapping[Hashable, Estimator | Callable[[Any], Estimator]],
    n: int | Iterable[int],
    replicates: int = 1000,
    statistic: Statistic | None = None,
    confidence: float | None = 0.95,
    ranks: bool = True,
    key: Seed = 0,
    **options: Unpack[Running],
) -> Study:
    """Fit each estimator to samples of each size from each design, and measure its bias, RMSE and coverage.

    Replicate r has the same noise in every design, and a larger sample extends a smaller one, so comparisons are more
    exact than each figure alone. Further keywords, such as ``checkpoint`` and ``devices``, go to `batched`.

    Parameters
    ----------
    designs
        The true copulas, by name.
    estimators
        By name, an estimator, or a function from the truth to one, such as `SequentialEstimator`. Such an estimator
        keeps the truth's form and any values that it holds fixed, and is never started at the truth.
    statistic
        A function from a model to an array or a dict of numbers, to study in place of the parameters.
    confidence
        That of the sandwich intervals, whose coverage is measured where the estimator has them. None saves their time.
    ranks
        Whether the samples are ranked, as if the margins were unknown.
    """
    check_options(options, study)
    sizes = sorted({check_count(size, "n", 10) for size in (n if isinstance(n, Iterable) else [n])})
    if confidence is not None:
        check_confidence(confidence)
    for argument, given in (("designs", designs), ("estimators", estimators)):
        if not isinstance(given, Mapping) or not given or not sizes:
            raise ValueError(f"{argument} must be a dict by name with at least one entry, and n must have one too.")
    keys = jax.random.split(as_key(key), check_count(replicates, "replicates", 2))
    truths = _alike(designs)
    measure = _Measure(statistic, confidence, bool(ranks))
    folder = options.pop("checkpoint", None)

    def everything() -> dict[tuple, Cell]:
        cells = {}
        for number, (name, jobs, own_sizes) in enumerate(groups):
            checkpoint = Path(folder, f"part-{number}") if isinstance(folder, str | os.PathLike) else None
            running: Running = {"progress": None, **options, "checkpoint": checkpoint}
            outcomes = _outcomes(measure, jobs, own_sizes, keys, str(name), running)
            for (i, job), (k, size) in ((job, size) for job in enumerate(jobs) for size in enumerate(own_sizes)):
                cells[job.design, name, size] = Cell(job.truth, job.estimator, take(outcomes, (i, k)))
        return cells

    groups = [
        (name, *group) for name, own in estimators.items() for group in _grouped(truths, name, own, sizes, len(keys))
    ]
    cells = side_by_side(everything)
    order = [(design, name, size) for design in designs for name in estimators for size in sizes]
    return Study.of({label: cells[label] for label in order}, statistic)


def _alike(designs: Mapping[Hashable, RankModel]) -> dict[Hashable, RankModel]:
    """Give vines of one size one form, whatever their families."""
    for name, truth in designs.items():
        if not isinstance(truth, RankModel) or truth.batch_shape:
            raise ValueError(f"The design {name!r} must be one copula, such as jc.Clayton(2.0), not {truth!r}.")
    truths = dict(designs)
    by_shape: dict[tuple, dict[Hashable, Vine]] = {}
    for name, own in truths.items():
        if isinstance(own, Vine) and own.cells is None:
            by_shape.setdefault((own.dim, own.structure.trees, own.names), {})[name] = own
    for vines in by_shape.values():
        stacked = stacking.stack(vines.values())
        truths |= {name: take(stacked, i) for i, name in enumerate(vines)}
    return truths


def _grouped(
    truths: dict[Hashable, RankModel], name: Hashable, given: Any, sizes: list[int], replicates: int
) -> list[tuple[list[_Job], list[int]]]:
    """Gather the designs and the sizes that one program can serve."""
    groups: dict[Hashable, list[_Job]] = {}
    for design, truth in truths.items():
        is_made = callable(given) and not isinstance(given, Estimator)
        estimator = as_estimator(
            given(truth) if is_made else given, f"The entry {name!r} of estimators, or its result,"
        )
        if not estimator.traits.takes_ranks:
            raise ValueError(f"The entry {name!r} of estimators fits raw data, but a design draws from a copula.")
        estimator = estimator._without_start() if is_made else estimator
        estimator.prepared(sizes[0], truth.dim, truth.names)
        leaves, structure = jax.tree.flatten((anonymous(truth), estimator))
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(_Job(design, truth, estimator))
    return [(jobs, own) for jobs in groups.values() for own in _sharing(sizes, jobs, replicates)]


def _sharing(sizes: list[int], jobs: list[_Job], replicates: int) -> list[list[int]]:
    """Pad a smaller sample to the next program's rows, unless that would cost more than compiling its own."""
    groups: list[list[int]] = []
    for size in reversed(sizes):
        can_pad = groups and jobs[0].estimator.traits.honours_weights
        if can_pad and len(jobs) * replicates * (groups[0][-1] - size) <= _MOST_PADDING:
            groups[0].insert(0, size)
        else:
            groups.insert(0, [size])
    return groups


@final
class _Measure(Module):
    statistic: Statistic | None = eqx.field(static=True)
    confidence: float | None = eqx.field(static=True)
    ranks: bool = eqx.field(static=True)
    rows: int = eqx.field(static=True, default=0)
    parameters: int | None = eqx.field(static=True, default=None)
    """The most that any of the designs has, if the estimator keeps its form."""

    def of_replicate(self, jobs: tuple[RankModel, Estimator], design: Array, size: Array, key: Array) -> Outcome:
        truth, estimator = take(jobs, design)
        u = truth.sample(key, self.rows)
        weights = (jnp.arange(self.rows) < size).astype(u.dtype)
        u = ranked_columns(u.T, weights).T / (size + 1).astype(u.dtype) if self.ranks else u
        u = jnp.where(weights[:, None] > 0, u, 0.5)
        fit: Fit = estimator.fit(u, weights if estimator.traits.honours_weights else None)
        has_errors = isinstance(fit.padded_model, Likelihood) and estimator.traits.maximises != "other"
        intervals = None
        if self.confidence is not None and has_errors:
            errors = sandwich(fit, u, self.ranks, weights, self.parameters)
            intervals = (errors if self.statistic is None else errors.delta(self._vector)).interval(self.confidence)
        found = fit.padded_model if self.statistic is None else self._vector(fit.padded_model)
        return Outcome(found, intervals, fit.status_code)

    def _vector(self, model: Any) -> Array:
        assert self.statistic is not None
        return as_vector(self.statistic(model))


def _outcomes(
    measure: _Measure, jobs: list[_Job], sizes: list[int], keys: Array, label: str, options: Running
) -> Outcome:
    """Return arrays with leading axes for the designs, the sizes and the replicates."""
    forms = [job.estimator.kept_form for job in jobs]
    most = None if forms[0] is None else max(len(listed_slots(form)[1]) for form in forms if form is not None)
    shape = len(jobs), len(sizes), len(keys)
    design, size, replicate = np.indices(shape, np.int32).reshape(3, -1)
    shared = stack([(anonymous(job.truth), job.estimator) for job in jobs])
    function = Partial(_Measure.of_replicate, replace(measure, rows=max(sizes), parameters=most), shared)
    is_users = measure.statistic is not None or not all(is_built_in(job.estimator) for job in jobs)
    items = design, np.array(sizes, np.int32)[size], keys[replicate]
    return reshape_leading(jax.device_get(run(function, *items, label=label, retrace=is_users, **options)), 1, shape)
