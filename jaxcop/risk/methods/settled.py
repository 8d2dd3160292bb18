"""A stress scenario that leaves nothing to chance."""

from typing import ClassVar, Self, final

import jax.numpy as jnp
import numpy as np

from jaxcop.risk.days import Window
from jaxcop.risk.job import Job
from jaxcop.risk.measures import Risk
from jaxcop.risk.methods.base import Method, Outcome, Scenarios, Simulation
from jaxcop.risk.settings import loss_sign
from jaxcop.runtime.tracing import host


@final
class Settled(Method):
    """Every asset has a shock on the only day, so the loss is known, and no model is fitted."""

    takes_gaps: ClassVar[bool] = True

    @staticmethod
    def suits(job: Job) -> bool:
        return job.settings.horizon == 1 and sum(hold.is_return for hold in job.held.values()) == job.weights.shape[2]

    def prepared(self, job: Job) -> Self:
        return self

    def scenarios(self, state: None, window: Window, simulation: Simulation) -> Scenarios:
        return Scenarios(jnp.asarray(simulation.shocks)[:, None])

    def outcome(self, job: Job, folder: str) -> Outcome:
        settings = job.settings
        weights = job.days.weights
        shocks = np.array([job.held[j].value for j in range(weights.shape[2])], weights.dtype)
        moves = host(np.broadcast_to(shocks, weights.shape))
        parts = loss_sign(settings.side) * np.asarray(settings.valuation.parts(moves, weights))
        contributions = np.repeat(parts[:, :, None], len(settings.levels), axis=2)
        losses = host(contributions.sum(axis=-1))
        ends = host(np.stack([losses, losses], axis=-1)) if settings.intervals else None
        loss = losses[..., 0]
        risk = Risk(losses, losses, 0 * losses, 0 * losses, host(contributions), ends, ends, 0 * loss, np.nan * loss)
        kept = Scenarios(moves[..., None]) if settings.keeps else None
        status = np.zeros(len(weights), np.int32)
        return Outcome(risk._replace(expected_loss=loss, implied_moves=moves), None, status, scenarios=kept)
