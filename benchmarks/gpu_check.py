"""Compile jaxcop's programs for an H100 in float64, with no device, and hold their costs to budgets.

``make gpu-check`` installs JAX's CUDA plugin and runs this. Name some checks to run only those. Nothing is timed.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxcop as jc
from benchmarks.harness import CORES, stock_returns
from benchmarks.launches import cost, measured_trips
from jaxcop.risk.days.history import History
from jaxcop.risk.days.schedule import Schedule
from jaxcop.risk.methods.contract import Simulation
from jaxcop.risk.methods.garch import CopulaGarch
from jaxcop.risk.methods.paths import Paths
from jaxcop.risk.settings import Settings
from jaxcop.risk.stages.day import Day, risk_of_day
from jaxcop.risk.stages.margins import fit_window
from jaxcop.runtime.batching import run as run_stage
from jaxcop.runtime.rehearsal import current_rehearsal

WINDOWS = 32
SAMPLES = jax.ShapeDtypeStruct((1024, 500, 5), np.float64)


class Budget(NamedTuple):
    launches: int
    operations: float
    gigabytes: float
    syncs: float = np.inf


BUDGETS = {
    "main job": Budget(25_000, 4.5e10, 0.15),
    "recommended": Budget(25_000, 1.6e10, 0.1),
    "garch": Budget(2_500, 6.5e10, 1.3),
    "gjr": Budget(4_000, 1e11, 1.6),
    "egarch": Budget(4_000, 5e10, 2),
    "aparch": Budget(4_000, 1.1e11, 4),
    "dcc": Budget(6_000, 7e10, 1.9),
    "gas_vine": Budget(25_000, 1.1e11, 1),
    "select": Budget(6_000, 5.2e11, 0.65, 400),
    "draws": Budget(1_700, 1.2e12, 4.2),
    "conditional": Budget(18_000, 2.5e12, 1.6),
    "bernstein": Budget(5_000, 2.7e10, 1),
    "mixture": Budget(25_000, 7.5e12, 6.3),
    "plain_mixture": Budget(25_000, 8.4e12, 7),
    "kernel": Budget(15_000, 1.3e11, 8),
    "mixed_types": Budget(52_000, 1e14, 4),
    "one_large_vine": Budget(120_000, 3.5e11, 0.05),
    "factors": Budget(160_000, 5.3e10, 0.1),
    "factor_links": Budget(7_000, 3.7e10, 0.1),
}


def report(name, figures, **budgets):
    budgets |= BUDGETS[name]._asdict() if name in BUDGETS else {}
    over = [f"{key} over {most:,}" for key, most in budgets.items() if figures[key] > most]
    line = "{launches:9,.0f} launches {syncs:7,.0f} syncs {operations:9.2g} operations {gigabytes:6.2f} GB"
    print(f"{name:22}{line.format(**figures)}  {'; '.join(over)}".rstrip(), flush=True)
    return not over


def fitted_vine(pairs, u):
    return jc.VineEstimator(pairs).fit(u).model


def garch():
    return report("garch", cost(jax.vmap(lambda r: jc.GarchEstimator().fit(r).residuals), SAMPLES))


def gjr():
    estimator = jc.GarchEstimator(o=1, innovations="skew-t")
    return report("gjr", cost(jax.vmap(lambda r: estimator.fit(r).residuals), SAMPLES))


def egarch():
    return report("egarch", cost(jax.vmap(lambda r: jc.EgarchEstimator().fit(r).residuals), SAMPLES))


def aparch():
    return report("aparch", cost(jax.vmap(lambda r: jc.AparchEstimator().fit(r).residuals), SAMPLES))


def dcc():
    return report("dcc", cost(jax.vmap(lambda u: jc.DccEstimator().fit(u).model), SAMPLES))


def gas_vine():
    estimator = jc.VineEstimator(jc.GasEstimator(), gaussian_after=1)
    return report("gas_vine", cost(jax.vmap(lambda u: estimator.fit(u).model), SAMPLES))


def recommended():
    """Every stage that the recommended forecast runs, on 32 real windows. A loop of unknown length is ten trips."""
    counted = []

    def counting(function, *items, **options):
        if current_rehearsal() is None:
            counted.append(cost(jax.vmap(function), *items))
        return run_stage(function, *items, **options)

    with mock.patch("jaxcop.risk.stages.runner.run", counting):
        jc.forecast_risk(stock_returns().iloc[:, :5], **jc.recommended(), days=WINDOWS - 1)
    return report("recommended", summed(counted))


def summed(stages):
    return {key: (max if key == "gigabytes" else sum)(stage[key] for stage in stages) for key in stages[0]}


def select():
    return report("select", cost(jax.vmap(partial(fitted_vine, None)), SAMPLES))


def draws():
    vines = jax.eval_shape(jax.vmap(partial(fitted_vine, None)), SAMPLES)
    return report("draws", cost(jax.vmap(lambda vine: vine.sample(jax.random.key(0), 10_000)), vines))


def conditional():
    """Each vine holds three of its five variables, whether or not they form a vine of their own."""
    vines = jax.eval_shape(jax.vmap(partial(fitted_vine, None)), SAMPLES)
    given = {0: 0.01, 2: 0.01, 4: (0, 0.05)}
    counted = cost(jax.vmap(lambda vine: vine.sample_conditional(jax.random.key(0), 4096, given)), vines)
    return report("conditional", counted)


def one_large_vine():
    u = jax.ShapeDtypeStruct((2000, 50), np.float64)
    return report("one_large_vine", cost(partial(fitted_vine, None), u))


def factors():
    u = jax.ShapeDtypeStruct((1000, 500), np.float64)
    return report("factors", cost(lambda u: jc.FactorEstimator().fit(u).model, u))


def factor_links():
    estimator = jc.FactorEstimator(1, jc.ParametricEstimator("gumbel"))
    u = jax.ShapeDtypeStruct((1000, 100), np.float64)
    return report("factor_links", cost(lambda u: estimator.fit(u).model, u))


def bernstein():
    return report("bernstein", cost(jax.vmap(partial(fitted_vine, jc.BernsteinEstimator(m=13))), SAMPLES))


def mixture():
    return report("mixture", cost(jax.vmap(partial(fitted_vine, jc.MixtureEstimator())), SAMPLES))


def plain_mixture():
    return report("plain_mixture", cost(jax.vmap(partial(fitted_vine, jc.MixtureEstimator(penalty=0))), SAMPLES))


def kernel():
    return report("kernel", cost(jax.vmap(partial(fitted_vine, jc.KernelEstimator())), SAMPLES))


def mixed_types():
    counted = cost(jax.vmap(lambda *ends: fitted_vine(None, jc.Intervals(*ends))), SAMPLES, SAMPLES)
    # Tiny cells are integrated in up to 16 groups, and every step counts here as taking ten.
    return report("mixed_types", counted)


def real_windows(assets):
    """The last windows of skfolio's first stocks, as a forecast lays them out."""
    history = History.of(stock_returns().iloc[-1000:, :assets], None)
    schedule = Schedule.of(history, np.arange(1000), 1001 - WINDOWS, 500, False, 1)
    return schedule.windows(), schedule.rows


