from . import distributions, plots
from ._version import __version__
from .copulas import measures
from .copulas.base import Copula
from .copulas.bernstein.dynamic import DynamicBernsteinEstimator
from .copulas.bernstein.estimator import BernsteinEstimator, grid_size
from .copulas.bernstein.local import LocalBernsteinEstimator
from .copulas.bernstein.models import Bernstein, Checkerboard
from .copulas.best import BestOf
from .copulas.covariates.conditional import ConditionalCopula
from .copulas.covariates.estimator import CovariateEstimator
from .copulas.dynamic.dcc import Dcc
from .copulas.dynamic.dcc_estimator import DccEstimator
from .copulas.dynamic.gas import Gas
from .copulas.dynamic.gas_estimator import GasEstimator
from .copulas.estimator import CopulaEstimator
from .copulas.factor.elliptical import FactorCopula
from .copulas.factor.estimator import FactorEstimator
from .copulas.factor.pairs import PairFactorCopula
from .copulas.kernel.estimator import KernelEstimator
from .copulas.kernel.model import KernelCopula
from .copulas.mixture.estimator import MixtureEstimator
from .copulas.mixture.model import Mixture
from .copulas.multivariate.archimedean import MultivariateClayton, MultivariateFrank, MultivariateGumbel
from .copulas.multivariate.elliptical import MultivariateGaussian, MultivariateStudentT
from .copulas.multivariate.estimator import MultivariateEstimator
from .copulas.pair import PairCopula
from .copulas.parametric.bb1 import BB1
from .copulas.parametric.bb6 import BB6
from .copulas.parametric.bb7 import BB7
from .copulas.parametric.bb8 import BB8
from .copulas.parametric.clayton import Clayton
from .copulas.parametric.estimator import ParametricEstimator
from .copulas.parametric.family import Family
from .copulas.parametric.frank import Frank
from .copulas.parametric.gaussian import Gaussian
from .copulas.parametric.gumbel import Gumbel
from .copulas.parametric.independence import Independence
from .copulas.parametric.joe import Joe
from .copulas.parametric.selected import pair_from_tau
from .copulas.parametric.student import StudentT
from .copulas.parametric.tail_estimator import TailEstimator
from .copulas.parametric.tawn import Tawn
from .copulas.process import CopulaProcess
from .copulas.refit import SequentialEstimator
from .core.batching import batched
from .core.estimator import Estimator, Traits
from .core.fit import Fit
from .core.intervals import Intervals
from .core.likelihood import Likelihood
from .core.model import Model, Parametric
from .core.parameters import named_gradient, parameter_names, parameters
from .core.slots import Parameter, Slots
from .core.status import Status
from .dependence.concordance import kendall_tau, spearman_rho
from .dependence.ranks import pseudo_obs
from .dependence.sample import Columns, Sample
from .dependence.tails import tail_curve, tail_dependence
from .distributions.base import Distribution
from .inference import gof
from .inference.bootstrap import bootstrap
from .inference.derivatives import hessian, scores
from .inference.sandwich import covariance
from .io.exchange import from_pyvinecopulib, from_vinecopula, to_pyvinecopulib
from .io.storage import load, save
from .joint.distribution import JointDistribution
from .joint.estimator import JointEstimator
from .joint.table.estimator import DistributionEstimator
from .joint.table.model import TableDistribution
from .margins.aparch import Aparch, AparchEstimator
from .margins.arch_adapter import ArchMargins
from .margins.egarch import Egarch, EgarchEstimator
from .margins.estimator import MarginEstimator
from .margins.ewma import Ewma, EwmaEstimator
from .margins.garch.estimator import GarchEstimator
from .margins.garch.model import Garch
from .margins.process import ParametricProcess, Process, Series
from .margins.regressors import RegressionEstimator
from .numerics.probability import Probability
from .prices.positions import read_positions
from .prices.reading import example_prices, read_prices
from .prices.returns import log_returns
from .prices.shares import market_values
from .reporting.page import report
from .risk import backtests
from .risk.backtests.comparison import compare_forecasts, model_confidence_set
from .risk.backtests.table import backtest
from .risk.forecast import forecast_risk
from .risk.measures import Scenarios
from .risk.methods.choices import Rescaled, recommended
from .risk.methods.contract import Method
from .risk.result.forecast import Forecast
from .risk.result.revision import combine_forecasts, track_hit_rate
from .risk.simulation import simulate_returns
from .runtime.messages import JaxcopWarning
from .runtime.settings import setup
from .studies.running import study
from .vines.estimator import VineEstimator
from .vines.process import VineProcess
from .vines.search import search_structures
from .vines.sparsity import mbicv
from .vines.stacking import stack
from .vines.structure import Structure
from .vines.varying import VaryingPair
from .vines.vine import Edge, Vine

__all__ = [
    "BB1",
    "BB6",
    "BB7",
    "BB8",
    "Aparch",
    "AparchEstimator",
    "ArchMargins",
    "Bernstein",
    "BernsteinEstimator",
    "BestOf",
    "Checkerboard",
    "Clayton",
    "Columns",
    "ConditionalCopula",
    "Copula",
    "CopulaEstimator",
    "CopulaProcess",
    "CovariateEstimator",
    "Dcc",
    "DccEstimator",
    "Distribution",
    "DistributionEstimator",
    "DynamicBernsteinEstimator",
    "Edge",
    "Egarch",
    "EgarchEstimator",
    "Estimator",
    "Ewma",
    "EwmaEstimator",
    "FactorCopula",
    "FactorEstimator",
    "Family",
    "Fit",
    "Forecast",
    "Frank",
    "Garch",
    "GarchEstimator",
    "Gas",
    "GasEstimator",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Intervals",
    "JaxcopWarning",
    "Joe",
    "JointDistribution",
    "JointEstimator",
    "KernelCopula",
    "KernelEstimator",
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
    "PairFactorCopula",
    "Parameter",
    "Parametric",
    "ParametricEstimator",
    "ParametricProcess",
    "Probability",
    "Process",
    "RegressionEstimator",
    "Rescaled",
    "Sample",
    "Scenarios",
    "SequentialEstimator",
    "Series",
    "Slots",
    "Status",
    "Structure",
    "StudentT",
    "TableDistribution",
    "TailEstimator",
    "Tawn",
    "Traits",
    "VaryingPair",
    "Vine",
    "VineEstimator",
    "VineProcess",
    "__version__",
    "backtest",
    "backtests",
    "batched",
    "bootstrap",
    "combine_forecasts",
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
    "market_values",
    "mbicv",
    "measures",
    "model_confidence_set",
    "named_gradient",
    "pair_from_tau",
    "parameter_names",
    "parameters",
    "plots",
    "pseudo_obs",
    "read_positions",
    "read_prices",
    "recommended",
    "report",
    "save",
    "scores",
    "search_structures",
    "setup",
    "simulate_returns",
    "spearman_rho",
    "stack",
    "study",
    "tail_curve",
    "tail_dependence",
    "to_pyvinecopulib",
    "track_hit_rate",
]
