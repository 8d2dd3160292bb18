"""Reference values and models that several test files share. Sharing shapes keeps compilation down."""

import json
import re
import threading
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxcop as jc
from jaxcop.copulas.parametric.catalogue import FAMILIES
from jaxcop.runtime import store
from jaxcop.runtime.route import Route, following

KEY = jax.random.key(2026)
FEW = jc.ParametricEstimator(("gaussian", "clayton"))
PLAIN = {"window": 500, "levels": (0.01, 0.05), "from_uniform": "fitted", "sampler": "random"}


def plain_forecast(returns, copula=None, margins=None, **options):
    """The papers' model, whose parts have closed forms, unless the options name others."""
    return jc.forecast_risk(returns, copula or jc.VineEstimator(), margins or jc.GarchEstimator(), **PLAIN | options)


@cache
def reference(name):
    """Each file names its source and its conventions."""
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def pair(family, parameters, rotation=0):
    return FAMILIES[family](*parameters, **({"rotation": rotation} if rotation else {}))


def close(actual, expected, atol=0.0, rtol=0.0):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def example_vine():
    """The four-variable example whose values were computed with pyvinecopulib 1.0.1."""
    return jc.Vine.from_edges(
        [
            jc.Edge((2, 1), (), jc.Clayton(2.0, rotation=90)),
            jc.Edge((0, 3), (), jc.StudentT(0.5, 4.0)),
            jc.Edge((3, 1), (), jc.Tawn(0.4, 0.9, 3.0)),
            jc.Edge((2, 3), (1,), jc.Gumbel(1.5, rotation=270)),
            jc.Edge((0, 1), (3,), jc.Frank(-3.0)),
            jc.Edge((2, 0), (1, 3), jc.Gaussian(0.2)),
        ]
    )


def small_vine():
    return jc.Vine.from_edges(
        [((0, 1), (), jc.Clayton(2.0)), ((1, 2), (), jc.Gaussian(0.6)), ((0, 2), (1,), jc.Clayton(0.6, rotation=90))]
    )


@contextmanager
def counting_traces():
    """A list that gains an entry whenever JAX lowers a program."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextmanager
def counting_programs():
    """A list that gains an entry whenever a program is lowered, or loaded from the cache."""
    load, caller = store._loaded, threading.current_thread()

    def loaded(*of):
        if threading.current_thread() is caller:  # the compiler's threads only look for what was just lowered
            events.append(of[1])
        return load(*of)

    with counting_traces() as events, mock.patch.object(store, "_loaded", loaded):
        yield events


def reference_vine(edges):
    return jc.Vine.from_edges(
        [(e["conditioned"], e["conditioning"], pair(e["family"], e["parameters"], e["rotation"])) for e in edges]
    )


@cache
def small_sample(n=500, seed=0):
    return np.asarray(jc.pseudo_obs(small_vine().sample(jax.random.key(seed), n)))


def square_rule(nodes=64):
    """Gauss-Legendre points and weights on the unit square."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    return np.stack(np.meshgrid((x + 1) / 2, (x + 1) / 2, indexing="ij"), -1).reshape(-1, 2), np.outer(w, w).ravel() / 4


def values_of(model):
    return np.asarray(jc.parameters(model)[0])


def assert_lowers(function, *arguments):
    """It lowers for a GPU and a TPU in float32, with exact products, and never calls the host."""
    with jax.enable_x64(False), following(Route.WIDE):
        text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in re.sub(r"#loc.*", "", text) and "xf64>" not in text
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*f32", text))
