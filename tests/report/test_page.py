import base64
from html.parser import HTMLParser

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dphi_mpi
from dphi_mpi.problem.status import InputError, Status
from dphi_mpi.report.page import figure_folder, read_analysis, write_report
from tests.control.loops import chain, paper_ring


class Page(HTMLParser):
    """The elements of a page in order, as [tag, attributes, text]."""

    def __init__(self, path):
        super().__init__()
        self.elements = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.elements.append([tag, dict(attributes), ""])

    def handle_data(self, text):
        if self.elements:
            self.elements[-1][2] += text

    def texts(self, wanted=None):
        return [text.strip() for tag, _, text in self.elements if wanted in (None, tag)]


def test_the_command_reports_the_newest_result_on_a_page_that_stands_alone(dphi, tmp_path):
    chain("state").save(tmp_path / "out" / "older")
    folder = paper_ring().save(tmp_path / "out" / "newer", history=[(7.0, 1100.0)], ranks=3)
    done = dphi("report", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    page = Page(folder / "report.html")
    assert page.texts("h1")[0].startswith("The loop is stable for any Δ")
    assert "0.1784" in page.texts("h1")[0]
    links = [
        value
        for _, attributes, _ in page.elements
        for key, value in attributes.items()
        if key in ("src", "href")
    ]
    embedded = {base64.b64decode(link.removeprefix("data:image/png;base64,")) for link in links}
    files = {path.stem: path.read_bytes() for path in (folder / "report-figures").iterdir()}
    first = {"responses", "inputs", "loop", "network"}
    assert set(files) == first | {"trade-off", "beta", "containment", "limiting-nodes", "ranks"}
    assert embedded == set(files.values())


def test_every_status_shares_one_page_and_users_text_stays_text(tmp_path):
    odd = "_é $x^$ <b>&amp; {{7 }} 図"
    markup = "<i>a note</i>"
    folders = [
        chain("output").save(tmp_path / odd, notes=[markup], config={markup: markup}),
        chain("full-control", criterion="nu").save(
            tmp_path / "short", Status.TARGET_MISSED, ranks=70, limiting_nodes=[103]
        ),
        chain("state").save(tmp_path / "stopped", Status.INTERRUPTED, beta_lower_bound=1.5),
        chain("state").save(tmp_path / "impossible", Status.INFEASIBLE, message=markup),
        chain("state").save(tmp_path / "broken", Status.FAILED, traffic=[]),
    ]
    page = Page(write_report(folders, tmp_path / "new" / "all.html"))
    assert page.texts("span")[:5] == [
        "solved",
        "target-missed",
        "interrupted",
        "infeasible",
        "failed",
    ]
    assert page.texts("a") == list(map(str, folders))
    assert page.texts("b") == page.texts("i") == []
    assert {markup, f"Infeasible: {markup}."} <= set(page.texts("p"))
    assert page.texts("h3").count("A disturbance is contained") == 3
    assert page.texts("h3").count("Cost against margin") == 1


def test_a_page_without_a_controller_opens_with_the_reason_and_drops_stale_figures(tmp_path):
    folder = chain("state").save(tmp_path / "result", Status.INFEASIBLE)
    figures = figure_folder(folder / "report.html")
    figures.mkdir()
    (figures / "trade-off.png").touch()
    (figures / "mine.png").touch()
    assert Page(write_report([folder])).texts("h1") == ["Infeasible: the test's own message."]
    assert {path.name for path in figures.iterdir()} == {"ranks.png", "mine.png"}


def test_a_large_plant_gives_a_small_page(tmp_path):
    plant = dphi_mpi.Plant.tiled_ring(5000, jitter=0.05)
    dphi_mpi.synthesize(plant, horizon=4, hops=2, criterion="nu", method="nominal", out=tmp_path)
    page = dphi_mpi.write_report(str(tmp_path))
    assert page.stat().st_size < 9 * 100_000  # nine figures
    for said in ("of 5,000 weigh more than 50%", "Of 5,000 nodes, the 25 ", "LQR is left out"):
        assert said in page.read_text(encoding="utf-8")


def test_an_unlimited_margin_is_said_and_not_drawn(tmp_path):
    plant = dphi_mpi.Plant([[2]], [[1]])
    result = dphi_mpi.synthesize(plant, horizon=1, hops=0, criterion="l1", Hx=0, out=tmp_path)
    page = Page(write_report([tmp_path]))
    assert result.margin == float("inf")
    assert page.texts("h1")[0].startswith("The loop is stable for any Δ:")
    assert page.texts("h3") == [
        "Disturbance and step responses",
        "How large the inputs get",
        "The loop over frequency",
        "A disturbance is contained",
        "Time and traffic per rank",
    ]


def test_a_missing_result_or_place_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no result"):
        write_report([tmp_path])
    folder = chain("state").save(tmp_path / "result", Status.FAILED, traffic=[])
    with pytest.raises(InputError, match="cannot write the report"):
        write_report([folder], folder / "summary.json" / "page.html")


def test_a_script_analyses_on_one_thread_as_the_command_does(tmp_path, monkeypatch):
    monkeypatch.setattr("dphi_mpi.network.cores.threads_chosen", lambda: False)
    monkeypatch.setattr("dphi_mpi.report.page.analyse", lambda *_: threadpool_info())
    with threadpool_limits(2):
        pools = read_analysis(chain("state").save(tmp_path))
    assert {pool["num_threads"] for pool in pools} == {1}
