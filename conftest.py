import os
from pathlib import Path

import jax
import pytest

import jaxcop as jc

jc.setup(cpu_devices=2, cache=os.environ.get("JAXCOP_TEST_CACHE", Path(__file__).parent / ".jax_cache"))


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jc=jc)
