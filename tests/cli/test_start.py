"""What starts without JAX, and the commands that look after the cache."""

import os
import subprocess
import sys
from typing import get_args

import pytest

import jaxcop as jc
from jaxcop._words import MeanName
from jaxcop.cli import main
from jaxcop.cli.arguments import COPULAS, parse
from jaxcop.cli.models import chosen_models
from jaxcop.margins.garch.search import MEANS


def python(*words, **settings):
    return subprocess.run([sys.executable, *words], env=os.environ | settings, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("line", "code"),
    [("--help", 0), ("backtest --help", 0), ("backtest --windw 3", 2), ("warm --route x", 2), ("cache", 0)],
)
def test_help_and_mistakes_answer_without_jax(line, code):
    done = python("-X", "importtime", "-m", "jaxcop", *line.split())
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert done.returncode == code and "argparse" in imported and not imported & {"jax", "numpy", "pandas"}


def test_every_word_that_the_command_line_offers_is_known_to_the_library():
    assert get_args(MeanName) == tuple(MEANS)
    options = parse(["backtest", *(f"--copula={name}" for name in COPULAS)])
    assert tuple(chosen_models(options)[0]["copula"]) == COPULAS


def test_a_name_works_when_it_is_the_first_one_used():
    code = "from jaxcop import SequentialEstimator, Vine; from jaxcop.copulas.refit import refit; "
    code += "from jaxcop import gof, measures, backtests, plots; print(Vine in refit.registry, gof.white.__name__)"
    assert python("-c", code).stdout.split() == ["True", "white"]
    assert set(jc.__all__) <= set(dir(jc)) and all(hasattr(jc, name) for name in jc.__all__)
    with pytest.raises(AttributeError, match="Claytn"):
        _ = jc.Claytn


LATER = """
import jax, jaxcop as jc
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: traced.append(fun_name))
jc.setup()
returns = jc.log_returns(jc.example_prices(), percent=True).iloc[-450:, :2]
fit = jc.VineEstimator().fit(jc.pseudo_obs(jc.GarchEstimator().fit(returns[-500:]).residual_frame()))
print(fit.model.sample(3, 700).shape, {"guarded_fit", "_call", "fit_with_states"} & set(traced))
"""


@pytest.mark.slow
def test_warm_fills_the_cache_for_other_data_and_cache_clears_it(tmp_path, capsys):
    home = {"XDG_CACHE_HOME": str(tmp_path)}
    assert python("-m", "jaxcop", "warm", "--assets", "2", "--window", "450", "--calls", "fit", **home).returncode == 0
    assert python("-c", LATER, **home).stdout.strip() == "(700, 2) set()"
    folder = ["--folder", str(tmp_path / "jaxcop")]
    for line in (["cache"], ["cache", "--clear"], ["cache"]):
        assert main([*line, *folder]) == 0
    before, removed, after = capsys.readouterr().out.splitlines()
    assert before.split(" holds ")[1].split(". ")[0] in removed
    assert "holds 0 file(s)" in after and "holds 0 file(s)" not in before
