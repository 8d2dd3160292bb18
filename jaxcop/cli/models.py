"""The models that the options name."""

import inspect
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
from jaxcop.risk.methods.choices import BASELINES, MethodChoice, recommended
from jaxcop.risk.settings import OPTIONS
from jaxcop.vines.estimator import VineEstimator

DEFAULT = "recommended"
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
_VOLATILITIES = {"garch": GarchEstimator, "egarch": EgarchEstimator, "aparch": AparchEstimator, "ewma": EwmaEstimator}
_OF_MARGINS = ("volatility", "garch", "mean", "innovations", "min_alpha")
_OF_FORECASTS = ("window", "seed", *(name for name in OPTIONS if name not in ("horizon", "compounding")))


def chosen_models(options: Namespace, base: dict[str, Any] | None = None) -> list[dict[str, Any]]:
    """Return options of `forecast_risk`, with a dict as ``copula``.

    What is not named is as in ``base``, or the default.

    Beside named copulas the default model keeps its own margins, and then needs a call of its own.
    """
    base = base or {name: recommended()[name] for name in ("copula", "margins")}
    names = options.copula or (["vine"] if options.families or options.truncation is not None else [])
    has_default = bool(options.preset) or not names
    if options.families and "vine" not in names:
        raise ValueError("--families goes with --copula vine.")
    if options.truncation is not None and not set(names) & set(_PAIRS):
        raise ValueError(f"--truncation needs one of the vines: --copula {', '.join(_PAIRS)}.")
    if options.command == "backtest" and options.stress and not has_default and not any(map(takes_stress, names)):
        raise ValueError("--stress needs the default model or a copula, and not only baselines.")
    default = {DEFAULT: base["copula"]} if has_default else {}
    named = {name: _estimator(name, options) for name in names}
    margins = _margins(options, base["margins"])
    models = [{"copula": default | named, "margins": margins}]
    if default and named and margins is not base["margins"]:
        models = [{"copula": default}, {"copula": named, "margins": margins}]
    return [base | model | _given(options, _OF_FORECASTS) for model in models]


def takes_stress(name: str | None) -> bool:
    return name not in BASELINES


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name, None) is not None}


def _margins(options: Namespace, base: MarginEstimator) -> MarginEstimator:
    given = _given(options, _OF_MARGINS)
    if not given:
        return base
    own_name = next((name for name, kind in _VOLATILITIES.items() if isinstance(base, kind)), "garch")
    name = given.pop("volatility", own_name)
    unsuited = {"garch": (), "ewma": ("garch", "mean", "min_alpha")}.get(name, ("garch",))
    for option in sorted(given.keys() & set(unsuited)):
        raise ValueError(f"--{option.replace('_', '-')} does not go with --volatility {name}. Leave it out.")
    kind = _VOLATILITIES[name]
    kept: dict[str, Any] = {own: getattr(base, own) for own in inspect.signature(kind).parameters if name == own_name}
    orders = dict(zip("pqo", given.pop("garch", ()), strict=False))
    return kind(**(kept | orders | given))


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
