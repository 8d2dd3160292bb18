import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from tests.support import KEY, close, counting_traces, small_sample

KEYS = jax.random.split(KEY, 37)

PROGRAM = """
import signal, sys
import jax, numpy as np
import jaxcop as jc

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
devices, out, *rest = sys.argv[1:]
jc.setup(cpu_devices=int(devices), cache=False)
if len(rest) == 2:
    local = {"cluster_detection_method": "deactivate", "coordinator_bind_address": rest[0]}
    jax.distributed.initialize(rest[0], 2, int(rest[1]), **local)
options = {"checkpoint": rest[0], "chunk_size": 1} if len(rest) == 1 else {"chunk_size": 4, "devices": jax.devices()}
mean = lambda key: jc.Clayton(2.0).sample(key, 400_000 if len(rest) == 1 else 100).mean()
np.save(out, jc.batched(mean, **options)(jax.random.split(jax.random.key(2026), 37)))
"""


def mean_of_draws(key, n=100):
    return jc.Clayton(2.0).sample(key, n).mean()


def launch(*arguments):
    local = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, "-c", PROGRAM, *map(str, arguments)]
    return subprocess.Popen(command, env=local | {"JAX_PLATFORMS": "cpu"})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"chunk_size": 3},
        {"vectorize": True, "memory": 10**6},
        {"devices": jax.devices()[:1]},
        {"devices": jax.sharding.Mesh(np.array(jax.devices()), ("any",))},
    ],
)
def test_every_route_gives_vmaps_result(options):
    close(jc.batched(mean_of_draws, **options)(KEYS), jax.jit(jax.vmap(mean_of_draws))(KEYS), rtol=1e-14)


def test_progress_shows_on_request_and_is_otherwise_quiet_off_a_terminal(capsys):
    jc.batched(mean_of_draws)(KEYS)
    assert not capsys.readouterr().err
    jc.batched(mean_of_draws, progress=True)(KEYS)
    assert "/37" in capsys.readouterr().err


def test_four_devices_and_two_processes_equal_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    runs = [launch(4, tmp_path / "four"), *(launch(2, tmp_path / f"host{i}", address, i) for i in range(2))]
    try:
        assert [run.wait(240) for run in runs] == [0] * 3
    finally:
        for run in runs:
            run.kill()
    for name in ("four", "host0", "host1"):
        close(np.load(tmp_path / f"{name}.npy"), jc.batched(mean_of_draws, devices=jax.devices()[:1])(KEYS), rtol=1e-14)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_same_bits(stop, tmp_path):
    folder, deadline = tmp_path / "store", time.monotonic() + 240
    run = launch(1, tmp_path / "out", folder)
    while len(list(folder.glob("*.npz"))) < 3 and run.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    run.send_signal(stop)
    assert run.wait(240) == -stop
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}
    assert launch(2, tmp_path / "out", folder).wait(240) == 0
    assert 3 <= len(kept) < 37 and all(path.stat().st_mtime_ns == written for path, written in kept.items())
    on_cpu = jc.batched(lambda key: mean_of_draws(key, 400_000), devices=jax.devices("cpu"), vectorize=False)
    close(np.load(tmp_path / "out.npy"), on_cpu(KEYS))


def test_a_checkpoint_from_other_inputs_or_settings_is_refused(tmp_path):
    jc.batched(lambda x: 2 * x, checkpoint=tmp_path)(np.arange(5.0))
    for function, x in ((lambda x: 3 * x, np.arange(5.0)), (lambda x: 2 * x, np.ones(5))):
        with pytest.raises(ValueError, match="other inputs"):
            jc.batched(function, checkpoint=tmp_path)(x)


