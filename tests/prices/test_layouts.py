"""Exports as other programs write them. Every number is made up."""

import gzip
import io
import json
import tracemalloc
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.cli import main
from tests.support import close

DAYS = pd.bdate_range("2023-05-15", periods=7)
A = np.array([41.25, 41.9, 40.75, 42.1, 43.05, 42.6, 42.95])
B = np.array([187.5, 186.25, 189.75, 190.5, 188.8, 191.15, 192.4])
VOLUME = np.array([91000, 153000, 64000, 220000, 118000, 75000, 301000])
OPEN = A + np.array([0.3, -0.2, 0.4, -0.5, 0.1, -0.3, 0.2])
FIELDS = (OPEN.round(2), (A + 0.6).round(2), (A - 0.7).round(2), A, VOLUME)
ISO = DAYS.strftime("%Y-%m-%d")
US = DAYS.strftime("%m/%d/%Y")
COUNT = np.arange(1, 8)
BOTH = {"A": A, "B": B}


def text(head, *columns, mark=","):
    rows = zip(*(np.broadcast_to(column, 7) for column in columns), strict=True)
    return "\n".join([head, *(mark.join(map(str, row)) for row in rows)]) + "\n"


def read(folder, content, name="file.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jc.read_prices(folder / name, **options)


def assert_holds(prices, expected):
    assert list(prices.columns) == list(expected)
    assert list(prices.index) == list(DAYS)
    close(prices, np.column_stack(list(expected.values())))


def interleaved(head, first, second):
    return text(head, *first) + text("", *second)[1:]


# Each with what it holds, and a word from the notes about it.
LAYOUTS = {
    "tickers over two rows of fields": (
        text("Start Date,5/15/2023,\n,,\n,A,B\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST", US, A, B),
        BOTH,
        "above the data",
    ),
    "tickers over unlike fields": (
        text(",A,B,,\nTimestamp,Trade Close,Quote Close,,Note Bid", ISO, A, B, "", 7.5),
        BOTH,
        "Note Bid",
    ),
    "currencies last": (text("Name,Alpha,Beta\nCode,A,B\nCURRENCY,U$,E", US, A, B), BOTH, "line 1, 3"),
    "fields after the ticker": (
        text("Index,A.Open,A.High,A.Low,A.Close,A.Volume,A.Adjusted", ISO, *FIELDS[:3], A + 1, VOLUME, A),
        {"A": A},
        "A Volume",
    ),
    "fields before the tickers": (text("Date,Open_A,Close_A,Open_B,Close_B", ISO, OPEN, A, B + 1, B), BOTH, "B Open"),
    "a web page's headers": (
        text(
            "Date\tOpen\tClose Close price adjusted for splits.\tAdj Close Adjusted for dividends.\tVolume",
            *(DAYS.strftime("%b %d, %Y"), OPEN, A + 1, A, "1,000,200"),
            mark="\t",
        ),
        {"file": A},
        "Volume",
    ),
    "a dividend among the prices": (
        text("Date\tOpen\tClose*\tAdj Close**", US, OPEN, A + 1, A, mark="\t") + "05/17/2023\t0.24 Dividend\n",
        {"file": A},
        "dividend",
    ),
    "polish": (text("Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen", ISO, *FIELDS), {"file": A}, "Wolumen"),
    "a close and an unknown volume": (text("Date,Close,Traded", ISO, A, VOLUME), {"file": A}, "Traded"),
    "a close and benchmarks": (text("Date,Close,B,C", ISO, A, B, 2 * B), {"Close": A, "B": B, "C": 2 * B}, ""),
    "a price and a benchmark": (text("Date,Price,B", ISO, A, B), {"Price": A, "B": B}, ""),
    "stock and bond": (text("Date,Stock,Bond", ISO, A, B), {"Stock": A, "Bond": B}, ""),
    "stock, bond and gold": (
        text("Date,Stock,Bond,Gold", ISO, A, B, 9 * A),
        {"Stock": A, "Bond": B, "Gold": 9 * A},
        "",
    ),
    "a row id": (text("id,date,close", COUNT, ISO, A), {"file": A}, "count the rows"),
    "a counter": (text("index,Date,A,B", COUNT, ISO, A, B), BOTH, "count the rows"),
    "an unknown counter": (text("Lfd,Date,A,B", COUNT + 40, ISO, A, B), BOTH, "count the rows"),
    "long, with the currency first": (
        interleaved("date,currency,code,close", (ISO, "USD", "A", A), (ISO, "EUR", "B", B)),
        BOTH,
        "'code' names",
    ),
    "long, in unknown words": (
        interleaved("jour,devise,titre,x", (ISO, "USD", "A", A), (ISO, "USD", "B", B)),
        BOTH,
        "titre",
    ),
    "R's table": (text('"A" "B"', '"' + ISO + '"', A, B, mark=" "), BOTH, "one cell short"),
    "a spreadsheet's day numbers": (text("Dates,A,B", 45061 + (DAYS - DAYS[0]).days, A, B), BOTH, "45061"),
    "unix milliseconds": (
        text("t0,open,high,low,close,volume", DAYS.as_unit("ms").asi8, *FIELDS),
        {"file": A},
        "read as dates",
    ),
    "transposed": (pd.DataFrame(BOTH, ISO).T.to_csv(index_label="Ticker"), BOTH, "run across"),
    "a second date": (text("Date,A,Expiry,B", ISO, A, "2024-12-20", B), BOTH, "column 3"),
    "gzip": (gzip.compress(text("Date,A,B", ISO, A, B).encode()), BOTH, ""),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_read_and_what_is_left_out_is_noted(name, tmp_path):
    content, expected, note = LAYOUTS[name]
    prices = read(tmp_path, content, "file.csv.gz" if name == "gzip" else "file.csv")
    assert_holds(prices, expected)
    assert note in " ".join(prices.attrs["notes"])
    assert bool(note) == bool(prices.attrs["notes"])


@pytest.mark.parametrize("head", ["Date,A,,Date,B", "A,,,B,\nDate,PX_LAST,,Date,PX_LAST"])
def test_each_price_keeps_its_own_date(head, tmp_path):
    later = DAYS.delete(2).append(pd.DatetimeIndex(["2023-05-24"]))
    prices = read(tmp_path, text(head, US, A, "", later.strftime("%m/%d/%Y"), B))
    assert prices.A.dropna().to_dict() == dict(zip(DAYS, A, strict=True))
    assert prices.B.dropna().to_dict() == dict(zip(later, B, strict=True))


UNKNOWN = text("Napi,Nyito,Legmagasabb,Legalacsonyabb,Zaro,Forgalom", ISO, *FIELDS)
SWAPPED = text("Date,A,B", ISO, A, B) + text("Date,B,A", (DAYS + pd.Timedelta(days=14)).strftime("%Y-%m-%d"), B, A)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (UNKNOWN, "field="),
        (text("d,w,x,y,z", ISO, *FIELDS[:4]), "field="),
        (text("Date,Open,High,Low,Close", ISO, *FIELDS[:4]).replace("42.7,", "1,042.7,"), "Line 5"),
        (text("Date,High,Close,Volume", ISO, A + 1, A, "").replace("43.1,", "1,043.1,"), "Line 5"),
        (text("Small\n,A,B", ISO, A, B) + text("\nLarge\n,A,B", ISO, B, A), "second table begins at line 11"),
        (SWAPPED, "second table begins at line 9"),
    ],
)
def test_what_cannot_be_accounted_for_is_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_explicit_options_win(tmp_path):
    assert_holds(read(tmp_path, UNKNOWN, field="Zaro"), {"file": A})
    assert read(tmp_path, UNKNOWN, layout="wide").shape == (7, 5)
    assert_holds(read(tmp_path, text("Date,Open,Close", ISO, B, A), layout="wide"), {"Open": B, "Close": A})
    settled = (DAYS + pd.Timedelta(days=2)).strftime("%Y-%m-%d")
    assert_holds(read(tmp_path, text("Date,Deal,A", settled, ISO, A), date_column="deal"), {"A": A})
    long = interleaved("date,ticker,firm,close", (ISO, "x", "A", A), (ISO, "y", "B", B))
    assert_holds(read(tmp_path, long, name_column="firm"), BOTH)
    assert_holds(read(tmp_path, text("Date~A~B", ISO, A, B, mark="~"), delimiter="~"), BOTH)
    gappy = text("Date,A,B", ISO, A, B).replace("41.9", "closed").replace("190.5", "0.0")
    assert read(tmp_path, gappy, na_values=["closed", 0]).isna().sum().tolist() == [1, 1]


