import gc
import os
from pathlib import Path

import jax
import pytest

import jaxcop as jc
from jaxcop.runtime.xla import GONE_FROM

EMITTERS = "xla_cpu_use_fusion_emitters"

# Several test processes share a GPU, and each would otherwise claim most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing makes millions of objects that stay alive, which the collector would search again and again.
gc.set_threshold(100_000)
FLAGS = os.environ.get("XLA_FLAGS", "")
if "optimization_level=0" in FLAGS and EMITTERS not in FLAGS and jax.__version_info__ < GONE_FROM[EMITTERS]:
    os.environ["XLA_FLAGS"] += f" --{EMITTERS}=false"  # the older emitters start sooner
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
jc.setup(
    cpu_devices=2,
    cache=os.environ.get("JAXCOP_TEST_CACHE", Path(__file__).parent / ".jax_cache"),
    route=os.environ.get("JAXCOP_TEST_ROUTE", "auto"),
)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jc=jc)


def pytest_sessionfinish():
    gc.freeze()  # pytest ends with five collections of gigabytes
