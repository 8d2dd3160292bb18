"""Keeping an asset that is not held from spoiling a forecast."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxcop.core.status import Status
from jaxcop.risk.findings import statuses
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import Method, Outcome
from jaxcop.risk.portfolios import without_repeats
from jaxcop.runtime.tracing import host

_MOST_SUBSETS = 8


def without_unheld(job: Job, method_for: Callable[[Job], Method], folder: str, outcome: Outcome) -> Outcome:
    """Forecast the days that failed again, from the assets that are held on them. The other days stay as they are."""
    failed = statuses(outcome) >= Status.STEP_LIMIT
    if not outcome.has_asset_margins or not failed.any():
        return outcome
    needed = np.broadcast_to(np.any(without_repeats(job.weights) != 0, axis=0), job.weights.shape[1:]).copy()
    needed[:, list(job.held)] = True
    subsets = [used for used in np.unique(needed[failed], axis=0) if len(job.held) < used.sum() < len(used)]
    for used in subsets[:_MOST_SUBSETS]:
        columns = np.flatnonzero(used)
        held = {int(np.searchsorted(columns, j)): quantile for j, quantile in job.held.items()}
        weights = np.broadcast_to(without_repeats(job.weights)[..., columns], (*job.weights.shape[:2], len(columns)))
        smaller = dataclasses.replace(job, schedule=job.schedule.of_assets(columns), weights=host(weights), held=held)
        name = f"{folder}-{hashlib.sha256(columns.tobytes()).hexdigest()[:8]}"
        if job.checkpoint is not None:
            smaller = dataclasses.replace(smaller, checkpoint=Path(job.checkpoint, name))
        try:
            method = method_for(smaller).prepared(smaller)
        except ValueError:  # such as a given structure, which needs every asset
            continue
        again = method.outcome(smaller, folder)
        days = failed & (needed == used).all(axis=1) & (statuses(again) < Status.STEP_LIMIT)
        outcome = _spliced(outcome, again, days, columns)
    return outcome


def _spliced(outcome: Outcome, again: Outcome, days: np.ndarray, columns: np.ndarray) -> Outcome:
    contributions = np.zeros_like(outcome.risk.contributions)
    own = again.risk.contributions
    contributions[..., columns] = np.asarray(again.risk.es)[..., None] if own is None else own
    new = (again.risk._replace(contributions=host(contributions)), again.ruined, again.status)
    risk, ruined, status = jax.tree.map(lambda first, second: np.where(days, second.T, first.T).T, outcome[:3], new)
    return outcome._replace(risk=risk, ruined=ruined, status=status)
