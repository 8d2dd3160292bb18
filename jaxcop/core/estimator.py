"""Estimators: small immutable descriptions with one verb."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcop.core.fit import Fit
from jaxcop.core.inputs import Names
from jaxcop.core.model import replace
from jaxcop.core.status import Status, flagged, warn_about_failures
from jaxcop.runtime.tracing import library, poisoned, to_device


def failed_if(degenerate: Array, fit: Fit) -> Fit:
    status = flagged(fit.status_code, degenerate, Status.DEGENERATE)
    return replace(poisoned(fit, status == Status.DEGENERATE.value), status_code=status)


def finished(fit: Fit, estimator: Any, names: Names) -> Fit:
    """As users get it: with its estimator and names, after one warning for any failures."""
    warn_about_failures(fit)
    shape = fit.batch_shape
    copies = jax.tree.map(lambda leaf: library(leaf).broadcast_to(leaf, shape + np.shape(leaf)), estimator)
    return replace(to_device(fit), estimator=copies, names=names)
