"""Rolling vine-GARCH forecasts beside arch + pyvinecopulib + SciPy: 500-day windows, seven families, 10,000 draws.

Every figure comes from a process of its own, so that imports and compilation can be counted or left out.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import (
    in_process,
    peak_gigabytes,
    pool,
    ratio,
    record,
    run_chosen,
    stock_returns,
    time_peer,
    timed,
)


def ours(path, method, cache, repeats):
    import jaxcop as jc

    jc.setup(cache=cache)
    from benchmarks.models import plain_forecast

    returns, copula = np.load(path), jc.VineEstimator(jc.ParametricEstimator(method=method))
    seconds, forecast = timed(lambda: plain_forecast(returns, copula=copula), max(repeats, 1), warm=repeats > 0)
    var, stderr = (
        np.vstack([getattr(part, name) for part in (forecast, forecast.next_day)]) for name in ("var", "var_stderr")
    )
    return {"seconds": seconds, "var": var.tolist(), "stderr": stderr.tolist(), "gigabytes": peak_gigabytes()}


def theirs(path, method, library, whole):
    from benchmarks import peers

    returns, draw = np.load(path), getattr(peers, f"{library}_draws")
    tasks = [(returns[day - 500 : day], draw, method, day) for day in range(500, len(returns) + 1)]
    if whole:
        with pool() as workers:
            seconds, results = None, workers.map(peers.window_risk, tasks, chunksize=4)
    else:
        seconds, results = time_peer(peers.window_risk, tasks)
    return {"seconds": seconds, "var": np.array(results)[:, 0].tolist()}


def agreement(own, peer):
    """Two independent simulations of one model differ by a median of 0.67 of their joint standard error."""
    gap = np.array(own["var"]) - peer["var"]
    median, bias = np.median(np.abs(gap) / (2**0.5 * np.array(own["stderr"]))), np.mean(gap / peer["var"])
    return {
        "agree": median < 1 and abs(bias) < 0.01,
        "median_gap_in_stderrs": float(median),
        "mean_relative_gap": float(bias),
    }


def data(folder, stocks, windows):
    path = str(Path(folder, "returns.npy"))
    np.save(path, stock_returns().to_numpy()[-499 - windows :, :stocks])
    return path


def five_stocks():
    with tempfile.TemporaryDirectory() as folder:
        path, cache = data(folder, 5, 300), str(Path(folder, "cache"))
        cold, filled, compiled = (in_process(ours, path, "mle", cache, repeats) for repeats in (0, 0, 5))
        peer, whole = (in_process(theirs, path, "mle", "pyvinecopulib", whole) for whole in (False, True))
    ratio("main job, compiled", compiled["seconds"], peer["seconds"], 55, **agreement(compiled, peer))
    for name, own, target in (("empty", cold, 12), ("filled", filled, 20)):
        ratio(
            f"main job, process, {name} cache",
            own["process"],
            whole["process"],
            target,
            **agreement(own, whole),
            gigabytes=own["gigabytes"],
        )


def inverse_tau():
    with tempfile.TemporaryDirectory() as folder:
        path = data(folder, 5, 300)
        own = in_process(ours, path, "itau", True, 3)
        peers = {name: in_process(theirs, path, "itau", name, False) for name in ("pyvinecopulib", "skfolio")}
    record("inverse tau peers", **{name: peer["seconds"] for name, peer in peers.items()})
    fastest = min(peer["seconds"] for peer in peers.values())
    ratio("main job by inverse tau, compiled", own["seconds"], fastest, 15, **agreement(own, peers["pyvinecopulib"]))


def twenty_stocks():
    with tempfile.TemporaryDirectory() as folder:
        path = data(folder, 20, 50)
        own, peer = in_process(ours, path, "mle", True, 3), in_process(theirs, path, "mle", "pyvinecopulib", False)
    ratio("20 stocks, compiled", own["seconds"], peer["seconds"], 30, **agreement(own, peer))


if __name__ == "__main__":
    run_chosen(five_stocks, inverse_tau, twenty_stocks)
