"""The pages' commands and Python run, their figures are true, and their links lead somewhere."""

import re
import runpy
import shutil
import tomllib
from urllib.parse import unquote

import pytest
from matplotlib.image import imread

from tests.docs.pages import FIGURE, MANUAL, QUOTATION, ROOT, prose, run_page, without_code

OTHER_PAGES = [ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", ROOT / "benchmarks" / "README.md"]
TERMS = re.compile(r"[νβΔΦ]|\b(?:taps?|channels?|hops?|patch|patches|margins?|ranks?)\b")


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda p: str(p.relative_to(ROOT)))


@each(MANUAL)
def test_the_blocks_run_and_give_the_figures_shown(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    run_page(page, tmp_path)


@each(page for page in MANUAL if page.name != "performance.md")
def test_no_precise_figure_is_left_unchecked(page):
    unchecked = QUOTATION.sub("", FIGURE.sub("", without_code(prose(page))))
    assert re.findall(r"\b\d{1,3}\.\d{3,}", unchecked) == []


@each(MANUAL + OTHER_PAGES)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", without_code(prose(page))):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)$", prose(target).lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], link


@each(page for page in MANUAL if page.name != "concepts.md")
def test_the_concepts_are_linked_where_their_terms_begin(page):
    for paragraph in prose(page).split("\n\n")[1:]:
        if "concepts.md" in paragraph:
            return
        assert not TERMS.search(without_code(paragraph)), paragraph


def test_the_readme_lists_every_page():
    assert [page.name for page in MANUAL[1:] if f"(docs/{page.name})" not in prose(MANUAL[0])] == []


def test_the_pages_that_the_code_names_exist():
    for source in [*ROOT.glob("dphi_mpi/**/*.py"), *ROOT.glob("launch/*")]:
        for name in re.findall(r"docs/[\w-]+\.md", source.read_text(encoding="utf-8")):
            assert (ROOT / name).exists(), f"{source} names {name}"


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/images/*.py")), ids=lambda s: s.name)
def test_the_pictures_can_be_drawn_again(script, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", [script, tmp_path / "drawn.png"])
    runpy.run_path(str(script))
    assert imread(tmp_path / "drawn.png").shape == imread(script.with_suffix(".png")).shape


@each([ROOT / "CONTRIBUTING.md", ROOT / "docs" / "architecture.md"])
def test_the_source_files_that_a_guide_names_exist(page):
    named = re.findall(r"`(\w+/[\w/]*(?:\.py|/))`", prose(page))
    assert named
    for name in named:
        assert (ROOT / name).exists() or (ROOT / "dphi_mpi" / name).exists(), name


def test_the_architecture_lists_the_packages_in_the_order_of_their_layers():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    layers = [
        name.strip("()") for name in project["tool"]["importlinter"]["contracts"][0]["layers"]
    ]
    first_cells = re.findall(r"(?m)^\| (`[^|]+) \|", prose(ROOT / "docs" / "architecture.md"))
    assert re.findall(r"\w+", " ".join(first_cells)) == layers[::-1]
