"""Rules that the whole source keeps."""

import ast
import importlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.core.module import Module, assemble, replace
from jaxcop.runtime import xla
from tests.support import small_vine

PACKAGE = Path(jc.__file__).parent
SOURCES = {path.relative_to(PACKAGE).as_posix(): path.read_text() for path in PACKAGE.rglob("*.py")}


def test_a_wrong_or_missing_field_is_refused():
    with pytest.raises(TypeError, match="no field 'kind'"):
        replace(jc.VineEstimator(), kind="given")
    with pytest.raises(TypeError, match="no field 'rotation'"):
        assemble(jc.Gaussian, rho=0.5, rotation=90)
    with pytest.raises(TypeError, match="field 'df'"):
        assemble(jc.StudentT, rho=0.5)
    assert assemble(jc.Clayton, theta=2.0).rotation == 0


def test_classes_are_abstract_or_final():
    names = ["jaxcop." + path.removesuffix(".py").replace("/", ".") for path in SOURCES if "__" not in path]
    classes = {
        kind
        for name in names
        for kind in vars(importlib.import_module(name)).values()
        if inspect.isclass(kind) and issubclass(kind, Module) and kind.__module__ == name
    }
    abstract = {
        kind for kind in classes if inspect.isabstract(kind) or kind.__abstractclassvars__ or kind.__abstractvars__
    }
    undecided = {kind.__name__ for kind in classes - abstract if "__final__" not in vars(kind)}
    assert len(classes) > 50
    # A Fit is a record that users build, and that two kinds of estimator add fields to. The rest are bases in
    # which every method has a default.
    assert undecided == {"Fit", "Module", "Description", "Parametric", "Family", "Paths"}


def test_no_private_name_is_imported():
    imported = [
        alias.name
        for text in SOURCES.values()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    ]
    assert [name for name in imported if re.match("_[^_]", name)] == []


def test_at_most_20_anys_in_a_thousand_lines():
    text = "".join(SOURCES.values())
    assert len(re.findall(r"\bAny\b", text)) <= 0.02 * text.count("\n")


def test_two_files_touch_the_internals_of_jax_and_the_options_of_xla():
    internal = r"jax\.(core|extend|_src|interpreters|experimental|make_user_context)|\"xla_"
    touching = sorted(name for name, text in SOURCES.items() if re.search(internal, text))
    assert touching == [
        "runtime/fence.py",
        "runtime/xla.py",
    ]


@pytest.mark.parametrize("option", xla.CPU_OPTIONS)
def test_xla_still_has_each_option_or_it_is_known_to_be_gone(option):
    gone = jax.__version_info__ >= xla.GONE_FROM.get(option, (np.inf,))
    is_chosen = option == xla._LEVEL and f"--{option}=" in os.environ.get("XLA_FLAGS", "")
    assert (option in xla.compiler_options(jax.devices("cpu")[0])) != (gone or is_chosen)


def test_a_gpu_gets_its_options_which_xla_still_has(monkeypatch):
    probing = jax.default_device
    monkeypatch.setattr(jax, "default_device", lambda platform: probing("cpu"))
    assert xla.compiler_options(SimpleNamespace(platform="gpu")) == xla.GPU_OPTIONS
    assert not xla.compiler_options(SimpleNamespace(platform="tpu"))


def test_the_internals_still_do_what_is_relied_on():
    seen = []
    jax.jit(lambda x: seen.append((xla.on_host(), xla.is_tracer(x))))(1.0)
    assert seen == [(False, True)]
    assert xla.on_host()
    assert not xla.is_tracer(np.ones(1))

    assert xla.HAS_INTERNALS

    def reading(factor):
        def body(total, x):
            return total + jax.jit(lambda x: factor * jax.nn.relu(x))(x), None

        return xla.fingerprint(lambda x: jax.lax.scan(body, 0.0, x), np.ones(3))

    assert reading(2.0) == reading(2.0) != reading(3.0)


def test_without_a_private_name_of_jax_everything_runs_by_plain_jit(tmp_path):
    script = """
import pkgutil, sys
resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda name: resolve(name + "_moved" if name.endswith("trace_context") else name)
import jaxcop as jc
jc.setup(cache=sys.argv[1])
u = jc.Frank(3.0).sample(0, 2000).reshape(2, 1000, 2)
print(*jc.ParametricEstimator("frank").fit(u).model.theta)
"""
    thetas = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    assert np.allclose(np.array(thetas.split(), float), 3, atol=0.5)
    assert not any((tmp_path / "programs").iterdir())


def test_tab_completion_shows_what_users_call():
    pair = jc.Clayton(2.0)
    shown = [[name for name in dir(model) if name[0] != "_"] for model in (pair, small_vine())]
    assert len(shown[0]) <= 45 and len(shown[1]) <= 55
    assert {"logpdf", "hfunc1", "theta"} <= set(shown[0]) and "base_cdf" in set(dir(jc.Clayton)) - set(shown[0])
