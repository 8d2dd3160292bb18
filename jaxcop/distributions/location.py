"""Normal and t laws with a location and a scale."""

from collections.abc import Iterator
from typing import final

import numpy as np
from jax import Array

from jaxcop.core.model import Requirement
from jaxcop.core.module import show
from jaxcop.distributions.base import Distribution
from jaxcop.numerics import student
from jaxcop.numerics.elementary import log
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.probability import Probability


@final
class LocationScale(Distribution):
    """The law of ``loc + scale z``, where z is standard normal, or standard t given ``df``."""

    loc: Array
    scale: Array
    df: Array | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.loc)

    def cdf(self, x: Array) -> Probability:
        z = (x - self.loc) / self.scale
        return Probability.from_normal_score(z) if self.df is None else student.cdf(z, self.df)

    def log_density(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        return (-0.5 * z * z - LOG_SQRT_2PI if self.df is None else student.logpdf(z, self.df)) - log(self.scale)

    def quantile(self, p: Probability) -> Array:
        return self.loc + self.scale * (p.normal_score if self.df is None else student.quantile(p, self.df))

    def requirements(self) -> Iterator[Requirement]:
        yield self.scale > 0, f"scale must be positive, not {show(self.scale)}."
        if self.df is not None:
            yield (self.df >= 1) & (self.df <= 500), f"df must be from 1 to 500, not {show(self.df)}."
