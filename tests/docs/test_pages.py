"""The commands and Python of the README and docs/ run, and their links lead somewhere.

A comment on the line before a fence changes what happens to the block: `<!-- not run: why -->`
skips it, and `<!-- file: NAME -->` writes it to that file.
"""

import os
import re
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path
from urllib.parse import unquote

import pytest
from matplotlib.image import imread

from dphi_mpi.network.spawn import OPEN_MPI_DEFAULTS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(
    r"^(?: *<!-- (?P<mark>not run|file): (?P<detail>[^\n]+?) -->\n+)?"
    r"(?P<indent> *)```(?P<language>\w*)\n(?P<body>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_page(page, folder):
    """Run a page's blocks in order, in `folder`, and give the number that ran."""
    text, namespace, ran = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, 0
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    for block in FENCE.finditer(text):
        body = re.sub(f"(?m)^{block['indent']}", "", block["body"])
        line = text.count("\n", 0, block.start("body"))
        if block["mark"] == "file":
            (folder / block["detail"]).write_text(body, encoding="utf-8")
        elif block["mark"] is None and block["language"] == "python":
            exec(compile("\n" * line + body, page, "exec"), namespace)
            ran += 1
        elif block["mark"] is None and block["language"] in ("sh", "bash"):
            done = subprocess.run(
                ["bash", "-e", "-o", "pipefail", "-c", body],
                cwd=folder,
                env={**OPEN_MPI_DEFAULTS, **os.environ, "PATH": path},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=600,
            )
            assert done.returncode == 0, f"{page.name}:{line}\n{body}\n{done.stdout}{done.stderr}"
            ran += 1
    return ran


@each_page
def test_the_commands_and_the_python_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    run_page(page, tmp_path)


@each_page
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            text = FENCE.sub("", target.read_text(encoding="utf-8"))
            headings = re.findall(r"(?m)^#+ (.*)$", text.lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], link


def test_a_page_fails_with_any_of_its_blocks_that_is_not_marked(tmp_path):
    page = tmp_path / "page.md"
    good = "<!-- file: a.txt -->\n```text\nword\n```\n\n"
    good += "1. In a list:\n   ```sh\n   grep word a.txt\n   ```\n"
    page.write_text(good + "<!-- not run: it fails -->\n```sh\nfalse\n```\n")
    assert run_page(page, tmp_path) == 1
    for bad in ("```sh\nfalse\ntrue\n```\n", "```python\nassert False\n```\n"):
        page.write_text(good + bad)
        with pytest.raises(AssertionError):
            run_page(page, tmp_path)


def test_the_readmes_picture_can_be_drawn_again(tmp_path, monkeypatch):
    script = ROOT / "docs" / "images" / "overview.py"
    monkeypatch.setattr("sys.argv", [script, tmp_path / "drawn.png"])
    runpy.run_path(str(script))
    assert imread(tmp_path / "drawn.png").shape == imread(script.with_suffix(".png")).shape
