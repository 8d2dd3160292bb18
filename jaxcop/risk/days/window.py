"""What a forecast knows on one day."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxcop.margins.process import Process


class Filtering(NamedTuple):
    """A `Filtering` holds what the margins make of a window. Whatever a stage is not handed, it filters for itself."""

    residuals: Float[Array, "d n"] | None = None
    state: PyTree = None
    """Each asset's state on the eve of the forecast day."""


class Window(NamedTuple):
    """A `Window` holds the returns that one day's forecast may use."""

    returns: Float[Array, "d n"]
    """Each asset's returns, oldest first. Columns from ``length`` on are not to be read."""
    length: Int[Array, ""]
    today: Int[Array, ""]
    """The column that is forecast, which is ``length`` unless the forecast is in-sample."""
    regressors: Float[Array, "k n+1"] | None = None
    """Any outside variables of the margins, on the eve of each column and of one more."""
    present: Bool[Array, "d n"] | None = None
    """Where there are gaps, which returns were observed. The others are 0."""
    listed: Int[Array, " d"] | None = None
    """For a method that asks: the first column in which each asset has a price. A later gap is a closed market."""
    margins: Process | None = None
    """For a method that ``uses_margins``: each asset's fitted volatility model."""
    handed: Filtering = Filtering()

    @property
    def real(self) -> Bool[Array, " n"]:
        """Mark the columns that belong to the window."""
        return jnp.arange(self.returns.shape[1]) < self.length

    @property
    def observed(self) -> Bool[Array, "d n"]:
        """Mark each asset's returns that belong to the window and are no gap."""
        real = jnp.broadcast_to(self.real[None], self.returns.shape)
        return real if self.present is None else real & self.present

    @property
    def known(self) -> Float[Array, "d n"]:
        """Return the returns with zeros beyond the window."""
        return jnp.where(self.real[None], self.returns, 0)

    @property
    def bare(self) -> "Window":
        return self._replace(margins=None, handed=Filtering())
