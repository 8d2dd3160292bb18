"""Timing and reporting. It imports no JAX, so that a peer's processes do not pay for it."""

import compileall
import json
import multiprocessing
import os
import platform
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
RESULTS = Path(__file__).parent / "results"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@cache
def stock_returns():
    """Daily log returns in percent of the 20 stocks that ship with skfolio, 1990 to 2022."""
    from skfolio.datasets import load_sp500_dataset

    return 100 * np.log(load_sp500_dataset()).diff().dropna()


def real_windows(count, columns, seed=0, days=500):
    """Windows at random dates and stocks, without stale ones."""
    returns, rng, windows = stock_returns().to_numpy(), np.random.default_rng(seed), []
    while len(windows) < count:
        start = rng.integers(len(returns) - days)
        window = returns[start : start + days, rng.choice(20, columns, replace=False)]
        if np.mean(window == 0, axis=0).max() < 0.25:
            windows.append(window)
    return np.array(windows)


def factor_ranks(n, dim):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(n, 3)) @ rng.uniform(0, 1, (3, dim)) + rng.normal(size=(n, dim))) / np.sqrt(
        rng.chisquare(8, (n, 1))
    )
    return (x.argsort(axis=0).argsort(axis=0) + 1) / (n + 1)


@contextmanager
def pool():
    """A single-threaded process per core."""
    with mock.patch.dict(os.environ, _ONE_THREAD), multiprocessing.get_context("spawn").Pool(CORES) as workers:
        yield workers


def time_peer(function, items, warm_up=None):
    """Seconds and results of ``function`` over the items on all cores, after every worker has made its imports."""
    items = list(items)
    with pool() as workers:
        workers.map(function, [items[0] if warm_up is None else warm_up] * CORES, chunksize=1)
        began = time.perf_counter()
        results = workers.map(function, items, chunksize=max(1, len(items) // (20 * CORES)))
        return time.perf_counter() - began, results


def timed(function, repeats=3, warm=True):
    """The median seconds of a call, by default after one that compiles it, and its result."""
    import jax

    seconds = []
    for _ in range(repeats + warm):
        began = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds[warm:])), result


def peak_gigabytes():
    import resource

    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this is not inherited from the parent
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


@cache
def device_kind():
    """Another process is asked, since a JAX that started here would leave a later ``jc.setup()`` with one core."""
    ask = "import jax; print(jax.devices()[0].device_kind)"
    return subprocess.check_output([sys.executable, "-c", ask], text=True).strip()


def record(name, **figures):
    """Print one result, and keep it with the hardware it was measured on."""
    import jax

    shown = ", ".join(
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in figures.items()
    )
    print(f"{name}: {shown}", flush=True)
    machine = {
        "device": device_kind(),
        "cores": CORES,
        "machine": platform.machine(),
        "jax": jax.__version__,
    }
    RESULTS.mkdir(exist_ok=True)
    with (RESULTS / "log.jsonl").open("a") as log:
        print(json.dumps({"name": name, **figures, **machine}, default=float), file=log)


def ratio(name, ours, peer, target, agree, **evidence):
    """Record a speed ratio. It counts only if both sides reached the same answer."""
    verdict = "DISAGREE" if not agree else "met" if peer / ours >= target else "MISSED"
    record(name, jaxcop_s=ours, peer_s=peer, ratio=peer / ours, target=target, verdict=verdict, **evidence)
    if not agree:
        raise SystemExit(f"{name}: the two sides disagree.")


def in_process(function, *arguments):
    """The dict that a function of the running benchmark returns in a fresh process, with that process's seconds."""
    module = sys.modules["__main__"].__spec__.name
    call = f"import json, {module} as m; print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    compileall.compile_dir(Path(__file__).parents[1] / "jaxcop", quiet=1)  # as an install does
    began = time.perf_counter()
    output = subprocess.run([sys.executable, "-c", call], check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1]) | {"process": time.perf_counter() - began}


def median_process(count, function, *arguments):
    """The run with the median time among so many fresh processes."""
    return sorted((in_process(function, *arguments) for _ in range(count)), key=lambda run: run["process"])[count // 2]


def run_chosen(*functions):
    """Run those named on the command line, or all."""
    for function in functions:
        if function.__name__ in sys.argv[1:] or not sys.argv[1:]:
            function()
