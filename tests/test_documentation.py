"""The manual's snippets and the examples run, and say what they should."""

import inspect
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from skimage.transform import radon

import skohbk.dask
import skohbk.datasets
import skohbk.plotting
import skohbk.theory

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SMALLER = {"dask_parquet": ["--files", "4"], "tomography": ["64"]}
OUTPUTS = {
    "dask_parquet": r"parallel=True: 200,000 rows .* error 0\.0",
    "demo": r"beta = 0\.0: \d\.\de-03(.|\n)*beta = 0\.5: \d\.\de-05",
    "echo_canceller": r"-(1[6-9]|2\d) dB\nhalflife=2500 +misalignment -3",
    "grid_search": r"beta = 0\.[345] converged",
    "pipeline": r"__beta': 0\.[345]",
    "streamed_csv": r"5000 rows: beta = 0\.[345] leads",
    "tomography": r"Clean +skohbk, defaults +error 0\.0(.|\n)*"
    r"skohbk, bounds +error 0\.0(.|\n)*quantile +error 0\.(0|10)",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page, tmp_path, monkeypatch):
    text, names = page.read_text("utf-8"), {}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
    monkeypatch.chdir(tmp_path)
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, names)


@pytest.mark.parametrize(
    "module", [skohbk, skohbk.dask, skohbk.datasets, skohbk.plotting, skohbk.theory]
)
def test_public_names_are_documented(module):
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in module.__all__:
        assert f"`{name}" in reference
        assert ">>>" in inspect.getdoc(getattr(module, name))


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.stem
)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), *SMALLER.get(script.stem, [])])
    runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    printed = capsys.readouterr().out
    assert re.search(OUTPUTS[script.stem], printed)
    for picture in re.findall(r"\w+\.png", printed):
        assert (tmp_path / picture).stat().st_size > 10_000


def test_tomography_rays_are_those_of_scikit_image():
    example = runpy.run_path(str(ROOT / "examples" / "tomography.py"))
    image = np.random.default_rng(0).random(128**2) * example["IN_VIEW"]
    expected = radon(image.reshape(128, 128), [37.0])[:, 0]
    assert example["rays"](37.0) @ image == pytest.approx(expected)
