"""The innovations that an estimator of volatility is told to fit."""

from collections.abc import Callable

import jax
from jax import Array

from jaxcop._words import LawName
from jaxcop.core.module import Constant, assemble, replace
from jaxcop.distributions.base import Distribution
from jaxcop.distributions.ged import Ged
from jaxcop.distributions.normal import Normal
from jaxcop.distributions.student import SkewStudent, UnitStudent
from jaxcop.numerics.elementary import reciprocal
from jaxcop.runtime.messages import check_choice

StaticLaw = LawName | Constant[Distribution]
_LAWS = {
    "normal": Normal(),
    "t": assemble(UnitStudent, df=7.0),
    "skew-t": assemble(SkewStudent, df=7.0, skew=0.0),
    "ged": assemble(Ged, shape=1.5),
}


def as_static(innovations: LawName | Distribution) -> StaticLaw:
    """Check a user's choice, and give it in a form for a static field."""
    if isinstance(innovations, Distribution):
        innovations._require_single("innovations=")
        return Constant(jax.device_get(innovations))
    check_choice(innovations, "innovations (unless it is a jc.Distribution)", _LAWS)
    return innovations


def as_chosen(law: StaticLaw) -> LawName | Distribution:
    return law.value if isinstance(law, Constant) else law


def starting_law(law: StaticLaw) -> Distribution:
    """Return the law at the values from which its parameters are searched."""
    return law.value if isinstance(law, Constant) else _LAWS[law]


def search_rows(law: Distribution) -> list[tuple[float, ...]]:
    """Give each parameter's start, lower bound and upper bound, on the scale that is searched."""
    rows = []
    for parameter, value in zip(law.parameters, law.values, strict=True):
        row = (float(value), *parameter.box)
        rows.append(tuple(-1 / entry for entry in row) if parameter.reciprocal else row)
    return rows


def law_at(law: Distribution, *shape: Array, invert: Callable[[Array], Array] = reciprocal) -> Distribution:
    """Return the law at values on that scale."""
    searched = zip(law.parameters, shape, strict=True)
    return replace(law, **{own.name: -invert(x) if own.reciprocal else x for own, x in searched})
