"""What follows from the covariance of a fit: intervals, Wald tests and the delta method."""

from collections.abc import Callable
from enum import IntEnum
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop.core.inputs import Names
from jaxcop.core.likelihood import Likelihood
from jaxcop.core.module import Batchable, Constant
from jaxcop.core.parameters import Choice, chosen_parameters, listed_slots, with_values
from jaxcop.core.significance import TestResult, chi_square_tail
from jaxcop.core.tidy import tidy_frame
from jaxcop.inference.intervals import check_confidence
from jaxcop.inference.slopes import spread_of
from jaxcop.numerics.elementary import matmul
from jaxcop.runtime.rehearsal import side_by_side
from jaxcop.runtime.tracing import is_concrete, is_float, library, take, to_device

if TYPE_CHECKING:
    import pandas as pd


class Flag(IntEnum):
    FINE = 0
    FIXED = 1
    AT_BOUND = 2
    SINGULAR = 3
    FAILED = 4
    UNUSED = 5


class Estimate(NamedTuple):
    """An `Estimate` holds a function of a fitted model, with the standard error of each entry and their covariance,
    flattened.
    """

    estimate: Array
    stderr: Array
    matrix: Array

    def interval(self, confidence: float = 0.95) -> Array:
        """Return (lower, upper) along a last axis."""
        reach = _critical(confidence) * self.stderr
        return jnp.stack([self.estimate - reach, self.estimate + reach], axis=-1)


