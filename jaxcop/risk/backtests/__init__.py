"""Tests of VaR and ES forecasts, for one series of shape (days,) or for many of shape (..., days).

``pvalue`` holds its size in small samples. It is exact where that is possible, and otherwise comes from ``replicates``
simulated series: ``(1 + k) / (1 + n)`` for k of n at least as extreme, so that ties count against rejection. Only
simulated series on which the test is defined are counted. The tests of clustering (`independence` and the two of
durations) simulate series with the observed number of hits, so a wrong hit rate does not make them reject.

``level`` is the tail probability, and losses, VaR and ES are positive when money is lost.
"""

from jaxcop.risk.backtests.betting import e_backtest
from jaxcop.risk.backtests.coverage import conditional_coverage, independence, kupiec, traffic_light
from jaxcop.risk.backtests.durations import eacd_duration, weibull_duration
from jaxcop.risk.backtests.dynamic import dynamic_quantile
from jaxcop.risk.backtests.losses import confidence_set_pvalues, diebold_mariano, fissler_ziegel_loss, quantile_loss
from jaxcop.risk.backtests.shortfall import acerbi_szekely, mcneil_frey, wong

__all__ = [
    "acerbi_szekely",
    "conditional_coverage",
    "confidence_set_pvalues",
    "diebold_mariano",
    "dynamic_quantile",
    "e_backtest",
    "eacd_duration",
    "fissler_ziegel_loss",
    "independence",
    "kupiec",
    "mcneil_frey",
    "quantile_loss",
    "traffic_light",
    "weibull_duration",
    "wong",
]
