"""The replicates of a table's bootstrap. Its margins are fitted on the host, so they are run one by one."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxcop.core.estimator import HostEstimator
from jaxcop.core.fit import Fit
from jaxcop.core.status import Status
from jaxcop.inference.resampling import resampled_rows
from jaxcop.runtime.messages import JaxcopWarning


def table_replicates(
    key: Array,
    estimator: HostEstimator,
    data: object,
    fit: Fit,
    statistic: Callable[[Fit], Array],
    count: int,
    groups: int,
    block: float | None,
    progress: bool | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistics and statuses of the jackknife's groups and then of the replicates.

    Rows are drawn in runs of the mean length ``block``, or with None from the fitted model.
    """
    frame = estimator.table_of(data)
    rows = np.arange(len(frame))
    members = rows * groups // len(rows) if block and block > 1 else rows % groups
    failed = np.full(np.shape(statistic(fit)), np.nan)

    def refitted(number: int) -> Fit:
        if number < 0:
            return estimator.fit(frame, members != -1 - number)
        own = jax.random.fold_in(key, number)
        if block is None:
            return estimator.fit(fit.model.sample(own, len(frame), gaps=True))
        return estimator.fit(
            frame, np.bincount(resampled_rows(own, len(frame), jnp.asarray(block)), minlength=len(frame))
        )

    def outcome(number: int) -> tuple[np.ndarray, int]:
        try:
            again = refitted(number)
        except ValueError:  # such as a column that this sample has left constant
            return failed, Status.DEGENERATE
        return np.asarray(statistic(again), float) if again.converged else failed, int(again.status_code)

    numbers = tqdm(range(-groups, count), "bootstrap", disable=None if progress is None else not progress, delay=1)
    with warnings.catch_warnings(action="ignore", category=JaxcopWarning):  # the first fit has said them
        values, statuses = zip(*map(outcome, numbers), strict=True)
    return np.array(values), np.array(statuses, np.int32)
