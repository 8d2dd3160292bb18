"""Running on an accelerator. A CPU stands in for one, by the same code."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.runtime import devices, installation, memory, programs, results, tracing
from jaxcop.runtime.batching import run, run_over
from jaxcop.runtime.cache import Cache
from jaxcop.runtime.route import Route, following
from jaxcop.runtime.settings import Configuration
from tests.support import FEW, close, plain_forecast


@pytest.fixture
def own_memory(monkeypatch):
    for module in (results, tracing):
        monkeypatch.setattr(module, "keeps_array", lambda device, size: True)
    monkeypatch.setattr(results, "_LARGE_ITEM_BYTES", 0)


@pytest.fixture
def capacities(monkeypatch):
    """That of each program that is compiled."""
    made, plain = [], programs.Programs._program
    monkeypatch.setattr(programs.Programs, "_program", lambda self, size: made.append(size) or plain(self, size))
    return made


@pytest.mark.parametrize(("vectorize", "count"), [(False, 1), (True, 2)])
def test_all_batch_sizes_share_at_most_two_programs(vectorize, count, capacities):
    mapped = jc.batched(lambda x: 3 * x, vectorize=vectorize)
    for size in (1, 2, 5, 33, 300, 1225, 5000, 50_000):
        close(mapped(np.arange(float(size))), 3 * np.arange(size))
    assert len(capacities) == count


def test_a_wide_chunk_keeps_within_the_memory_that_it_is_given(capacities):
    x = np.random.default_rng(0).normal(size=(3000, 40))
    found = jc.batched(lambda x: jnp.sort(jnp.outer(x, x).ravel())[5], vectorize=True, memory=10**6)(x)
    close(found, np.sort(np.einsum("ni,nj->nij", x, x).reshape(3000, -1))[:, 5])
    assert 1 < capacities[-1] <= 10**6 / (8 * 40 * 40)


def test_large_results_stay_on_the_device_from_stage_to_stage(own_memory, monkeypatch, tmp_path):
    x = np.arange(74.0).reshape(37, 2)
    options = {"vectorize": True, "devices": jax.devices(), "chunk_size": 4}
    first = run(lambda x: {"sum": x.sum(), "double": 2 * x}, x, checkpoint=tmp_path, **options)
    second = run_over((37, 2), lambda x: x + 1, first["double"], **options)
    resumed = run(lambda x: {"sum": x.sum(), "double": 2 * x}, x, checkpoint=tmp_path, **options)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((first, second, resumed)))
    close(second, 2 * x + 1)
    close(resumed["sum"], x.sum(axis=1))


@pytest.mark.slow
def test_a_forecast_moves_between_routes_and_devices_by_its_checkpoint(own_memory, tmp_path):
    returns = jc.log_returns(jc.example_prices(), percent=True).loc["2013":"2014"]

    def forecast(portfolio=None, **options):
        common = {"window": 400, "days": 11, "draws": 2000, "chunk_size": 2, "checkpoint": tmp_path}
        return plain_forecast(returns, jc.VineEstimator(FEW), portfolio=portfolio, **common, **options)

    looped = forecast(vectorize=False)
    for chunk in tmp_path.rglob("*-*.npz"):
        if int(chunk.stem.split("-")[0]) >= 6:
            chunk.unlink()
    kept = {chunk: chunk.stat().st_mtime_ns for chunk in tmp_path.rglob("*-*.npz")}
    wide = forecast(vectorize=True, devices=jax.devices()[:1])
    assert len(kept) >= 3 and kept == {chunk: chunk.stat().st_mtime_ns for chunk in kept}
    assert isinstance(wide.var, np.ndarray) and np.array_equal(wide.var[:6], looped.var[:6])
    close(wide.var, looped.var, rtol=1e-6)
    with pytest.raises(ValueError, match="other inputs"):
        forecast([0.5, 0.3, 0.2], vectorize=False)


def card(kind, capability, gigabytes=16):
    statistics = {"bytes_limit": gigabytes * 10**9}
    facts = {"platform": "gpu", "device_kind": kind, "compute_capability": capability, "process_index": 0}
    return SimpleNamespace(**facts, memory_stats=lambda: statistics)


def test_memory_is_judged_by_the_devices():
    small, large = (card("Tesla T4", "7.5", 2),), (card("NVIDIA H200", "9.0", 4000),)
    with pytest.raises(ValueError, match=r"would need about 3\.0 GB, and the Tesla T4 has 2\.0"):
        memory.check_memory(3e9, "This", "Do less.", small)
    memory.check_memory(3e12, "This", "Do less.", large)
    assert memory.working_memory(small) == 5e8


def test_a_card_with_slow_float64_is_told_about_float32_once(recwarn):
    for device in (card("NVIDIA H100", "9.0"), card("NVIDIA L4", "8.9"), card("NVIDIA L4", "8.9")):
        devices.advise_on_precision(device)
    with jax.enable_x64(False):
        devices.advise_on_precision(card("Tesla T4", "7.5"))
    (warning,) = recwarn
    assert "NVIDIA L4" in str(warning.message) and "x64=False" in str(warning.message)


def test_a_card_that_does_not_tell_its_memory_is_not_judged_by_the_hosts():
    silent = card("NVIDIA H200", "9.0")
    silent.memory_stats = lambda: None
    memory.check_memory(100 * memory.machine_memory(), "This", "Do less.", (silent,))
    assert memory.working_memory((silent,)) == 2e9


@pytest.mark.parametrize("step", ["executable", "run"])
def test_a_chunk_is_halved_until_it_fits(step, capacities, monkeypatch):
    plain = getattr(programs.ShardedProgram, step)

    def within_memory(self, *arguments):
        if self.capacity > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return plain(self, *arguments)

    monkeypatch.setattr(programs.ShardedProgram, step, within_memory)
    mapped = jc.batched(lambda x: x + len(step), vectorize=True, devices=jax.devices()[:1], chunk_size=8)
    for _ in range(2):
        close(mapped(np.arange(9.0)), np.arange(9) + len(step))
    assert capacities == [8, 4, 2]


@pytest.fixture
def as_on_a_card(monkeypatch):
    for module in (results, tracing):
        monkeypatch.setattr(module, "keeps_array", lambda _, size: devices.keeps_array(card("H100", "9.0"), size))
    with following(Route.WIDE):
        yield {"devices": jax.devices()[:1]}


@pytest.mark.slow
def test_a_new_number_of_days_or_fits_compiles_nothing(as_on_a_card, caplog):
    returns = jc.log_returns(jc.example_prices(), percent=True).loc["2013":"2014"]
    u = np.asarray(jc.pseudo_obs(returns))[:, :2]

    def job(size):
        plain_forecast(returns, jc.VineEstimator(FEW), window=400, days=size, draws=2000, **as_on_a_card)
        FEW.fit(np.stack([u] * size)).model.sample(0, 10)

    job(10)
    with jax.log_compiles():
        job(11)
    assert not [line for line in caplog.messages if "Compiling" in line]


@pytest.mark.parametrize(
    ("plugins", "cause"), [({}, "is not installed"), ({"cuda12": "0.7.2"}, "is version 0.7.2, where JAX needs")]
)
def test_a_card_without_its_plugin_is_named_with_the_mend(plugins, cause, monkeypatch):
    monkeypatch.setattr(installation, "_is_card_wanted", lambda: True)
    monkeypatch.setattr(installation, "_installed_plugins", lambda: plugins)
    fault = installation.faulty_installation()
    assert cause in fault and f'pip install "jax[cuda12]=={jax.__version__}"' in fault
    with jax.default_device("cpu"):
        assert repr(Configuration()).startswith("jaxcop runs on 2 CPU core(s), in float64, by the ")
        assert repr(Configuration()).endswith(fault)


def test_a_gpus_tuning_results_are_cleared_with_the_cache(tmp_path):
    entry = tmp_path / "xla_gpu_per_fusion_autotune_cache_dir" / "0a1b.textproto"
    entry.parent.mkdir()
    entry.touch()
    Cache(tmp_path).clear()
    assert not entry.exists()


def test_a_remote_cache_takes_no_tuning_results(tmp_path):
    program = "import jax, jaxcop as jc; jc.setup(); print(jax.config.jax_persistent_cache_enable_xla_caches)"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": "gs://bucket/cache", "XDG_CACHE_HOME": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment, text=True) == "none\n"


def test_a_search_from_constant_starts_runs_on_named_devices_as_it_does_on_a_gpu():
    returns = np.random.default_rng(0).standard_t(5, size=(2, 100))
    estimator = jc.EwmaEstimator(decay=None)
    found = jc.batched(lambda r: estimator.fit(r).loglik, devices=jax.devices()[:1], vectorize=True)(returns)
    close(found[0], estimator.fit(returns[0]).loglik, rtol=1e-8)
