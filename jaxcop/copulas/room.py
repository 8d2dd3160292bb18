"""Fits by a program that ordinary samples of every size share, whatever the estimator's options."""

from typing import final

import equinox as eqx

from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.module import Module, replace
from jaxcop.dependence.sample import Sample
from jaxcop.runtime.batching import Placement
from jaxcop.runtime.room import is_room_free

_MOST_ROWS = 20_000
"""Beyond this the spare variables cost much memory, and compiling is the smaller part of a fit."""


@final
class Room(Module):
    """A `Room` holds an estimator, and the form of it that takes `Sample.with_room`."""

    exact: Estimator
    roomy: Estimator
    dim: int = eqx.field(static=True)

    @staticmethod
    def of(estimator: Estimator, data: object, placement: Placement | None = None) -> "Room | None":
        """Return None if this estimator or these data take a program of their own. A pair's is quick to compile."""
        if not isinstance(data, Sample) or data.has_room or data.rows > _MOST_ROWS or estimator.traits.fits_pairs:
            return None
        is_moved = placement is not None and (placement.get("vectorize") or placement.get("devices") is not None)
        roomy = estimator._with_room(data.dim) if is_room_free() and not is_moved else None
        return None if roomy is None else Room(estimator, roomy, data.dim)

    def restored(self, fit: Fit, data: Sample) -> Fit:
        """Turn the roomy estimator's fit, or a batch of them, into the exact one's."""
        model = self.exact._without_room(fit.padded_model, self.dim)
        return self.exact._after_room(replace(fit, padded_model=model), data)