def test_months_and_one_file_per_year(tmp_path):
    months = read(tmp_path, text("Date,A", [f"2022-0{month}" for month in COUNT], A))
    assert list(months.index) == list(pd.date_range("2022-01-01", periods=7, freq="MS"))
    assert read(tmp_path, text("Date,A", 202200 + COUNT, A)).equals(months)
    for head, name in (("Date,A", "A"), ("Date,Close", "oil")):
        (folder := tmp_path / name).mkdir()
        (folder / "oil_2022.csv").write_text(text(head, ISO.str.replace("2023", "2022"), B))
        (folder / "oil_2023.csv").write_text(text(head, ISO, A))
        close(jc.read_prices(folder)[name], np.r_[B, A])
    (tmp_path / "A" / "other.csv").write_text(text("Date,A", ISO, B))
    with pytest.raises(ValueError, match="two prices on 2023-05-15"):
        jc.read_prices(tmp_path / "A")


def test_codes_for_a_missing_value_are_gaps(tmp_path):
    content = text("Date,A,B", ISO, A, B).replace("41.9", "-99.99").replace("190.5", "-999")
    with pytest.warns(jc.JaxcopWarning, match="-99.99 in A on 2023-05-16, -999 in B on 2023-05-18"):
        assert read(tmp_path, content).isna().sum().tolist() == [1, 1]


