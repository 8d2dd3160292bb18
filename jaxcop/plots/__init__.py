"""Figures, in matplotlib. Each draws on the axes it is given, or on new ones, and returns them."""

from jaxcop.plots.copulas import contour, pairs, tau_path, trees
from jaxcop.plots.estimation import em_path, estimates, grid_criterion, tail_curve
from jaxcop.plots.factors import loadings
from jaxcop.plots.laws import conditional, conditional_tau
from jaxcop.plots.risk import forecast
from jaxcop.plots.studies import study

__all__ = [
    "conditional",
    "conditional_tau",
    "contour",
    "em_path",
    "estimates",
    "forecast",
    "grid_criterion",
    "loadings",
    "pairs",
    "study",
    "tail_curve",
    "tau_path",
    "trees",
]
