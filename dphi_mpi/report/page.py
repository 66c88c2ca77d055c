"""The report: one self-contained HTML page, and its figures as PNG files."""

from __future__ import annotations

import base64
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import yaml
from matplotlib.figure import Figure

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.cores import one_thread
from dphi_mpi.problem.status import InputError
from dphi_mpi.report import answers, curves, details
from dphi_mpi.report.analysis import RunAnalysis, analyse
from dphi_mpi.report.impulse_map import FAINTEST
from dphi_mpi.report.style import png
from dphi_mpi.results.store import open_result
from dphi_mpi.results.verdict import CRITERION_NAMES, PREDICTOR, verdict

_OUR_FIGURE = re.compile(
    r"(\d+-)?(trade-off|beta|containment|limiting-nodes|ranks|responses|inputs|loop|network)\.png"
)


@dataclass(frozen=True)
class PageFigure:
    """A figure on the page: its PNG image, the name of its file, its title and its caption."""

    file: str
    title: str
    caption: str
    image: bytes

    @property
    def encoded(self) -> str:
        """The image in base 64, for embedding in the page."""
        return base64.b64encode(self.image).decode()


def write_report(folders: Sequence[Path], out: Path | None = None) -> Path:
    """Write the page and, in the folder that `figure_folder` names, its figures.

    `out` is the page, or a folder for it. By default one result's page goes into that result's
    folder, and a comparison into the working directory.
    """
    if not folders:
        raise InputError("a report needs at least one result folder")
    page = out or (folders[0] if len(folders) == 1 else Path())
    if page.suffix.lower() not in (".html", ".htm"):
        page /= "report.html"
    text, figures = render([read_analysis(folder) for folder in folders])
    try:
        figure_folder(page).mkdir(parents=True, exist_ok=True)
        for old in figure_folder(page).iterdir():
            if _OUR_FIGURE.fullmatch(old.name):
                old.unlink()
        for shown in figures:
            (figure_folder(page) / shown.file).write_bytes(shown.image)
        page.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{page}: cannot write the report: {error.strerror}") from error
    return page


def figure_folder(page: Path) -> Path:
    """The folder beside a page that holds its figures as PNG files."""
    return page.with_name(page.stem + "-figures")


def read_analysis(folder: Path) -> RunAnalysis:
    """Open a result folder on one rank, and analyse it for the report."""
    stored = open_result(folder)
    name = str(folder).encode(errors="replace").decode() if folder.name else folder.resolve().name
    if stored.summary.beta is None:
        return RunAnalysis(name, stored.summary)
    part = stored.part(Communicator())
    design = stored.design(part)
    assert design is not None
    with one_thread():  # threads slow thousands of small products down badly on a busy machine
        return analyse(name, stored.summary, part, design)


def render(runs: Sequence[RunAnalysis]) -> tuple[str, list[PageFigure]]:
    """The page's text, and the figures in it."""
    shared = list(_comparisons([run for run in runs if run.summary.beta]))  # a finite margin
    sections = [
        _section(run, f"{index}-" if len(runs) > 1 else "") for index, run in enumerate(runs, 1)
    ]
    facts = [section["facts"] for section in sections]
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    template = files("dphi_mpi.report").joinpath("page.html").read_text(encoding="utf-8")
    text = environment.from_string(template).render(
        title=runs[0].name if len(runs) == 1 else f"{len(runs)} runs compared",
        runs=sections,
        figures=shared,
        columns=[label for label in facts[0] if any(each[label] for each in facts)],
    )
    return text.lstrip(), shared + [
        shown for each in sections for shown in each["answers"] + each["figures"]
    ]


def _page_figure(
    name: str, title: str, caption: str, draw: Callable[..., None], data: Any
) -> PageFigure:
    """The figure that `draw(figure, data)` makes."""

    def drawing(figure: Figure) -> None:
        draw(figure, data)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the name in full
        return PageFigure(name + ".png", title, caption, png(drawing))


def _comparisons(runs: Sequence[RunAnalysis]) -> Iterator[PageFigure]:
    """The figures that show all runs together."""
    if not runs:
        return
    caption = "Each point is an iteration, and the circle marks the controller that was kept."
    if any(run.summary.frontier for run in runs):
        caption += " On a frontier each point is a controller with a result folder of its own."
    caption += " Further right is more robust; further down is cheaper."
    if any(run.reference for run in runs):
        caption += (
            " A star is the centralised optimal controller, which knows no locality and no"
            " horizon, with the margin of its best scaling."
        )
    if any(run.reference and run.reference.name == PREDICTOR for run in runs):
        caption += (
            " The predictor LQG acts, as the design's observer does, on the measurements up to the"
            " step before."
        )
    if any(run.summary.settings.approximate for run in runs):
        caption += " Under approximate containment the margin is a proved lower bound."
    if len({run.criterion for run in runs}) > 1:
        caption += " Each criterion measures Δ in its own way: compare within a panel only."
    yield _page_figure("trade-off", "Cost against margin", caption, curves.trade_off, runs)
    caption = "The loop is stable for every Δ smaller than 1/β, so lower is better."
    yield _page_figure("beta", "β per iteration", caption, curves.convergence, runs)


