"""The score-driven pair-copula of Creal, Koopman and Lucas (2013)."""

from collections.abc import Iterator
from typing import Literal, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxcop.copulas.dynamic.links import ELLIPTICAL, link_of
from jaxcop.copulas.parametric.catalogue import FamilyName, family_named
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.rotation import ROTATIONS, unrotated
from jaxcop.copulas.parametric.student import DEGREES_OF_FREEDOM, StudentT
from jaxcop.copulas.process import CopulaProcess
from jaxcop.core.model import Parametric, Requirement
from jaxcop.core.module import show
from jaxcop.core.slots import Parameter, Slots
from jaxcop.dependence.sample import Sample
from jaxcop.numerics import student
from jaxcop.numerics.elementary import at_least, at_most, reciprocal
from jaxcop.numerics.filters import states_before
from jaxcop.numerics.probability import Probability
from jaxcop.runtime.messages import check_choice
from jaxcop.runtime.tracing import take

Scaling = Literal["unit", "inverse-sqrt-fisher"]
_ALPHA = Parameter("alpha", box=(0, 2))
_BETA = Parameter("beta", box=(0, 0.999), valid=(0, 1))


@final
class Gas(CopulaProcess[Array], Parametric):
    """This pair-copula's parameter is driven by its score.

    On day t it is the ``family`` with the first parameter ``link(f[t])``, where

    ``f[t+1] = level + beta (f[t] - level) + alpha s[t]``, and ``f[0] = level``.

    s is the derivative in f of the day's log density. The link is ``tanh(f)`` for a correlation, ``exp(f)`` for
    Clayton, ``1 + exp(f)`` for Gumbel and Joe, ``5 f`` for Frank, and for a family of your own the logistic function
    onto its box. f is clipped so that the parameter stays in that box.

    Attributes
    ----------
    df
        For the family "student", where it is constant.
    scaling
        "unit", or "inverse-sqrt-fisher" to divide s by its standard deviation.
    """

    family: type[Family] = eqx.field(static=True)
    level: Array
    alpha: Array
    beta: Array
    df: Array | None = None
    rotation: int = eqx.field(static=True, default=0)
    scaling: Scaling = eqx.field(static=True, default="unit")

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", checked_family(self.family, self.rotation, self.scaling))
        if (self.df is None) == (self.family is StudentT):
            raise ValueError('df goes with the family "student", which needs it.')
        super().__post_init__()

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return parameters_of(self.family)

    @property
    def dim(self) -> int:
        return 2

    def requirements(self) -> Iterator[Requirement]:
        checked_family(self.family, self.rotation, self.scaling)
        return super().requirements()

    def first_state(self) -> Array:
        return self.level

    def copula_at(self, state: Array) -> Family:
        first = link_of(self.family).parameter_at(state)
        return self.family._unchecked([first] if self.df is None else [first, self.df], self.rotation)

    def advance(self, state: Array, u: Probability) -> Array:
        return self.following(state, self.observed(u[0], u[1]))

    def state_after(self, sample: Sample) -> Array:
        return self.states(sample)[1]

    def row_logliks(self, data: Sample) -> Float[Array, " n"]:
        return self.copula_at(self.states(data)[0]).row_logliks(data)

    def states(self, sample: Sample) -> tuple[Float[Array, " n"], Array]:
        """Return f on each day, and on the next."""
        return self.filtered(self.observed(sample.u[0], sample.u[1]), sample.weights > 0)

    def filtered(self, observed: PyTree, real: Bool[Array, " n"]) -> tuple[Float[Array, " n"], Array]:
        """Do the same from what `observed` gives."""

        def step(state: Array, day: tuple[PyTree, Array]) -> Array:
            return jnp.where(day[1], self.following(state, day[0]), state)

        states = states_before(step, jnp.asarray(self.level), (observed, real))
        return states, step(states[-1], take((observed, real), -1))

    def observed(self, u: Probability, v: Probability) -> PyTree:
        """Return all that a score needs of the data and that does not depend on f."""
        if self.family not in ELLIPTICAL:
            return unrotated(u.tabulated(), v.tabulated(), self.rotation)
        if self.df is None:
            return u.normal_score, v.normal_score
        df = jnp.where(self.df == 0, 8, self.df)  # as on an edge that holds another kind of pair
        return tuple(student.reduce_score(student.score(p, df), df) for p in (u, v))

    def following(self, state: Array, observed: PyTree) -> Array:
        """Return the next f."""
        low, high = link_of(self.family).reach
        moved = self.level + self.beta * (state - self.level) + self.alpha * self.score(state, observed)
        return at_most(at_least(moved, low), high)

    def score(self, state: Array, observed: PyTree) -> Array:
        """Return s."""
        if self.family not in ELLIPTICAL:
            return jax.jvp(lambda f: self.copula_at(f).base_logpdf(*observed), (state,), (jnp.ones_like(state),))[1]
        x, y = observed
        rho = jnp.tanh(state)
        form = x * x + (y - rho * x) ** 2 * reciprocal((1 - rho) * (1 + rho))
        df = self.df
        score = rho + (x * y - rho * form) * (1 if df is None else (df + 2) * reciprocal(1 + form))
        if self.scaling == "unit":
            return score
        return score * jax.lax.rsqrt(1 + rho * rho if df is None else (df + 2 + df * rho * rho) / (df + 4))

    def _on_bound(self, slots: Slots) -> Bool[Array, " slots"]:
        return super()._on_bound(slots).at[self.parameters.index(_BETA)].max(self.alpha == 0)

    def __repr__(self) -> str:
        fields = [f"{name}={show(getattr(self, name))}" for name in self.slot_names()]
        fields += [f"rotation={self.rotation}"] * bool(self.rotation)
        fields += [f"scaling={self.scaling!r}"] * (self.scaling != "unit")
        return f"Gas({self.family.name!r}, {', '.join(fields)})"


def parameters_of(family: type[Family]) -> tuple[Parameter, ...]:
    moving = (Parameter("level", link_of(family).reach), _ALPHA, _BETA)
    return (*moving, DEGREES_OF_FREEDOM) if family is StudentT else moving


def checked_family(name: FamilyName, rotation: int, scaling: Scaling) -> type[Family]:
    family = family_named(name)
    if len(family.parameters) != 1 and family is not StudentT:
        raise ValueError(f'A score-driven pair takes "student" or a family with one parameter, not {family.name!r}.')
    check_choice(rotation, f"The rotation of a {family.name} pair", ROTATIONS if family._rotatable() else (0,))
    scalings = get_args(Scaling) if family in ELLIPTICAL else ("unit",)
    check_choice(scaling, f"The scaling of a {family.name} pair", scalings)
    return family
