"""Price files that state a split, name their fields in other words, or are aligned by spaces."""

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.support import close

DAYS = pd.bdate_range("2023-01-02", periods=6, name="date")
TRUE = np.array([60.0, 60.5, 60.2, 60.3, 61.0, 60.8])
LATER_SPLITS = np.array([1.5, 1.5, 1.5, 1, 1, 1])


def read(content, folder, **options):
    (folder / "AAA.csv").write_text(content if isinstance(content, str) else pd.DataFrame(content, DAYS).to_csv())
    return jc.read_prices(folder / "AAA.csv", **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"PRC": TRUE * LATER_SPLITS, "VOL": 1000, "CFACPR": LATER_SPLITS},
        {"Close": TRUE * LATER_SPLITS, "Volume": 1000, "split_coefficient": [1, 1, 1, 1.5, 1, 1]},
        {"Close": TRUE, "Volume": 1000, "Stock Splits": [0, 0, 0, 1.5, 0, 0]},
        {"Open": TRUE, "Close": TRUE * LATER_SPLITS, "Adj. Closing Price": TRUE},
        {"Open": TRUE, "Close": TRUE * LATER_SPLITS, "Close (split-adjusted)": TRUE},
        {"1. open": TRUE + 1, "4. close": TRUE * LATER_SPLITS, "5. adjusted close": TRUE, "6. volume": 1000},
        {"1. open": TRUE + 1, "2. high": TRUE + 2, "3. low": TRUE - 1, "4. close": TRUE},
    ],
)
def test_the_price_is_the_adjusted_one(columns, tmp_path):
    close(read(columns, tmp_path).AAA, TRUE, rtol=1e-12)


def test_each_asset_of_a_long_table_has_its_own_splits(tmp_path):
    factors = {"A": LATER_SPLITS, "B": 1 / LATER_SPLITS[::-1]}
    table = pd.concat(
        pd.DataFrame({"ticker": name, "prc": TRUE * own, "cfacpr": own}, DAYS) for name, own in factors.items()
    )
    found = read(table[::-1].to_csv(), tmp_path)
    close(found / found.iloc[0], np.column_stack([TRUE, TRUE]) / TRUE[0], rtol=1e-12)


def test_an_adjustment_that_is_not_understood_is_refused(tmp_path):
    columns = {"Open": TRUE, "High": TRUE, "Close": TRUE, "Adjustment factor": LATER_SPLITS}
    with pytest.raises(ValueError, match=r"Adjustment factor.*field="):
        read(columns, tmp_path)
    close(read(columns, tmp_path, field="Close").AAA, TRUE)


def test_assets_above_one_field_each_keep_their_names(tmp_path):
    text = ",AAA,BBB\nTimestamp,Trade Close,Mid Price\n2023-01-02,100.13,101.57\n2023-01-03,99.99,103.43\n"
    assert read(text, tmp_path).iloc[0].to_dict() == {"AAA": 100.13, "BBB": 101.57}


def test_a_gap_between_spaces_stays_in_its_column(tmp_path):
    text = "Date        A       B       C\n2023-01-02  100.13  101.57  304.71\n"
    text += "2023-01-03          103.43  310.29\n2023-01-04  99.5            310.59\n"
    assert read(text, tmp_path).fillna(0).to_numpy()[1:].tolist() == [[0, 103.43, 310.29], [99.5, 0, 310.59]]
    with pytest.raises(ValueError, match="Line 3 has fewer cells"):
        read("Date A B C\n2023-01-02 100.13 101.57 304.71\n2023-01-03 103.43 310.29\n", tmp_path)
