"""The code in the docs runs, their links lead somewhere, and they cover the public names."""

import re

import gsav_fem as gs
import pytest

from launch import ROOT, mpirun

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def output(page, folder, **options):
    (folder / "meshes").symlink_to(ROOT / "meshes")
    (folder / "demos").symlink_to(ROOT / "demos")
    (folder / "page.py").write_text(code(page))
    return mpirun(1, "page.py", cwd=folder, **options).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if code(page) and page != TUTORIAL], ids=lambda page: page.name
)
def test_code_runs_without_a_warning(page, tmp_path):
    assert "Warning" not in output(page, tmp_path)


@pytest.mark.slow
def test_the_tutorial_finds_the_exponent_one_third(tmp_path):
    said = output(TUTORIAL, tmp_path, timeout=280)
    assert "Warning" not in said
    assert float(re.search(r"The exponent is (\S+)", said)[1]) == pytest.approx(1 / 3, abs=0.03)
    for picture in re.findall(r"\]\(images/tutorial_(.*?)\)", TUTORIAL.read_text()):
        assert (tmp_path / picture).stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = r'(?:\]\(|src=")(?!http)([^)"#\s]*)#?([^)"\s]*)[)"]'
    for path, anchor in re.findall(links, page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    missing = [
        name
        for name in gs.__all__ + gs.models.__all__ + gs.analysis.__all__ + gs.starts.__all__
        if not re.search(rf"\b{name}\b", text)
    ]
    assert not missing
