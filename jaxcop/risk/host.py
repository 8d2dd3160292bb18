"""Fitting a forecast's margins outside compiled code, with a checkpoint."""

import jax
import numpy as np

from jaxcop.margins.estimator import HostMargins
from jaxcop.margins.fit import MarginFit
from jaxcop.risk.days import Window
from jaxcop.runtime.checkpoint import Checkpoint, Keeping, gaps
from jaxcop.runtime.tracing import take

_DAYS_A_CHUNK = 10


def fit_on_host(margins: HostMargins, windows: Window, refit_every: int, keeping: Keeping | None) -> MarginFit:
    def fitted(start: int, stop: int) -> MarginFit:
        refit = start - start % refit_every
        fits = margins.fit_windows(windows.returns[refit:stop], windows.length[refit:stop], refit_every)
        return take(fits, slice(start - refit, None))

    days = len(windows.length)
    if keeping is None:
        return fitted(0, days)
    first, form = jax.tree.flatten(fitted(0, 1))
    store = Checkpoint(keeping, f"{margins.description()}, every {refit_every}", [], list(windows[:2]))
    shapes = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in first]
    stored = store.resume(lambda start, stop: jax.tree.leaves(fitted(start, stop)), 1, shapes, days)
    chunks = {(start, stop): arrays for start, stop, arrays in stored}
    step = -(-_DAYS_A_CHUNK // refit_every) * refit_every
    for low, high in gaps(chunks, days):
        for start in range(low, high, step):
            stop = min(start + step, high)
            chunks[start, stop] = jax.tree.leaves(fitted(start, stop))
            store.store(start, stop, chunks[start, stop])
    return jax.tree.unflatten(form, map(np.concatenate, zip(*(chunks[span] for span in sorted(chunks)), strict=True)))
