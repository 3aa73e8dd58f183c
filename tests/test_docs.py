"""The code in the docs runs, their links lead somewhere, and they cover the public names."""

import re

import gsav_fem as gs
import pytest

from launch import ROOT, mpirun

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [*filter(code, PAGES)], ids=lambda page: page.name)
def test_code_runs_without_a_warning(page, tmp_path):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (tmp_path / "page.py").write_text(code(page))
    assert "Warning" not in mpirun(1, "page.py", cwd=tmp_path).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    missing = [
        name for name in gs.__all__ + gs.models.__all__ if not re.search(rf"\b{name}\b", text)
    ]
    assert not missing
