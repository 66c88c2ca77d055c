"""Running a page of the manual and checking its figures. CONTRIBUTING.md gives the marks."""

import io
import os
import re
import subprocess
import sysconfig
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path

from dphi_mpi.network.spawn import OPEN_MPI_DEFAULTS

ROOT = Path(__file__).parents[2]
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(
    r"^(?: *<!-- (?P<mark>not run|file): (?P<detail>[^\n]+?) -->\n+)?"
    r"(?P<indent> *)```(?P<language>\w*)\n(?P<body>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
FIGURE = re.compile(
    rf"(?P<shown>{NUMBER})(?P<percent>%?)<!-- (?P<rule>is|floor): (?P<code>.+?) -->"
)
QUOTATION = re.compile(r"(?m)^<!-- from: (?P<source>\S+) -->\n(?P<body>(?:.+\n)+)")


def prose(page):
    """A page's text without its fenced blocks."""
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def without_code(text):
    return re.sub(r"`[^`\n]*`", "", text)


def agrees(shown, value, rule="is"):
    """Whether `value`, rounded to the nearest (`is`) or down (`floor`), has the digits shown."""
    figure = Decimal(shown.replace(",", ""))
    excess = (Decimal(str(value)) - figure).scaleb(-figure.as_tuple().exponent)
    return 0 <= excess < 1 if rule == "floor" else abs(excess) <= Decimal("0.5")


def line_agrees(shown, printed):
    """The same words, and numbers that agree to the digits shown. `…` stands for any text."""
    pieces = re.split(f"({NUMBER})", " ".join(shown.split()))
    pattern = f"({NUMBER})".join(re.escape(words).replace("…", ".*") for words in pieces[::2])
    found = re.fullmatch(pattern, " ".join(printed.split()))
    return found is not None and all(
        agrees(figure, value.replace(",", ""))
        for figure, value in zip(pieces[1::2], found.groups(), strict=True)
    )


def check_output(shown, printed, where):
    """Every line shown was printed, in this order. Other lines may lie between them."""
    remaining = iter(printed.splitlines())
    for line in filter(str.strip, shown.splitlines()):
        found = any(line_agrees(line, candidate) for candidate in remaining)
        assert found, f"{where} shows\n{line}\nbut the block before it printed\n{printed}"


def check_figures(page, namespace):
    text = without_code(prose(page))
    figures = list(FIGURE.finditer(text))
    assert len(figures) == len(re.findall("<!-- (?:is|floor):", text)), "a mark follows no number"
    for figure in figures:
        value = eval(figure["code"], namespace) * (100 if figure["percent"] else 1)
        assert agrees(figure["shown"], value, figure["rule"]), f"{page.name}: {figure[0]}: {value}"


def check_quotations(page):
    """Every number in a paragraph marked `from: PAGE` is on that page too."""
    for quotation in QUOTATION.finditer(prose(page)):
        known = re.findall(NUMBER, prose(page.parent / quotation["source"]))
        for number in re.findall(NUMBER, quotation["body"]):
            assert number in known, f"{page.name}: {number} is not in {quotation['source']}"


def run_shell(script, folder, where):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", script],
        cwd=folder,
        env={**OPEN_MPI_DEFAULTS, **os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, f"{where}\n{script}\n{done.stdout}{done.stderr}"
    return done.stdout


def run_page(page, folder):
    """Run a page's blocks in order, in `folder`, check its figures, and give how many ran."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    ran, printed = 0, ""
    for block in FENCE.finditer(text):
        body = re.sub(f"(?m)^{block['indent']}", "", block["body"])
        line = text.count("\n", 0, block.start("body"))
        where = f"{page.name}:{line}"
        if block["mark"] == "file":
            (folder / block["detail"]).write_text(body, encoding="utf-8")
        elif block["mark"] == "not run":
            printed = ""
        elif block["language"] == "python":
            with redirect_stdout(io.StringIO()) as stream:
                exec(compile("\n" * line + body, page, "exec"), namespace)
            ran, printed = ran + 1, stream.getvalue()
        elif block["language"] in ("sh", "bash"):
            ran, printed = ran + 1, run_shell(body, folder, where)
        elif block["language"] == "output":
            check_output(body, printed, where)
    check_figures(page, namespace)
    check_quotations(page)
    return ran
