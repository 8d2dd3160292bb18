import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxcop as jc
from tests.models import EVERYTHING
from tests.support import FEW, close, small_sample

VERSION_1 = Path(__file__).parent / "version_1"


@pytest.mark.parametrize("name", EVERYTHING)
def test_every_model_round_trips_and_its_version_1_file_opens(name, tmp_path):
    model = EVERYTHING[name]
    jc.save(model, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))
    assert jc.load(VERSION_1 / f"{name}.json") == model


def test_a_batch_with_a_failed_member_round_trips(tmp_path):
    u = np.stack([small_sample(seed=seed) for seed in range(4)])
    u[2] = np.nan
    with pytest.warns(jc.JaxcopWarning):
        fits = jc.VineEstimator(FEW).fit(u)
    jc.save(fits.model, tmp_path / "batch.json")
    assert jc.load(tmp_path / "batch.json") == fits.model == pickle.loads(pickle.dumps(fits)).model
    stored = jc.load(VERSION_1 / "batch.json")
    close(stored[3].logpdf(u[3]).sum(), fits.loglik[3], rtol=1e-8)
    assert np.isnan(stored[2].logpdf(u[3])).all()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-20], "truncated"),
        (lambda text: json.dumps({"fam": "Clayton"}), "not a jaxcop model"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer"),
        (lambda text: text.replace("[2.0]", "[-2.0]"), "checksum"),
    ],
)
def test_bad_files_are_named(damage, message, tmp_path):
    (tmp_path / "bad.json").write_text(damage((VERSION_1 / "clayton.json").read_text()))
    with pytest.raises(ValueError, match=message):
        jc.load(tmp_path / "bad.json")


def test_a_failed_save_keeps_the_old_file(tmp_path):
    jc.save(jc.Frank(1.0), tmp_path / "model.json")
    with pytest.raises(ValueError, match="cannot be saved"):
        jc.save(FEW, tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json") == jc.Frank(1.0) and len(list(tmp_path.iterdir())) == 1
