"""The code in the README, the docs and the notebooks. `make examples` runs it."""

import os
import pathlib
import re
import subprocess
import sys

import nbclient
import nbformat
import pytest

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
#: These are left to `make validate`.
LONG_NOTEBOOKS = {"east-transition", "collective-motion"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(x, marks=[pytest.mark.study] * (x.stem in LONG_NOTEBOOKS), id=x.name)
        for x in sorted(ROOT.glob("notebooks/*.ipynb"))
    ],
)
def test_a_notebook_is_stored_with_plots_and_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert "image/png" in path.read_text()
    nbclient.execute(notebook, cwd=tmp_path, timeout=1200)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_a_page_runs_from_top_to_bottom(page, tmp_path):
    """Its Python as one script, and then each of its lines that calls the command."""
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    options = {"cwd": tmp_path, "env": os.environ | {"MPLBACKEND": "agg", "PATH": path}}
    subprocess.run([sys.executable, "-c", "\n".join(blocks(page, "python"))], check=True, **options)
    for line in "".join(blocks(page, "console")).splitlines():
        if line.startswith("$ jaxldf"):
            subprocess.run(line[2:], shell=True, check=True, **options)


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
