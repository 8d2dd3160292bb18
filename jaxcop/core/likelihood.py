"""The contract of a model that can be fitted by likelihood, which is all that inference knows of it."""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxcop.core.fit import Fit
from jaxcop.core.model import Model
from jaxcop.core.module import Module
from jaxcop.core.slots import search_scale
from jaxcop.core.status import status_of
from jaxcop.numerics.newton import by_forward_mode, maximize
from jaxcop.runtime.tracing import cast


class Observations(Protocol):
    """The data of a fit are a `Sample`, or for one asset's returns a `Series`. The rows lie along the last axis."""

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    def rows(self) -> int: ...

    @property
    def table(self) -> Float[Array, "n ..."]: ...

    @property
    def weights(self) -> Float[Array, " n"]: ...

    @property
    def row_weights(self) -> Float[Array, " n"]: ...

    def padded(self, length: int) -> Self: ...

    def of_rows(self, rows: Int[Array, " m"]) -> Self: ...

    def weighted(self, weights: Float[Array, " n"]) -> Self: ...


Data = TypeVar("Data", bound=Observations)


class Likelihood(Model, Generic[Data]):
    """A model with a likelihood says how to read data, what each row's log-likelihood is, and how to simulate rows.

    That is enough for `scores`, `hessian`, `covariance` and a parametric `bootstrap`. `Copula`, `CopulaProcess` and
    `Process` each derive these methods from fewer of their own.
    """

    _hooks: ClassVar[tuple[str, ...]] = ("read", "row_logliks", "simulate_like", "fitted_to")

    _takes_ranks: ClassVar[bool] = False
    """Whether its data are ranks, whose own noise a covariance must count."""

    @abstractmethod
    def read(self, data: Any, weights: ArrayLike | None = None, gaps: bool = False) -> Data:
        """Check users' data, and give them as a fit sees them. With ``gaps``, a NaN is a missing value."""

    @abstractmethod
    def row_logliks(self, data: Data) -> Float[Array, " n"]:
        """Give each row's log-likelihood, without its weight."""

    @abstractmethod
    def simulate_like(self, key: Array, data: Data) -> Data:
        """Draw data of the same shape and kind as these."""

    def fitted_to(self, data: Data, max_steps: int = 150) -> Fit[Self]:
        """Maximise the likelihood from this model's values, by Newton's method within the boxes of its slots.

        It is pure and differentiable, so it can be the whole of an estimator's ``fit_one``.
        """
        weights = data.weights
        model = cast(self, weights.dtype)
        slots = model.slots(weights.dtype)

        def model_at(x: Array) -> Any:
            return model.with_values(search_scale(x, slots.reciprocal))

        def loglik(x: Array) -> Array:
            return jnp.sum(jnp.where(weights > 0, weights * model_at(x).row_logliks(data), 0))

        nobs = jnp.sum(weights)
        if not len(slots.values):
            return Fit(model, loglik(slots.values), nobs)
        start, lower, upper = (search_scale(part, slots.reciprocal) for part in slots[:3])
        optimum = maximize(partial(by_forward_mode, loglik), start, lower, upper, size=nobs, max_steps=max_steps)
        return Fit(model_at(optimum.x), optimum.value, nobs, status=status_of(optimum))

    def _with_room(self) -> Self | None:
        """Return one concrete model for `Sample.with_room`, or None if it has no such form."""
        return None

    def _refitted_as(self, roomy: Self) -> Self:
        """Take the parameters of the model that `_with_room` made, or of each of a batch of them."""
        raise NotImplementedError

    def _slots_in(self, roomy: Self) -> Int[np.ndarray, " slots"]:
        """Tell where its slots lie among those of the model that `_with_room` made."""
        raise NotImplementedError

    def _derivatives_at(self, data: Data) -> "Derivatives":
        """Return the derivatives that inference needs. A model may know a quicker way than differentiating twice."""
        return _Differentiated(self, data)

    @property
    def _stages(self) -> int:
        """Count the stages of a sequential fit, such as the trees of a vine. Each has an equal share of the slots."""
        return 1

    def _stage_logliks(self, data: Data, stage: Int[Array, ""]) -> Float[Array, " n"]:
        """Return the part of `row_logliks` that one stage maximises, or all of it for a negative stage."""
        return self.row_logliks(data)


class Slopes(NamedTuple):
    """`Slopes` holds the derivatives of one slot's score."""

    scores: Float[Array, " n"]
    """Each row's term, without its weight."""
    by_slots: Float[Array, " slots"]
    """The derivative of their weighted sum in every slot."""
    by_data: Any
    """Its derivative in the data, in their own form, if that was asked for."""


class Derivatives(Module):
    """`Derivatives` stands for a likelihood near one model and one sample."""

    @abstractmethod
    def row_logliks(self) -> Float[Array, " n"]:
        """Give each row's log-likelihood, without its weight."""

    @abstractmethod
    def along(self, slot: Array, stage: Array, by_data: bool) -> Slopes:
        """Differentiate the score of a slot in the likelihood of a stage, or in all of it for a negative stage."""


@final
class _Differentiated(Derivatives):
    model: Likelihood
    data: Observations

    def row_logliks(self) -> Float[Array, " n"]:
        return cast(self.model, self.data.row_weights.dtype).row_logliks(self.data)

    def along(self, slot: Array, stage: Array, by_data: bool) -> Slopes:
        # One product of the Hessian with a unit vector, taken in the parameters and the data together, gives it all.
        weights = self.data.row_weights
        model = cast(self.model, weights.dtype)
        values = model.slots(weights.dtype).values
        numbers, rest = eqx.partition(self.data, eqx.is_inexact_array)

        def total(values: Array, numbers: Observations) -> tuple[Array, Array]:
            terms = model.with_values(values)._stage_logliks(eqx.combine(numbers, rest), stage)
            return jnp.sum(weights * terms), terms

        def gradients(values: Array) -> tuple[tuple, Array]:
            return jax.grad(total, (0, 1) if by_data else (0,), has_aux=True)(values, numbers)

        unit = (jnp.arange(len(values)) == slot).astype(values.dtype)
        _, (slopes, terms) = jax.jvp(gradients, (values,), (unit,))
        return Slopes(terms, slopes[0], slopes[1] if by_data else None)
