"""Programs written against earlier releases, with the models and checkpoints that those releases stored."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

PROGRAMS = sorted(Path(__file__).parent.glob("*/program.py"))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.parent.name)
def test_a_program_of_an_earlier_release_still_works(program):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    run = subprocess.run([sys.executable, program], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "still work" in run.stdout
