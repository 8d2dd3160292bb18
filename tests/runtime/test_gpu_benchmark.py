import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from benchmarks.gpu import NAMES


@pytest.mark.slow
def test_its_small_size_runs_without_the_peers(tmp_path):
    for peer in ("arch", "skfolio", "pyvinecopulib"):
        (tmp_path / f"{peer}.py").write_text("raise ImportError('not installed')")
    settings = {"PYTHONPATH": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    line = "-m benchmarks.gpu --small --precision float64 --minutes 25 --out"
    command = [sys.executable, *line.split(), tmp_path / "table.md"]
    subprocess.run(command, env=os.environ | settings, cwd=Path(__file__).parents[2], check=True)
    table = (tmp_path / "table.md").read_text()
    assert f"Device: {jax.devices()[0].device_kind}" in table
    assert table.count("| float64 |") == len(NAMES)
