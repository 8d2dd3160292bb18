import re
from pathlib import Path

import jax
import pytest

import jaxcop as jc

ROOT = Path(__file__).parent.parent
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
@pytest.mark.optimised
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(jc, "setup", lambda: None)  # keep the tests' own devices and cache
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page.name, "exec"), {"jax": jax, "jc": jc, "__name__": __name__})


def test_the_reference_lists_every_public_name():
    listed = re.findall(r":: (?:[\w.]+\.)?(\w+)", (ROOT / "docs" / "api.rst").read_text())
    assert set(jc.__all__) - set(listed) == {"__version__"}
