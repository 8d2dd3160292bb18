"""Copulas calibrated to tail dependence (Siburg, Stoimenov and Weiß 2013)."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.estimator import PairEstimator
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.bb1 import BB1
from jaxcop.copulas.parametric.bb7 import BB7
from jaxcop.copulas.parametric.catalogue import FamilyName, family_named
from jaxcop.copulas.parametric.clayton import Clayton
from jaxcop.copulas.parametric.family import Family, boxes
from jaxcop.copulas.parametric.gumbel import Gumbel
from jaxcop.copulas.parametric.joe import Joe
from jaxcop.copulas.parametric.rotation import ROTATIONS, unrotated
from jaxcop.copulas.parametric.selected import SelectedPair
from jaxcop.core.fit import Fit
from jaxcop.core.status import Status, flagged
from jaxcop.dependence.concordance import ranked_columns, sample_tau, sort_keys
from jaxcop.dependence.sample import Sample
from jaxcop.dependence.tails import tail_coefficient
from jaxcop.runtime.messages import check_choice, check_count


@final
class TailEstimator(PairEstimator[PairCopula]):
    """Set a family's parameters so that its tail dependence equals the nonparametric estimate.

    That estimate is biased upward (see `tail_dependence`), so the model errs towards joint extremes. An estimate of 0
    gives independence and one of 1 the edge of the family's box, both with the status "at bound".

    Parameters
    ----------
    family
        "clayton" matches the lower tail, "gumbel" and "joe" the upper, and "bb1" and "bb7" both.
    rotation
        180 gives the survival form, which matches the opposite tail.
    k
        The number of extreme rows; by default the plateau rule chooses.
    follow_sign
        Turn it by a further 90 degrees where Kendall's tau has the other sign than that rotation.
    """

    family: type[Family] = eqx.field(static=True)
    rotation: int = eqx.field(static=True)
    k: int | None = eqx.field(static=True)
    follow_sign: bool = eqx.field(static=True)

    def __init__(
        self, family: FamilyName = "clayton", rotation: int = 0, k: int | None = None, follow_sign: bool = True
    ) -> None:
        self.family = family_named(family)
        check_choice(self.family.name, "family", (f.name for f in (Clayton, Gumbel, Joe, BB1, BB7)))
        check_choice(rotation, "rotation", ROTATIONS)
        self.rotation = rotation
        self.k = None if k is None else check_count(k, "k")
        self.follow_sign = follow_sign

    def fit_one(self, sample: Sample, /) -> Fit:
        is_opposed = (sample_tau(sample) < 0) != (self.rotation % 180 == 90) if self.follow_sign else False
        rotation = jnp.int32((self.rotation + 90 * is_opposed) % 360)
        keys = jnp.stack([sort_keys(p) for p in unrotated(sample.u[0], sample.u[1], rotation)])
        weights = sample.weights * jnp.sum(sample.weights > 0) / sample.nobs
        first, second = ranked_columns(keys, weights)
        lower, upper = (tail_coefficient(side, self.k, first, second, weights) for side in (False, True))
        low, high, _ = (table[0] for table in boxes([self.family], len(self.family.parameters), sample.dtype))
        values = jnp.clip(jnp.stack(self._matching(lower, upper)), low, high)
        model = SelectedPair((self.family,), jnp.int32(0), rotation, values)
        status = flagged(jnp.int32(0), jnp.any((values <= low) | (values >= high)), Status.AT_BOUND)
        status = flagged(status, (self.k or 0) > jnp.sum(weights) + 0.5, Status.DEGENERATE)
        return Fit(model, sample.total(model.log_density(sample.u)), sample.nobs, status=status)

    def _matching(self, lower: Array, upper: Array) -> list[Array]:
        clayton = math.log(2) / jnp.abs(jnp.log(lower))
        gumbel = math.log(2) / jnp.abs(jnp.log(2 - upper))
        if self.family is BB1:
            return [clayton / jnp.minimum(gumbel, BB1.parameters[1].box[1]), gumbel]
        return [gumbel, clayton] if self.family is BB7 else [clayton if self.family is Clayton else gumbel]
