"""Files of positions, as people save them."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.support import close

BOOK = {"AAPL": 3e6, "NA": -1250.5}


def read(text, folder, encoding="utf-8", **options):
    (folder / "book.csv").write_bytes(text.encode(encoding))
    return jc.read_positions(folder / "book.csv", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "asset,amount\nAAPL,3000000\nNA,-1250.5\n",
        'Name,Ticker,Market Value (USD)\r\nApple,AAPL,"$3,000,000.00"\r\nBank,NA,"(1,250.50)"\r\n'
        'Total,,"2,998,749.50"\r\n',
        "Book of the desk\n\nSymbol;Position\nAAPL;2.000.000,00\nNA;-1.250,50\nAAPL;1.000.000,00\n",
        "ticker\tside\tquantity\tvalue\nAAPL\tLong\t10\t3e6\nNA\tShort\t5\t1250.5\n",
        ",amount\nAAPL,3000000\nNA,-1250.5\n",
        "# Exported: 2020-10-01\nasset,amount\nAAPL,3000000\nNA,-1250.5\n",
        "AAPL,NA\n3000000,-1250.5\n",
    ],
)
def test_each_spelling_gives_the_same_book(text, encoding, tmp_path):
    assert read(text, tmp_path, encoding).to_dict() == BOOK


def test_dated_books_and_shares(tmp_path):
    days = pd.to_datetime(["2024-01-30", "2024-01-31"])
    long = read("date,asset,amount\n2024-01-31,A,5\n2024-01-30,A,1\n2024-01-30,B,-2\n", tmp_path)
    wide = read("date,A,B\n31.01.2024,5,0\n30.01.2024,1,-2\n", tmp_path)
    assert long.to_dict() == wide.to_dict() == {"A": {days[0]: 1, days[1]: 5}, "B": {days[0]: -2, days[1]: 0}}
    prices = pd.DataFrame({"A": [10, 11], "7203": [4, None]}, days)
    assert read("ticker,shares\nA,3\n7203,-2\n", tmp_path, prices=prices).to_numpy().tolist() == [[30, -8], [33, -8]]
    with pytest.warns(jc.JaxcopWarning, match="no header"):
        assert read("A,100\nB,-50\n", tmp_path).tolist() == [100, -50]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,shares\nA,3\n", "need prices"),
        ("asset,weight\nA,0.6\n", "--weights"),
        ("asset,amount\nA,60%\n", "percentages"),
        ("asset,size\nA,3\n", "money or shares"),
        ("asset,amount\nA,3\nB,\n", "Line 3 has no amount"),
        ("asset,amount\nA,n/a\nB,3\n", "Line 2 has no amount"),
        ("date,asset,amount\n2024-01-30,A,\n2024-01-30,B,3\n", "Line 2 has no amount"),
        ("date,amount\n2024-01-30,3\n2024-01-31,4\n", "names the assets"),
        ("asset,amount\nA,3\nB,lots\n", "'lots' on line 3"),
        ("asset,amount\nA,3,000\nB,500\n", "Line 2 has more cells"),
        ("asset,amount,ccy\nA,3,USD\nB,4,EUR\n", "EUR, USD"),
        ("asset,amount,side\nA,-3,long\n", "side 'long'"),
        ("asset,amount\n", "no numbers"),
    ],
)
def test_what_is_unclear_is_refused(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text, tmp_path)


PRICES = pd.DataFrame({"A": 100.0, "B": 50.0, "SUM": 40.0, "ES": 5000.0}, pd.bdate_range(end="2024-03-18", periods=5))


@pytest.mark.parametrize(
    ("text", "book"),
    [
        ("ticker,market value,notional,quantity,price\nA,600,600,6,100\nES,0,5e5,2,5000\n", {"A": 600, "ES": 5e5}),
        ("Financial Instrument,Position,Last,Mkt Val\nA,1200,100,120000\nB,-3,50,-150\n", {"A": 120000, "B": -150}),
        ("asset,Position,Mkt Val\nA,1200,120000\n", {"A": 120000}),
        ("asset,quantity,multiplier\nA,100,100\nB,2,\n", {"A": 1e6, "B": 100}),
        ("asset,type,contracts,mult,value\nES,Future,-2,50,1300\n", {"ES": -5e5}),
        ("asset,quantity,value\nA,-1000,100000\n", {"A": -1e5}),
        ("asset,type,amount\nA,Short,5\nB,Cash,7\n", {"A": -5, "B": 7}),
        ("asset,Buy/Sell,amount\nA,Sell,5\nB,B,7\n", {"A": -5, "B": 7}),
        ("asset,term,amount\nA,Short,5\nB,Long,7\n", {"A": 5, "B": 7}),
        ("asset,Market value (USD m)\nA,1.5\n", {"A": 1.5e6}),
        ("asset,amount (thousands)\nA,1.5\n", {"A": 1500}),
        ("asset,Value $000\nA,1.5\n", {"A": 1500}),
        ("asset,exposure EURbn\nA,1.5\n", {"A": 1.5e9}),
        (
            "Symbol,Price,Date,Quantity,Purchase Price\nA,100,2024/03/15,2,7\nB,50,2024/03/18,3,8\n",
            {"A": 200, "B": 150},
        ),
        ("asset,trade date,amount\nA,2020-01-02,5\nB,2023-01-02,7\n", {"A": 5, "B": 7}),
        ("kind,symbol,value\nSummary,A,30\nLot,A,10\nLot,A,20\nSummary,B,5\nLot,B,5\nTotal,,35\n", {"A": 30, "B": 5}),
        ("symbol,amount\nA,1000\nB,3000\nSUM,4000\n", {"A": 1000, "B": 3000, "SUM": 4000}),
        ("ticker,name,amount\nA,Alpha,10\nB,Total,10\n", {"A": 10, "B": 10}),
        ("asset,amount\nA,10\nB,5\nStocks,15\nES,7\nTotal futures,7\nGrand total,22\n", {"A": 10, "B": 5, "ES": 7}),
        ('Fund\nShares Outstanding,"1,000.00"\n\nTicker,Name,Market Value\nA,Alpha,5\n\nNo advice.\n', {"A": 5}),
        ("asset,shares\nA,2\nCash,1000\n", {"A": 200}),
        ("asset,shares,currency\nA,200,GBX\nB,1,GBP\n", {"A": 200, "B": 50}),
        ("A,B,Total\n5,7,12\n", {"A": 5, "B": 7}),
    ],
)
def test_the_columns_settle_each_size_and_sign_together(text, book, tmp_path):
    found = read(text, tmp_path, prices=PRICES)
    assert (found if found.ndim == 1 else found.iloc[-1]).to_dict() == pytest.approx(book)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,type,strike,expiry,shares\nA,Stock,,,10000\nA,Put,90,2024-06-21,10000\n", "Line 3.*option.*revalue"),
        ("asset,class,shares\nA,Equity Option,10\n", "revalue"),
        ("asset,CurrencyPrimary,quantity\nA,EUR,1\nB,SEK,2\n", "EUR, SEK.*base="),
        ("asset,amount\nA,€100\nB,$200\n", "EUR, USD.*base="),
        ("A,B\n€100,£200\n", "EUR, GBP.*base="),
        ("asset,quantity,price,value\nA,1000000,98.5,985000\n", "value '985000'.*quantity.*size_column="),
        ("asset,amount,value\nA,5,7\n", "disagree.*size_column="),
        ("asset,quantity,factor\nA,5,100\n", "'factor' is not known.*size_column="),
        ("asset,amount,unit\nA,5,thousands\n", "'unit' is not known"),
        ("asset,amount (lakh)\nA,5\n", "unit that is not known"),
        ("In thousands\nasset,amount\nA,5\n", "Line 1 speaks of a scale"),
        ("asset,position,last\nA,5,100\n", "money or shares"),
        ("asset,type,quantity\nES,Future,2\n", "multiplier"),
        ("asset,quantity,value\nA,5,-500\n", "both signs"),
        ("asset,strategy,amount\nA,Equity short,5\n", "strategy 'Equity short'"),
        ("asset,date,amount\nA,2020-01-02,5\nB,2023-01-02,7\n", "'as of'.*'trade date'"),
        ("asset,amount\nA,30\nA,10\nA,20\n", "Line 2 is the sum"),
        ("asset,amount\nA,30\nB,10\nTotal,90\n", "Line 4 looks like a total"),
        ("asset,amount\nA,30\n\nShort positions\nB,10\n", "second table begins at line 4"),
        ("asset,notional\nUS 2Y,1e7\n", "dv01"),
        ("asset,contracts,dv01\n2y,10,38\n", "one contract"),
    ],
)
def test_columns_that_disagree_or_could_change_a_position_are_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text, tmp_path, prices=PRICES)


def test_naming_the_column_of_sizes_settles_it(tmp_path):
    text = "asset,quantity,price,value,factor\nA,1000000,98.5,985000,0.01\n"
    assert read(text, tmp_path, size_column="value").to_dict() == {"A": 985000}


@pytest.mark.parametrize("percent", [True, False])
def test_a_book_in_three_currencies_with_futures_and_dv01s_is_plain_numpy(percent, tmp_path):
    walks = np.random.default_rng(0).normal(size=(7, 320)).cumsum(axis=1)
    levels = {"SAP": 150, "FDAX": 18000, "7203": 3000, "EURUSD": 1.1, "USD/JPY": 150}
    table = {name: level * np.exp(0.01 * walk) for (name, level), walk in zip(levels.items(), walks, strict=False)}
    table |= {"2y": 4 + 0.05 * walks[5], "Bund 10y": 0.04 * walks[6] - 0.3}
    prices = pd.DataFrame(table, pd.bdate_range("2023-01-02", periods=320))
    text = "asset,quantity,multiplier,amount,dv01,ccy\nSAP,1000,,,,EUR\nFDAX,-2,25,,,EUR\n7203,,,5e7,,JPY\n"
    text += "2y,,,1e7,1900,USD\nBund 10y,,,,-800,EUR\nEUR,,,2e5,,EUR\n"
    book = read(text, tmp_path, prices=prices, base="usd")
    returns = jc.log_returns(prices, percent=percent, yields=["2y", "Bund 10y"])
    forecast = jc.forecast_risk(returns, "historical", positions=book, window=300)

    def profits(before, after):
        euros = 1000 * (after.SAP * after.EURUSD - before.SAP * before.EURUSD) + 2e5 * (after.EURUSD - before.EURUSD)
        euros += after.EURUSD * (
            -50 * (after.FDAX - before.FDAX) + 800 * 100 * (after["Bund 10y"] - before["Bund 10y"])
        )
        yen = 5e7 * (after["7203"] / before["7203"] / after["USD/JPY"] - 1 / before["USD/JPY"])
        return euros + yen - 1900 * 100 * (after["2y"] - before["2y"])

    close(forecast.realized, profits(prices.shift(), prices)[301:], rtol=1e-9)
    today = prices.iloc[-1]
    moved = (today * prices / prices.shift()).assign(**(today + prices.diff())[["2y", "Bund 10y"]])
    close(forecast.next_day.es[0], -np.sort(profits(today, moved)[-300:])[:3].mean(), rtol=1e-9)
    with pytest.raises(ValueError, match="no column JPYUSD or USDJPY"):
        read(text, tmp_path, prices=prices.drop(columns="USD/JPY"), base="USD")
    with pytest.raises(ValueError, match=r"yields=\['2y'\]"):
        jc.forecast_risk(jc.log_returns(prices.abs(), yields=["Bund 10y"]), "historical", positions=book)
    with pytest.raises(ValueError, match="yield in percent"):
        jc.log_returns(prices["2y"] / 100, yields=["2y"])
