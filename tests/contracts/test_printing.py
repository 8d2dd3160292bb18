"""Models print whatever their leaves hold, as in a gradient or an optimiser's state."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jaxcop as jc
from tests.models import EVERYTHING
from tests.support import close, small_vine

CHANGES = {
    "gradient": lambda model: eqx.filter(model, eqx.is_inexact_array),
    "the rest": lambda model: eqx.filter(model, eqx.is_inexact_array, inverse=True),
    "mask": lambda model: jax.tree.map(eqx.is_inexact_array, model),
    "labels": lambda model: jax.tree.map(lambda leaf: "slow", model),
    "shapes": lambda model: jax.eval_shape(lambda: model),
    "zeros": lambda model: jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), model),
    "adam": lambda model: optax.adam(0.1).init(eqx.filter(model, eqx.is_inexact_array)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_every_model_prints(change):
    for model in EVERYTHING.values():
        assert f"{type(model).__name__}(" in repr(CHANGES[change](model))


def test_a_vines_gradient_can_be_read_by_name():
    vine = small_vine()
    u = np.array([0.3, 0.4, 0.8])
    gradient = eqx.filter_grad(lambda vine: vine.logpdf(u))(vine)
    theta, rebuild = jc.parameters(vine)
    slopes = [(rebuild(theta + step).logpdf(u) - rebuild(theta - step).logpdf(u)) / 2e-6 for step in 1e-6 * np.eye(3)]
    named = jc.named_gradient(vine, gradient)
    assert "Vine(" in repr(gradient)
    assert list(named) == ["0,1 theta", "1,2 rho", "0,2|1 theta"]
    close(list(named.values()), slopes, rtol=1e-6)
    with pytest.raises(ValueError, match="form of this model"):
        jc.named_gradient(vine, jc.Gaussian(0.5))
