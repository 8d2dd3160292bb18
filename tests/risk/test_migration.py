import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxcop as jc
from tests.support import close, plain_forecast


@pytest.mark.slow
def test_margins_that_the_first_release_stored_are_kept_although_a_higher_optimum_is_found_now(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version_1_higher_orders", tmp_path / "store")
    returns = jc.log_returns(jc.example_prices(), percent=True)["WTI"].loc[:"2006"]

    def forecast(start="backcast", checkpoint=folder):
        margins = jc.GarchEstimator(2, 2, innovations="normal", start=start)
        return plain_forecast(
            returns, margins=margins, window=300, compounding=None, days=3, draws=1000, checkpoint=checkpoint
        )

    with pytest.warns(jc.JaxcopWarning, match="computed anew"):
        close(forecast(start="sample").var, forecast(start="sample", checkpoint=None).var)
    for resumed in (forecast(), forecast()):  # the second finds today's manifest beside the old chunks
        close(resumed.var[:, 0], [3.8924977183924296, 4.04026092373556, 3.8031286798069184], rtol=1e-12)
    assert forecast(checkpoint=None).margins.loglik[-1] > resumed.margins.loglik[-1] + 1


def three_assets():
    return np.random.default_rng(0).standard_t(6, (203, 3)) @ np.triu(np.ones((3, 3))) / 2


def resumed(name, returns, tmp_path, **options):
    """Release 77e2178 made these folders by the same call."""
    folder = tmp_path / "store"
    if name and not folder.exists():
        shutil.copytree(Path(__file__).parent / name, folder)
    models = jc.MultivariateEstimator("gaussian"), jc.GarchEstimator(innovations="normal")
    options |= {"window": 200, "levels": (0.05,), "draws": 1000, "checkpoint": name and folder}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ignores shocks")  # as it should, on independent returns
        return plain_forecast(returns, *models, **options)


def test_a_checkpoint_that_modelled_an_asset_which_is_not_held_carries_on_that_way(tmp_path):
    for _ in range(2):
        forecast = resumed("version_1_unheld", three_assets(), tmp_path, portfolio=[0.5, 0.5, 0])
        close(forecast.var[:, 0], [1.16004926828408, 1.188309142429181, 1.1556202599149872], rtol=1e-12)
    assert sorted(path.name for path in (tmp_path / "store").iterdir()) == ["all-models", "model-0"]


def test_a_checkpoint_with_gaps_keeps_its_fits_and_books_the_closed_day(tmp_path):
    returns = three_assets()
    returns[[50, 201], 1] = np.nan
    with pytest.warns(jc.JaxcopWarning, match="draws are not this call's"):
        forecast = resumed("version_1_gaps", returns, tmp_path, missing="pairwise")
    close(forecast.var[:, 0], [1.202324952924627, 1.243625532107643, 1.2127692486389725], rtol=1e-6)
    close(forecast.pit, resumed(None, returns, tmp_path, missing="pairwise").pit)
    assert [path.parent.name for path in (tmp_path / "store").rglob("anew")] == ["draws"]
