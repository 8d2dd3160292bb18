"""Univariate laws. These have mean 0 and variance 1, and serve as the innovations of a volatility model."""

from jaxcop.distributions.ged import Ged
from jaxcop.distributions.normal import Normal
from jaxcop.distributions.student import SkewStudent, UnitStudent

__all__ = ["Ged", "Normal", "SkewStudent", "UnitStudent"]
