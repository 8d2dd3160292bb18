"""Reading the margins that the first release stored in a forecast's checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.fit import Fit
from jaxcop.margins.process import Process, Series
from jaxcop.risk.days import Window
from jaxcop.risk.filtering import Filtering, filter_window
from jaxcop.runtime.batching import run
from jaxcop.runtime.mapping import each
from jaxcop.runtime.tracing import take


@dataclass(frozen=True)
class StoredMargins:
    """Each method takes the arrays that a checkpoint holds for the windows from ``start`` to ``stop``."""

    stage: Callable[[Window], tuple[Fit, Filtering]]
    windows: Window

    def with_filtering(self, start: int, stop: int, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """That release stored the fits alone, without the residuals and the state that follow from them."""
        fit, filtering = self._outputs
        if [array.shape[1:] for array in arrays] != [leaf.shape for leaf in jax.tree.leaves(fit)]:
            return arrays
        found = run(filter_window, take(self.windows, slice(start, stop)), self._fits(arrays).padded_model)
        found = found._replace(residuals=None) if filtering.residuals is None else found
        return arrays + jax.device_get(jax.tree.leaves(found))

    def are_own_fits(self, start: int, stop: int, arrays: list[np.ndarray]) -> bool:
        """Tell whether this model gives the stored likelihoods.

        With several lags of beta, that release's optima differ.
        """
        fits = self._fits(arrays)
        logliks = run(_logliks, take(self.windows, slice(start, stop)), fits.padded_model)
        return np.allclose(logliks, fits.loglik, rtol=np.finfo(logliks.dtype).eps ** 0.6, equal_nan=True)

    @cached_property
    def _outputs(self) -> tuple[Fit, Filtering]:
        return jax.eval_shape(lambda window: self.stage(window), take(self.windows, 0))

    def _fits(self, arrays: list[np.ndarray]) -> Fit:
        fit = self._outputs[0]
        return jax.tree.unflatten(jax.tree.structure(fit), arrays[: len(jax.tree.leaves(fit))])


def _logliks(window: Window, margins: Process) -> Array:
    def asset(model: Process, series: Array) -> Array:
        return jnp.sum(model.row_logliks(Series.of(series, window.length)), where=window.real)

    return each(asset, margins, window.known)
