import dataclasses
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

import jaxcop as jc
from jaxcop.reporting.verdicts import holm
from tests.risk.test_forecast import series
from tests.support import close, plain_forecast

ODD = '<script>alert("$x^$")</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += f"{data} "


def test_adjusted_pvalues_are_holms():
    pvalues = np.array([0.04, np.nan, 0.001, 0.012, 0.6, 0.013])
    known = np.isfinite(pvalues)
    close(holm(pvalues)[known], multipletests(pvalues[known], method="holm")[1], rtol=1e-12)


def test_the_page_judges_lists_and_stands_alone(tmp_path):
    returns = series(1000).rename(columns={"a": ODD})
    returns.attrs["notes"] = [f"A note on {ODD}."]
    sound = plain_forecast(returns, "historical", positions={ODD: 3e6, "b": -1e6}, compounding="percent")
    low = dataclasses.replace(sound, var=sound.var / 2, es=sound.es / 2, status=np.where(np.arange(500) < 3, 1, 0))
    page = Page(jc.report({"sound": sound, ODD: low}, tmp_path / "report.html", units="EUR"))
    assert page.text.index("Verdict") < page.text.index(f"{ODD}: rejected") < page.text.index("Losses and forecasts")
    assert "too many exceptions" in page.text and f"A note on {ODD}." in page.text and "in EUR" in page.text
    for day in np.flatnonzero(sound.hits[:, 0]):
        assert f"{sound.dates[day]:%Y-%m-%d} {sound.losses[day]:,.0f} {sound.var[day, 0]:,.0f}" in page.text
    assert re.search(f"{sound.dates[2]:%Y-%m-%d} 3 flagged", page.text)
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert [own["src"][:14] for tag, own in page.tags if tag == "img"] == ["data:image/png"] * 3
    with pytest.raises(ValueError, match="share their levels"):
        jc.report({"a": sound, "b": dataclasses.replace(sound, horizon=2)}, tmp_path / "report.html")


def test_a_true_forecast_is_not_rejected_and_thinning_is_explained(tmp_path):
    returns = np.random.default_rng(0).normal(size=(1500, 2))
    text = Page(jc.report(plain_forecast(returns, "historical", horizon=2), tmp_path / "report.html")).text
    assert "model: not rejected" in text and "one in 2 of the 1,000 forecasts" in text
