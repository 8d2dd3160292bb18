import io
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

import jaxcop as jc
from jaxcop.cli import main
from tests.support import close

pytestmark = pytest.mark.filterwarnings("always::jaxcop.JaxcopWarning")
BOOK = {"SP500": 3e6, "=NASDAQ": -1e6, "WTI": 2.5e5}
HISTORY = "forecast prices.csv --positions book.csv --copula historical --state run"


@pytest.fixture(autouse=True)
def prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxcop.cli.starting.setup", lambda **_: "The device.")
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
    returns = jc.log_returns(prices, percent=True)
    changes = ({}, {"horizon": 10}, {"shocks": {"SP500": 100 * np.log(0.9)}})
    expected = [jc.forecast_risk(returns, positions=BOOK, days=0, **own).next_day.es for own in changes]
    close(pd.read_csv("jaxcop-output/risk.csv").es, np.ravel(expected), rtol=1e-9)
    assert all(f"{es[0]:,.0f}" in printed for es in expected)
    assert "as of 2018-12-28" in printed and "has no price of WTI" in printed and "price move of -10%" in printed
    assert "Expected loss" in printed and "Implied moves: SP500 -10%, =NASDAQ -" in printed
    summary = json.loads(Path("jaxcop-output/risk.json").read_text())
    close(sum(row["component_es"] for row in summary["contributions"][:3]), expected[0][0], rtol=1e-9)
    moves = prices.loc["2018-02-08"] / prices.loc["2018-02-01"] - 1
    close(*summary["replays"].values(), -moves @ pd.Series(BOOK), rtol=1e-9)


@pytest.mark.slow
def test_a_stress_may_be_a_range(prices, capsys):
    line = "forecast prices.csv --positions book.csv --stress SP500<=-10%,WTI>=0.9"
    assert main(line.split()) == 0
    stress = {"shocks": {"SP500": (None, 100 * np.log(0.9))}, "given": {"WTI": (0.9, None)}}
    expected = jc.forecast_risk(jc.log_returns(prices, percent=True), positions=BOOK, days=0, **stress).next_day
    close(pd.read_csv("jaxcop-output/risk.csv").es[2:], expected.es, rtol=1e-9)
    assert "SP500 at or below a price move of -10%" in capsys.readouterr().out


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


def outputs():
    return {path: path.read_bytes() for folder in ("run", "jaxcop-output") for path in Path(folder).iterdir()}


@pytest.mark.parametrize("header", ["asset,shares", "date,asset,shares"])
def test_todays_book_leaves_yesterdays_figures_as_they_were_published(prices, header):
    for days, shares in ((-4, 1000), (-3, 100_000), (-1, 10)):
        prices[:days].to_csv("prices.csv")
        date = f"{prices.index[days - 1]:%Y-%m-%d}," * header.startswith("date")
        Path("book.csv").write_text(f"{header}\n{date}SP500,{shares}\n")
        published = jc.load("run/forecast.npz").next_day.var if days == -3 else None
        assert main(HISTORY.split()) == 0
        if days == -3:
            close(jc.load("run/forecast.npz").var[0], published)
    # On the day without a run, a dated book still holds the last amount that it was given.
    between = 100_000 * prices.SP500.iloc[-4] / prices.SP500.iloc[-3] if header.startswith("date") else 10
    close(jc.load("run/forecast.npz").realized, prices.SP500.diff()[-4:-1] * [1000, 100_000, between], rtol=1e-9)


def test_a_second_run_or_a_state_that_cannot_be_written_changes_nothing(prices, capsys, monkeypatch):
    prices[:-5].to_csv("prices.csv")
    assert main(HISTORY.split()) == 0
    before = outputs()
    prices.to_csv("prices.csv")
    with FileLock("run/.lock"):
        assert main(HISTORY.split()) == 2
    assert "Another run" in capsys.readouterr().err
    replace = Path.replace

    def fails(path, target):
        if Path(target).name == "forecast.npz":
            raise PermissionError(13, "Permission denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", fails)
    assert main(HISTORY.split()) == 2
    assert "Nothing was changed" in capsys.readouterr().err
    assert outputs() == before


def test_a_state_keeps_its_model_and_its_figures_in_another_precision(prices):
    prices[:-5].to_csv("prices.csv")
    assert main([*HISTORY.split(), "--window", "400", "--levels", "0.05"]) == 0
    first = jc.load("run/forecast.npz")
    prices.to_csv("prices.csv")
    with jax.enable_x64(False):
        assert main(["forecast", "prices.csv", "--positions", "book.csv", "--state", "run", "--float32"]) == 0
    record = jc.load("run/forecast.npz")
    assert record.settings == first.settings
    close(record.var[0], first.next_day.var)


def test_a_name_that_the_terminal_cannot_show_does_not_stop_the_printout(prices, monkeypatch):
    prices.set_axis(["Żywiec", "b", "c"], axis=1).to_csv("prices.csv")
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr("sys.stdout", terminal)
    assert main(["forecast", "prices.csv", "--copula", "historical"]) == 0
    assert b"?ywiec" in terminal.buffer.getvalue()


def test_a_book_in_two_currencies_with_a_dv01_takes_a_shock_to_everything(prices):
    walk = np.random.default_rng(0).normal(size=(2, len(prices))).cumsum(axis=1)
    table = prices.assign(**{"EURUSD": 1.1 * np.exp(0.005 * walk[0]), "2y": 0.04 * walk[1] - 0.2, "5y": 0.04 * walk[1]})
    table.to_csv("prices.csv")
    Path("book.csv").write_text("asset,shares,dv01,currency\nSP500,100,,EUR\n2y,,2000,USD\n")
    assert main([*HISTORY.split(), "--base", "USD", "--stress", "SP500=-10%,EURUSD=-5%,2y=+50bp"]) == 0
    risk = pd.read_csv("jaxcop-output/risk.csv").iloc[-1]
    loss = 100 * table.SP500.iloc[-1] * table.EURUSD.iloc[-1] * (1 - 0.9 * 0.95) + 2000 * 50
    close(risk[["expected_loss", "var", "es"]].astype(float), loss, rtol=1e-9)


def test_a_backtest_opens_with_its_verdict_and_writes_the_report(capsys):
    assert main(["backtest", "prices.csv", "--positions", "book.csv", "--copula", "historical", "--horizon", "2"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.startswith("The device. Verdict")
    assert "one in 2 of the 250 forecasts" in printed and "in money" in printed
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