@final
class Covariance(Batchable):
    """A `Covariance` holds the uncertainty of a fit's parameters, in the order of `parameter_names`.

    A parameter that is held fixed, on a bound, or not identified has NaN for its standard error and a word in
    ``flags``; the others' errors then take it as known. Under a trace, and in a batch whose members differ in form,
    the arrays end in NaN padding. Index such a batch to get rid of it.
    """

    model: Likelihood
    slots: Array
    padded_estimate: Array
    reciprocal: Array
    limits: Float[Array, "*batch p 2"]
    padded_matrix: Array
    variance_noise: Array
    codes: Array
    columns: Names = eqx.field(static=True, default=None)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.codes.shape[:-1]

    @property
    def estimate(self) -> Array:
        xp = library(self.codes, self.padded_estimate)
        return xp.where(xp.asarray(self.codes) == Flag.UNUSED.value, np.nan, self.padded_estimate)[..., : self._size]

    @property
    def matrix(self) -> Array:
        xp = library(self.codes, self.padded_matrix)
        size = self._size
        fine = xp.asarray(self.codes) == Flag.FINE.value
        return xp.where(fine[..., :, None] & fine[..., None, :], self.padded_matrix, np.nan)[..., :size, :size]

    @property
    def stderr(self) -> Array:
        return self.matrix.diagonal(axis1=-2, axis2=-1) ** 0.5

    @property
    def flags(self) -> np.ndarray:
        """Return, for each parameter, "", "fixed", "at bound", "singular" or "failed"."""
        words = np.array(["", *(flag.name.lower().replace("_", " ") for flag in list(Flag)[1:])])
        return words[np.asarray(self.codes)[..., : self._size]]

    @property
    def names(self) -> list[str]:
        self._require_single("names")
        return self.model.named(self.columns).slot_names()

    def interval(self, confidence: float = 0.95) -> Array:
        """Return (lower, upper) along a last axis, cut to the range that each parameter is fitted in.

        For degrees of freedom they are symmetric in 1 / df, and the upper end may be infinite.
        """
        value = self.estimate
        z = _critical(confidence)
        xp = library(self)
        inverted, noise = (xp.asarray(part)[..., : self._size] for part in (self.reciprocal, self.variance_noise))
        # A few extreme rows decide the standard error of df. So it takes Student's quantile, to first order, with
        # Satterthwaite's 2 / noise degrees of freedom.
        reach = xp.where(inverted, z + (z**3 + z) * noise / 8, z) * self.stderr
        share = reach / xp.where(inverted, value, 1)
        highest = xp.where(share >= 1, np.inf, value / xp.where(share >= 1, 1, 1 - share))
        least, most = xp.moveaxis(xp.asarray(self.limits)[..., : self._size, :], -1, 0)
        lower = xp.maximum(xp.where(inverted, value / (1 + share), value - reach), xp.minimum(least, value))
        upper = xp.where(inverted, highest, xp.minimum(value + reach, xp.maximum(most, value)))
        return xp.stack([lower, upper], -1)

    def table(self, confidence: float = 0.95) -> "pd.DataFrame":
        """Return a DataFrame with a row per parameter."""
        import pandas as pd

        index = pd.Index(self.names, name="parameter")
        ends = self.interval(confidence)
        figures = {"estimate": self.estimate, "stderr": self.stderr, "lower": ends[:, 0], "upper": ends[:, 1]}
        return pd.DataFrame(figures | {"flag": self.flags}, index)

    def to_frame(self, confidence: float = 0.95) -> "pd.DataFrame":
        """Return the rows of `Fit.to_frame`, for a batch too, with each parameter's standard error and interval."""
        lower, upper = np.moveaxis(np.asarray(self.interval(confidence)), -1, 0)
        figures = {"stderr": self.stderr, "lower": lower, "upper": upper, "flag": self.flags}
        failed = np.any(np.asarray(self.codes) == Flag.FAILED, axis=-1)
        return tidy_frame(self.model, self.columns, failed, figures, {})

    def delta(self, function: Callable[[Any], ArrayLike]) -> Estimate:
        """Apply the delta method to a function of the model, such as ``lambda m: m.kendall_tau()``.

        An entry that depends on a parameter without a standard error, unless that is held fixed, has none either.
        A function that draws from the model is run with up to 256 other keys. The estimate is then their mean, and its
        error includes what is left of the simulation's. A function that is too noisy to have an error is refused, or
        under a trace gets NaN.
        """
        if self.batch_shape:
            raise ValueError("delta takes one fit's covariance. Index the batch, or map over it with jc.batched.")
        values = listed_slots(self.model)[0].values
        slots, codes = take((self.slots, self.codes), slice(self._size))
        xp = library(self, values)
        theta = xp.asarray(values)[slots]
        numbers, form = eqx.partition(self.model, lambda leaf: is_float(leaf) or not is_concrete(leaf))
        of = Partial(_of_parameters, function, numbers, Constant(form), values, slots)
        shape = jax.eval_shape(lambda theta: of(theta), theta).shape
        fine = codes == Flag.FINE.value
        spread, slopes = side_by_side(lambda: spread_of(Partial(_flattened, of), theta, self.matrix, fine))
        xp = library(spread, codes)
        mean, matrix, is_noisy = map(xp.asarray, spread)
        lacking = ~fine & (codes != Flag.FIXED.value) & (codes != Flag.UNUSED.value)
        unknown = xp.any((slopes != 0) & lacking[None], axis=1)
        if is_concrete(is_noisy) and np.any(is_noisy & ~unknown):
            raise ValueError(
                "This function jumps about as the parameters move, as a quantile or a share of too few draws does. Use "
                "more draws with a fixed key, a smooth form such as model.cdf, or jc.bootstrap."
            )
        unknown = unknown | is_noisy
        matrix = xp.where(unknown[:, None] | unknown[None], np.nan, matrix)
        return to_device(Estimate(mean.reshape(shape), xp.sqrt(xp.diagonal(matrix)).reshape(shape), matrix))

    def wald(self, restriction: Choice | Callable[[Any], ArrayLike], value: ArrayLike = 0.0) -> TestResult:
        """Test that some parameters, by name or position, or a function of the model, all equal ``value``.

        The chi-square p-value does not hold for a value on a bound, such as a Clayton theta of 0.
        """
        if callable(restriction):
            estimate, _, matrix = self.delta(restriction)
        else:
            chosen = chosen_parameters(self.names if is_concrete(self) else [""] * self._size, restriction)
            estimate = self.estimate[chosen]
            matrix = self.matrix[chosen][:, chosen]
        gap = jnp.ravel(estimate - jnp.asarray(value))
        statistic = matmul(gap, jnp.linalg.solve(matrix, gap))
        statistic = jnp.where(jnp.all(jnp.diagonal(matrix) > 0), statistic, jnp.nan)
        pvalue = chi_square_tail(statistic, len(gap))
        return TestResult(statistic, pvalue, pvalue, "a parameter has no standard error")

    def __repr__(self) -> str:
        readable = is_concrete(self) and eqx.is_array(self.codes) and not self.batch_shape
        return repr(self.table()) if readable else f"Covariance(batch_shape={self.batch_shape})"

    def _repr_html_(self) -> str | None:
        return None if self.batch_shape else self.table()._repr_html_()

    @property
    def _size(self) -> int:
        known = is_concrete(self.codes)
        return int(np.max(np.sum(np.asarray(self.codes) != Flag.UNUSED, axis=-1))) if known else self.codes.shape[-1]


def _of_parameters(
    function: Callable[[Any], ArrayLike], numbers: Likelihood, form: Constant, values: Array, slots: Array, theta: Array
) -> Array:
    """The model's integers stay concrete, so that the function can ask for its edges."""
    return jnp.asarray(
        function(with_values(eqx.combine(numbers, form.value), jnp.asarray(values).at[slots].set(theta)))
    )


def _flattened(function: Callable[[Array], Array], theta: Array) -> Array:
    return function(theta).ravel()


def _critical(confidence: float) -> float:
    check_confidence(confidence)
    return NormalDist().inv_cdf((1 + confidence) / 2)
