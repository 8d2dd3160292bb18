"""Copulas, vine copulas and copula-GARCH risk forecasts on JAX."""

from jaxcop._version import __version__
from jaxcop.copulas.parametric import BB1, BB6, BB7, BB8, Clayton, Frank, Gaussian, Gumbel, Independence, Joe, StudentT, Tawn
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.parametric.family import Family, Parameter
from jaxcop.copulas.parametric.tail_estimator import TailEstimator
from jaxcop.core.batching import batched
from jaxcop.core.checks import JaxcopWarning
from jaxcop.core.copula import Copula
from jaxcop.core.estimator import Estimator
from jaxcop.core.fit import Fit
from jaxcop.core.pair import PairCopula
from jaxcop.core.resources import setup
from jaxcop.core.status import Status
from jaxcop.dependence.concordance import kendall_tau, spearman_rho
from jaxcop.dependence.ranks import pseudo_obs
from jaxcop.dependence.tails import tail_curve, tail_dependence
from jaxcop.numerics.probability import Probability
from jaxcop.vines.estimator import SequentialEstimator, VineEstimator
from jaxcop.vines.structure import Structure
from jaxcop.vines.vine import Edge, Vine
from jaxcop.margins.arch_adapter import ArchMargins
from jaxcop.margins.estimator import GarchEstimator
from jaxcop.margins.garch import Garch
from jaxcop.risk.forecast import forecast_risk
from jaxcop.risk.result import Forecast
from jaxcop.risk import backtests
from jaxcop.risk.report import backtest, compare_forecasts