def _section(run: RunAnalysis, prefix: str) -> dict[str, Any]:
    """What the template shows of one run. `prefix` starts the names of its figures' files."""
    summary, sentences = run.summary, verdict(run.summary)
    config = {"config": summary.config, "versions": summary.versions}
    return {
        "name": run.name,
        "status": summary.status,
        "verdict": sentences,
        "headline": sentences[0 if summary.beta is None else 1],  # else the guarantee
        "notes": [note for note in summary.notes if note not in sentences],
        "facts": _facts(run),
        "sizes": answers.sizes_in_words(run),
        "answers": [_page_figure(prefix + name, *rest) for name, *rest in answers.figures(run)],
        "left_out": list(answers.left_out(run)),
        "figures": list(_details(run, prefix)),
        "config": yaml.safe_dump(config, allow_unicode=True, sort_keys=False),
    }


def _facts(run: RunAnalysis) -> dict[str, str | None]:
    """The run's key figures as text, by label; None where the run has no such figure."""
    summary, settings = run.summary, run.summary.settings

    def rounded(value: float, rounding: str, digits: int) -> str:
        """A guarantee is rounded to its safe side, as in the verdict."""
        return f"{float(Context(digits, rounding).create_decimal(str(value))):,.10g}"

    def number(key: str, rounding: str, digits: int = 4) -> str | None:
        value = getattr(summary, key)
        return None if value is None else rounded(value, rounding, digits)

    def between(ends: tuple[float, float] | None, digits: int) -> str | None:
        if ends is None:
            return None
        low, high = rounded(ends[0], ROUND_FLOOR, digits), rounded(ends[1], ROUND_CEILING, digits)
        return f"{low} to {high}"

    return {
        "criterion": CRITERION_NAMES[run.criterion],
        "margin": number("margin", ROUND_FLOOR),
        "β": number("beta", ROUND_CEILING),
        "true β": between(summary.beta_range, 4),
        "lower bound on β": number("beta_lower_bound", ROUND_FLOOR),
        "cost": number("cost", ROUND_HALF_EVEN, 7),
        "true cost": between(summary.cost_range, 5),
        "worst gain": number("worst_gain", ROUND_CEILING),
        "method": settings.algorithm.method,
        "containment": settings.locality.containment,
        "hops": f"{settings.locality.hops:,}",
        "horizon": f"{settings.horizon:,}",
        "sample time": f"{dt:g}" if (dt := run.responses and run.responses.sample_time) else None,
        "messages per step": f"{run.messages.total:,}" if run.messages else None,
        "iterations": f"{summary.iterations:,}",
        "nodes": f"{summary.sizes['node']:,}",
        "ranks": f"{summary.ranks:,}",
        "seconds": f"{summary.seconds:,.1f}",
    }


def _details(run: RunAnalysis, prefix: str) -> Iterator[PageFigure]:
    """The figures of one run."""
    if response := run.impulse_map:
        caption = (
            f"A unit impulse hits every state of node {response.node}. Each cell is the largest"
            " magnitude at that distance and step. The dashed line is the controller's locality"
            " and horizon"
        )
        if response.confined:
            title = "A disturbance is contained"
            caption += ": outside it the response is zero."
        else:
            title = "The response to a disturbance"
            caption += (
                ". This is the true closed loop: under approximate containment the response goes on"
                f" outside that line, here with magnitudes up to {response.outside:.2g}."
            )
            if (last := response.controlled[:, -1].max()) >= FAINTEST:
                caption += f" At the last step shown it is still {last:.2g}."
        yield _page_figure(prefix + "containment", title, caption, details.heat_map, response)
    if (weights := run.node_weights) and weights.weight.any():
        caption = (
            "How much of the strongest feedback from Δ back to Δ passes through each node, under"
            " this controller. The margin is most sensitive to the uncertainty at the heavy nodes:"
            f" {(weights.weight > 0.5).sum():,} of {len(weights.weight):,} weigh more than 50%."
        )
        if weights.named:
            caption += " The nodes that the verdict names are orange."
        title = "The nodes that limit the margin"
        yield _page_figure(
            prefix + "limiting-nodes", title, caption, details.limiting_nodes, weights
        )
    traffic = run.summary.traffic
    if any(rank["seconds"] for rank in traffic):
        caption = "One rank did all the work, so nothing was sent."
        if len(traffic) > 1:
            caption = (
                f"A rank sent up to {max(rank['messages'] for rank in traffic):,} messages to its"
                " neighbours. The exchange phase includes waiting for slower ranks."
            )
        title = "Time and traffic per rank"
        yield _page_figure(prefix + "ranks", title, caption, details.rank_work, traffic)
