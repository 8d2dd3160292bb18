"""Damaged checkpoints, failed writes, memory limits and forks."""

import multiprocessing
import os
import resource
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.runtime import memory
from jaxcop.runtime.files import write_together
from tests.support import close

X = np.arange(12.0)


def doubled(folder, x=X):
    return jc.batched(lambda x: 2 * x, checkpoint=folder, chunk_size=2, devices=None, vectorize=True)(x)


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*[0-9].npz")}


DAMAGE = {
    "a cut chunk": lambda path: path.write_bytes(path.read_bytes()[:90]),
    "other keys": lambda path: np.savez(path, notes=np.ones(2)),
    "other shapes": lambda path: np.savez(path, np.ones((2, 3))),
    "too few rows": lambda path: np.savez(path, np.ones(1)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_named_and_the_others_are_still_used(damage, tmp_path):
    doubled(tmp_path)
    (tmp_path / "4-copy.npz").write_text("a stray file")
    kept = stamps(tmp_path)
    DAMAGE[damage](tmp_path / "4-6.npz")
    with pytest.warns(jc.JaxcopWarning, match=r"4-6\.npz is damaged"):
        close(doubled(tmp_path), 2 * X)
    assert [name for name, stamp in stamps(tmp_path).items() if kept[name] != stamp] == ["4-6.npz"]


def test_a_damaged_manifest_is_named_and_other_inputs_are_still_refused(tmp_path):
    doubled(tmp_path)
    kept = stamps(tmp_path)
    (tmp_path / "manifest.json").write_text('{"form')
    with pytest.warns(jc.JaxcopWarning, match="manifest.json is missing or damaged"):
        with pytest.raises(ValueError, match="other inputs"):
            doubled(tmp_path, np.where(X == 5, 0, X))
        close(doubled(tmp_path), 2 * X)
    close(doubled(tmp_path), 2 * X)
    assert stamps(tmp_path) == kept


@pytest.mark.parametrize(("owner", "step", "failing"), [(os, "fsync", 2), (Path, "replace", 2)])
def test_a_run_writes_all_of_its_files_or_none(owner, step, failing, tmp_path, monkeypatch):
    old = {"a.csv": b"old a", "run.json": b"old run", "gone.csv": b"old"}
    write_together({tmp_path / name: content for name, content in old.items()})
    plain = getattr(owner, step)
    calls = []

    def flaky(*arguments):
        calls.append(1)
        if len(calls) == failing:
            raise OSError(28, "No space left on device")
        return plain(*arguments)

    monkeypatch.setattr(owner, step, flaky)
    with pytest.raises(OSError, match=r"run\.json \(No space"):
        write_together({tmp_path / "a.csv": b"new", tmp_path / "run.json": b"new"}, [tmp_path / "gone.csv"])
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == old


def test_saving_over_a_private_file_keeps_it_private(tmp_path):
    (tmp_path / "model.json").touch(0o600)
    jc.save(jc.Frank(1.0), tmp_path / "model.json")
    assert (tmp_path / "model.json").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("limit", ["rlimit", "slurm", "cgroup v1", "cgroup v2", "windows"])
def test_each_kind_of_memory_limit_is_seen(limit, tmp_path, monkeypatch):
    groups = {
        "cgroup v1": ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        "cgroup v2": ("0::/user.slice/job", "user.slice/memory.max"),
    }
    membership, file = groups.get(limit, ("", "unused/memory.max"))
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(str(2**30))
    (tmp_path / "self").write_text(membership)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(memory, "_group_limits", memory._group_limits.__wrapped__)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: [2**30 if limit == "rlimit" else resource.RLIM_INFINITY])
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1024" if limit == "slurm" else "")
    if limit == "windows":
        monkeypatch.setattr(memory, "sys", type("Windows", (), {"platform": "win32"}))
        monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"total": 2**30}))
    assert memory.machine_memory() == 2**30


def test_too_many_portfolios_are_refused_with_an_estimate():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"100,000 portfolio\(s\) on 49,001 days would need about"):
        jc.forecast_risk(rng.normal(size=(50_000, 20)), "historical", portfolio=rng.uniform(size=(100_000, 20)))


def draws_in_a_worker(seed):
    return jc.Clayton(2.0).sample(seed, 5)


def test_a_forked_worker_says_to_use_spawn():
    jc.batched(lambda x: 2 * x)(X)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python and JAX warn about the fork itself
        with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(RuntimeError, match="spawn"):
            pool.apply_async(draws_in_a_worker, (0,)).get(60)


def test_the_manual_asks_slurm_for_a_task_per_gpu():
    assert "--ntasks-per-node 8 --gpus-per-node 8" in (Path(__file__).parents[2] / "docs" / "batching.md").read_text()
