"""An edge whose parameter depends on the values of its conditioning variables: a non-simplified vine."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.pair import PairCopula, Side
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.parametric.likelihood import search_scale
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import Slots, replace, show
from jaxcop.core.status import status_of
from jaxcop.dependence.sample import Sample
from jaxcop.numerics.newton import Quadratic, maximize
from jaxcop.numerics.probability import Probability

_REACH = 50.0


class VaryingPair(PairCopula):
    """A family whose first parameter varies with the edge's conditioning variables v.

    By default its logit within the family's box moves by ``sum(slopes * (v - 1/2))``, with a slope per variable in the
    order of the edge's ``given``. Otherwise ``link(parameter, slopes, v)`` gives it, for v of shape (variables, rows).
    Slopes are fitted within -50 and 50. A vine's summary shows the tau of ``pair``.

    Examples
    --------
    >>> edge = jc.Edge((0, 2), (1,), jc.VaryingPair(jc.Gaussian(0.0), slopes=[4.0]))
    >>> edge.copula.at([0.9])
    Gaussian(rho=0.66397)
    """

    pair: Family
    slopes: Array
    link: Callable[..., Array] | None = eqx.field(static=True)
    given: Array | None

    def __init__(self, pair: Family, slopes: Any = 0.0, link: Callable[..., Array] | None = None) -> None:
        if not isinstance(pair, Family) or not pair.parameters or pair.batch_shape:
            raise ValueError(f"pair must be one parametric family with a parameter to vary, not {pair!r}.")
        self.pair, self.slopes, self.link, self.given = pair, as_parameter(slopes, "slopes", None).ravel(), link, None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.pair.batch_shape

    def at(self, given: Any) -> Family:
        """The plain copula at one value of each conditioning variable."""
        pair = self._varied(as_parameter(given, "given", None).reshape(-1, 1))
        return pair.unchecked([pair.values[0][0], *pair.values[1:]], pair.rotation)

    def flip(self) -> Self:
        if type(self.pair).transposed_if is not Family.transposed_if:
            raise ValueError(f"A varying {self.pair.name} pair cannot be flipped. Keep the order of its edge.")
        return replace(self, pair=self.pair.flip())

    def __repr__(self) -> str:
        return f"VaryingPair({self.pair!r}, slopes={show(self.slopes)})"

    def _varied(self, v: Array) -> Family:
        first, (low, high) = self.pair.values[0], self.pair.parameters[0].box
        if self.link is None:
            odds = jnp.exp(jnp.sum(self.slopes[:, None] * (v - 0.5), axis=0))
            varied = low + (high - low) * odds * (first - low) / (odds * (first - low) + high - first)
        else:
            varied = jnp.broadcast_to(self.link(first, self.slopes, v), v.shape[1:])
            least, most = self.pair.parameters[0].limits
            varied = jnp.where((varied >= least) & (varied <= most), varied, jnp.nan)
        return self.pair.unchecked([varied, *self.pair.values[1:]], self.pair.rotation)

    def _at(self, variables: Probability) -> PairCopula:
        return self._varied(variables[self.given].value)

    def _placed(self, given: tuple[int, ...]) -> Self:
        if self.given is not None and sorted(np.asarray(self.given).tolist()) == sorted(given):
            return self
        if not given or (self.link is None and len(self.slopes) not in (1, len(given))):
            raise ValueError(f"{self!r} needs a conditioning variable for each slope, but its edge is given {given}.")
        slopes = self.slopes.repeat(len(given) // len(self.slopes)) if self.link is None else self.slopes
        return replace(self, slopes=slopes, given=np.array(given, np.int32))

    def _needs_a_vine(self, *_: Any) -> Any:
        raise ValueError("A VaryingPair depends on other variables. Put it on an edge of a vine, or call .at(given).")

    def _density(self, u: Probability, v: Probability) -> Array:
        return self._needs_a_vine()

    def _conditional(self, given: Probability, other: Probability, first: Side) -> Probability:
        return self._needs_a_vine()

    def _refit(self, sample: Sample) -> Fit:
        return self._needs_a_vine()

    def _tau(self, dtype: Any) -> Array:
        return self.pair._tau(dtype)

    def _rho(self, dtype: Any) -> Array:
        return self.pair._rho(dtype)

    def _corners(self, dtype: Any) -> Array:
        return self.pair._corners(dtype)

    def _refit_at(self, variables: Probability, sample: Sample) -> Fit:
        values, lower, upper, reciprocal = self._slots(sample.dtype)

        def loglik(x: Array) -> Array:
            return sample.total(self._with_values(search_scale(x, reciprocal))._at(variables)._logpdf(sample.columns))

        def quadratic(x: Array) -> Quadratic:
            return loglik(x), jax.jacfwd(loglik)(x), jax.jacfwd(jax.jacfwd(loglik))(x)

        optimum = maximize(
            quadratic, *(search_scale(part, reciprocal) for part in (values, lower, upper)), size=sample.nobs
        )
        return Fit(
            self._with_values(search_scale(optimum.x, reciprocal)),
            optimum.value,
            sample.nobs,
            status=status_of(optimum),
        )

    def _slots(self, dtype: Any) -> Slots:
        slopes = jnp.asarray(self.slopes, dtype)
        ends = (jnp.full_like(slopes, end) for end in (-_REACH, _REACH))
        return Slots.joined([self.pair._slots(dtype), Slots(slopes, *ends, jnp.zeros(len(slopes), bool))])  # type: ignore[call-arg]

    def _with_values(self, values: Array) -> Self:
        return replace(self, pair=self.pair._with_values(values), slopes=values[len(self.pair.parameters) :])

    def _slot_names(self) -> list[str]:
        return self.pair._slot_names() + [f"slope[{i}]" for i in range(len(self.slopes))]
