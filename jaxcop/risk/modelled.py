"""Which assets a forecast models: those that are held or stressed, so that no other column moves its figures."""

import hashlib
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxcop.core.fit import Fit
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.choices import MethodChoice, chosen_method, fitted_names, takes_any_assets
from jaxcop.risk.fixed import FixedMargins
from jaxcop.risk.job import Job
from jaxcop.risk.methods.base import Method


class Modelled(NamedTuple):
    """It holds a method, and the job of the assets that it is run on."""

    job: Job
    choice: MethodChoice
    method: Method
    columns: Int[np.ndarray, " modelled"]
    """Their places among all the assets."""

    @staticmethod
    def of(whole: Job, choice: MethodChoice, wanted: Bool[np.ndarray, " d"]) -> "Modelled":
        """Model the wanted assets alone if the choice allows it, and otherwise all that it has a model of."""
        covered = _covered(whole, choice)
        if takes_any_assets(choice) and (covered & ~wanted).any():
            with suppress(ValueError):  # such as a given structure, which needs every asset
                return Modelled.exactly(whole, choice, np.flatnonzero(covered & wanted))
        return Modelled.exactly(whole, choice, np.flatnonzero(covered))

    @staticmethod
    def exactly(whole: Job, choice: MethodChoice, columns: Int[np.ndarray, " modelled"]) -> "Modelled":
        job = whole
        if len(columns) < whole.weights.shape[2]:
            job = whole.of_assets(columns, f"assets-{hashlib.sha256(columns.tobytes()).hexdigest()[:8]}")
        return Modelled(job, choice, chosen_method(choice, job), columns)

    def on_days(self, days: Int[np.ndarray, " days"]) -> "Modelled":
        return self._replace(job=self.job.on_days(days))

    def presented(self, margins: MarginFit, copulas: Fit | None) -> tuple[MarginFit, Fit | None]:
        """Give the fits of the latest days their names, estimators and data."""
        days = np.arange(len(self.job.schedule.rows))[-len(margins.loglik) :]
        return self.method.presented(self.job.on_days(days), margins, copulas)


def _covered(job: Job, choice: MethodChoice) -> Bool[np.ndarray, " d"]:
    """Mark the assets that any fitted models know. One that is needed and unknown is left for them to refuse."""
    covered = np.ones(job.weights.shape[2], bool)
    if isinstance(job.margins, FixedMargins):
        covered[list(job.margins.lacking)] = False
    names, known = job.schedule.labels.names, fitted_names(choice)
    if names and known:
        covered &= np.isin(names, known)
    if (lacking := np.flatnonzero(job.needed & ~covered)).size:
        raise ValueError(
            f"The fitted models do not cover {job.schedule.labels.name(lacking[0])}, which is held or stressed. "
            "Fit them to every such asset."
        )
    return covered