def test_local_midnight_written_in_utc(tmp_path):
    content = text("Date,A", DAYS.tz_localize("Europe/Berlin").tz_convert("UTC").astype(str), A)
    with pytest.warns(jc.JaxcopWarning, match="midnight written in UTC.*timezone="):
        read(tmp_path, content)
    assert_holds(read(tmp_path, content, timezone="Europe/Berlin"), {"A": A})


def test_another_alphabet_gets_a_word_about_the_encoding(tmp_path):
    content = text("Date,Лукойл", ISO, A).encode("cp1251")
    assert "encoding=" in read(tmp_path, content).attrs["notes"][0]
    assert_holds(read(tmp_path, content, encoding="cp1251"), {"Лукойл": A})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["A", "Müller €"])
def test_a_single_row_shows_its_encoding(name, encoding, tmp_path):
    prices = read(tmp_path, f"Datum;{name}\n2021-03-22;1542.17\n".encode(encoding))
    assert prices.to_dict("list") == {name: [1542.17]}


def workbook(change):
    book = openpyxl.Workbook()
    for row in [("Date", "A", "B"), *zip(DAYS.to_pydatetime(), A.tolist(), B.tolist(), strict=True)]:
        book.active.append(row)
    change(book)
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_workbooks_with_a_stray_cell_a_hidden_sheet_or_bare_formulas(tmp_path):
    def hide(book):
        book.copy_worksheet(book.active).sheet_state = "hidden"

    assert_holds(read(tmp_path, workbook(hide), "file.xlsx"), BOTH)
    stray = workbook(lambda book: book.active.cell(30_000, 16_000, "note"))
    tracemalloc.start()
    assert_holds(read(tmp_path, stray, "file.xlsx"), BOTH)
    assert tracemalloc.get_traced_memory()[1] < 2e7
    tracemalloc.stop()
    with pytest.raises(ValueError, match="formula with no stored value in row 3"):
        read(tmp_path, workbook(lambda book: book.active.cell(3, 3, "=B3*2")), "file.xlsx")


def test_the_screens_see_units_absent_rows_and_ticks():
    jumps = pd.DataFrame({"pence": A * np.where(COUNT < 4, 100, 0.75), "reverse": A * np.where(COUNT < 4, 1, 37)}, DAYS)
    with pytest.warns(jc.JaxcopWarning, match="change of units.*pence on 2023-05-18, reverse on 2023-05-18"):
        jc.log_returns(jumps)
    with pytest.warns(jc.JaxcopWarning, match="Rows are absent.*2017-01-10"):
        jc.log_returns(jc.example_prices().loc["2016":].pipe(lambda p: p.drop(p.loc["2017-01-11":"2017-08"].index)))
    with pytest.warns(jc.JaxcopWarning, match="rounding"):
        jc.log_returns(pd.Series((A / 50).round(2), DAYS))
    assert len(jc.log_returns(pd.Series((A / 47).round(5), DAYS))) == 6  # with no warning


