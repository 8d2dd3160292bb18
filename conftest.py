import gc
import os
from pathlib import Path

import jax
import pytest

import jaxcop as jc
from jaxcop.runtime import compiling, programs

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


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled kernel maps memory, and XLA crashes at Linux's limit of 65,530 mappings to a process."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        compiling._program.cache_clear()
        programs.programs_for.cache_clear()
        jax.clear_caches()
        gc.collect()
