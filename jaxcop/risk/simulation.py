"""From fitted models to scenarios, as one pure function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcop._words import FromUniform
from jaxcop.copulas.base import RankModel
from jaxcop.core.door import arranged
from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Labels, Seed, as_floats, as_key, check_finite
from jaxcop.core.model import anonymous
from jaxcop.margins.process import Process
from jaxcop.risk.days.window import Window
from jaxcop.risk.methods.contract import Simulation
from jaxcop.risk.methods.fixed import FixedCopula, FixedMargins
from jaxcop.risk.methods.paths import Paths
from jaxcop.risk.settings import Settings
from jaxcop.runtime.compiling import compiled
from jaxcop.runtime.memory import check_memory
from jaxcop.runtime.tracing import cast, is_concrete


def simulate_returns(
    margins: Process,
    copula: RankModel,
    returns: ArrayLike,
    key: Seed = 0,
    draws: int = 10_000,
    horizon: int = 1,
    paths: bool = False,
    from_uniform: FromUniform = "fitted",
) -> Float[Array, "draws *horizon d"]:
    """Simulate the assets' log returns after ``returns``, through which the models are first filtered.

    It is pure, so a risk measure of its draws can be differentiated in the models and in the returns.

    Parameters
    ----------
    margins, copula
        A batch of one volatility model per asset, and the copula of their residuals.
    returns
        The (days, assets) history, oldest first.
    paths
        Give each day, in the shape (draws, horizon, assets), and not the sum over the horizon.
    """
    if not isinstance(margins, Process) or not isinstance(copula, RankModel):
        raise ValueError("margins and copula must be models. Take them from their fits, as fit.model.")
    returns, _ = arranged(returns, "returns", "time")
    labels = Labels.of(returns)
    history = as_floats(returns, "returns")
    if history.ndim != 2 or margins.batch_shape != history.shape[1:]:
        raise ValueError(
            f"returns has shape {history.shape}, but needs a column for each of {margins.batch_shape} margins."
        )
    if is_concrete(history):
        check_finite(history, labels, "returns")
    FixedCopula(copula).prepared(len(history), history.shape[1], labels.names)
    margins = FixedMargins.of(margins, labels, np.ones(history.shape[1], bool)).model
    settings = Settings(draws=draws, horizon=horizon, from_uniform=from_uniform, keeps="paths" if paths else "sums")
    size = 4 * history.dtype.itemsize * draws * history.shape[1] * (1 + horizon * paths)
    check_memory(size, f"draws={draws:,}", "Use fewer draws.")
    return _simulated(margins, anonymous(copula), history, Simulation(settings, as_key(key)))


@compiled()
def _simulated(margins: Process, copula: RankModel, history: Array, simulation: Simulation) -> Array:
    length = jnp.int32(len(history))
    window = Window(history.T, length, length, margins=cast(margins, history.dtype))
    settings = simulation.settings
    state = Paths().state(Fit(cast(copula, history.dtype), 0.0, 0.0, 0), window, settings)
    drawn = Paths().scenarios(state, window, simulation._replace(key=jax.random.fold_in(simulation.key, length)))
    if settings.keeps != "paths":
        return drawn.returns.T
    return jnp.moveaxis(drawn.returns[None] if drawn.paths is None else drawn.paths, -1, 0)
