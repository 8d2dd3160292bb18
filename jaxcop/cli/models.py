"""The models that ``--copula`` names."""

from argparse import Namespace

from jaxcop.copulas.bernstein.dynamic import DynamicBernsteinEstimator
from jaxcop.copulas.bernstein.estimator import BernsteinEstimator
from jaxcop.copulas.mixture.estimator import MixtureEstimator
from jaxcop.copulas.multivariate.estimator import MultivariateEstimator
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.parametric.tail_estimator import TailEstimator
from jaxcop.risk.choices import BASELINES, MethodChoice
from jaxcop.vines.estimator import VineEstimator

_PAIRS = {
    "vine": ParametricEstimator,
    "mixture-vine": MixtureEstimator,
    "bernstein-vine": BernsteinEstimator,
    "tail-vine": TailEstimator,
}
_GRIDS = {"bernstein": BernsteinEstimator, "bernstein-dynamic": DynamicBernsteinEstimator}


def chosen_copulas(options: Namespace) -> dict[str, MethodChoice]:
    names = options.copula or ["vine"]
    if options.families and "vine" not in names:
        raise ValueError("--families goes with --copula vine.")
    if (options.truncation is not None or options.stress) and not set(names) & set(_PAIRS):
        raise ValueError(f"--truncation and --stress need one of the vines: --copula {', '.join(_PAIRS)}.")
    return {name: _estimator(name, options) for name in names}


def _estimator(name: str, options: Namespace) -> MethodChoice:
    if name == "vine" and options.families:
        families = options.families.replace(" ", "")
        return VineEstimator(
            ParametricEstimator(families.split(",") if "," in families else families), truncation=options.truncation
        )
    if name in _PAIRS:
        return VineEstimator(_PAIRS[name](), truncation=options.truncation)
    if name in _GRIDS:
        return _GRIDS[name]()
    return BASELINES[name] if name in BASELINES else MultivariateEstimator(name)
