"""Hit rates of the default forecast over 20,000 days of simulated vine-GARCH-t series."""

import numpy as np

import jaxcop as jc
from benchmarks.harness import record
from benchmarks.models import MIXED, vine_of

if __name__ == "__main__":
    jc.setup()
    vine, margin = vine_of(MIXED, 3), jc.Garch(0.03, 0.08, 0.89, mu=0.03, df=6.0)
    forecasts = [jc.forecast_risk(margin.simulate(vine.sample(seed, 3000))[500:], seed=seed) for seed in range(10)]
    hits = np.concatenate([forecast.hits[np.isfinite(forecast.var[:, 0])] for forecast in forecasts])
    record("calibration", days=len(hits), at_1_percent=float(hits[:, 0].mean()), at_5_percent=float(hits[:, 1].mean()))
