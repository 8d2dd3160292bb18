"""Growth of time and peak memory, by size and over a long process; float32 beside float64; and the two routes."""

import numpy as np

from benchmarks.harness import factor_ranks, in_process, peak_gigabytes, record, run_chosen, stock_returns, timed


def work(kind, size):
    import jaxcop as jc

    jc.setup()
    from benchmarks.models import MIXED, plain_forecast, vine_of

    u = factor_ranks(size if kind == "rows" else 500, {"variables": size, "rows": 3}.get(kind, 2))
    returns, vine = stock_returns().to_numpy()[:, :5], vine_of(MIXED, 5)
    job = {
        "windows": lambda size: plain_forecast(returns, days=size).var,
        "replicates": lambda size: jc.bootstrap(0, jc.SequentialEstimator(jc.StudentT(0.5, 5)), u, size).stderr,
        "draws": lambda size: vine.sample(0, size),
    }.get(kind, lambda _: jc.VineEstimator().fit(u).loglik)
    job(size if kind == "draws" else size // 10)  # few draws would take another program
    return {"seconds": timed(lambda: job(size), 1, warm=False)[0], "gigabytes": peak_gigabytes()}


def growth():
    sizes = {
        "windows": (200, 2000),
        "replicates": (10**4, 10**5),
        "rows": (10**5, 10**6),
        "draws": (10**6, 10**7),
        "variables": (32, 100),
    }
    for kind, both in sizes.items():
        small, large = (in_process(work, kind, size) for size in both)
        figures = {
            f"{key}_{size}": side[key]
            for key in ("seconds", "gigabytes")
            for size, side in zip(both, (small, large), strict=True)
        }
        record(f"growth in {kind}", time_ratio=large["seconds"] / small["seconds"], **figures)


def many_shapes_once(count):
    import jaxcop as jc

    jc.setup(cache=False)
    peaks = {}
    for i in range(count):
        returns = stock_returns().iloc[-600:, : 2 + i // 40]
        forecast = jc.forecast_risk(returns, jc.MultivariateEstimator("gaussian"), window=500, days=2, draws=1000 + i)
        assert np.isfinite(forecast.var).all()
        if (i + 1) % (count // 4) == 0:
            peaks[f"gigabytes_after_{i + 1}"] = peak_gigabytes()
    return peaks


def many_shapes():
    """Each forecast compiles a program of its own, so the process must drop old ones to live."""
    record("200 forecasts of different shapes", **in_process(many_shapes_once, 200))


def forecast_in(x64):
    import jaxcop as jc

    jc.setup(x64=x64)
    from benchmarks.models import plain_forecast

    forecast = plain_forecast(stock_returns().to_numpy(float if x64 else np.float32)[:, :5], days=299)
    vines = forecast.copulas.model
    forms = [
        np.reshape(part, (300, -1))[:-1]
        for part in (vines.structure.conditioned, vines.pairs.index, vines.pairs.rotation)
    ]
    return {"var": forecast.var.tolist(), "forms": np.hstack(forms).tolist()}


def float32():
    single, double = (in_process(forecast_in, x64) for x64 in (False, True))
    same, gap = (
        np.equal(single["forms"], double["forms"]).all(axis=1),
        np.abs(np.divide(single["var"], double["var"]) - 1).max(axis=1),
    )
    record(
        "float32",
        same_vine=int(same.sum()),
        of=len(same),
        largest_gap=float(gap[same].max()),
        over_1_percent=int(np.sum(gap[same] > 0.01)),
        nan=int(np.isnan(gap).sum()),
    )


def routes():
    """The main job by both routes. A window whose likelihoods differ has found another optimum, and counts apart."""
    import jaxcop as jc

    jc.setup()
    from benchmarks.models import plain_forecast

    returns = stock_returns().iloc[-800:, :5]
    looped, wide = (plain_forecast(returns, vectorize=vectorize) for vectorize in (False, True))
    margins = np.abs(wide.margins.loglik - looped.margins.loglik).max(axis=1)[:-1] < 1e-6
    same = margins & (np.abs(wide.copulas.loglik - looped.copulas.loglik)[:-1] < 1e-6)
    gaps = np.abs(np.hstack([wide.var / looped.var, wide.es / looped.es]) - 1).max(axis=1)
    others = {"other_margins": int(np.sum(~margins)), "other_vines": int(np.sum(margins & ~same))}
    record("routes", of=len(same), **others, largest_gap=float(gaps[same].max()), with_those=float(gaps.max()))


if __name__ == "__main__":
    run_chosen(growth, many_shapes, float32, routes)
