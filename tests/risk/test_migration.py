import shutil
from pathlib import Path

import pytest

import jaxcop as jc
from tests.support import close, plain_forecast


@pytest.mark.slow
def test_margins_that_the_first_release_stored_are_kept_although_a_higher_optimum_is_found_now(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version_1_higher_orders", tmp_path / "store")
    returns = jc.log_returns(jc.example_prices(), percent=True)["WTI"].loc[:"2006"]

    def forecast(start="backcast", checkpoint=folder):
        margins = jc.GarchEstimator(2, 2, innovations="normal", start=start)
        return plain_forecast(
            returns, margins=margins, window=300, compounding=None, days=3, draws=1000, checkpoint=checkpoint
        )

    with pytest.raises(ValueError, match="other inputs"):
        forecast(start="sample")
    for resumed in (forecast(), forecast()):  # the second finds today's manifest beside the old chunks
        close(resumed.var[:, 0], [3.8924977183924296, 4.04026092373556, 3.8031286798069184], rtol=1e-12)
    assert forecast(checkpoint=None).margins.loglik[-1] > resumed.margins.loglik[-1] + 1
