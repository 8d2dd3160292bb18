"""Bias, RMSE and coverage from the replicates of a study, each with its Monte Carlo error."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcop.copulas.base import RankModel
from jaxcop.core.estimator import Estimator
from jaxcop.core.parameters import listed_slots, parameter_names
from jaxcop.core.status import Status, describe_failures
from jaxcop.core.tidy import tidy_frame
from jaxcop.runtime.messages import warn

if TYPE_CHECKING:
    import pandas as pd

_LABELS = ["design", "estimator", "n", "parameter"]
_FORM = ["edge", "family", "rotation", "parameter"]


class Outcome(NamedTuple):
    found: Any
    """The fitted model, or the statistic."""
    intervals: Float[Array, "p 2"] | None
    status: Int[Array, ""]


class Cell(NamedTuple):
    """A `Cell` holds the replicates of one design, estimator and sample size."""

    truth: RankModel
    estimator: Estimator
    outcomes: Outcome


@final
@dataclass(frozen=True)
class Study:
    """The outcome of `study`.

    Attributes
    ----------
    replicates
        A DataFrame with a row for each design, estimator, n, parameter and replicate. It has the truth, the estimate,
        the interval and whether the fit failed. The estimate is NaN if it did, or if it chose another form.
    """

    replicates: "pd.DataFrame"

    @staticmethod
    def of(cells: dict[tuple, Cell], statistic: Callable | None) -> "Study":
        import pandas as pd

        codes = np.concatenate([cell.outcomes.status for cell in cells.values()])
        if failures := describe_failures(codes, "fits"):
            warn(f"{failures}. They are left out, and counted in the column 'failed'.")
        frames = [_replicates(cell, statistic, label) for label, cell in cells.items()]
        return Study(pd.concat(frames, ignore_index=True))

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each design, estimator, n and parameter.

        Each of ``bias``, ``rmse`` and ``coverage`` has its Monte Carlo standard error, as in ``bias_stderr``. They are
        of the ``used`` replicates, and coverage is of those with ``intervals``, which an estimate on a bound lacks.
        """
        rows = self.replicates
        errors = rows.estimate - rows.truth
        covers = ((rows.lower <= rows.truth) & (rows.truth <= rows.upper)).where(rows.lower.notna()).astype(float)
        groups = rows.assign(error=errors, square=errors**2, covers=covers).groupby(_LABELS, sort=False)
        table = groups.agg(
            truth=("truth", "first"),
            bias=("error", "mean"),
            bias_stderr=("error", "sem"),
            rmse=("square", "mean"),
            rmse_stderr=("square", "sem"),
            coverage=("covers", "mean"),
            coverage_stderr=("covers", "sem"),
            used=("error", "count"),
            intervals=("covers", "count"),
            failed=("failed", "sum"),
        )
        rmse = table.rmse**0.5
        return table.assign(rmse=rmse, rmse_stderr=(table.rmse_stderr / (2 * rmse)).mask(rmse == 0, 0)).reset_index()

    def __repr__(self) -> str:
        return repr(self.to_frame())

    def _repr_html_(self) -> str | None:
        return self.to_frame()._repr_html_()


def as_vector(found: ArrayLike | Mapping[str, ArrayLike]) -> Array:
    parts = [found[name] for name in found] if isinstance(found, Mapping) else [found]
    return jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in parts])


def _replicates(cell: Cell, statistic: Callable | None, label: tuple) -> "pd.DataFrame":
    import pandas as pd

    found, intervals, status = cell.outcomes
    failed = np.asarray(status) >= Status.STEP_LIMIT
    if statistic is None:
        names = parameter_names(cell.truth)
        slots, index = listed_slots(cell.truth)
        truth, figures = slots.values[index], _matched(cell, failed)
    else:
        own = statistic(cell.truth._presented())
        parts = own.items() if isinstance(own, Mapping) else [("statistic", own)]
        names = [f"{name}{list(at) if at else ''}" for name, part in parts for at in np.ndindex(np.shape(part))]
        truth, figures = as_vector(own), _with_intervals(found, intervals)
    if not names or (np.isnan(figures[..., 0]).all() and not failed.all()):
        raise ValueError(
            f"No fit by {label[1]!r} has the parameters of the design {label[0]!r}. Compare them by a statistic, such "
            "as statistic=lambda model: model.kendall_tau()."
        )
    estimate, lower, upper = np.where(failed[:, None, None], np.nan, figures).transpose(2, 1, 0).reshape(3, -1)
    count = len(failed)
    columns = {name: [own] * len(estimate) for name, own in zip(_LABELS, label, strict=False)}
    return pd.DataFrame(columns).assign(
        parameter=np.repeat(names, count),
        replicate=np.tile(np.arange(count), len(names)),
        truth=np.repeat(np.asarray(truth), count),
        estimate=estimate,
        lower=lower,
        upper=upper,
        failed=np.tile(failed, len(names)),
    )


def _with_intervals(estimates: np.ndarray, intervals: Array | None) -> Float[np.ndarray, "replicates p 3"]:
    ends = np.full((*estimates.shape, 2), np.nan) if intervals is None else intervals[:, : estimates.shape[1]]
    return np.concatenate([estimates[..., None], ends], axis=-1)


def _matched(cell: Cell, failed: np.ndarray) -> Float[np.ndarray, "replicates p 3"]:
    """Find each of the truth's parameters in each fit, by its edge, its family and its name."""
    models, intervals, _ = cell.outcomes
    wanted = _forms(cell.truth, cell.truth, np.False_)[1]
    if (form := cell.estimator.kept_form) is not None and _forms(form, cell.truth, np.False_)[1].equals(wanted):
        return _with_intervals(models._slots_on_host().values[:, listed_slots(form)[1]], intervals)
    ends = {} if intervals is None else {"lower": intervals[..., 0], "upper": intervals[..., 1]}
    rows, labels = _forms(models, cell.truth, failed, ends)
    figures = np.full((len(failed), len(wanted) + 1, 3), np.nan)
    figures[rows.member, wanted.get_indexer(labels)] = rows.reindex(columns=["estimate", "lower", "upper"])
    return figures[:, :-1]


def _forms(models: Any, truth: RankModel, failed: Any, more: dict | None = None) -> tuple["pd.DataFrame", "pd.Index"]:
    import pandas as pd

    rows = tidy_frame(models, truth.names, np.asarray(failed), more or {}, {}).dropna(subset="parameter")
    labels = rows.reindex(columns=_FORM).assign(rotation=rows.get("rotation", np.nan) * 1.0)
    return rows, pd.Index(list(map(str, labels.itertuples(index=False))))
