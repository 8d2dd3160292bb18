"""The words that options take. It imports no JAX, so that the command line can check them at once."""

from typing import Literal

MeanName = Literal["constant", "zero", "arma", "in-mean", "arma-in-mean"]
LawName = Literal["normal", "t", "skew-t", "ged"]
FromUniform = Literal["fitted", "empirical", "pareto"]
Sampler = Literal["random", "sobol", "importance"]
Layout = Literal["wide", "long", "transposed"]
RouteName = Literal["auto", "loop", "wide"]

LEVELS = (0.01, 0.025)
"""The tail probabilities that are forecast by default: those of Basel's VaR and ES."""
