"""The manual's snippets and the examples run, and say what they should."""

import ast
import contextlib
import doctest
import inspect
import re
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from skimage.transform import radon

import skohbk.dask
import skohbk.datasets
import skohbk.plotting
import skohbk.theory

from .support import ROOT, run_example

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The one that starts a cluster is in test_processes.py.
EXAMPLES = sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"dask_parquet"})
SMALLER = {"tomography": ["64"]}
OUTPUTS = {
    "demo": r"beta = 0\.0: \d\.\de-03(.|\n)*beta = 0\.5: \d\.\de-05",
    "drift": r"OHBKRegressor .* by 2\d\d MW.*\n"
    r"DriftRegressor .* by (1\d|20)\d MW.* (8[7-9]|9[0-3])%",
    "echo_canceller": r"-(1[6-9]|2\d) dB\nRLS +misalignment -3",
    "grid_search": r"beta = 0\.[345] converged",
    "outliers": r"squared_error +misses .* by 1\d\.\d(.|\n)*huber .* by 0\.\d.* 9\d%",
    "pipeline": r"__beta': 0\.[345]",
    "streamed_csv": r"(?s)Ordinary.*city=Turin +(39|40).*age=<missing> .*"
    r"Clustered.*city=Turin .*intercept",
    "tomography": r"Clean +skohbk, defaults +error 0\.0(.|\n)*"
    r"skohbk, bounds +error 0\.0(.|\n)*quantile +error 0\.(0|10)",
}


# A snippet, and the output that the page shows after it.
SNIPPET = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_stand_alone_and_print_what_is_shown(page, tmp_path, capsys):
    for k, (code, shown) in enumerate(SNIPPET.findall(page.read_text("utf-8"))):
        (folder := tmp_path / str(k)).mkdir()
        with contextlib.chdir(folder):
            exec(code, {})
        assert capsys.readouterr().out.split() == shown.split()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for link in re.findall(r"\]\((?!http)([^)]+)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize(
    "module", [skohbk, skohbk.dask, skohbk.datasets, skohbk.plotting, skohbk.theory]
)
def test_public_names_are_documented(module):
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in module.__all__:
        assert f"`{name}" in reference
        assert ">>>" in inspect.getdoc(getattr(module, name))


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    printed = run_example(name, tmp_path, *SMALLER.get(name, []))
    plt.close("all")
    assert re.search(OUTPUTS[name], printed)
    for picture in re.findall(r"\w+\.png", printed):
        assert (tmp_path / picture).stat().st_size > 10_000


def test_tomography_rays_are_those_of_scikit_image():
    example = runpy.run_path(str(ROOT / "examples" / "tomography.py"))
    image = np.random.default_rng(0).random(128**2) * example["IN_VIEW"]
    expected = radon(image.reshape(128, 128), [37.0])[:, 0]
    assert example["rays"](37.0) @ image == pytest.approx(expected)


def test_example_of_the_pipelines_table():
    """The class names another module than its methods do, so doctest misses it."""
    text = skohbk.StreamingPipeline.coef_table.__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, "coef_table", None, 0)
    assert doctest.DocTestRunner().run(example) == (0, 5)


def test_map_covers_the_package_and_imports_point_one_way():
    package = ROOT / "skohbk"
    page = (ROOT / "docs" / "development.md").read_text("utf-8")
    places = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", page, re.MULTILINE)
    files = {
        path: path.relative_to(package).with_suffix("").parts
        for path in package.rglob("*.py")
    }
    assert set(places) == {parts[0] for parts in files.values()}
    for path, parts in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                place = (node.module or node.names[0].name).split(".")[0]
                assert places.index(place) <= places.index(parts[0]), path
