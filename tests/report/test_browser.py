"""The page as a real browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from dphi_mpi.report.page import figure_folder, write_report
from tests.control.leaky import half_actuated

NAMES = ("chromium", "chromium-browser", "google-chrome")
BROWSER = next(filter(None, map(shutil.which, NAMES)), None)
FLAGS = ["--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files"]
OFFLINE = [
    "--disable-" + each for each in ("quic", "background-networking", "component-update", "sync")
]
# The report allows no script, so a second file holds it in a frame as narrow as a phone.
FRAME = """<!doctype html><meta charset="utf-8"><pre id="seen"></pre>
<iframe src="report.html" width="400" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.getElementById('seen').textContent = JSON.stringify({
    images: [...page.images].map(image => [image.naturalWidth, image.width]),
    overflow: root.scrollWidth - root.clientWidth,
    styled: this.contentWindow.getComputedStyle(page.querySelector('.tiles')).display,
    injected: page.querySelectorAll('script, b').length,
    text: page.body.innerText,
  })"></iframe>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium on PATH")
def test_a_browser_shows_every_figure_and_the_users_names_as_text(tmp_path):
    loop, odd = half_actuated("output", nodes=6), "<b>θ</b><script>&amp; $\\x^$ {{7}}"
    names = {"x": tuple(f"$^{k}^$" for k in range(12)), "u": tuple(f"{odd} {k}" for k in range(3))}
    loop = replace(loop, problem=replace(loop.problem, names=names, sample_time=0.05))
    page = write_report([loop.save(tmp_path / "result")])
    figures = len(list(figure_folder(page).iterdir()))
    shutil.rmtree(figure_folder(page))  # the page stands alone
    (frame := page.with_name("frame.html")).write_text(FRAME, "utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    words = [BROWSER, *FLAGS, *OFFLINE, *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
    words += ["--dump-dom", frame.as_uri()]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", timeout=120, check=True)
    seen = json.loads(html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', done.stdout, re.S)[1]))
    assert len(seen["images"]) == figures == 9
    assert all(natural > 1000 and 300 < shown <= 400 for natural, shown in seen["images"])
    assert (seen["overflow"], seen["styled"], seen["injected"]) == (0, "flex", 0)
    for said in (f"is added to {odd}", "messages per step", "sample time\n0.05", "1 hop,"):
        assert said in seen["text"]
