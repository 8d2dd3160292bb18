import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxcop as jc
from tests.support import FEW, close, plain_forecast, small_sample


@pytest.fixture
def figure():
    figure = Figure()
    yield figure
    figure.savefig(io.BytesIO())


def test_contours_follow_the_argument_order(figure):
    copula = jc.Clayton(2.0, 90)
    lines = jc.plots.contour(copula, ax=figure.subplots()).collections[0]
    z = lines.get_paths()[3].vertices
    close(copula.pdf(stats.norm.cdf(z)) * stats.norm.pdf(z).prod(axis=1), lines.levels[3], rtol=0.05)


def test_a_vine_and_its_data_show_names_families_and_taus(figure):
    u = pd.DataFrame(small_sample(), columns=["$a_$", "b", "c"])
    fit, (top, middle, bottom) = jc.VineEstimator(FEW).fit(u), figure.subfigures(3)
    texts = [text.get_text() for text in jc.plots.trees(fit.model, ax=top.subplots(1, 2))[0].texts]
    assert r"\$a_\$" in texts and f"Clayton\n$\\tau$ = {fit.model.edges()[0].copula.kendall_tau():.2f}" in texts
    assert f"{jc.kendall_tau(u)[1, 2]:.2f}" in jc.plots.pairs(u, middle.subplots(3, 3))[1, 2].texts[0].get_text()
    cov = jc.covariance(fit, u)
    close(np.array(jc.plots.estimates(cov, ax=bottom.subplots()).collections[0].get_segments())[..., 0], cov.interval())
    assert "b,c" in repr(fit) and "<table>" in fit._repr_html_()


def test_curves_show_the_estimates(figure):
    u, axes = small_sample()[:, :2], figure.subplots(3)
    close(jc.plots.tail_curve(u, ax=axes[0]).lines[1].get_ydata(), jc.tail_dependence(u)[0, 1], rtol=1e-12)
    assert jc.plots.grid_criterion(u, "aicc", 12, axes[1]).lines[1].get_xdata() == jc.grid_size(u, "aicc", max_m=12)
    fit = jc.MixtureEstimator(("clayton", "gumbel"), penalty=0).fit(u)
    close(jc.plots.em_path(fit, axes[2]).lines[0].get_ydata()[-1], fit.loglik, atol=1e-6)


def test_hits_are_marked(figure):
    forecast = plain_forecast(jc.log_returns(jc.example_prices()), "historical", days=300)
    close(
        jc.plots.forecast(forecast, 0.05, figure.subplots()).lines[2].get_ydata(), forecast.losses[forecast.hits[:, 1]]
    )
