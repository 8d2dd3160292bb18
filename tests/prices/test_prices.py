import numpy as np
import pandas as pd
import pytest
from arch.data import sp500, wti
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcop as jc
from tests.support import close

DAYS = pd.bdate_range("2021-03-08", periods=8, name="date")
CLEAN = pd.DataFrame(
    {"Crédit": 1234.5 + 1.25 * np.arange(8), "NA": [20.5, 21, np.nan, 22.75, 22, 23, 24.125, 25]}, DAYS
)


def assert_clean(prices):
    assert list(prices.columns) == list(CLEAN.columns) and list(prices.index) == list(DAYS)
    np.testing.assert_array_equal(prices, CLEAN)


def read(tmp_path, text, **options):
    (tmp_path / "prices.csv").write_text(text, encoding="utf-8")
    return jc.read_prices(tmp_path / "prices.csv", **options)


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(
    marks=st.sampled_from(
        [
            (",", ".", ""),
            (",", ".", ","),
            (";", ",", "."),
            (";", ",", " "),
            ("\t", ".", "'"),
            ("|", ".", ""),
            (",", ",", ""),
        ]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    spelling=st.sampled_from(
        [
            "%Y-%m-%d",
            "%d.%m.%Y",
            "%m/%d/%y",
            "%Y%m%d",
            "%b %d, %Y",
            "%d-%b-%y",
            "%Y-%m-%d 00:00:00-05:00",
            "%A %d %B %Y",
        ]
    ),
    gap=st.sampled_from(["", "NA", "#N/A", "null", "."]),
    title=st.sampled_from([[], ["Closing prices, 2021", ""], ["Source: exchange", "Exported 2021-04-01"]]),
    heading=st.sampled_from(["Date", "DATE", ""]),
    space=st.sampled_from(["", " "]),
    step=st.sampled_from([1, -1]),
)
def test_any_mix_of_spellings_gives_the_clean_table(
    tmp_path_factory, marks, encoding, ending, spelling, gap, title, heading, space, step
):
    delimiter, point, group = marks

    def number(value):
        return gap if np.isnan(value) else f"{value:,}".translate({ord(","): group, ord("."): point})

    rows = [
        [heading, *CLEAN.columns],
        *([f"{day:{spelling}}", *map(number, row)] for day, row in CLEAN[::step].iterrows()),
    ]
    lines = [
        delimiter.join(f'"{cell}"' if delimiter in cell else f"{space}{cell}{space}" for cell in row) for row in rows
    ]
    path = tmp_path_factory.mktemp("spelling") / "prices.csv"
    path.write_bytes(ending.join([*title, *lines[:4], "", *lines[4:], ""]).encode(encoding))
    assert_clean(jc.read_prices(path))


def test_layouts_and_file_kinds(tmp_path):
    download = pd.concat({"Open": CLEAN + 1, "Close": CLEAN + 2, "Adj Close": CLEAN}, axis=1, names=["Price", "Ticker"])
    long = CLEAN.reset_index().melt("date", var_name="Symbol", value_name="Close").assign(Volume=5, Currency="EUR")
    for table in (CLEAN, download, download.swaplevel(axis=1), long):
        for suffix, write in (("csv", table.to_csv), ("xlsx", table.to_excel), ("parquet", table.to_parquet)):
            write(tmp_path / f"prices.{suffix}")
            assert_clean(jc.read_prices(tmp_path / f"prices.{suffix}"))
    (tmp_path / "each").mkdir()
    for name in CLEAN:
        download.xs(name, axis=1, level=1).dropna().to_csv(tmp_path / "each" / f"{name}.csv")
    assert_clean(jc.read_prices(tmp_path / "each"))
    assert_clean(jc.read_prices(tmp_path / "each", field="open") - 1)


def test_tickers_that_are_also_fields_stay(tmp_path):
    assert list(read(tmp_path, "date,LOW,OPEN,HD\n2020-01-02,1,2,3\n")) == ["LOW", "OPEN", "HD"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a\n01/02/2020,5\n01/03/2020,6\n", "dayfirst"),
        ("date;a\n2020-01-02;1.234\n2020-01-03;1.236\n", "decimal="),
        ("date,a\n2020-01-02,5\n2020-01-02,6\n", "Line 3 has the duplicate date"),
        ("date,a\n2020-01-02,5\n2020-02-30,6\n", "Line 3 has '2020-02-30'"),
        ("date,a\n2020-01-02,5\n2020-01-03,6x\n2020-01-06,6\n", "'6x' on line 3, column 'a'"),
        ("date,a\n2020-01-02,5\nmonday,6\n2020-01-07,6\n", "Line 3 has numbers but no readable date"),
        ("date,a\n2020-01-02,999.5\n2020-01-03,1,000.5\n", "Line 3 has a value under no name"),
        ("date,ticker,price\n2020-01-02,a,about 5\n2020-01-03,a,6\n2020-01-06,a,7\n", "'about 5' on line 2"),
        ("a,b\n1,2\n", "No column of dates"),
        ("date,a\n", "a header but no prices"),
        ("", "empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_options_settle_ambiguity(tmp_path):
    prices = read(tmp_path, "date;a\n01/02/2020;1.234\n", dayfirst=True, decimal=",")
    assert prices.a.to_dict() == {pd.Timestamp("2020-02-01"): 1234}


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(ValueError, match="limit is 200,000,000"):
        jc.read_prices(tmp_path / "huge.csv")


def test_prices_are_aligned_before_they_are_differenced():
    prices = pd.concat([sp500.load()["Adj Close"], wti.load()["DCOILWTICO"]], axis=1, sort=True)
    with pytest.warns(jc.JaxcopWarning, match="days were dropped"):
        returns = jc.log_returns(prices, gaps="drop")
    assert len(returns) == 5011
    close(returns.sum(), np.log(prices.dropna().iloc[-1] / prices.dropna().iloc[0]), atol=1e-12)


@pytest.mark.parametrize(
    ("rows", "factor", "message"),
    [
        (slice(3, None), 0.5, "split"),
        (slice(3, 4), 10, "reverses"),
        (slice(3, 4), 1e-3, "under 1"),
        (slice(2, None), None, "stale"),
    ],
)
def test_screens_name_the_column_and_the_date(rows, factor, message):
    prices = pd.DataFrame({"x": 100 + np.arange(20.0)}, pd.bdate_range("2021-03-08", periods=20))
    prices.iloc[rows] = 102.0 if factor is None else prices.iloc[rows] * factor
    with pytest.warns(jc.JaxcopWarning) as caught:
        jc.log_returns(prices)
    assert any(message in str(each.message) and "x on 2021-03-11" in str(each.message) for each in caught)
