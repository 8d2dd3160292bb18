import os
from pathlib import Path

import jax
import pytest

import jaxcop as jc

# Several test processes share a GPU, and each would otherwise claim most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_numpy_rank_promotion", "raise")
jc.setup(
    cpu_devices=2,
    cache=os.environ.get("JAXCOP_TEST_CACHE", Path(__file__).parent / ".jax_cache"),
    route=os.environ.get("JAXCOP_TEST_ROUTE", "auto"),
)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jc=jc)
