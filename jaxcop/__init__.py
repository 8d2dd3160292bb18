"""Copulas, vine copulas and copula-GARCH risk forecasts on JAX."""

from jaxcop import plots
from jaxcop._version import __version__
from jaxcop.copulas.base import Copula
from jaxcop.copulas.bernstein.dynamic import DynamicBernsteinEstimator
from jaxcop.copulas.bernstein.estimator import BernsteinEstimator, grid_size
from jaxcop.copulas.bernstein.local import LocalBernsteinEstimator
from jaxcop.copulas.bernstein.models import Bernstein, Checkerboard
from jaxcop.copulas.estimator import Estimator
from jaxcop.copulas.mixture.estimator import MixtureEstimator
from jaxcop.copulas.mixture.model import Mixture
from jaxcop.copulas.multivariate.archimedean import MultivariateClayton, MultivariateFrank, MultivariateGumbel
from jaxcop.copulas.multivariate.elliptical import MultivariateGaussian, MultivariateStudentT
from jaxcop.copulas.multivariate.estimator import MultivariateEstimator
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric import (
    BB1,
    BB6,
    BB7,
    BB8,
    Clayton,
    Frank,
    Gaussian,
    Gumbel,
    Independence,
    Joe,
    StudentT,
    Tawn,
)
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.parametric.family import Family, Parameter
from jaxcop.copulas.parametric.tail_estimator import TailEstimator
from jaxcop.core.batching import batched
from jaxcop.core.fit import Fit
from jaxcop.core.parameters import parameter_names, parameters
from jaxcop.core.status import Status
from jaxcop.dependence import measures
from jaxcop.dependence.concordance import kendall_tau, spearman_rho
from jaxcop.dependence.ranks import pseudo_obs
from jaxcop.dependence.tails import tail_curve, tail_dependence
from jaxcop.inference import gof
from jaxcop.inference.bootstrap import bootstrap
from jaxcop.inference.derivatives import hessian, scores
from jaxcop.inference.sandwich import covariance
from jaxcop.io.exchange import from_pyvinecopulib, from_vinecopula, to_pyvinecopulib
from jaxcop.io.storage import load, save
from jaxcop.joint.distribution import JointDistribution
from jaxcop.joint.estimator import JointEstimator
from jaxcop.margins.arch_adapter import ArchMargins
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.margins.garch.model import Garch
from jaxcop.numerics.probability import Probability
from jaxcop.prices.reading import example_prices, read_prices
from jaxcop.prices.returns import log_returns
from jaxcop.risk import backtests
from jaxcop.risk.forecast import forecast_risk
from jaxcop.risk.report import backtest, compare_forecasts
from jaxcop.risk.result import Forecast
from jaxcop.runtime.messages import JaxcopWarning
from jaxcop.runtime.settings import setup
from jaxcop.vines.estimator import SequentialEstimator, VineEstimator
from jaxcop.vines.search import search_structures
from jaxcop.vines.structure import Structure
from jaxcop.vines.varying import VaryingPair
from jaxcop.vines.vine import Edge, Vine

__all__ = [
    "BB1",
    "BB6",
    "BB7",
    "BB8",
    "ArchMargins",
    "Bernstein",
    "BernsteinEstimator",
    "Checkerboard",
    "Clayton",
    "Copula",
    "DynamicBernsteinEstimator",
    "Edge",
    "Estimator",
    "Family",
    "Fit",
    "Forecast",
    "Frank",
    "Garch",
    "GarchEstimator",
    "Gaussian",
    "Gumbel",
    "Independence",
    "JaxcopWarning",
    "Joe",
    "JointDistribution",
    "JointEstimator",
    "LocalBernsteinEstimator",
    "Mixture",
    "MixtureEstimator",
    "MultivariateClayton",
    "MultivariateEstimator",
    "MultivariateFrank",
    "MultivariateGaussian",
    "MultivariateGumbel",
    "MultivariateStudentT",
    "PairCopula",
    "Parameter",
    "ParametricEstimator",
    "Probability",
    "SequentialEstimator",
    "Status",
    "Structure",
    "StudentT",
    "TailEstimator",
    "Tawn",
    "VaryingPair",
    "Vine",
    "VineEstimator",
    "__version__",
    "backtest",
    "backtests",
    "batched",
    "bootstrap",
    "compare_forecasts",
    "covariance",
    "example_prices",
    "forecast_risk",
    "from_pyvinecopulib",
    "from_vinecopula",
    "gof",
    "grid_size",
    "hessian",
    "kendall_tau",
    "load",
    "log_returns",
    "measures",
    "parameter_names",
    "parameters",
    "plots",
    "pseudo_obs",
    "read_prices",
    "save",
    "scores",
    "search_structures",
    "setup",
    "spearman_rho",
    "tail_curve",
    "tail_dependence",
    "to_pyvinecopulib",
]
