"""Copulas, vine copulas and copula-GARCH risk forecasts on JAX."""

from jaxcop import distributions, plots
from jaxcop._version import __version__
from jaxcop.copulas import measures
from jaxcop.copulas.base import Copula
from jaxcop.copulas.bernstein.dynamic import DynamicBernsteinEstimator
from jaxcop.copulas.bernstein.estimator import BernsteinEstimator, grid_size
from jaxcop.copulas.bernstein.local import LocalBernsteinEstimator
from jaxcop.copulas.bernstein.models import Bernstein, Checkerboard
from jaxcop.copulas.estimator import CopulaEstimator
from jaxcop.copulas.mixture.estimator import MixtureEstimator
from jaxcop.copulas.mixture.model import Mixture
from jaxcop.copulas.multivariate.archimedean import MultivariateClayton, MultivariateFrank, MultivariateGumbel
from jaxcop.copulas.multivariate.elliptical import MultivariateGaussian, MultivariateStudentT
from jaxcop.copulas.multivariate.estimator import MultivariateEstimator
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.bb1 import BB1
from jaxcop.copulas.parametric.bb6 import BB6
from jaxcop.copulas.parametric.bb7 import BB7
from jaxcop.copulas.parametric.bb8 import BB8
from jaxcop.copulas.parametric.clayton import Clayton
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.frank import Frank
from jaxcop.copulas.parametric.gaussian import Gaussian
from jaxcop.copulas.parametric.gumbel import Gumbel
from jaxcop.copulas.parametric.independence import Independence
from jaxcop.copulas.parametric.joe import Joe
from jaxcop.copulas.parametric.selected import pair_from_tau
from jaxcop.copulas.parametric.student import StudentT
from jaxcop.copulas.parametric.tail_estimator import TailEstimator
from jaxcop.copulas.parametric.tawn import Tawn
from jaxcop.copulas.process import CopulaProcess
from jaxcop.copulas.refit import SequentialEstimator
from jaxcop.core.batching import batched
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.likelihood import Likelihood, Rows
from jaxcop.core.model import Model, Parametric
from jaxcop.core.parameters import named_gradient, parameter_names, parameters
from jaxcop.core.slots import Parameter, Slots
from jaxcop.core.status import Status
from jaxcop.dependence.concordance import kendall_tau, spearman_rho
from jaxcop.dependence.ranks import pseudo_obs
from jaxcop.dependence.sample import Columns, Sample
from jaxcop.dependence.tails import tail_curve, tail_dependence
from jaxcop.distributions.base import Distribution
from jaxcop.inference import gof
from jaxcop.inference.bootstrap import bootstrap
from jaxcop.inference.derivatives import hessian, scores
from jaxcop.inference.sandwich import covariance
from jaxcop.io.exchange import from_pyvinecopulib, from_vinecopula, to_pyvinecopulib
from jaxcop.io.storage import load, save
from jaxcop.joint.distribution import JointDistribution
from jaxcop.joint.estimator import JointEstimator
from jaxcop.margins.arch_adapter import ArchMargins
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.margins.garch.model import Garch
from jaxcop.margins.process import ParametricProcess, Process, Series
from jaxcop.numerics.probability import Probability
from jaxcop.prices.reading import example_prices, read_prices
from jaxcop.prices.returns import log_returns
from jaxcop.risk import backtests
from jaxcop.risk.forecast import forecast_risk
from jaxcop.risk.methods.base import Method, Scenarios
from jaxcop.risk.report import backtest, compare_forecasts
from jaxcop.risk.result import Forecast
from jaxcop.runtime.messages import JaxcopWarning
from jaxcop.runtime.settings import setup
from jaxcop.vines.estimator import VineEstimator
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
    "Columns",
    "Copula",
    "CopulaEstimator",
    "CopulaProcess",
    "Distribution",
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
    "Likelihood",
    "LocalBernsteinEstimator",
    "MarginEstimator",
    "Method",
    "Mixture",
    "MixtureEstimator",
    "Model",
    "MultivariateClayton",
    "MultivariateEstimator",
    "MultivariateFrank",
    "MultivariateGaussian",
    "MultivariateGumbel",
    "MultivariateStudentT",
    "PairCopula",
    "Parameter",
    "Parametric",
    "ParametricEstimator",
    "ParametricProcess",
    "Probability",
    "Process",
    "Rows",
    "Sample",
    "Scenarios",
    "SequentialEstimator",
    "Series",
    "Slots",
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
    "distributions",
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
    "named_gradient",
    "pair_from_tau",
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
