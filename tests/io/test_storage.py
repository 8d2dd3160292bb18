import dataclasses
import hashlib
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.io import migrations
from jaxcop.io.encoding import SAVED_TYPES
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


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        assert len(list(tmp_path.iterdir())) == 2  # the new file is open beside the old one
        raise OSError("No space left on device")

    jc.save(jc.Frank(1.0), tmp_path / "model.json")
    with pytest.raises(ValueError, match="cannot be saved"):
        jc.save(FEW, tmp_path / "model.json")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jc.save(jc.Frank(2.0), tmp_path / "model.json")
    assert jc.load(tmp_path / "model.json") == jc.Frank(1.0)
    assert len(list(tmp_path.iterdir())) == 1


# A change here needs a default for a new field, or else a migration: see jaxcop/io/migrations.py.
FIELDS = {
    "Independence": "",
    "Marginal": "whole places",
    "SmoothPair": "pair variables degrees slopes",
    "FactorCopula": "loadings df _order _parents _slopes",
    "PairFactorCopula": "links group_links groups",
    "Gaussian": "rho",
    "StudentT": "rho df",
    "Clayton": "theta rotation",
    "Gumbel": "theta rotation",
    "Frank": "theta",
    "Joe": "theta rotation",
    "BB1": "theta delta rotation",
    "BB6": "theta delta rotation",
    "BB7": "theta delta rotation",
    "BB8": "theta delta rotation",
    "Tawn": "psi1 psi2 theta rotation",
    "MultivariateGaussian": "names corr",
    "MultivariateStudentT": "names corr df",
    "MultivariateClayton": "names theta size",
    "MultivariateGumbel": "names theta size",
    "MultivariateFrank": "names theta size",
    "SelectedPair": "families index rotation values",
    "UnionPair": "index options",
    "Mixture": "components weights chosen relative penalty",
    "Bernstein": "table cells sizes shape",
    "Checkerboard": "table cells sizes shape",
    "KernelCopula": "densities freedom",
    "VaryingPair": "pair slopes link given",
    "Structure": "feeds conditioned order",
    "Vine": "structure pairs truncation names cells",
    "JointDistribution": "copula loc scale df",
    "Garch": "mu ar ma in_mean omega alpha gamma beta df skew start law",
    "Normal": "",
    "UnitStudent": "df",
    "SkewStudent": "df skew",
    "Ged": "shape",
    "Egarch": "mu omega alpha gamma beta innovation",
    "Aparch": "mu omega alpha gamma beta delta innovation",
    "Ewma": "decay innovation",
    "Regression": "process coefficients centres eves in_mean in_variance",
    "Dcc": "a b target df corrected origin relative",
    "Gas": "family level alpha beta df rotation scaling",
    "GasEdge": "process",
    "VineProcess": "_vine",
    "CovariatePair": "family rotation intercept slopes others centre",
    "ConditionalCopula": "_copula covariates covariate_names",
    "Column": "label dtype categories ordered order unit gaps",
    "Margin": "description freedom atoms masses table support step wide",
    "TableDistribution": "copula margins _layout",
}


def test_the_fields_of_every_saved_class_are_pinned():
    found = {
        name: {field.name for field in dataclasses.fields(kind) if field.metadata.get("is_saved", True)}
        for name, kind in SAVED_TYPES.items()
    }
    assert found == {name: {*fields.split(), *["names"] * (name != "Column")} for name, fields in FIELDS.items()}


def edited(name, old, new, folder):
    """A stored file with a change, and its checksum renewed."""
    text = (VERSION_1 / f"{name}.json").read_text()
    assert old in text
    stored = json.loads(text.replace(old, new, 1))
    stored["sha256"] = hashlib.sha256(json.dumps(stored["model"], sort_keys=True).encode()).hexdigest()
    (folder / "edited.json").write_text(json.dumps(stored))
    return folder / "edited.json"


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("gumbel", "[2.0]", "[0.5]", r"Gumbel's theta must lie in \[1, inf\)"),
        ("gumbel", '"rotation": 180', '"rotation": 45', "rotation"),
        ("gumbel", '"rotation"', '"turn"', "a field 'turn'"),
        ("student", '"df"', '"rho"', "needs a value for its field 'df'"),
        ("vine", "[2.0, 0.0", "[-2.0, 0.0", "Clayton's theta"),
        ("mixture", "[0.3, 0.7]", "[1.3, -0.3]", "weight"),
        ("bernstein", "[0.25,", "[0.5,", "sum of a table"),
        ("multivariate-gaussian", "0.6,", "0.7,", "symmetric"),
        ("multivariate-gumbel", "[2.0]", "[0.5]", "theta"),
        ("structure", '"data": [4,', '"data": [2,', "edges do not match"),
        ("distribution", "[1.0, 2.0]", "[1.0, -2.0]", "scale"),
        ("garch", "[0.85]", "[1.85]", "beta"),
    ],
)
def test_a_file_with_invalid_values_is_refused_although_its_checksum_matches(name, old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jc.load(edited(name, old, new, tmp_path))


def test_a_new_field_gets_its_default_and_an_older_format_is_migrated(tmp_path, monkeypatch):
    assert '"law"' not in (VERSION_1 / "garch.json").read_text()
    assert jc.load(VERSION_1 / "garch.json").law is None

    def renamed(kind, fields):
        return kind, {"theta" if name == "delta" else name: value for name, value in fields.items()}

    monkeypatch.setattr(migrations, "VERSION", 2)
    monkeypatch.setitem(migrations.MIGRATIONS, 1, renamed)
    assert jc.load(edited("frank", '"theta"', '"delta"', tmp_path)) == EVERYTHING["frank"]
