"""How the state of a score-driven pair becomes its family's first parameter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.copulas.parametric.clayton import Clayton
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.frank import Frank
from jaxcop.copulas.parametric.gaussian import Gaussian
from jaxcop.copulas.parametric.gumbel import Gumbel
from jaxcop.copulas.parametric.joe import Joe
from jaxcop.copulas.parametric.student import StudentT

ELLIPTICAL = (Gaussian, StudentT)
_FRANK_UNIT = 5.0
"""With this, Frank's tau grows with the state about as a Gaussian pair's does."""


class Link(NamedTuple):
    parameter_at: Callable[[Array], Array]
    state_at: Callable[[Array], Array]
    reach: tuple[float, float]
    """The state is kept within this, and so the parameter within its box."""


def link_of(family: type[Family]) -> Link:
    low, high = family.parameters[0].box
    if family in ELLIPTICAL:
        return Link(jnp.tanh, jnp.arctanh, (math.atanh(low), math.atanh(high)))
    if family is Frank:
        return Link(lambda f: _FRANK_UNIT * f, lambda x: x / _FRANK_UNIT, (low / _FRANK_UNIT, high / _FRANK_UNIT))
    if family in (Clayton, Gumbel, Joe):
        return Link(lambda f: low + jnp.exp(f), lambda x: jnp.log(x - low), (-10.0, math.log(high - low)))
    return Link(lambda f: low + (high - low) * jax.nn.sigmoid(f), lambda x: jnp.log((x - low) / (high - x)), (-12, 12))
