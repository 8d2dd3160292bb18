"""The extensions of docs/extending.md, read from that page so that it cannot drift from what is tested."""

import re
import sys
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp

import jaxcop as jc

_PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
BLOCKS = re.findall(r"```python\n(.*?)```", _PAGE, re.DOTALL)
page = sys.modules["extending"] = ModuleType("extending")
exec(compile("\n".join(BLOCKS), "extending.md", "exec"), vars(page))


class Correlation(jc.Estimator):
    """It defines ``fit`` itself, and ignores its weights."""

    def fit(self, data, weights=None):
        with jax.default_matmul_precision("highest"):
            model = jc.Gaussian(jnp.corrcoef(jax.scipy.special.ndtri(data).T)[0, 1])
        return jc.Fit(model, model.logpdf(data).sum(), len(data))


class NormalScores(jc.Estimator):
    """It defines ``fit`` itself, and honours its weights."""

    honours_weights = True

    def fit(self, data, weights=None):
        z = jax.scipy.special.ndtri(data)
        model = jc.Gaussian(jnp.sum(weights * z[:, 0] * z[:, 1]) / jnp.sum(weights * (z * z).mean(axis=1)))
        return jc.Fit(model, jnp.sum(weights * model.logpdf(data)), weights.sum())
