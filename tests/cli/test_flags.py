"""Each flag of the command line does what the library's option of the same meaning does."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.cli import arguments, inputs, main
from jaxcop.cli.models import chosen_models
from tests.support import close

WIDE = "Date,A\n2021-03-01,100\n2021-03-02,110\n2021-03-03,99\n"
AMBIGUOUS = "Date,A\n01/01/2021,100\n{},110\n{},99\n"
FILES = {
    "--dayfirst": AMBIGUOUS.format("02/01/2021", "01/02/2021"),
    "--monthfirst": AMBIGUOUS.format("01/02/2021", "02/01/2021"),
    "--decimal ,": "Date;A\n2021-03-01;1.000\n2021-03-02;1.100\n2021-03-03;990\n",
    "--field open": "Date,Open,Close\n2021-03-01,100,1\n2021-03-02,110,2\n2021-03-03,99,3\n",
    "--date-column Day": "Paid,Day,A\n2021-04-03,2021-03-01,100\n2021-04-02,2021-03-02,110\n2021-04-01,2021-03-03,99\n",
    "--layout long --name-column Code": "Date,Code,Close\n2021-03-01,7,100\n2021-03-02,7,110\n2021-03-03,7,99\n",
    "--na-values 1 --gaps drop": WIDE + "2021-03-04,1\n",
    "--timezone Asia/Tokyo": "Date,A\n2021-03-01T01:00Z,100\n2021-03-01T16:00Z,110\n2021-03-03T01:00Z,99\n",
    "--encoding cp1251": WIDE.replace("A", "Лукойл"),
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxcop.cli.starting.setup", lambda **_: None)


def read(line):
    return inputs.read(arguments.parse(f"backtest {line}".split()))


@pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning")
@pytest.mark.parametrize("flags", FILES)
def test_a_flag_settles_how_a_file_is_read(flags):
    Path("prices.csv").write_bytes(FILES[flags].encode("cp1251"))
    returns = read(f"prices.csv {flags}").returns
    close(returns.to_numpy(), 100 * np.log([[1.1], [0.9]]), rtol=1e-12)
    assert "encoding" not in flags or returns.columns[0] == "Лукойл"


def test_a_sheet_and_a_column_of_sizes_can_be_named():
    with pd.ExcelWriter("prices.xlsx") as book:
        for sheet, prices in (("old", [1, 1.01, 1.02]), ("new", [100, 110, 99])):
            pd.DataFrame({"A": prices}, pd.date_range("2021-03-01", periods=3)).to_excel(book, sheet_name=sheet)
    Path("book.csv").write_text("asset,shares,amount\nA,10,5000\n")
    positions = read("prices.xlsx --sheet new --positions book.csv --size-column shares").book["positions"]
    assert positions.A.tolist() == [1000, 1100, 990]


def test_the_flags_of_a_model_become_its_options():
    line = "backtest --copula vine --truncation bic --mean zero --innovations ged --min-alpha 0.05"
    (model,) = chosen_models(arguments.parse(f"{line} --from-uniform fitted --sampler random".split()))
    assert model["copula"] == {"vine": jc.VineEstimator(truncation="bic")}
    assert model["margins"] == jc.GarchEstimator(o=1, mean="zero", innovations="ged", min_alpha=0.05)
    assert (model["from_uniform"], model["sampler"]) == ("fitted", "random")


def test_the_flags_of_a_backtest_reach_the_forecast():
    returns = jc.log_returns(jc.example_prices(), percent=True, gaps="drop")[-320:].round(6)
    returns.to_csv("returns.csv")
    line = "backtest returns.csv --returns --compounding percent --copula historical --window 300 --expanding"
    line += " --refit-every 5 --side short --quantile epanechnikov --intervals 0.9 --checkpoint kept"
    assert main(line.split()) == 0
    options = {"expanding": True, "side": "short", "quantile": "epanechnikov", "intervals": 0.9}
    expected = jc.forecast_risk(returns, "historical", window=300, **options).to_frame()
    columns = ["var_0.01", "es_upper_0.025"]
    close(pd.read_csv("jaxcop-output/forecast.csv")[columns], expected[columns], rtol=1e-10)
    assert json.loads(Path("jaxcop-output/run.json").read_text())["settings"]["refit_every"] == 5
    assert any(Path("kept").rglob("*.npz"))


def test_no_flag_goes_untried():
    tests = "".join(path.read_text() for path in Path(__file__).parents[1].rglob("*.py"))
    flags = set(re.findall(r'"(--[a-z0-9-]+)"', Path(arguments.__file__).read_text()))
    assert [flag for flag in sorted(flags) if not re.search(rf"{flag}\b(?!-)", tests)] == []