def main_job():
    """The three stages of a plain forecast. Each first runs on this CPU, to count the trips of its loops."""
    windows, rows = real_windows(5)
    counted = []

    def stage(name, function, *items):
        results, trips = measured_trips(jax.vmap(function), *items)
        counted.append(cost(jax.vmap(function), *items, trips=trips))
        report(f"main job: {name}", counted[-1])
        return results

    margins, filtering = stage("margins", partial(fit_window, jc.GarchEstimator(), True, None), windows)
    method = CopulaGarch(jc.VineEstimator(), _ready=jc.VineEstimator())
    windows = windows._replace(margins=margins.padded_model, handed=filtering)
    copulas = stage("copulas", method.fit, windows)
    settings = Settings(levels=(0.01, 0.05))
    simulate = partial(risk_of_day, Paths(), Simulation(settings, jax.random.key(0)))
    days = Day(rows, np.full((WINDOWS, 1, 5), 0.2), np.zeros((WINDOWS, 1)))
    stage("draws", simulate, windows, days, copulas)
    return report("main job", summed(counted))


def more_assets():
    """At equal trips, more assets only widen the margins' kernels. XLA's grouping of them varies by a few percent."""
    margins = jax.vmap(partial(fit_window, jc.GarchEstimator(), True, None))
    windows, _ = real_windows(5)
    few = cost(margins, windows)
    report("margins of 5 assets", few)
    passed = True
    for copies in (4, 20):
        many = cost(margins, windows._replace(returns=np.tile(windows.returns, (1, copies, 1))))
        passed &= report(f"margins of {5 * copies} assets", many, launches=round(1.1 * few["launches"]))
    return passed


# The slowest come first, so that the cores finish together.
CHECKS = (mixed_types, main_job, recommended, mixture, select, one_large_vine, more_assets, conditional, gas_vine)
CHECKS += (plain_mixture, factors, factor_links, draws, dcc, egarch, aparch, gjr, garch, bernstein, kernel)


def run(check):
    jc.setup(cpu_devices=1, cache=False, route="wide")
    return check()


if __name__ == "__main__":
    by_name = {check.__name__: check for check in CHECKS}
    chosen = [by_name[name] for name in sys.argv[1:] or by_name]
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as workers:
        passed = list(workers.map(run, chosen))
    sys.exit(0 if all(passed) else "Some programs are over their budget.")
