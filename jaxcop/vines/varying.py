"""An edge whose parameter depends on the values of its conditioning variables: a non-simplified vine."""

from collections.abc import Callable
from typing import NoReturn, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxcop.copulas.linked import LinkedPair
from jaxcop.copulas.pair import PairCopula
from jaxcop.copulas.parametric.family import Family
from jaxcop.copulas.refit import refit
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import as_parameter
from jaxcop.core.model import anonymous
from jaxcop.core.module import replace, show
from jaxcop.core.slots import Slots
from jaxcop.dependence.sample import Sample

_REACH = 50.0


@final
class VaryingPair(LinkedPair):
    """A `VaryingPair` is a family whose first parameter varies with the edge's conditioning variables v.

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

    def __init__(self, pair: Family, slopes: ArrayLike = 0.0, link: Callable[..., Array] | None = None) -> None:
        if not isinstance(pair, Family) or not pair.parameters or pair.batch_shape:
            raise ValueError(f"pair must be one parametric family with a parameter to vary, not {pair!r}.")
        self.pair = anonymous(pair)
        self.slopes = as_parameter(slopes, "slopes", None).ravel()
        self.link = link
        self.given = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.pair.batch_shape

    def at(self, given: ArrayLike) -> Family:
        """Return the plain copula at one value of each conditioning variable."""
        pair = self._varied(as_parameter(given, "given", None).reshape(-1, 1))
        return pair._unchecked([pair.values[0][0], *pair.values[1:]], pair.rotation)

    def flip(self) -> Self:
        if type(self.pair).transposed_if is not Family.transposed_if:
            raise ValueError(f"A varying {self.pair.name} pair cannot be flipped. Keep the order of its edge.")
        return replace(self, pair=self.pair.flip())

    def __repr__(self) -> str:
        return f"VaryingPair({self.pair!r}, slopes={show(self.slopes)})"

    def _varied(self, v: Array) -> Family:
        first = self.pair.values[0]
        low, high = self.pair.parameters[0].box
        if self.link is None:
            odds = jnp.exp(jnp.sum(self.slopes[:, None] * (v - 0.5), axis=0))
            varied = low + (high - low) * odds * (first - low) / (odds * (first - low) + high - first)
        else:
            varied = jnp.broadcast_to(self.link(first, self.slopes, v), v.shape[1:])
            least, most = self.pair.parameters[0].limits
            varied = jnp.where((varied >= least) & (varied <= most), varied, jnp.nan)
        return self.pair._unchecked([varied, *self.pair.values[1:]], self.pair.rotation)

    def _family_at(self, sample: Sample) -> PairCopula:
        if sample.variables is None or self.given is None:
            return self._alone
        return self._varied(sample.variables.upper[self.given].value)

    @property
    def _typical(self) -> PairCopula:
        return self.pair

    @property
    def _alone(self) -> NoReturn:
        raise ValueError("A VaryingPair depends on other variables. Put it on an edge of a vine, or call .at(given).")

    def _on_edge(self, given: tuple[int, ...]) -> Self:
        if self.given is not None and sorted(np.asarray(self.given).tolist()) == sorted(given):
            return self
        if not given or (self.link is None and len(self.slopes) not in (1, len(given))):
            raise ValueError(f"{self!r} needs a conditioning variable for each slope, but its edge is given {given}.")
        slopes = self.slopes.repeat(len(given) // len(self.slopes)) if self.link is None else self.slopes
        return replace(self, slopes=slopes, given=np.array(given, np.int32))

    def slots(self, dtype: DTypeLike) -> Slots:
        return Slots.joined([self.pair.slots(dtype), Slots.within(jnp.asarray(self.slopes, dtype), (-_REACH, _REACH))])

    def with_values(self, values: Array) -> Self:
        return replace(self, pair=self.pair.with_values(values), slopes=values[len(self.pair.parameters) :])

    def slot_names(self) -> list[str]:
        return self.pair.slot_names() + [f"slope[{i}]" for i in range(len(self.slopes))]


@refit.register
def _refit_varying(pair: VaryingPair, sample: Sample) -> Fit:
    return pair.fitted_to(sample, max_steps=60)
