"""Tests of a copula's fit, of independence, and of one model against another.

The tests of fit take a `Fit` and its data, which may be `Intervals`. Their p-values come from a parametric bootstrap:
``replicates`` samples are drawn from the fitted model, ranked (unless ``ranks=False``), and refitted by the fit's own
estimator. Given a plain model, they test that very model and refit nothing. ``replicates=0`` gives the statistic alone.
Further keywords go to `batched`.
"""

from jaxcop.inference.gof.comparison import clarke, independence, vuong
from jaxcop.inference.gof.distances import chen_fan_patton, cramer_von_mises, rosenblatt
from jaxcop.inference.gof.information import white
from jaxcop.inference.gof.ratio import likelihood_ratio
from jaxcop.inference.gof.simplified import simplifying

__all__ = [
    "chen_fan_patton",
    "clarke",
    "cramer_von_mises",
    "independence",
    "likelihood_ratio",
    "rosenblatt",
    "simplifying",
    "vuong",
    "white",
]
