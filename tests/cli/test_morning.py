import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.cli import main
from tests.support import close

pytestmark = pytest.mark.filterwarnings("always::jaxcop.JaxcopWarning")
BOOK = {"SP500": 3e6, "=NASDAQ": -1e6, "WTI": 2.5e5}
HISTORY = "forecast prices.csv --positions book.csv --copula historical --state run"


@pytest.fixture(autouse=True)
def prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in ("forecast", "backtest"):
        monkeypatch.setattr(f"jaxcop.cli.{command}.setup", lambda **_: None)
    table = jc.example_prices()[-1100:].set_axis(list(BOOK), axis=1)
    table.iloc[[*range(300), 900, -1], 2] = np.nan
    table.to_csv("prices.csv")
    pd.Series(BOOK, name="amount").to_csv("book.csv", index_label="asset")
    return table


@pytest.mark.slow
def test_the_morning_is_the_librarys(prices, capsys):
    line = "forecast prices.csv --positions book.csv --horizon 1,10 --stress SP500=-10% --state run/"
    assert main([*line.split(), "--replay", "2018-02-02:2018-02-08"]) == 0
    printed = capsys.readouterr().out
    returns = jc.log_returns(prices, percent=True, gaps="keep")
    options = jc.recommended() | {"positions": BOOK, "compounding": "percent", "missing": "pairwise", "days": 0}
    changes = ({}, {"horizon": 10}, {"shocks": {"SP500": 100 * np.log(0.9)}})
    expected = [jc.forecast_risk(returns, **options, **own, levels=(0.01, 0.025)).next_day.es for own in changes]
    close(pd.read_csv("jaxcop-output/risk.csv").es, np.ravel(expected), rtol=1e-9)
    assert all(f"{es[0]:,.0f}" in printed for es in expected)
    assert "as of 2018-12-28" in printed and "has no price of WTI" in printed and "price move of -10%" in printed
    summary = json.loads(Path("jaxcop-output/risk.json").read_text())
    close(sum(row["component_es"] for row in summary["contributions"][:3]), expected[0][0], rtol=1e-9)
    moves = prices.loc["2018-02-08"] / prices.loc["2018-02-01"] - 1
    close(*summary["replays"].values(), -moves @ pd.Series(BOOK), rtol=1e-9)


def test_the_state_carries_on_notices_revisions_and_outlives_a_failed_write(prices, capsys, monkeypatch):
    prices[:-5].to_csv("prices.csv")
    assert main(HISTORY.split()) == 0
    yesterday = Path("run/forecast.npz").read_bytes()
    assert pd.read_csv("jaxcop-output/contributions.csv").asset[1] == "'=NASDAQ"
    prices[:-1].to_csv("prices.csv")

    def dies(file, *_, **__):
        file.write(b"PK half")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez_compressed", dies)
        assert main(HISTORY.split()) == 130
    assert main([*HISTORY.split(), "--seed", "1"]) == 2
    assert "has seed 0" in capsys.readouterr().err and Path("run/forecast.npz").read_bytes() == yesterday
    assert main(HISTORY.split()) == 0
    assert "in 4 day(s)" in capsys.readouterr().out
    close(
        jc.load("run/forecast.npz").realized,
        (prices[:-1].pct_change(fill_method=None) @ pd.Series(BOOK))[-4:],
        rtol=1e-9,
    )
    prices.iloc[-20, 0] += 5
    prices.to_csv("prices.csv")
    assert main(HISTORY.split()) == 2
    assert f"SP500 on {prices.index[-20]:%Y-%m-%d}" in capsys.readouterr().err
    assert main([*HISTORY.split(), "--accept-revisions"]) == 0


def test_a_backtest_opens_with_its_verdict_and_writes_the_report(capsys):
    assert main(["backtest", "prices.csv", "--positions", "book.csv", "--copula", "historical", "--horizon", "2"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.startswith("Verdict") and "one in 2 of the 500 forecasts" in printed and "in money" in printed
    assert "These prices begin late: WTI" in Path("jaxcop-output/report.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast prices.csv --positions book.csv --assets SP500,WTI", "holds =NASDAQ"),
        ("forecast prices.csv --positions book.csv --weights 1,0,0", "Give one"),
        ("forecast --stress WTI=-100%", "less than 100%"),
        ("forecast --horizon 0", "such as 1,10"),
        ("forecast --copula vine --copula dcc", "one model"),
        ("forecast --state book.csv", "--state"),
    ],
)
def test_a_mistake_is_one_line(line, message, capsys):
    assert main(line.split()) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
