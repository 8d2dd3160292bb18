import json
import subprocess
import sys

import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.cli import main
from tests.support import FEW, close


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxcop.cli.starting.setup", lambda **_: None)


@pytest.mark.slow
def test_a_comparison_is_the_librarys_and_odd_names_stay_text(tmp_path, capsys):
    prices = jc.example_prices()[-600:].set_axis(["=1+1", r"$\bad{$", "oil"], axis=1)
    prices.to_csv("prices.csv")
    line = "backtest prices.csv --copula vine --families gaussian,clayton --copula historical"
    line += " --days 30 --weights -0.5,1,0.5"
    assert main(line.split()) == 0
    folder = tmp_path / "jaxcop-output"
    expected = jc.forecast_risk(
        jc.log_returns(prices, percent=True), jc.VineEstimator(FEW), days=30, portfolio=[-0.5, 1, 0.5]
    )
    close(pd.read_csv(folder / "forecast.csv").query("model == 'vine'")["var_0.01"], expected.var[:, 0], rtol=1e-12)
    assert f"{expected.next_day.es[0]:.4g}" in capsys.readouterr().out
    assert set(pd.read_csv(folder / "backtests.csv").model) == {"vine", "historical"}
    assert not any(
        cell.startswith("=") for path in folder.glob("*.csv") for cell in path.read_text().replace("\n", ",").split(",")
    )
    assert (folder / "forecast.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((folder / "run.json").read_text())["settings"]["days"] == 30

    (folder / "notes.txt").touch()
    assert main(["backtest", "prices.csv", "--copula", "historical", "--days", "30"]) == 0
    assert not (folder / "comparison.csv").exists() and (folder / "notes.txt").exists()


MODELS = {
    "vine": jc.VineEstimator(jc.ParametricEstimator("all")),
    "mixture-vine": jc.VineEstimator(jc.MixtureEstimator()),
    "bernstein-vine": jc.VineEstimator(jc.BernsteinEstimator()),
    "tail-vine": jc.VineEstimator(jc.TailEstimator()),
    "bernstein": jc.BernsteinEstimator(),
    "bernstein-dynamic": jc.DynamicBernsteinEstimator(),
    **{name: jc.MultivariateEstimator(name) for name in ("gaussian", "student", "clayton")},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot decide")
def test_each_named_model_forecasts_a_file_of_returns_as_the_library_does():
    returns = jc.log_returns(jc.example_prices(), percent=True)[-505:].round(6)
    returns.to_csv("returns.csv")
    flags = ["--returns", "--compounding=percent", "--families=all", *(f"--copula={m}" for m in MODELS)]
    assert main(["backtest", "returns.csv", *flags]) == 0
    table = pd.read_csv("jaxcop-output/forecast.csv")
    for name, expected in jc.forecast_risk(returns, MODELS).items():
        close(table[table.model == name]["var_0.01"], expected.var[:, 0], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot decide")
def test_the_default_runs_beside_a_named_model_on_the_same_days():
    line = "backtest --preset recommended --copula filtered-historical --volatility ewma --days 16"
    assert main(line.split()) == 0
    returns, table = jc.log_returns(jc.example_prices(), percent=True), pd.read_csv("jaxcop-output/forecast.csv")
    plain = {"copula": "filtered-historical", "margins": jc.EwmaEstimator()}
    for name, options in {"recommended": {}, "filtered-historical": plain}.items():
        expected = jc.forecast_risk(returns, **options, days=16)
        close(table[table.model == name]["var_0.01"], expected.var[:, 0], rtol=1e-12)
    assert set(pd.read_csv("jaxcop-output/comparison.csv").days) == {16}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("backtest missing.csv", "no file missing.csv"),
        ("backtest --levels 0.99", "pass 0.01"),
        ("backtest --copula frankly", "invalid choice"),
        ("backtest --families gauss", "no family 'gauss'"),
        ("backtest --weights 1,2", "3 assets"),
        ("backtest --weights GOLD=1", "SP500, NASDAQ, WTI"),
        ("backtest --window 9000", "Shorten"),
        ("backtest --days 0", "--days"),
        ("backtest --draws 10", "at least 100"),
        ("backtest --stress WTI=5", "quantiles in (0, 1)"),
        ("backtest --base USD", "--positions"),
        ("backtest --volatility egarch --garch 2,1", "does not go with"),
        ("backtest --out taken/inside", "--out"),
    ],
)
def test_a_mistake_is_one_line(line, message, tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(line.split()) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_the_module_runs():
    assert jc.__version__ in subprocess.check_output([sys.executable, "-m", "jaxcop", "--version"], text=True)


@pytest.mark.slow
def test_the_wide_route_in_float32_gives_the_looped_forecast(tmp_path):
    line = "-m jaxcop backtest --families gaussian,clayton --days 12 --route wide --float32"
    run = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True, check=True)
    folder = tmp_path / "jaxcop-output"
    expected = jc.forecast_risk(jc.log_returns(jc.example_prices(), percent=True), jc.VineEstimator(FEW), days=12)
    found = pd.read_csv(folder / "forecast.csv")["var_0.01"]
    close(found, expected.var[:, 0], rtol=0.01)
    assert abs(found / expected.var[:, 0] - 1).max() > 1e-9 and "rounded" not in run.stderr
    assert json.loads((folder / "run.json").read_text())["route"] == "wide"
