"""Hit rates of the default forecast over 20,000 days of simulated vine-GARCH-t series."""

import numpy as np

import jaxcop as jc
from benchmarks.harness import record
from benchmarks.models import MIXED, plain_forecast, vine_of

if __name__ == "__main__":
    jc.setup()
    vine, margin = vine_of(MIXED, 3), jc.Garch(0.03, 0.08, 0.89, mu=0.03, df=6.0)
    series = [np.asarray(margin.simulate(vine.sample(seed, 3000))) for seed in range(10)]
    forecasts = [plain_forecast(returns[500:], seed=seed) for seed, returns in enumerate(series)]
    hits = np.concatenate([forecast.hits[np.isfinite(forecast.var[:, 0])] for forecast in forecasts])
    record("calibration", days=len(hits), at_1_percent=float(hits[:, 0].mean()), at_5_percent=float(hits[:, 1].mean()))

    z, pits = np.asarray(margin.innovation_quantile(vine.sample(99, 20_000))), []
    for returns in series:
        volatility = np.column_stack([margin.filter(column).volatility for column in returns.T])[1000:]
        pits.append(np.mean(volatility @ z.T < np.sum(returns[1000:] - margin.mu, axis=1, keepdims=True), axis=1))
    record("the true model", **{f"at_{level}": float(np.mean(np.array(pits) < level)) for level in (0.01, 0.05)})
