"""Every Python block in the README and the docs runs, page by page, on native kernels."""

import re

import matplotlib.pyplot as plt
import pytest

import dfekf_jax as dk

from .models import ROOT

PAGES = {
    str(path.relative_to(ROOT)): blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (
        blocks := re.findall(
            r"^```python\n(.*?)^```", path.read_text(encoding="utf-8"), re.S | re.M
        )
    )
}


@pytest.mark.parametrize(
    "page", ["README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in [*PAGES][1:])]
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in PAGES[page]:
        with dk.backend("native"):
            exec(compile(block, page, "exec"), names)
    plt.close("all")


def test_the_readme_runs_in_float32_as_it_is_typed(float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    exec(PAGES["README.md"][0], names)
    plt.close("all")
    result = names["result"]
    errors = (result.means - names["states"]) / result.variances**0.5
    assert result.means.dtype == "float32"
    assert abs(errors).max() < 4


def test_the_manual_covers_every_public_name_and_status():
    reference, errors = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "errors.md")
    )
    assert not [name for name in dk.__all__ if f"::: dfekf_jax.{name}" not in reference]
    assert not [
        status for status in dk.Status if f"| {status.value} | `{status.name}`" not in errors
    ]