def test_the_command_says_what_it_left_out(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxcop.cli.starting.setup", lambda **_: None)
    jc.example_prices()[-530:].reset_index().to_csv("prices.csv", sep="~", index_label="row")
    assert main(["backtest", "prices.csv", "--delimiter", "~", "--copula", "historical"]) == 0
    assert "count the rows are left out: 'row'" in " ".join(capsys.readouterr().out.split())
    assert "'row'" in json.loads((tmp_path / "jaxcop-output" / "run.json").read_text())["data"]["notes"][0]


NAMES = ["AAPL", "Crédit Agricole", "SPX Index", "7203.T", "BRK-B", "LOW", "NA", "Stock", "Gold", "High Yield", "EUR"]


def random_file(rng, path):
    """Write a random table in a random layout, and give the table."""
    days = pd.bdate_range("2019-01-07", periods=400)[rng.integers(300) :][: rng.integers(12, 40)].rename("Date")
    names = list(map(str, rng.choice(NAMES, rng.integers(1, 5), replace=False)))
    walks = np.exp(rng.uniform(1, 8, len(names)) + 0.02 * rng.normal(size=(len(days), len(names))).cumsum(axis=0))
    table = pd.DataFrame(walks.round(rng.choice([2, 3, 4])), days, names).mask(rng.uniform(size=walks.shape) < 0.03)
    volume = pd.DataFrame(rng.integers(10**4, 10**8, table.shape), days, names)
    fields = pd.concat({"Open": table * 1.01, "Close": table, "Volume": volume}, axis=1).round(4)
    kind = rng.choice(["csv", "csv", "csv", "xlsx", "parquet"])
    spelling = str(rng.choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d", "%d %b %Y"]))
    if kind == "csv" or rng.uniform() < 0.5:
        fields = fields.set_axis(days.strftime(spelling).rename(rng.choice(["Date", "Quando"])))
    fields = fields[:: rng.choice([1, -1])]
    close_only = fields["Close"]
    long = (
        fields.stack(future_stack=True)
        .rename_axis(["Date", rng.choice(["Ticker", "Papier"])])
        .reset_index()
        .assign(Ccy="USD")
    )
    layouts = [
        close_only.reset_index(),
        close_only.reset_index().reset_index(names=rng.choice(["index", "Nr", "Posizione"])),
        close_only.T.rename(columns=str).reset_index(names="Name"),
        long[rng.permutation(long.columns)],
        fields.set_axis([f"{name}.{field}" for field, name in fields], axis=1).reset_index(),
        fields.set_axis([f"{field}_{name}" for field, name in fields], axis=1).reset_index(),
        fields,
        fields.swaplevel(axis=1).sort_index(axis=1),
        pd.concat([close_only[name].dropna().reset_index() for name in names], axis=1),
    ]
    layout = layouts[rng.integers(len(layouts) - (kind == "parquet"))]
    index = layout.columns.nlevels > 1
    if kind == "csv":
        sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("|", ",")][rng.integers(4)]
        title = rng.choice(["", "Made-up prices\n\n"])
        path.write_text(title + layout.to_csv(index=index, sep=sep, decimal=decimal), encoding="utf-8")
    elif kind == "xlsx":
        layout.to_excel(content := io.BytesIO(), index=index)
        path.write_bytes(content.getvalue())
    else:
        layout.to_parquet(path, index=index)
    return table


def test_a_random_table_in_a_random_layout_reads_back_equal_or_is_refused(tmp_path):
    refused = []
    for seed in range(300):
        table = random_file(np.random.default_rng(seed), tmp_path / "file")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                found = jc.read_prices(tmp_path / "file")
        except ValueError as error:
            refused.append(str(error))
            continue
        if list(found.columns) == ["file"]:  # nothing tells one asset's name from its currency, and a note says so
            assert "'Papier'" in " ".join(found.attrs["notes"]), seed
            found.columns = table.columns
        assert sorted(found.columns) == sorted(table.columns), seed
        found, table = (each[table.columns].dropna(how="all") for each in (found, table))
        assert list(found.index) == list(table.index), seed
        np.testing.assert_allclose(found, table, rtol=1e-14, err_msg=str(seed))
    assert len(refused) < 30
    assert all("=" in message for message in refused)
