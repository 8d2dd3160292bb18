"""Files of positions, as people save them."""

import pandas as pd
import pytest

import jaxcop as jc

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
