"""Built-in estimators and methods as the calls that make them, which stay valid in every later release."""

import inspect
from collections.abc import Sequence

import numpy as np

from jaxcop.copulas.bernstein.dynamic import DynamicBernsteinEstimator
from jaxcop.copulas.bernstein.estimator import BernsteinEstimator
from jaxcop.copulas.bernstein.local import LocalBernsteinEstimator
from jaxcop.copulas.best import BestOf
from jaxcop.copulas.dynamic.dcc_estimator import DccEstimator
from jaxcop.copulas.dynamic.gas_estimator import GasEstimator
from jaxcop.copulas.factor.estimator import FactorEstimator
from jaxcop.copulas.kernel.estimator import KernelEstimator
from jaxcop.copulas.mixture.estimator import MixtureEstimator
from jaxcop.copulas.multivariate.estimator import MultivariateEstimator
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.parametric.tail_estimator import TailEstimator
from jaxcop.copulas.refit import SequentialEstimator
from jaxcop.io.encoding import decoded, encoded
from jaxcop.joint.estimator import JointEstimator
from jaxcop.margins.aparch import AparchEstimator
from jaxcop.margins.egarch import EgarchEstimator
from jaxcop.margins.ewma import EwmaEstimator
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.risk.methods.choices import Rescaled
from jaxcop.risk.methods.fixed import FixedCopula, FixedMargins
from jaxcop.risk.methods.garch import PortfolioGarch
from jaxcop.risk.methods.historical import FilteredHistorical, Historical
from jaxcop.vines.estimator import VineEstimator

_KINDS: tuple[type, ...] = (
    *(BernsteinEstimator, DynamicBernsteinEstimator, LocalBernsteinEstimator, DccEstimator, GasEstimator),
    *(MixtureEstimator, MultivariateEstimator, ParametricEstimator, TailEstimator, VineEstimator),
    *(KernelEstimator, BestOf, SequentialEstimator, JointEstimator, FactorEstimator, FixedCopula),
    *(AparchEstimator, EgarchEstimator, EwmaEstimator, GarchEstimator, FixedMargins),
    *(FilteredHistorical, Historical, PortfolioGarch, Rescaled),
)
_CALLS = {kind.__name__: kind for kind in _KINDS}


def as_call(choice: object, arrays: list[np.ndarray]) -> object:
    """Raise a ValueError for anything that is not built in."""
    kind = type(choice)
    if isinstance(choice, tuple):
        return [as_call(part, arrays) for part in choice]
    if kind not in _KINDS:
        return encoded(choice, True, arrays)
    arguments = {name: as_call(getattr(choice, name), arrays) for name in inspect.signature(kind).parameters}
    return {"call": kind.__name__, "arguments": arguments}


def called(node: object, types: dict[str, type], version: int, arrays: Sequence[np.ndarray]) -> object:
    if isinstance(node, list):
        return tuple(called(part, types, version, arrays) for part in node)
    if not isinstance(node, dict) or "call" not in node:
        return decoded(node, types, version, arrays)
    arguments = {name: called(value, types, version, arrays) for name, value in node["arguments"].items()}
    return _CALLS[node["call"]](**arguments)
