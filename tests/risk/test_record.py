"""A published figure never changes, and only a real revision stops the record."""

import numpy as np
import pytest

import jaxcop as jc
from tests.risk.test_extension import through_a_file
from tests.risk.test_forecast import series
from tests.risk.test_positions import MONEY
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore:.*has no price of")


def test_a_payoff_that_reads_a_changed_variable_leaves_the_published_day_alone():
    size = np.array([1e3])
    earlier = jc.forecast_risk(series()[:510], "historical", revalue=lambda moves: size[0] * moves[0])
    size[0] = 2e3
    longer = earlier.extend(series()[:512])
    close(longer.var[:11], np.vstack([earlier.var, earlier.next_day.var]))
    close(longer.realized[10:], series().a[510:512] * [1e3, 2e3], rtol=1e-12)
    close(longer.var[11] / longer.var[10], 2, rtol=0.05)


def test_a_new_book_replaces_the_next_day_only_until_that_day_has_come():
    earlier = jc.forecast_risk(series()[:510], "historical", **MONEY)
    corrected = earlier.extend(series()[:510], positions={"a": 1.0})
    close(corrected.var, earlier.var)
    assert corrected.next_day.var.max() < 1
    close(earlier.extend(series()[:511], positions={"a": 1.0}).var[-1], earlier.next_day.var)


@pytest.mark.parametrize(("level", "digits"), [(0.002, 4), (0.01, 2)])
def test_a_dividend_and_rounding_are_no_revision_but_a_corrected_price_is(level, digits):
    prices = level * jc.example_prices()[-700:] * [1, 1, 20]
    earlier = jc.forecast_risk(jc.log_returns(prices[:-1].round(digits)), "historical")
    prices.iloc[:-1] *= 0.9871
    longer = earlier.extend(jc.log_returns(prices.round(digits)))
    close(longer.realized[:-1], earlier.realized)
    prices.iloc[-30, 0] *= 1.005
    with pytest.raises(ValueError, match="revised: SP500"):
        earlier.extend(jc.log_returns(prices.round(digits)))


def test_a_column_that_is_not_held_may_be_revised_and_then_bought(tmp_path):
    options = {"copula": "filtered-historical", "window": 500, "refit_every": 4}
    earlier = jc.forecast_risk(series()[:510], **options, portfolio={"a": 1})
    revised = series().assign(c=series().c * 1.1)
    longer = earlier.extend(revised[:515], portfolio={"a": 0.5, "c": 0.5})
    longer = through_a_file(longer, tmp_path).extend(revised)
    fresh = jc.forecast_risk(revised, **options, portfolio={"a": 0.5, "c": 0.5})
    close(longer.var[:10], earlier.var)
    close(longer.var[11:], fresh.var[11:], rtol=1e-8)
    close(longer.margins[-1].residual_frame(), fresh.margins[-1].residual_frame(), atol=1e-6)


def test_a_price_that_arrives_after_its_day_was_booked_is_a_revision():
    prices = jc.example_prices()[-600:].copy()
    late = prices[:-1].copy()
    late.iloc[-1, 0] = np.nan
    with pytest.raises(ValueError, match=r"SP500 on .* was nan"):
        jc.forecast_risk(jc.log_returns(late), "historical").extend(jc.log_returns(prices))


@pytest.mark.filterwarnings("ignore:.*days were dropped")
def test_a_history_with_dropped_days_carries_on_with_all_of_them():
    prices = jc.example_prices()[-600:].copy()
    prices.iloc[[100, 550, -3], 2] = np.nan
    earlier = jc.forecast_risk(jc.log_returns(prices[:-5], gaps="drop"), "historical", positions={"WTI": 1, "SP500": 1})
    longer = earlier.extend(jc.log_returns(prices))
    close(longer.realized[:-5], earlier.realized)
    close(longer.realized[-5:], prices.ffill().pct_change()[-5:] @ [1, 0, 1], rtol=1e-9)
