"""Saving a forecast, and carrying it on."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.io.encoding import SAVED_TYPES
from jaxcop.io.estimators import as_call, called
from jaxcop.risk.stages import outcome
from tests.risk.test_forecast import VINE, series
from tests.risk.test_positions import BOOK, MONEY, money_losses
from tests.support import close, plain_forecast, small_vine

pytestmark = pytest.mark.filterwarnings("ignore:.*ignores shocks")


def assert_same(first, second):
    def arrays(own):
        figures = own.var, own.es, own.contributions, own.pit, own.realized, own.status, own.next_day
        return jax.tree.leaves((figures, own.margins, own.copulas))

    for ours, theirs in zip(arrays(first), arrays(second), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)
    assert np.array_equal(first.dates, second.dates)
    assert (first.as_of, first.settings) == (second.as_of, second.settings)


def through_a_file(forecast, folder):
    jc.save(forecast, folder / "state")
    return jc.load(folder / "state")


@pytest.mark.parametrize(
    "options",
    [
        {"copula": VINE},
        {"copula": VINE, "refit_every": 4},
        {"copula": "historical", "horizon": 5, "portfolio": {"long": [1, 0, 0], "hedge": [1, -1, 0]}},
        {"copula": "historical", "expanding": True, **MONEY},
    ],
)
def test_a_saved_forecast_extends_to_a_fresh_run(options, tmp_path):
    earlier = plain_forecast(series()[:510], **options)
    loaded = through_a_file(earlier, tmp_path)
    assert_same(loaded, earlier)
    longer = through_a_file(loaded.extend(series()[:511]), tmp_path).extend(series()[300:])
    assert_same(longer, plain_forecast(series(), **options))
    assert_same(longer.extend(series()), longer)


def test_only_the_new_days_and_their_refit_day_are_run(monkeypatch):
    earlier = plain_forecast(series()[:518], VINE, refit_every=4)
    seen = set()
    stages = outcome._stages
    monkeypatch.setattr(outcome, "_stages", lambda plan, *more: seen.update(plan.schedule.rows) or stages(plan, *more))
    earlier.extend(series())
    assert seen == {516, 518, 519, 520}


def test_a_new_book_leaves_the_earlier_days_alone():
    earlier = plain_forecast(series()[:510], "historical", **MONEY)
    doubled = {name: 2 * amount for name, amount in BOOK.items()}
    longer = earlier.extend(series()[:515], positions=doubled).extend(series())
    close(longer.losses, money_losses(series()[500:]) * np.where(np.arange(20) > 10, 2, 1), rtol=1e-10)
    close(longer.var[10], earlier.next_day.var, rtol=1e-12)
    dated = pd.DataFrame([BOOK, doubled], series().index[[0, 510]])
    assert_same(longer, plain_forecast(series(), "historical", **MONEY | {"positions": dated}))


def test_revised_history_is_named_and_can_be_forecast_again():
    earlier = plain_forecast(series()[:510], "historical")
    revised = series().copy()
    revised.iloc[504, 1] = -7
    with pytest.raises(ValueError, match=f"revised: b on {revised.index[504]:%Y-%m-%d} was .* and is -7"):
        earlier.extend(revised)
    for returns, message in ((revised, "b on"), (series().drop(series().index[505]), "1 day.s. were removed")):
        with pytest.warns(jc.JaxcopWarning, match=message):
            assert_same(earlier.extend(returns, "recompute"), plain_forecast(returns, "historical"))
    for returns, message in (
        (series()[:505], "end on"),
        (series()[512:], "no day is left out"),
        (series()[["a", "b"]], "changed: c"),
    ):
        with pytest.raises(ValueError, match=message):
            earlier.extend(returns)


def test_own_code_is_not_stored_and_is_given_again(tmp_path):
    options = {"copula": "historical", "revalue": lambda returns: 1e3 * returns}
    earlier = plain_forecast(series().to_numpy()[:510], **options)
    close(pickle.loads(pickle.dumps(earlier)).var, earlier.var)
    loaded = through_a_file(earlier, tmp_path)
    with pytest.raises(ValueError, match="revalue="):
        loaded.extend(series().to_numpy())
    assert_same(loaded.extend(series().to_numpy(), **options), plain_forecast(series().to_numpy(), **options))


@pytest.mark.parametrize(
    "choice",
    [
        jc.recommended()["copula"],
        jc.Rescaled(small_vine(), jc.AparchEstimator("ged"), 0.3),
        jc.VineEstimator(jc.MixtureEstimator(), "dvine", "bic", 2, ("a",)),
        jc.VineEstimator(jc.BernsteinEstimator(7), small_vine().structure),
        jc.VineEstimator(jc.GasEstimator("clayton", 180)),
        jc.VineEstimator(jc.TailEstimator()),
        jc.DynamicBernsteinEstimator(),
        jc.MultivariateEstimator("student", "itau"),
        jc.SequentialEstimator(small_vine()),
        jc.JointEstimator(small_vine()),
        jc.GarchEstimator((1, 2), o=1, innovations=jc.distributions.Ged(1.2), min_alpha=0.03),
        jc.EgarchEstimator(),
        jc.EwmaEstimator(None),
    ],
    ids=lambda choice: type(choice).__name__,
)
def test_every_estimator_comes_back_from_its_call(choice):
    arrays = []
    record = json.loads(json.dumps(as_call(choice, arrays)))
    assert called(record, SAVED_TYPES, 1, arrays) == choice


def test_a_damaged_newer_or_pickled_file_is_refused(tmp_path):
    path = tmp_path / "state"
    jc.save(plain_forecast(series(), "historical"), path)
    content = path.read_bytes()
    with np.load(path) as archive:
        arrays = dict(archive)
    newer = json.loads(arrays["manifest"].tobytes()) | {"version": 3}

    def archived(**changes):
        np.savez(file := io.BytesIO(), **arrays | changes)
        return file.getvalue()

    flipped = bytearray(content)
    flipped[max(zipfile.ZipFile(path).infolist(), key=lambda part: part.compress_size).header_offset + 500] ^= 1
    for broken, message in (
        (content[:-100], "damaged"),
        (flipped, "damaged"),
        (archived(arr_0=np.array([print], object)), "damaged"),
        (archived(manifest=np.frombuffer(json.dumps(newer).encode(), np.uint8)), "Upgrade"),
    ):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match=message):
            jc.load(path)


@pytest.mark.slow
def test_a_version_1_file_opens_whole_and_carries_on():
    stored = jc.load(Path(__file__).parents[1] / "io" / "version_1" / "forecast.npz")
    close(stored.next_day.es, [60504.272558298115, 42177.080066862], rtol=1e-15)
    assert stored.in_money and isinstance(stored.copulas[-1].model, jc.Dcc)
    then = {"from_uniform": "pareto", "sampler": "importance"}
    fresh = plain_forecast(series()[:505], jc.Rescaled(jc.DccEstimator()), jc.GarchEstimator(o=1), **then, **MONEY)
    close(stored.extend(series()[:505]).var, fresh.var, rtol=1e-5)
