"""The models that the options name."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from jaxcop.copulas.bernstein.dynamic import DynamicBernsteinEstimator
from jaxcop.copulas.bernstein.estimator import BernsteinEstimator
from jaxcop.copulas.dynamic.dcc_estimator import DccEstimator
from jaxcop.copulas.dynamic.gas_estimator import GasEstimator
from jaxcop.copulas.mixture.estimator import MixtureEstimator
from jaxcop.copulas.multivariate.estimator import MultivariateEstimator
from jaxcop.copulas.parametric.estimator import ParametricEstimator
from jaxcop.copulas.parametric.tail_estimator import TailEstimator
from jaxcop.margins.aparch import AparchEstimator
from jaxcop.margins.egarch import EgarchEstimator
from jaxcop.margins.estimator import MarginEstimator
from jaxcop.margins.ewma import EwmaEstimator
from jaxcop.margins.garch.estimator import GarchEstimator
from jaxcop.risk.choices import BASELINES, MethodChoice, recommended
from jaxcop.vines.estimator import VineEstimator

_PAIRS = {
    "vine": ParametricEstimator,
    "mixture-vine": MixtureEstimator,
    "bernstein-vine": BernsteinEstimator,
    "tail-vine": TailEstimator,
    "gas-vine": GasEstimator,
}
_WHOLE = {
    "bernstein": BernsteinEstimator(),
    "bernstein-dynamic": DynamicBernsteinEstimator(),
    "dcc": DccEstimator(),
    "cdcc": DccEstimator(corrected=True),
}
_STRESSED = (*_PAIRS, "gaussian", "student", "dcc", "cdcc", "recommended")
_VOLATILITIES = {"garch": GarchEstimator, "egarch": EgarchEstimator, "aparch": AparchEstimator, "ewma": EwmaEstimator}
_OF_MARGINS = ("volatility", "garch", "mean", "innovations", "min_alpha")
_PLAIN = {"window": 500, "sampler": "random", "from_uniform": "fitted"}


def chosen_models(options: Namespace) -> list[dict[str, Any]]:
    """Give the options of `forecast_risk` for the preset, and for the named copulas. ``copula`` is a dict in each."""
    names = options.copula or ([] if options.preset else ["vine"])
    if options.families and "vine" not in names:
        raise ValueError("--families goes with --copula vine.")
    if options.truncation is not None and not set(names) & set(_PAIRS):
        raise ValueError(f"--truncation needs one of the vines: --copula {', '.join(_PAIRS)}.")
    if options.stress and not any(map(takes_stress, [*names, options.preset])):
        raise ValueError(
            f"--stress needs the preset, or one of the vines or these: {', '.join(_STRESSED[len(_PAIRS) : -1])}."
        )
    if not names and _given(options, _OF_MARGINS):
        raise ValueError("A preset has its own margins. Add a --copula for those that you name, or leave them out.")
    models = []
    if options.preset:
        preset = recommended()
        models.append(preset | {"copula": {options.preset: preset["copula"]}})
    if names:
        copulas = {name: _estimator(name, options) for name in names}
        models.append(_PLAIN | {"copula": copulas, "margins": _margins(options)})
    return [model | _given(options, _PLAIN) for model in models]


def takes_stress(name: str | None) -> bool:
    return name in _STRESSED


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _margins(options: Namespace) -> MarginEstimator:
    given = _given(options, _OF_MARGINS)
    name = given.pop("volatility", "garch")
    unsuited = {"garch": (), "ewma": ("garch", "mean", "min_alpha")}.get(name, ("garch",))
    for option in sorted(given.keys() & set(unsuited)):
        raise ValueError(f"--{option.replace('_', '-')} does not go with --volatility {name}. Leave it out.")
    orders = given.pop("garch", ())
    return _VOLATILITIES[name](*orders, **given)


def _estimator(name: str, options: Namespace) -> MethodChoice:
    if name == "vine" and options.families:
        families = options.families.replace(" ", "")
        return VineEstimator(
            ParametricEstimator(families.split(",") if "," in families else families), truncation=options.truncation
        )
    if name in _PAIRS:
        gaussian_after = 1 if name == "gas-vine" else None
        return VineEstimator(_PAIRS[name](), truncation=options.truncation, gaussian_after=gaussian_after)
    if name in _WHOLE:
        return _WHOLE[name]
    return BASELINES[name] if name in BASELINES else MultivariateEstimator(name)