def test_a_checkpoint_of_an_earlier_release_resumes_only_the_same_work(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version_1", tmp_path / "store")
    other = partial(mean_of_draws, n=101)
    with pytest.warns(jc.JaxcopWarning, match="computed anew"):
        close(jc.batched(other, checkpoint=folder)(KEYS), jc.batched(other)(KEYS), rtol=1e-14)
    close(jc.batched(mean_of_draws, checkpoint=folder)(KEYS), jc.batched(mean_of_draws)(KEYS), rtol=1e-14)
    assert [path.name for path in folder.glob("0-*.npz")] == ["0-20.npz"] and any(folder.glob("20-*.npz"))


def test_on_another_kind_of_cpu_the_last_bits_may_differ_and_nothing_else(tmp_path, monkeypatch):
    x = np.random.default_rng(0).normal(size=(40, 500))
    stored = jc.batched(lambda row: 2 * row.sum(), checkpoint=tmp_path)(x)
    monkeypatch.setattr("jaxcop.runtime.checkpoint.processor", lambda: "another")
    changed = x.copy()
    changed[17, 3] += 1e-6
    for factor, items in ((2, changed), (2.001, x)):
        with pytest.raises(ValueError, match="other inputs"):
            jc.batched(lambda row, factor=factor: factor * row.sum(), checkpoint=tmp_path)(items)
    resumed = jc.batched(lambda row: np.nextafter(2, 3) * row.sum(), checkpoint=tmp_path)(np.nextafter(x, 9))
    assert np.array_equal(resumed, stored)


def test_sizes_that_cannot_fit_are_refused_with_an_estimate():
    with pytest.raises(ValueError, match="would need about 8,000"):
        jc.batched(lambda x: jnp.full(10**6, x))(np.ones(10**6))
    with pytest.raises(ValueError, match="more than memory=100"):
        jc.batched(mean_of_draws, memory=100)(KEYS)
    with pytest.raises(ValueError, match="limit is 1,000"):
        jc.VineEstimator().fit(np.full((20, 1001), 0.5))


def test_importing_touches_nothing_and_a_late_setup_warns():
    script = """
import sys, warnings, jax, jaxcop as jc
jc.VineEstimator(), jc.GarchEstimator()
assert not {"pandas", "matplotlib", "arch"} & set(sys.modules)
assert not jax.config.jax_enable_x64 and not jax.live_arrays()
jax.numpy.ones(1)
with warnings.catch_warnings(record=True) as caught:
    jc.setup(cpu_devices=3, cache=False)
assert "before creating any array" in str(caught[0].message) and jax.config.jax_enable_x64
"""
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_PLATFORMS": "cpu"}).returncode == 0


THETA = 1


def scaled_by_a_global(x):
    return THETA * x


class Scaler:
    def scaled(self, x):
        return jax.lax.fori_loop(0, 1, lambda _, x: self.theta * x, x)


@pytest.mark.parametrize("vectorize", [False, True])
def test_a_function_sees_the_values_that_it_reads_as_they_are_now(vectorize, monkeypatch):
    scaler = Scaler()
    table = np.zeros(40)

    def closure(x):
        return theta * x

    functions = (scaled_by_a_global, closure, scaler.scaled, lambda x: jnp.asarray(table)[7] * x)
    mapped = [jc.batched(function, vectorize=vectorize) for function in functions]
    for theta in (1, 2, 3):
        monkeypatch.setitem(globals(), "THETA", theta)
        scaler.theta = theta
        table[7] = theta
        close([call(np.array([2.0]))[0] for call in mapped], [2 * theta] * 4)


def test_an_unchanged_function_is_not_compiled_again():
    mapped = jc.batched(mean_of_draws)
    mapped(KEYS)
    with counting_traces() as lowered:
        mapped(KEYS)
    assert not lowered


def test_a_checkpoint_is_refused_once_a_value_that_the_function_reads_has_changed(tmp_path, monkeypatch):
    mapped = jc.batched(scaled_by_a_global, checkpoint=tmp_path)
    mapped(np.arange(5.0))
    monkeypatch.setitem(globals(), "THETA", 2)
    with pytest.raises(ValueError, match="other inputs"):
        mapped(np.arange(5.0))


def test_a_statistic_and_a_criterion_see_changed_values_too(monkeypatch):
    u = small_sample()[:, :2]
    pairs = jc.ParametricEstimator("gaussian")

    def scaled_size(fit):
        return THETA * fit.nobs

    for theta in (1, 2):
        monkeypatch.setitem(globals(), "THETA", theta)
        close(jc.bootstrap(0, pairs, u, 2, statistic=scaled_size).replicates, [500 * theta] * 2)
        close(jc.search_structures(u, pairs, criterion=scaled_size).scores, [500 * theta])


def test_a_checkpoint_resumes_whichever_traces_the_process_happens_to_share(tmp_path):
    def halving(factor=0.5):
        return jax.jit(lambda x: factor * x)

    def twice(first, second):
        return jc.batched(lambda x: first(x) + second(x + 1), checkpoint=tmp_path)(np.arange(4.0))

    shared = halving()
    close(twice(shared, shared), np.arange(4) + 0.5)
    close(twice(shared, halving()), np.arange(4) + 0.5)
    with pytest.raises(ValueError, match="other inputs"):
        twice(shared, halving(0.25))
